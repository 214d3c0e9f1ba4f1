"""Turns the tables in FIRMS downloads, CSV or JSON, into rows of text."""

import functools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hcjax.core.errors import InputError, nearest
from hcjax.io.csv_reader import Table
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import shown, to_key, to_number
from hcjax.missions.fire.firms.table_files import CURE, table_texts

_REQUIRED = ("latitude", "longitude", "frp")
_OPTIONAL = ("scan", "track", "acq_date", "acq_time", "satellite")
_SHORT_NAMES = {"lat": "latitude", "lon": "longitude", "lng": "longitude", "date": "acq_date"}
_MOST_TITLE_ROWS = 50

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
    for name, text in table_texts(paths):
        mistakes = Mistakes(name)
        if re.match(r"\s*(\[\s*[{\]]|\{)", text):
            yield Download(_json_rows(text, filtered, mistakes), to_number, mistakes)
        else:
            table = Table(name, text)
            yield Download(_csv_rows(table, filtered, mistakes), table.number, mistakes)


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
                raise InputError(f"{mistakes.source}: is GeoJSON. {CURE}, not GeoJSON.")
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
    if "frp" not in keys and "path" in keys and "row" in keys:
        raise InputError(
            f"{place}: these are Landsat detections, which have no radiative power (frp) to size "
            "a fire by. Download MODIS or VIIRS for the same area."
        )
    mistakes = Mistakes(place)
    wanted = dict.fromkeys([*_REQUIRED, *_OPTIONAL, *filtered])
    for column in wanted:
        if keys.count(column) > 1:
            mistakes.add(f"the column {column} is given twice. Keep one")
        elif column not in keys and column in (*_REQUIRED, *filtered):
            need = "a filter needs" if column in filtered else "every detection needs"
            guess = nearest(column, [key[:100] for key in keys[:100] if key not in wanted])
            hint = f" Is {shown(guess)} meant to be it?" if guess else ""
            mistakes.add(f"there is no column {column}, which {need}.{hint}")
    mistakes.raise_if_any()
    return {column: keys.index(column) for column in wanted if column in keys}
