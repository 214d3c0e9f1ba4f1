"""Decodes a user's text file, whichever way it was saved."""

import codecs
import io
import logging
from pathlib import Path

from hcjax.core.errors import InputError

MAX_FILE_BYTES = 256 * 2**20

# UTF-32 comes first, since one of its marks starts with one of UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save it as CSV",
    b"\x1f\x8b": "a gzip archive. Unpack it",
    b"\xd0\xcf\x11\xe0": "an Office document. Save it as CSV",
}

_log = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    """Returns the text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return to_text(path, read_bytes(path))


def to_text(path: Path | str, content: bytes) -> str:
    """Does `read_text` on content at hand. `path` is for messages."""
    text = _decode(path, content)
    if "\0" in text:
        raise InputError(f"{path}: not a text file, or damaged: it holds zero bytes.")
    # Joined files have a mark at each joint, and old DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_at_most(stream: io.BufferedIOBase, limit: int) -> bytes | None:
    """Returns all of a stream, or None as soon as it has passed `limit` bytes."""
    content = bytearray()
    while len(content) <= limit and (block := stream.read(2**20)):
        content += block
    return bytes(content) if len(content) <= limit else None


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size <= MAX_FILE_BYTES:
            with path.open("rb") as file:
                # A pipe has no size to check beforehand.
                if (content := read_at_most(file, MAX_FILE_BYTES)) is not None:
                    return content
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    raise InputError(f"{path}: is over the limit of {MAX_FILE_BYTES // 2**20} MiB. Split it.")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = content[:200]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(path: Path | str, content: bytes) -> str:
    for signature, cure in _NOT_TEXT.items():
        if content.startswith(signature):
            raise InputError(f"{path}: not a text file, but {cure}.")
    marked = _marked_encoding(content)
    try:
        return content.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    try:
        text = None if marked else content.decode("cp1252")
    except UnicodeDecodeError:
        text = None
    if text is None:
        raise InputError(
            f"{path}, line {line}: not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
        )
    _log.warning(
        "%s, line %d: not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8.",
        path,
        line,
    )
    return text
