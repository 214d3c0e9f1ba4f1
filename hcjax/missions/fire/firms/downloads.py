"""Turns FIRMS downloads into rows of text: CSV or JSON, plain, zipped or gzipped."""

import difflib
import functools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hcjax.core.errors import InputError
from hcjax.io import archives
from hcjax.io.csv_reader import Table
from hcjax.io.decoding import to_text
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import shown, to_key, to_number

_REQUIRED = ("latitude", "longitude", "frp")
_OPTIONAL = ("scan", "track", "acq_date", "acq_time", "satellite")
_SHORT_NAMES = {"lat": "latitude", "lon": "longitude", "lng": "longitude", "date": "acq_date"}
_MOST_TITLE_ROWS = 50

_CURE = "Download the detections from FIRMS as CSV or JSON"
# Each form that is not read: how its content starts, and its mark among an archive's names.
_OTHER_FORMS = {
    f"part of a shapefile. {_CURE}": (rb"\0\0\x27\x0a|\x03..[\x01-\x1f]...\0|GEOGCS\[", r"\.shp$"),
    f"KML or another kind of XML. {_CURE}": (rb"(\xef\xbb\xbf)?\s*<(\?xml|kml)", r"\.kml$"),
    f"a web page, perhaps a log-in page. {_CURE}": (rb"(?i)\s*<(!doctype html|html)", r"\.html$"),
    "a workbook. Save it as CSV": (rb"\xd0\xcf\x11\xe0", r"^xl/|^mimetype$|\.xlsx?$"),
    f"a GeoPackage or another database. {_CURE}": (rb"SQLite format", r"\.gpkg$"),
    f"a Parquet, HDF or NetCDF file. {_CURE}": (
        rb"PAR1|\x89HDF|\x0e\x03\x13\x01|CDF[\x01\x02]",
        r"\.nc$",
    ),
    "a kind of archive that is not read, or one inside another. Unpack it": (
        rb".{257}ustar|7z\xbc\xaf|Rar!|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|PK\x03\x04|\x1f\x8b",
        r"\.(zip|gz)$",
    ),
}

Rows = Iterator[tuple[int, dict[str, str]]]


class Download(NamedTuple):
    """One table of detections.

    Attributes:
      rows: Each row's line, and its cells by column.
      number: Reads a cell by the file's decimal mark.
      mistakes: Where `rows` notes what it cannot read.
    """

    rows: Rows
    number: Callable[[str], float]
    mistakes: Mistakes


def open_downloads(paths: Sequence[Path], filtered: Sequence[str]) -> Iterator[Download]:
    """Yields each table in the files. Each must have the columns that are `filtered` on."""
    parts = archives.unpack(paths, _tables_among)[::-1]
    while parts:
        name, content = parts.pop()
        for form, (start, _) in _OTHER_FORMS.items():
            if re.match(start, content[:300], re.DOTALL):
                raise InputError(f"{name}: is {form}.")
        text, mistakes = to_text(name, content), Mistakes(name)
        del content
        if re.match(r"\s*(\[\s*[{\]]|\{)", text):
            yield Download(_json_rows(text, filtered, mistakes), to_number, mistakes)
        else:
            table = Table(name, text)
            yield Download(_csv_rows(table, filtered, mistakes), table.number, mistakes)


def _tables_among(path: Path, names: list[str]) -> list[str]:
    lowered = {name: name.lower() for name in names}
    if tables := [x for x in names if re.search(r"\.(csv|tsv|(geo|nd)?json|jsonl)$", lowered[x])]:
        return tables
    for form, (_, mark) in _OTHER_FORMS.items():
        if any(re.search(mark, name) for name in lowered.values()):
            raise InputError(f"{path}: holds {form.removeprefix('part of ')}.")
    if texts := [x for x in names if lowered[x].endswith(".txt") and "readme" not in lowered[x]]:
        return texts
    raise InputError(f"{path}: holds no CSV or JSON file, only {shown(names)}. {_CURE}.")


def _csv_rows(table: Table, filtered: Sequence[str], mistakes: Mistakes) -> Rows:
    """Joined downloads may each have their own header."""
    columns: dict[str, int] = {}
    width = named = 0
    widest: list[str] = []
    for count, (line, cells) in enumerate(table.rows()):
        could_be_header = not columns or not any(cell[:1].isdigit() for cell in cells)
        keys = [_column_name(cell) for cell in cells] if could_be_header else []
        if "latitude" in keys and "longitude" in keys:
            columns = _find_columns(f"{table.path}: line {line}", keys, filtered)
            width, named = len(keys), max(index for index, key in enumerate(keys, 1) if key)
        elif not columns:
            widest = max(widest, keys, key=len)
            if count == _MOST_TITLE_ROWS:
                break
        elif len(cells) >= named and not any(cells[width:]):
            yield line, {column: cells[index] for column, index in columns.items()}
        else:
            cause = "Was it cut short?" if len(cells) < named else "Has it a decimal comma?"
            mistakes.add(f"has {len(cells)} cells, but the header has {named}. {cause}", line)
    if not columns:
        raise InputError(
            f"{table.path}: not a FIRMS CSV file: no header names the columns latitude, longitude "
            f"and frp. Its widest row starts {shown(widest)}."
        )


def _json_rows(text: str, filtered: Sequence[str], mistakes: Mistakes) -> Rows:
    names: list[str] | None = None
    columns: dict[str, int] = {}
    for line, pairs in _json_objects(text, mistakes):
        if names != (found := [key for key, _ in pairs]):
            names, keys = found, [_column_name(key) for key in found]
            if {"features", "geometry"} & set(keys) and "latitude" not in keys:
                raise InputError(f"{mistakes.source}: is GeoJSON. {_CURE}, not GeoJSON.")
            columns = _find_columns(f"{mistakes.source}: line {line}", keys, filtered)
        yield line, {column: _to_cell(pairs[index][1]) for column, index in columns.items()}


def _json_objects(text: str, mistakes: Mistakes) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Yields the pairs of each object in a list, in joined lists, or on lines of their own.

    One is parsed at a time, so that a large file needs little memory.
    """
    decoder = json.JSONDecoder(object_pairs_hook=tuple, parse_int=float)
    between = re.compile(r"[\s,\[\]]*")
    line, counted, position, open_lists = 1, 0, 0, 0
    while True:
        gap = between.match(text, position)
        assert gap is not None
        open_lists += gap[0].count("[") - gap[0].count("]")
        line, counted = line + text.count("\n", counted, gap.end()), gap.end()
        if counted == len(text):
            if open_lists:
                mistakes.add("its list is not closed. Was the download cut short?", line)
            return
        try:
            value, position = decoder.raw_decode(text, counted)
        except (json.JSONDecodeError, RecursionError) as error:
            reason = getattr(error, "msg", "nested too deeply")
            cure = "Was the download cut short? If it was edited, look for a missing comma or quote"
            mistakes.add(f"not JSON: {reason}. {cure}", getattr(error, "lineno", line))
            return
        if isinstance(value, tuple):
            yield line, value
        else:
            mistakes.add(f"must be an object for one detection, not {shown(value)}", line)


def _to_cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return "" if value is None else value.strip() if isinstance(value, str) else shown(value)


@functools.lru_cache(1000)
def _column_name(cell: str) -> str:
    key = to_key(cell.partition("(")[0])  # Without a unit, as in `FRP (MW)`.
    return _SHORT_NAMES.get(key, key)


def _find_columns(place: str, keys: Sequence[str], filtered: Sequence[str]) -> dict[str, int]:
    mistakes = Mistakes(place)
    wanted = dict.fromkeys([*_REQUIRED, *_OPTIONAL, *filtered])
    for column in wanted:
        if keys.count(column) > 1:
            mistakes.add(f"the column {column} is given twice. Keep one")
        elif column not in keys and column in (*_REQUIRED, *filtered):
            need = "a filter needs" if column in filtered else "every detection needs"
            nearest = difflib.get_close_matches(column, [key[:100] for key in keys[:100]], n=1)
            hint = f" Is {shown(nearest[0])} meant to be it?" if nearest else ""
            mistakes.add(f"there is no column {column}, which {need}.{hint}")
    mistakes.raise_if_any()
    return {column: keys.index(column) for column in wanted if column in keys}
