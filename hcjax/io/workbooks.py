"""Reads one sheet of an Excel workbook, as it shows on the screen."""

import importlib.util
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hcjax.core.errors import InputError, how_to_install
from hcjax.io import archives
from hcjax.io.spellings import shown, to_key

# A sheet's file may be tiny, and still have a cell in the last of 16,384 columns in every row.
_MOST_CELLS = 20_000_000
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")

_Rows = list[tuple[int, list[Any]]]


def read_sheet(
    path: Path, name: str | None, usual: Sequence[str], needed: bool
) -> tuple[str, _Rows]:
    """Returns what messages call a sheet, and its numbered rows.

    With no `name`, it is the sheet that has one of the `usual` names, or else the only one. If
    there is none such and none is `needed`, there are no rows.
    """
    if not importlib.util.find_spec("openpyxl"):
        raise InputError(f"{path}: a workbook needs openpyxl: {how_to_install('tables')}.")
    import openpyxl

    (parts,) = archives.unpack(
        [path], lambda _: True, "Save the tables in a workbook of their own."
    )
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            if not (
                title := _choose(path, [x.title for x in book.worksheets], name, usual, needed)
            ):
                return str(path), []
            source, sheet = f"{path}, sheet {shown(title)}", book[title]
            xml = next(x.content for x in parts if x.member == sheet._worksheet_path) or b""
            grid = _grid(source, sheet)
            has_formulas = re.search(rb"<(\w+:)?f[ >/]", xml)
            typed = openpyxl.load_workbook(file, read_only=True)[title] if has_formulas else None
            _refuse_unknown_values(source, grid, _grid(source, typed) if typed else grid)
        rows = [[cell.value for cell in row] for row in grid]
        _fill_merged(source, rows, xml)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever a damaged file leads to.
        raise InputError(
            f"{path}: damaged, or not a workbook ({type(error).__name__}: {error!s:.100}). Save it "
            "again as .xlsx, with no password."
        ) from None
    return source, list(enumerate(rows, 1))


def _choose(
    path: Path, titles: Sequence[str], name: str | None, usual: Sequence[str], needed: bool
) -> str | None:
    for key in [to_key(name)] if name else usual:
        for title in sorted(titles, key=lambda title: title != name):
            if to_key(title) == key:
                return title
    if not name and (len(titles) == 1 or not needed):
        return titles[0] if needed else None
    raise InputError(
        f"{path}: has no sheet {shown(name or usual[0])}, only {', '.join(map(shown, titles))}. "
        f"Name one, as in {path}:{titles[0]}."
    )


def _grid(source: str, sheet: Any) -> list[Sequence[Any]]:
    # Some programs record too small a size, past which openpyxl would read nothing.
    sheet.reset_dimensions()
    grid, cells = [], 0
    for row in sheet.iter_rows():
        grid.append(row)
        _refuse_too_many(source, cells := cells + 1 + len(row))
    return grid


def _refuse_too_many(source: str, cells: int) -> None:
    if cells > _MOST_CELLS:
        raise InputError(
            f"{source}: is over the limit of {_MOST_CELLS:,} cells. Delete those outside the table."
        )


def _refuse_unknown_values(source: str, grid: Sequence[Any], typed: Sequence[Any]) -> None:
    """A formula that no spreadsheet has worked out would read as a blank, and so as a default."""
    for row, as_typed in zip(grid, typed, strict=True):
        for cell, formula in zip(row, as_typed, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{source}, row {cell.row}, column {cell.column_letter}: its formula has no "
                    "stored result. Open the workbook in a spreadsheet, and save it."
                )


def _fill_merged(source: str, rows: list[list[Any]], xml: bytes) -> None:
    """Gives each row of a merged block the value that the block shows, in its first column."""
    from openpyxl.utils import range_boundaries

    filled = 0
    for block in _MERGED.findall(xml):
        left, top, _, bottom = range_boundaries(block.decode())
        for row in (covered := rows[top - 1 : bottom]):
            _refuse_too_many(source, filled := filled + left)
            row += [None] * (left - len(row))
            row[left - 1] = covered[0][left - 1]
