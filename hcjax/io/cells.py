"""A table's cells, from a CSV file, a workbook, or a table that Python holds."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcjax.core.errors import InputError
from hcjax.io.csv_reader import Table
from hcjax.io.spellings import to_number
from hcjax.io.workbooks import read_sheet

Row = tuple[int, list[Any]]
"""A row's number, and its cells. A blank cell is None."""

_WORKBOOK = re.compile(r"(.*\.xls[xm])(?::([^:]+))?", re.IGNORECASE | re.DOTALL)


class Cells(NamedTuple):
    """A table, perhaps with titles above it.

    Attributes:
      source: What messages call it.
      rows: Those that are not empty. Python's tables count from 1, below a header in row 0.
      number: Reads a cell of text by the file's decimal mark.
      is_text: Whether it is CSV, in which a row that lacks a separator has its cells shifted.
    """

    source: str
    rows: list[Row]
    number: Callable[[str], float] = to_number
    is_text: bool = False


def is_file(table: Any) -> bool:
    return isinstance(table, str | os.PathLike)


def workbook_of(table: Any) -> str | None:
    """Returns the workbook in a name such as `book.xlsx` or `book.xlsx:Sheet`."""
    return found[1] if is_file(table) and (found := _WORKBOOK.fullmatch(os.fspath(table))) else None


def read_cells(name: str | os.PathLike[str], sheets: Sequence[str], needed: bool = True) -> Cells:
    """Reads a CSV file, or a workbook's sheet: by default that with one of the names `sheets`.

    If a workbook has no such sheet and none is `needed`, there are no rows.
    """
    if found := _WORKBOOK.fullmatch(name := os.fspath(name)):
        source, rows = read_sheet(Path(found[1]), found[2], sheets, needed)
        return Cells(source, _filled(rows))
    table = Table(Path(name), has_names=True)
    rows = list(table.rows(comments=True))
    width = len(rows[-1][1]) if rows else 0
    # A row as wide as the last one is no comment, though its first name may start as one does.
    kept = (row for row in rows if not row[1][0].startswith("# ") or len(row[1]) == width > 1)
    return Cells(name, _filled(kept), table.number, is_text=True)


def cells_of(source: str, table: Any) -> Cells:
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


def with_header(source: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> Cells:
    return Cells(source, _filled(enumerate([header, *rows])))


def _is_list(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping)


def _filled(rows: Iterable[tuple[int, Sequence[Any]]]) -> list[Row]:
    tidy = ((number, list(map(_plain, cells))) for number, cells in rows)
    return [row for row in tidy if any(cell is not None for cell in row[1])]


def _plain(cell: Any) -> Any:
    """A spreadsheet or a frame may hold the name 7 as 7.0."""
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    if isinstance(cell, float):
        return None if math.isnan(cell) else int(cell) if cell.is_integer() else cell
    return (cell.strip() or None) if isinstance(cell, str) else cell
