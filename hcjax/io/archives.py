"""Unpacks zip, tar and gzip files, nested or joined end to end, within limits on them all."""

import gzip
import io
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hcjax.core.errors import InputError
from hcjax.io import decoding
from hcjax.io.spellings import shown

_MOST_MEMBERS = 10_000
_MOST_LEVELS = 8
_ZIP_END, _ZIP_END_BYTES = b"PK\x05\x06", 22
_ARCHIVE = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<zip>PK\x03\x04|PK\x05\x06)|(?P<tar>.{257}ustar(\0|  \0))", re.DOTALL
)
_FILLED = re.compile(rb"[^\0\s]")
_DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error),
    *(EOFError, OSError, ValueError, NotImplementedError, RecursionError),
)

# A name for messages, a member's own name, and a stream or None.
_Found = tuple[str, str, Any]


class Part(NamedTuple):
    """A file that is no archive.

    Attributes:
      name: Where it is, for messages.
      member: Its name in the innermost zip or tar, or empty if it is in none.
      content: None if it was not wanted, or is a link.
    """

    name: str
    member: str
    content: bytes | None


def unpack(paths: Sequence[Path], wanted: Callable[[str], bool], cure: str) -> list[list[Part]]:
    """Returns all the parts of each file. Only members whose names are `wanted` are unpacked.

    `cure` is a sentence for files that are too large.
    """
    unpacker = _Unpacker(wanted, cure)
    return [unpacker.read(str(path), "", io.BytesIO(decoding.read_bytes(path))) for path in paths]


class _Unpacker:
    """Counts bytes and members over all files and levels, so that nesting multiplies no limit."""

    def __init__(self, wanted: Callable[[str], bool], cure: str) -> None:
        self._wanted, self._cure = wanted, cure
        self._members = 0
        # Archives are counted apart, or the content of a .tar.gz would count twice.
        self._room = dict.fromkeys(("archives", "content"), decoding.MAX_FILE_BYTES)

    def read(self, name: str, member: str, stream: Any, level: int = 0) -> list[Part]:
        """Returns the parts in a stream, which is None for a member that is left packed."""
        if stream is None:
            return [Part(name, member, None)]
        if level > _MOST_LEVELS:
            raise InputError(f"{name}: is over the limit of {_MOST_LEVELS} archives in each other.")
        try:
            content = decoding.read_at_most(stream, max(self._room.values()))
            archive = _ARCHIVE.match(content or b"")
            kind = "archives" if archive else "content"
            if content is None or len(content) > self._room[kind]:
                together = " with the files before it" if content else ""
                raise InputError(
                    f"{name}: unpacked{together}, it is over the limit of "
                    f"{decoding.MAX_FILE_BYTES // 2**20} MiB. {self._cure}"
                )
            if not archive:
                self._room[kind] -= len(content)
                return [Part(name, member, content)]
            self._room[kind] -= len(content) if level else 0
            if archive["gzip"]:
                inner = gzip.GzipFile(fileobj=io.BytesIO(content))
                return self.read(name, re.sub(r"(?i)\.gz$", "", member), inner, level + 1)
            walk = self._zips if archive["zip"] else self._tars
            return [part for found in walk(name, content) for part in self.read(*found, level + 1)]
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{name}: cannot be unpacked ({error}). Download it again, or unpack it yourself."
            ) from None

    def _zips(self, name: str, content: bytes) -> Iterator[_Found]:
        """`zipfile` sees only the last of joined archives, so each is cut off once it is read."""
        stream, end = io.BytesIO(content), len(content)
        while end:
            self._count(name)
            archive = zipfile.ZipFile(stream)
            for entry in archive.infolist():
                self._count(name)
                if not entry.is_dir():
                    inner = f"{name}, in {shown(entry.filename)}"
                    opened = self._wanted(entry.filename) and _open_zipped(inner, archive, entry)
                    yield inner, entry.filename, opened or None
            last = content.rfind(_ZIP_END, 0, end - _ZIP_END_BYTES + len(_ZIP_END))
            yield from _rest(name, content, last + _ZIP_END_BYTES + len(archive.comment), end)
            start = min((entry.header_offset for entry in archive.infolist()), default=last)
            # A damaged directory can hide members. Zip64 counts them elsewhere.
            listed = int.from_bytes(content[last + 10 : last + 12], "little")
            if not 0 <= start < end or listed not in (len(archive.infolist()), 0xFFFF):
                raise zipfile.BadZipFile("a part is missing")
            stream.truncate(end := start)

    def _tars(self, name: str, content: bytes) -> Iterator[_Found]:
        """`tarfile` stops in silence at the first archive's end, at damage and at a cut."""
        stream, start = io.BytesIO(content), 0
        while (found := _ARCHIVE.match(content, start)) and found["tar"]:
            stream.seek(start)
            with tarfile.open(fileobj=stream, mode="r:") as archive:
                for entry in archive:
                    self._count(name)
                    if not entry.isdir():
                        wanted = entry.isfile() and self._wanted(entry.name)
                        opened = archive.extractfile(entry) if wanted else None
                        yield f"{name}, in {shown(entry.name)}", entry.name, opened
            if archive.offset <= start or not content.startswith(bytes(512), archive.offset):
                raise tarfile.ReadError("it is cut short or damaged")
            following = _FILLED.search(content, archive.offset)
            start = following.start() if following else len(content)
        yield from _rest(name, content, start, len(content))

    def _count(self, name: str) -> None:
        self._members += 1
        if self._members > _MOST_MEMBERS:
            raise InputError(f"{name}: is over the limit of {_MOST_MEMBERS:,} files in archives.")


def _open_zipped(name: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Any:
    if entry.flag_bits & 1:
        raise InputError(f"{name}: needs a password. Unpack it yourself.")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # Python unpacks the other methods with no bound on a single block.
        raise InputError(f"{name}: is packed in an unusual way. Unpack it yourself.")
    return archive.open(entry)


def _rest(name: str, content: bytes, start: int, end: int) -> Iterator[_Found]:
    """Yields whatever was joined on after an archive."""
    if _FILLED.search(content, start, end):
        yield f"{name}, after the archive", "", io.BytesIO(content[start:end])
