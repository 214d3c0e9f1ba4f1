"""Density grids: checked as written in a scenario, or read from the files beside it."""

import itertools
import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hcjax.core.errors import InputError
from hcjax.io import inputs
from hcjax.io.csv_reader import CsvText
from hcjax.io.decoding import read_text
from hcjax.io.documents import Json
from hcjax.io.mistakes import Mistakes
from hcjax.io.notes import without_notes
from hcjax.io.spellings import shown, to_key, to_number
from hcjax.missions.file_limits import AMOUNT, MAX_CELLS, MAX_GRID_SIDE

_MOST_COMPLAINTS = 20
_TOO_LARGE = f"is over the limit of {MAX_GRID_SIDE} rows and {MAX_GRID_SIDE} columns"
_NO_NUMBER = re.compile(r"-?(nan|inf|infinity)|n/?a|null|none|#[A-Z/0]+[!?]?", re.I)
_NOT_A_HEADING = re.compile(rf"|[-+.,\d].*|.[.,]?\d+|{_NO_NUMBER.pattern}", re.I)
_LABEL_COLUMNS = ("row", "index", "id", "lat", "latitude")

_Row = tuple[str, Sequence[Json]]

_log = logging.getLogger(__name__)


def to_grid(rows: Json) -> np.ndarray:
    """Returns `[rows, columns]` densities. A ValueError has a line for each mistake."""
    if isinstance(rows, np.ndarray):
        if rows.ndim == 2 and rows.dtype.kind in "fiu" and _is_within_limits(rows):
            return np.array(rows, dtype=float)
        rows = rows.tolist()
    if not isinstance(rows, list | tuple) or not rows:
        raise ValueError(f"must be a list of rows, such as [[0, 3], [1, 4]], not {shown(rows)}")
    if not all(isinstance(row, list | tuple | np.ndarray) for row in rows):
        raise ValueError("each row must be a list of numbers, as in [[0, 3], [1, 4]]")
    if max(len(rows), *map(len, rows)) > MAX_GRID_SIDE:
        raise ValueError(_TOO_LARGE)
    # NumPy would take true for 1, and None for NaN.
    if set(map(type, itertools.chain.from_iterable(rows))) <= {float, int, str}:
        try:
            if _is_within_limits(grid := np.array(rows, dtype=float)):
                return grid
        except (ValueError, OverflowError):
            pass
    labelled = [(f"row {index}", row) for index, row in enumerate(rows, 1)]
    return _cell_by_cell(labelled, to_number)


def _is_within_limits(grid: np.ndarray) -> bool:
    return (
        grid.size > 0
        and max(grid.shape) <= MAX_GRID_SIDE
        and AMOUNT.low <= float(grid.min())
        and float(grid.max()) <= AMOUNT.high
    )


def _cell_by_cell(rows: Sequence[_Row], read: Callable[[Json], float]) -> np.ndarray:
    first, width = rows[0][0], len(rows[0][1])
    grid = np.zeros((len(rows), width))
    complaints = [] if width else [f"{first} is empty"]
    for index, (label, row) in enumerate(rows):
        if len(row) != width:
            complaints.append(
                f"{label} has {len(row)} cells, but {first} has {width}. "
                "The grid is ragged: give every row the same length, with no uneven tabs"
            )
        for column, cell in enumerate(row):
            try:
                density = read(cell)
                if complaint := AMOUNT.complaint(density):
                    raise ValueError(complaint + (": a density is never negative" * (density < 0)))
                grid[index, column : column + 1] = density
            except ValueError as error:
                complaints.append(f"{label}, column {column + 1}: {error}")
        if len(complaints) > _MOST_COMPLAINTS:
            complaints[_MOST_COMPLAINTS:] = ["has more mistakes, which are not listed"]
            break
    if complaints:
        raise ValueError("\n".join(complaints))
    return grid


def _is_title(cells: Sequence[str], width: int) -> bool:
    """Tells a title or a header from a first row with a slip in it, which must not vanish."""
    if len(cells) != width:
        first = next(filter(None, cells))
        return not _NO_NUMBER.fullmatch(first) and re.search(r"[^\W\d]{2}", first) is not None
    if width > 1 and all(re.fullmatch(r"[^\W\d]+[ _]?\d+", cell) for cell in cells):
        return True
    return not any(_NOT_A_HEADING.fullmatch(cell) for cell in cells)


def _below_titles(path: Path, rows: Sequence[_Row]) -> Sequence[_Row]:
    """Drops the titles and the header. Refuses a row that could be one, or could be densities."""
    width = len(rows[-1][1]) if rows else 0
    for index, (label, cells) in enumerate(rows):
        keys, numbering = [to_key(cell) for cell in cells], [str(n) for n in range(width)]
        if width > 1 and len(cells) == width:
            if keys[0] in _LABEL_COLUMNS or keys[:2] == ["x", "y"] or keys == ["", *numbering[:-1]]:
                raise ValueError(
                    f"{label}: the first column seems to hold labels or coordinates. "
                    "Save only the densities, as with to_csv(header=False, index=False)"
                )
            below = rows[index + 1 :]
            if cells == numbering and below and all("." in "".join(row) for _, row in below):
                raise ValueError(
                    f"{label}: could be densities, or the column numbers that pandas writes. "
                    "If it is a header, delete it. If not, write its 0 as 0.0"
                )
        if not _is_title(cells, width):
            return rows[index:]
        if len(cells) == width:
            _log.warning("%s, %s: is not numbers, so is read as a header.", path, label)
    raise ValueError("holds no rows of numbers")


def _read_csv(path: Path) -> np.ndarray:
    table, found = CsvText(path, read_text(path)), []
    for line, cells in table.rows():
        while not cells[-1]:
            cells.pop()
        found.append((line, cells))
        if len(cells) > MAX_GRID_SIDE or len(found) > 2 * MAX_GRID_SIDE:
            raise ValueError(_TOO_LARGE)
    rows = _below_titles(path, [(f"line {n}", cells) for n, cells in without_notes(path, found)])
    if len(rows) > MAX_GRID_SIDE:
        raise ValueError(_TOO_LARGE)
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    return _cell_by_cell([(label, cells[margin:]) for label, cells in rows], table.number)


def _read_npy(path: Path) -> np.ndarray:
    try:
        # Mapped, so that the shape is checked before any memory is spent. Pickles cannot be.
        grid = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # A damaged header fails in many ways inside NumPy's parser.
        reason = str(error).partition("\n")[0][:100]
        raise ValueError(f"not a plain array of numbers from numpy.save ({reason})") from None
    if grid.ndim != 2 or grid.dtype.kind not in "fiu":
        raise ValueError(f"must hold rows and columns of numbers, not {grid.dtype} {grid.shape}")
    if max(grid.shape) > MAX_GRID_SIDE:
        raise ValueError(_TOO_LARGE)
    return to_grid(grid)


class GridSource:
    """Reads the grid files beside one scenario file, and counts all of that file's cells."""

    def __init__(self, folder: Path, mistakes: Mistakes) -> None:
        self._folder = folder
        self._mistakes = mistakes
        self._cells = 0
        self._read: dict[Path, np.ndarray | str] = {}

    def count(self, cells: int) -> None:
        self._cells += cells

    def refuse_if_full(self) -> None:
        if self._cells > MAX_CELLS:
            self._mistakes.add(
                f"its densities are over the limit of {MAX_CELLS:,} grid cells in one file. "
                "Use coarser grids, or split the file"
            )
            self._mistakes.raise_if_any()

    def read(self, name: Json) -> np.ndarray:
        """Returns the grid in a CSV or `.npy` file. A ValueError has a line for each mistake."""
        if not isinstance(name, str) or not name.strip().isprintable() or len(name) > 1000:
            raise ValueError(f"must be a file's name, not {shown(name)}")
        name = name.strip().replace("\\", "/")
        try:
            path = (self._folder / name).resolve()
            if not path.is_relative_to(self._folder.resolve()):
                raise ValueError(f"{name} is outside the scenario's folder. Move it beside it")
            if not path.is_file():
                raise ValueError(f"there is no file {shown(name)} beside the scenario")
        except (OSError, RuntimeError):
            raise ValueError(f"{shown(name)} cannot be opened") from None
        if path not in self._read:
            inputs.protect(path)
            try:
                is_array = path.suffix.lower() == ".npy"
                self._read[path] = _read_npy(path) if is_array else _read_csv(path)
            except InputError as error:
                self._read[path] = str(error)
            except ValueError as error:
                self._read[path] = "\n".join(f"{name}: {line}" for line in str(error).splitlines())
        if isinstance(grid := self._read[path], str):
            raise ValueError(grid)
        return grid
