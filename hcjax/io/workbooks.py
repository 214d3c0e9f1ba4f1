"""Reads the sheets of an Excel workbook, as they show on the screen."""

import importlib.util
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hcjax.core.errors import InputError, how_to_install
from hcjax.io import archives
from hcjax.io.mistakes import warn
from hcjax.io.spellings import listed, shown, to_key

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_MOST_CELLS = 20_000_000
_RANGE = re.compile(rb"<(?:\w+:)?(?:mergeCell|hyperlink)\s[^>]*?\bref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
# openpyxl reports this flag as set even where the file lacks it.
_NOT_CALCULATED = re.compile(rb"<(\w+:)?calcPr\s[^>]*fullCalcOnLoad=[\"'](1|true)")


class Workbook:
    """An `.xlsx` file, loaded once for all its sheets."""

    def __init__(self, path: Path) -> None:
        if not importlib.util.find_spec("openpyxl"):
            raise InputError(f"{path}: a workbook needs openpyxl: {how_to_install('tables')}.")
        import openpyxl
        from openpyxl.worksheet.cell_range import CellRange

        self._path = path
        (parts,) = archives.unpack([path], "Save the tables in a workbook of their own.")
        xml = b"".join(part.content for part in parts if part.member.endswith(".xml"))
        self._is_calculated = not _NOT_CALCULATED.search(xml)
        try:
            # openpyxl makes every cell of these ranges, however small the file.
            sizes = (CellRange(found.decode()).size for found in _RANGE.findall(xml))
            _refuse_too_many(path, sum(size["rows"] * size["columns"] for size in sizes))
            with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
                self._values = openpyxl.load_workbook(file, data_only=True)
                self._typed = openpyxl.load_workbook(file) if _FORMULA.search(xml) else self._values
        except InputError:
            raise
        except Exception as error:  # openpyxl raises whatever a damaged file leads to.
            raise InputError(
                f"{path}: damaged, or not a workbook ({type(error).__name__}: {error!s:.100}). "
                "Save it again as .xlsx, with no password."
            ) from None

    def find(self, name: str | None, usual: Sequence[str], needed: bool) -> str | None:
        """Returns the title of the sheet `name`, or None if there is none and none is `needed`.

        With no `name`, it is the visible sheet that has one of the `usual` names, or else the
        only visible one.
        """
        titles = [sheet.title for sheet in self._values.worksheets]
        visible = [title for title in titles if self._values[title].sheet_state == "visible"]
        wanted = [to_key(name)] if name else usual
        named = [title for key in wanted for title in titles if to_key(title) == key]
        if name and named:
            return name if name in named else named[0]
        only = visible if needed and not name and len(visible) == 1 else []
        chosen = next((title for title in named + only if title in visible), None)
        if needed and not chosen:
            raise InputError(
                f"{self._path}: {'has' if name else 'shows'} no sheet {shown(name or usual[0])}, "
                f"only {listed(titles if name else visible)}. Name one, as in {self._path}:SHEET."
            )
        for title in (title for title in named if title != chosen):
            why = f"{shown(chosen)} is read in its place" if title in visible else "it is hidden"
            warn(f"{self._path}: skipped the sheet {shown(title)}, since {why}.")
        return chosen

    def read(self, title: str) -> tuple[str, list[list[Any]]]:
        """Returns what messages call a sheet, and the values in each of its rows."""
        source, sheet = f"{self._path}, sheet {shown(title)}", self._values[title]
        self._refuse_stale_formulas(source, sheet)
        # The size that openpyxl reports counts cells that hold only a colour or a border.
        filled = [cell for cell in sheet._cells.values() if cell.value is not None]
        height = max((cell.row for cell in filled), default=1)
        width = max((cell.column for cell in filled), default=1)
        _refuse_too_many(source, height * width)
        rows = list(map(list, sheet.iter_rows(1, height, 1, width, values_only=True)))
        for block in (block for block in sheet.merged_cells.ranges if block.min_col <= width):
            for row in (covered := rows[block.min_row - 1 : block.max_row]):
                row[block.min_col - 1] = covered[0][block.min_col - 1]
        hidden = [
            number
            for number, row in enumerate(rows, 1)
            if sheet.row_dimensions[number].hidden and any(cell is not None for cell in row)
        ]
        if hidden:
            warn(f"{source}: read the hidden row{'s' * (len(hidden) > 1)} {listed(hidden)}.")
        if hidden := [key for key, column in sheet.column_dimensions.items() if column.hidden]:
            warn(f"{source}: read the hidden columns that start at {listed(hidden)}.")
        return source, rows

    def _refuse_stale_formulas(self, source: str, sheet: "Worksheet") -> None:
        """Refuses uncalculated formulas, whose result a program stores as nothing, or as 0."""
        for typed in (x for x in self._typed[sheet.title]._cells.values() if x.data_type == "f"):
            cell = sheet[typed.coordinate]
            if not self._is_calculated or (cell.value is None and cell.data_type == "n"):
                raise InputError(
                    f"{source}, row {cell.row}, column {cell.column_letter}: its formula has not "
                    "been calculated. Open the workbook in a spreadsheet, and save it. In "
                    "LibreOffice, first press Ctrl+Shift+F9."
                )


def _refuse_too_many(source: Path | str, cells: int) -> None:
    if cells > _MOST_CELLS:
        raise InputError(
            f"{source}: is over the limit of {_MOST_CELLS:,} cells. Delete those outside the table."
        )
