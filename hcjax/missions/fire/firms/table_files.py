"""Finds the tables in FIRMS downloads, and names whatever else they hold."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from hcjax.core.errors import InputError
from hcjax.io import archives
from hcjax.io.decoding import to_text
from hcjax.io.spellings import listed

CURE = "Download the detections from FIRMS as CSV or JSON"
_SMALLER = "Download a smaller area, or fewer days."
# Each form that is not read: how its content starts, and its mark among an archive's names.
_OTHER_FORMS = {
    f"part of a shapefile. {CURE}": (
        rb"\0\0\x27\x0a|\x03..[\x01-\x1f]...\0|GEOGCS\[",
        r"\.(shp|shx|dbf|prj|cpg)$",
    ),
    f"KML or another kind of XML. {CURE}": (rb"(\xef\xbb\xbf)?\s*<(\?xml|kml)", r"\.km[lz]$"),
    f"a web page, perhaps a log-in page. {CURE}": (rb"(?i)\s*<(!doctype html|html)", r"\.html$"),
    "a workbook. Save it as CSV": (rb"\xd0\xcf\x11\xe0", r"^xl/.*xml$|^mimetype$|\.(xlsx?|ods)$"),
    f"a GeoPackage or another database. {CURE}": (rb"SQLite format", r"\.gpkg$"),
    f"a Parquet, HDF or NetCDF file. {CURE}": (
        rb"PAR1|\x89HDF|\x0e\x03\x13\x01|CDF[\x01\x02]",
        r"\.(nc|hdf|h5|parquet)$",
    ),
    "a kind of archive that is not read. Unpack it": (
        rb"7z\xbc\xaf|Rar!|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd",
        r"\.(7z|rar|bz2|xz|zst)$",
    ),
}

_TABLE_NAME = re.compile(r"\.(csv|tsv|(geo|nd)?json|jsonl)$", re.IGNORECASE)
# A Mac adds a hidden twin of each file. A Readme may well name the columns.
_NOTES_NAME = re.compile(
    r"(^|/)(\._[^/]*|readme[^/.]*(\.txt|\.md)?)$|\.(pdf|png|jpg)$", re.IGNORECASE
)
_COLUMN_WORDS = (rb"\blat(itude)?\b", rb"\b(lon|lng|longitude)\b", rb"\bfrp\b")
_HEAD_BYTES = 2**16

_log = logging.getLogger(__name__)


def table_texts(paths: Sequence[Path]) -> Iterator[tuple[str, str]]:
    """Yields a name and the text of each table in the files."""
    tables = [
        table
        for path, parts in zip(paths, archives.unpack(paths, _SMALLER), strict=True)
        for table in _tables_among(path, parts)
    ][::-1]
    while tables:
        name, content = tables.pop()
        if form := _form_by_content(content):
            raise InputError(f"{name}: is {form}.")
        text = to_text(name, content)
        del content
        yield name, text


def _tables_among(path: Path, parts: Sequence[archives.Part]) -> list[tuple[str, bytes]]:
    tables, skipped = [], []
    for name, member, content in parts:
        if not member or _is_table(member, content):
            tables.append((name, content))
        else:
            skipped.append((name, _form_by_name(member) or _form_by_content(content)))
    if not tables:
        # A workbook is also full of XML.
        held = sorted({form for _, form in skipped if form}, key=lambda x: ("XML" in x, x))
        if held:
            raise InputError(f"{path}: holds {held[0].removeprefix('part of ')}.")
        members = listed([part.member for part in parts]) or "folders"
        raise InputError(f"{path}: holds no CSV or JSON file, only {members}. {CURE}.")
    for name, form in skipped:
        _log.warning("%s: skipped, as it is %s.", name, form or "not a table of detections")
    return tables


def _is_table(member: str, content: bytes) -> bool:
    """Says whether an archive's member is a table, by its name or the columns that it names."""
    if _NOTES_NAME.search(member) or _form_by_name(member):
        return False
    if _TABLE_NAME.search(member):
        return True
    head = content[:_HEAD_BYTES].replace(b"\0", b"").lower()
    return not _form_by_content(content) and all(re.search(word, head) for word in _COLUMN_WORDS)


def _form_by_name(member: str) -> str | None:
    marks = _OTHER_FORMS.items()
    return next((form for form, (_, mark) in marks if re.search(mark, member.lower())), None)


def _form_by_content(content: bytes) -> str | None:
    starts = _OTHER_FORMS.items()
    return next((form for form, (x, _) in starts if re.match(x, content[:300], re.DOTALL)), None)
