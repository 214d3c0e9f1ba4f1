"""Reads a user's file as bytes or as text, within a limit on its size."""

import logging
from pathlib import Path
from typing import IO

from hcjax.core.errors import InputError

MAX_FILE_BYTES = 256 * 2**20

_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_ZIP_OR_GZIP = (b"PK\x03\x04", b"\x1f\x8b")

_log = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    """Returns the text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return to_text(path, read_bytes(path))


def to_text(path: Path | str, content: bytes) -> str:
    """Decodes UTF-8, UTF-16, UTF-32 or Windows-1252, with `\\n` line ends. Messages name `path`."""
    import charset_normalizer

    # Nearly any short file is valid UTF-16, but a true one has zero bytes.
    is_wide = b"\0" in content
    readings = charset_normalizer.from_bytes(
        content,
        cp_isolation=_NARROW + _WIDE * is_wide,
        threshold=100,  # Tables are not prose, so no text is too odd.
        preemptive_behaviour=False,
    )
    # Valid UTF-8 is never an accident, however its names score as a language.
    best = min(readings, key=lambda one: is_wide or one.encoding != "utf_8", default=None)
    if best is None or "\0" in (text := str(best)) or content.startswith(_ZIP_OR_GZIP):
        raise InputError(
            f"{path}: not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8. If it is a zip "
            "archive, unpack it, and if it is a workbook, save it as .xlsx or CSV."
        )
    if best.encoding == "cp1252" and not content.isascii():
        _log.warning("%s: read as Windows-1252. If names look wrong, save it as UTF-8.", path)
    # Joined files have a mark at each joint, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_at_most(stream: IO[bytes], limit: int) -> bytes | None:
    """Returns all of a stream, or None if it is longer than `limit` bytes."""
    return content if len(content := stream.read(limit + 1)) <= limit else None


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size to check beforehand.
            fits = path.stat().st_size <= MAX_FILE_BYTES
            if fits and (content := read_at_most(file, MAX_FILE_BYTES)) is not None:
                return content
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    raise InputError(f"{path}: is over the limit of {MAX_FILE_BYTES // 2**20} MiB. Split it.")
