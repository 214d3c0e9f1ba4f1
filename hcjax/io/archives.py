"""Unpacks zip, tar and gzip files, nested or joined end to end, within limits on them all."""

import gzip
import io
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple, cast

from hcjax.core.errors import InputError
from hcjax.io import decoding
from hcjax.io.spellings import shown

_MOST_MEMBERS = 10_000
_MOST_LEVELS = 8
_ZIP_END, _ZIP_END_BYTES = b"PK\x05\x06", 22
_ARCHIVE = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<zip>PK\x03\x04|PK\x05\x06)|(?P<tar>.{257}ustar(\0|  \0))", re.DOTALL
)
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, OSError, RuntimeError)


class Part(NamedTuple):
    """A file that is no archive.

    Attributes:
      name: Where it is, for messages.
      member: Its name in the innermost zip or tar, or empty if it is in none.
      content: Its bytes.
    """

    name: str
    member: str
    content: bytes


def unpack(paths: Sequence[Path], cure: str) -> list[list[Part]]:
    """Returns all the parts of each file. `cure` is a sentence for files that are too large."""
    # Archives are counted apart, or the content of a .tar.gz would count twice.
    room = dict.fromkeys(("archives", "content"), decoding.MAX_FILE_BYTES)
    members = iter(range(_MOST_MEMBERS))

    def parts(name: str, member: str, stream: IO[bytes], level: int) -> Iterator[Part]:
        if level > _MOST_LEVELS:
            raise InputError(f"{name}: is over the limit of {_MOST_LEVELS} archives in each other.")
        if next(members, None) is None:
            raise InputError(f"{name}: is over the limit of {_MOST_MEMBERS:,} files in archives.")
        try:
            content = decoding.read_at_most(stream, decoding.MAX_FILE_BYTES)
            archive = _ARCHIVE.match(content or b"")
            room["archives" if archive else "content"] -= len(content or b"")
            if content is None or min(room.values()) < 0:
                raise InputError(
                    f"{name}: unpacked, it is over the limit of "
                    f"{decoding.MAX_FILE_BYTES // 2**20} MiB for all files together. {cure}"
                )
            if not archive:
                yield Part(name, member, content)
            elif archive["gzip"]:
                inner = cast(IO[bytes], gzip.open(io.BytesIO(content)))  # noqa: SIM115
                yield from parts(name, re.sub(r"(?i)\.gz$", "", member), inner, level + 1)
            else:
                for entry, inner in (_zip_members if archive["zip"] else _tar_members)(content):
                    place = f"in {shown(entry)}" if entry else "after the archive"
                    yield from parts(f"{name}, {place}", entry, inner, level + 1)
        except InputError:
            raise
        except (*_DAMAGE, ValueError) as error:
            raise InputError(
                f"{name}: cannot be unpacked ({error}). Download it again, or unpack it yourself."
            ) from None

    return [list(parts(str(x), "", io.BytesIO(decoding.read_bytes(x)), 0)) for x in paths]


def _zip_members(content: bytes) -> Iterator[tuple[str, IO[bytes]]]:
    """Yields names and streams. `zipfile` sees only the last joined archive, so each is cut off."""
    stream, end = io.BytesIO(content), len(content)
    while end:
        archive, last = zipfile.ZipFile(stream), content.rfind(_ZIP_END, 0, end)
        entries = archive.infolist()
        start = min((entry.header_offset for entry in entries), default=last)
        # A damaged directory can hide members. Zip64 counts them elsewhere.
        listed = int.from_bytes(content[last + 10 : last + 12], "little")
        if not 0 <= start < end or listed not in (len(entries), 0xFFFF):
            raise zipfile.BadZipFile("a part is missing")
        if (rest := content[last + _ZIP_END_BYTES + len(archive.comment) : end]).strip(b"\0\r\n"):
            yield "", io.BytesIO(rest)
        for entry in entries:
            # Python unpacks the other methods with no bound on a single block.
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("it is packed in an unusual way")
            if not entry.is_dir():
                yield entry.filename, archive.open(entry)
        stream.truncate(end := start)


def _tar_members(content: bytes) -> Iterator[tuple[str, IO[bytes]]]:
    """Yields names and streams. `tarfile` ignores damage, so all between members must be zeros."""
    end, gaps = 0, b""
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:", ignore_zeros=True) as archive:
        for entry in archive:
            gaps, end = gaps or content[end : entry.offset].strip(b"\0"), archive.offset
            if not entry.isdir():
                yield entry.name, (entry.isfile() and archive.extractfile(entry)) or io.BytesIO()
    if gaps or not content.startswith(bytes(tarfile.BLOCKSIZE), end):
        raise tarfile.ReadError("it is cut short or damaged")
    if (rest := content[end:].lstrip(b"\0")).strip():
        yield "", io.BytesIO(rest)
