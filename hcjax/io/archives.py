"""Reads files that may be zipped or gzipped, within one limit on their unpacked size."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from hcjax.core.errors import InputError
from hcjax.io import decoding
from hcjax.io.spellings import shown

_MOST_MEMBERS = 10_000
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError)

Choose = Callable[[Path, list[str]], list[str]]
"""Picks what to read from the names in a zip archive, or raises an InputError."""


def unpack(paths: Sequence[Path], choose: Choose) -> list[tuple[str, bytes]]:
    """Returns a name and the content of each plain file, gzip file and chosen member of a zip."""
    parts: list[tuple[str, bytes]] = []
    room = decoding.MAX_FILE_BYTES
    for path in paths:
        try:
            for name, size, stream in _members(path, choose):
                # A stated size may be false, so it serves only to refuse sooner.
                if size > room or (content := decoding.read_at_most(stream, room)) is None:
                    together = " with the files before it" if parts else ""
                    raise InputError(
                        f"{name}: unpacked{together}, it is over the limit of "
                        f"{decoding.MAX_FILE_BYTES // 2**20} MiB. Download a smaller area, or "
                        "fewer days."
                    )
                room -= len(content)
                parts.append((name, content))
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{path}: cannot be unpacked ({error}). Download it again, or unpack it yourself."
            ) from None
    return parts


def _members(path: Path, choose: Choose) -> Iterator[tuple[str, int, io.BufferedIOBase]]:
    content = decoding.read_bytes(path)
    if content.startswith(b"\x1f\x8b"):
        yield str(path), 0, gzip.GzipFile(fileobj=io.BytesIO(content))
    elif content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if len(archive.infolist()) > _MOST_MEMBERS:
            raise InputError(f"{path}: is over the limit of {_MOST_MEMBERS:,} files in an archive.")
        # A Mac adds a hidden twin of each file.
        files = [
            x for x in archive.infolist() if not x.is_dir() and Path(x.filename).name[:1] != "."
        ]
        chosen = set(choose(path, [one.filename for one in files]))
        for member in (one for one in files if one.filename in chosen):
            name = f"{path}, in {shown(member.filename)}"
            if member.flag_bits & 1:
                raise InputError(f"{name}: needs a password. Unpack it yourself.")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # Python unpacks the other methods with no bound on a single block.
                raise InputError(f"{name}: is packed in an unusual way. Unpack it yourself.")
            yield name, member.file_size, archive.open(member)  # type: ignore[misc]
    else:
        yield str(path), len(content), io.BytesIO(content)
