"""Turns the tables in FIRMS downloads, CSV, JSON or GeoJSON, into rows of text."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from hcjax.core.errors import InputError, nearest
from hcjax.io.csv_reader import CsvText
from hcjax.io.json_tables import is_json, read_records
from hcjax.io.mistakes import Mistakes
from hcjax.io.notes import skips_note
from hcjax.io.spellings import listed, shown, to_number
from hcjax.io.units import split_header
from hcjax.missions.fire.firms.table_files import table_texts

_REQUIRED = ("latitude", "longitude", "frp")
_OPTIONAL = ("scan", "track", "acq_date", "acq_time", "satellite")
_SHORT_NAMES = {"lat": "latitude", "lon": "longitude", "lng": "longitude", "date": "acq_date"}
_UNITS = {"frp": ("mw", "megawatts"), "scan": ("km",), "track": ("km",)}
_MOST_TITLE_ROWS = 50

Rows = Iterator[tuple[int, dict[str, str]]]


class Download(NamedTuple):
    """One table of detections.

    Attributes:
      rows: Each row's line, or its count in JSON, and its cells by column.
      number: Reads a cell by the file's decimal mark.
      mistakes: Where `rows` notes what it cannot read.
    """

    rows: Rows
    number: Callable[[str], float]
    mistakes: Mistakes


def open_downloads(paths: Sequence[Path], filtered: Sequence[str]) -> Iterator[Download]:
    """Yields each table in the files. Each must have the columns that are `filtered` on."""
    for name, text in table_texts(paths):
        if is_json(text):
            yield Download(_json_rows(name, text, filtered), to_number, Mistakes(name, "row"))
        else:
            table, mistakes = CsvText(name, text), Mistakes(name)
            yield Download(_csv_rows(table, filtered, mistakes), table.number, mistakes)


def _csv_rows(table: CsvText, filtered: Sequence[str], mistakes: Mistakes) -> Rows:
    """Yields each row's line and cells. Joined downloads may each have a header and notes."""
    columns: dict[str, int] = {}
    width = named = previous = 0
    widest: list[str] = []
    for count, (line, cells) in enumerate(table.rows()):
        after_a_gap, previous = line > previous + 1, line
        could_be_header = not columns or not any(cell[:1].isdigit() for cell in cells)
        if could_be_header and {"latitude", "longitude"} <= set(map(_column_name, cells)):
            columns = _find_columns(f"{table.source}: line {line}", cells, filtered)
            width, named = len(cells), max(index for index, x in enumerate(cells, 1) if x)
        elif not columns:
            widest = max(widest, cells, key=len)
            if count == _MOST_TITLE_ROWS:
                break
        elif not cells[0][:1].isdigit() and skips_note(
            table.source, (line, cells), width, after_a_gap
        ):
            continue
        elif len(cells) >= named and not any(cells[width:]):
            yield line, {column: cells[index] for column, index in columns.items()}
        else:
            cause = "Has it a decimal comma, or uneven tabs?"
            cause = "Was it cut short?" if len(cells) < named else cause
            mistakes.add(f"has {len(cells)} cells, but the header has {named}. {cause}", line)
    if not columns:
        raise InputError(
            f"{table.source}: not a FIRMS CSV file: no header names the columns latitude, "
            f"longitude and frp. Its widest row is {listed(widest) or 'empty'}."
        )


def _json_rows(source: str, text: str, filtered: Sequence[str]) -> Rows:
    headers: list[str] | None = None
    columns: dict[str, int] = {}
    for row, record in enumerate(read_records(source, text), 1):
        if headers != list(record):
            headers = list(record)
            columns = _find_columns(f"{source}: row {row}", headers, filtered)
        yield row, {column: _to_cell(record[headers[at]]) for column, at in columns.items()}


def _to_cell(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return "" if value is None else value.strip() if isinstance(value, str) else shown(value)


def _column_name(header: str) -> str:
    key = split_header(header)[0]
    return _SHORT_NAMES.get(key, key)


def _find_columns(place: str, headers: Sequence[str], filtered: Sequence[str]) -> dict[str, int]:
    keys = list(map(_column_name, headers))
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
    for key, header in zip(keys, headers, strict=True):
        if key in _UNITS and split_header(header)[1] not in ("", *_UNITS[key]):
            mistakes.add(f"{shown(header)} is in another unit. Give frp in MW, and sizes in km")
    mistakes.raise_if_any()
    return {column: keys.index(column) for column in wanted if column in keys}
