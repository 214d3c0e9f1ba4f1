"""A table's cells, from CSV, JSON, a workbook, or a table that Python holds."""

import collections
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcjax.core.errors import InputError
from hcjax.io.csv_reader import CsvText
from hcjax.io.decoding import read_text
from hcjax.io.json_tables import is_json, read_records
from hcjax.io.notes import without_notes
from hcjax.io.spellings import number_reader, to_number
from hcjax.io.workbooks import Workbook

Cell = Any
"""Text, a number, or whatever else a workbook or a frame holds."""
TableLike = Any
"""A file's name, or a table or a graph from any of the libraries that `import_tables` names."""
Row = tuple[int, list[Cell]]
"""A row's number, and its cells. A blank cell is None."""

_WORKBOOK = re.compile(r"(.*\.xls[xm])(?::([^:]+))?", re.IGNORECASE | re.DOTALL)


class Cells(NamedTuple):
    """A table, perhaps with titles above it.

    Attributes:
      source: What messages call it.
      rows: Those that are not empty. Python's tables count from 1, below a header in row 0.
      number: Reads a cell of text by the file's decimal mark.
      separator: For CSV, the character between cells.
    """

    source: str
    rows: list[Row]
    number: Callable[[str], float] = to_number
    separator: str = ""


def is_file(table: TableLike) -> bool:
    return isinstance(table, str | os.PathLike)


def workbook_of(table: TableLike) -> str | None:
    """Returns the workbook in a name such as `book.xlsx` or `book.xlsx:Sheet`."""
    return found[1] if is_file(table) and (found := _WORKBOOK.fullmatch(os.fspath(table))) else None


def read_cells(
    name: str | os.PathLike[str],
    sheets: Sequence[str],
    open_workbook: Callable[[Path], Workbook],
    needed: bool = True,
) -> Cells:
    """Reads CSV, JSON, or a workbook's sheet: by default that with one of the names `sheets`.

    If a workbook has no such sheet and none is `needed`, there are no rows.
    """
    if found := _WORKBOOK.fullmatch(name := os.fspath(name)):
        book = open_workbook(Path(found[1]))
        title = book.find(found[2], sheets, needed)
        source, values = book.read(title) if title else (name, [])
        rows = _filled(enumerate(values, 1))
        cells = (cell for _, row in rows for cell in row)
        return Cells(
            source, without_notes(source, rows), number_reader(cells, usually_points=False)
        )
    if is_json(text := read_text(Path(name))):
        return cells_of(name, list(read_records(name, text)))
    table = CsvText(name, text)
    lines = list(table.rows(comments=True))
    widths = collections.Counter(len(row) for _, row in lines if not row[0].startswith("# "))
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    # A row as wide as the table is no comment, though its first name may start as one does.
    kept = (row for row in lines if not row[1][0].startswith("# ") or len(row[1]) == width > 1)
    return Cells(name, without_notes(name, _filled(kept)), table.number, table.separator)


def cells_of(source: str, table: TableLike) -> Cells:
    """Reads a pandas frame, a structured array, a dict of columns, or a list of dicts."""
    if hasattr(table, "columns") and hasattr(table, "isna"):
        header, rows = list(table.columns), table.astype(object).mask(table.isna()).to_numpy()
        # An index of plain integers only numbers the rows.
        if table.index.name is not None or table.index.dtype.kind != "i":
            header = [table.index.name or "index", *header]
            rows = np.column_stack([table.index.to_numpy(object), rows])
    elif isinstance(table, np.ndarray) and table.dtype.names:
        header, rows = list(table.dtype.names), table.tolist()
    elif isinstance(table, Mapping) and all(map(_is_list, table.values())):
        if len(sizes := {len(column) for column in table.values()}) > 1:
            raise InputError(f"{source}: its columns have different lengths, {sorted(sizes)}.")
        header, rows = list(table), zip(*table.values(), strict=True)
    elif _is_list(table) and all(isinstance(row, Mapping) for row in table):
        header = list(dict.fromkeys(key for row in table for key in row))
        rows = ([row.get(key) for key in header] for row in table)
    else:
        raise InputError(
            f"{source}: a table is a file, a pandas frame, a structured array, a dict of columns "
            f"or a list of dicts, not this {type(table).__name__}."
        )
    return with_header(source, header, rows)


def with_header(source: str, header: Sequence[Cell], rows: Iterable[Sequence[Cell]]) -> Cells:
    return Cells(source, _filled(enumerate([header, *rows])))


def _is_list(value: object) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping)


def _filled(rows: Iterable[tuple[int, Sequence[Cell]]]) -> list[Row]:
    tidy = ((number, list(map(_plain, cells))) for number, cells in rows)
    return [row for row in tidy if any(cell is not None for cell in row[1])]


def _plain(cell: Cell) -> Cell:
    """Returns a trimmed Python value, or None if blank. The name 7, held as 7.0, becomes 7."""
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    if isinstance(cell, float):
        return None if math.isnan(cell) else int(cell) if cell.is_integer() else cell
    return (cell.strip() or None) if isinstance(cell, str) else cell
