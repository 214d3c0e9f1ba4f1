"""Finds a table's header, and which of its columns holds what."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hcjax.core.errors import InputError, nearest
from hcjax.io.cells import Cell, Cells, Row
from hcjax.io.documents import Place
from hcjax.io.mistakes import warn
from hcjax.io.spellings import listed, shown, to_key
from hcjax.io.units import split_header

_MOST_TITLE_ROWS = 50


class Column(NamedTuple):
    """A column that a table may have.

    Attributes:
      place: Where its cell goes in a row's entry. A last index makes it a part of a list.
      headers: What it may be called, the best first.
      shape: That of the array that it fills. A cell of one number fills all of it.
      whole: For a part of a list, how many parts there are.
    """

    place: Place
    headers: tuple[str, ...]
    shape: tuple[int, ...] = ()
    whole: int = 0


class Layout(NamedTuple):
    """A table whose columns are known.

    Attributes:
      cells: All of it.
      header: Its row of headers.
      found: The index of each column that it has.
      body: The rows below the header.
      own_headers: For each column that was found by the user's own header, that header.
    """

    cells: Cells
    header: Row
    found: Mapping[Column, int]
    body: list[Row]
    own_headers: Mapping[Column, str]

    def unit(self, column: Column) -> str:
        """Returns the unit that the user gave with their own header, or else the table's."""
        own, header = self.own_headers.get(column), self.header[1][self.found[column]]
        return split_header(own)[1] or split_header(header)[1]

    def where(self, row: int, *columns: Column) -> str:
        """Names some cells of one row, for a message."""
        headers = [shown(self.header[1][self.found[column]]) for column in columns]
        named = f", column{'s' * (len(headers) > 1)} {' and '.join(headers)}" * bool(headers)
        return f"{self.cells.source}, row {row}{named}"


def array_columns(place: Place, shape: tuple[int, ...], words: Sequence[str]) -> list[Column]:
    """Returns a column for an array, and for a list one for each entry, by number or by word."""
    name, count = str(place[-1]), shape[0] if len(shape) == 1 else 0
    named = [(f"{name}_{word}",) for word in words] if len(words) == count else [()] * count
    parts = (
        Column((*place, at), (f"{name}_{at + 1}", f"{name}{at + 1}", *also), whole=count)
        for at, also in enumerate(named)
    )
    return [Column(place, (name, "_".join(map(str, place))), shape), *parts]


def lay_out_table(cells: Cells, columns: Sequence[Column], renamed: Mapping[str, str]) -> Layout:
    """Takes as the header the first of the rows that name the most columns.

    `renamed` maps a column's first header to the user's own, which goes over all the others.
    """
    if not cells.rows:
        raise InputError(f"{cells.source}: is empty.")
    own = {x: renamed[x.headers[0]] for x in columns if x.headers[0] in renamed}

    def likeness(at: int) -> tuple[int, bool]:
        found = _match(row := cells.rows[at][1], columns, own)[0]
        # A row of data may name one column by chance, and may hold a Y for yes.
        named = len(found) - (sum(bool(column.whole) for column in found) == 1)
        words = [cell for cell in row if cell is not None]
        is_text = len(words) > 1 and not any(re.match(r"[-+.]?\d", str(x)) for x in words)
        return named if named > 1 else 0, is_text

    at = max(range(min(len(cells.rows), _MOST_TITLE_ROWS)), key=likeness)
    header = cells.rows[at]
    # Files that were joined repeat it.
    body = [row for row in cells.rows[at + 1 :] if row[1] != header[1]]
    found, own_headers = _match(header[1], columns, own)
    return Layout(cells, header, found, body, own_headers)


def check_layout(layout: Layout, known: Sequence[Column]) -> None:
    """Refuses cells that may be under the wrong header, and names all that will not be read."""
    cells, (line, header), found, body, own_headers = layout
    if not body:
        raise InputError(f"{cells.source}: has no rows below its header, in row {line}.")
    for column, index in found.items():
        fold = to_key if column in own_headers else _without_brackets
        if list(map(fold, header)).count(fold(header[index])) > 1:
            raise InputError(
                f"{layout.where(line)}: two columns are called {shown(header[index])}. Keep one."
            )
    _refuse_shifted_cells(layout)
    filled = {at for _, row in body for at, cell in enumerate(row) if cell is not None}
    present = set(map(_without_brackets, header))
    lacking = [x.headers[0] for x in known if x not in found and x.headers[0] not in present]

    def with_a_guess(at: int) -> str:
        guess = header[at] is not None and nearest(_without_brackets(header[at])[:100], lacking)
        return shown(header[at] or at + 1) + (f" (did you mean {guess!r}?)" if guess else "")

    if ignored := sorted(filled - set(found.values())):
        names = listed(ignored, with_a_guess)
        warn(f"{cells.source}: ignored the column{'s' * (len(ignored) > 1)} {names}.")
    warn_of_rows_above(cells, line)


def _refuse_shifted_cells(layout: Layout) -> None:
    """Refuses a row with a separator too few or too many, which shifts the cells after it."""
    header, separator = layout.header[1], layout.cells.separator
    named = max(index for index, cell in enumerate(header, 1) if cell is not None)
    widths = collections.Counter(len(row) for _, row in layout.body)
    width = len(header) if len(header) in widths else max(widths.most_common(1)[0][0], named)
    cure = "Give every row one cell for each header, even if it is blank"
    if separator == "\t":
        cure = "If uneven tabs line up the columns, keep just one tab between cells"
    for number, row in layout.body:
        if spare := [at for at in range(named, len(row)) if row[at] is not None]:
            cure = "Give it one, or quote a comma in this row" if separator != "\t" else cure
            raise InputError(
                f"{layout.where(number)}, column {spare[0] + 1}: {shown(row[spare[0]])} is under "
                f"no header. {cure}."
            )
        if separator and len(row) != width:
            raise InputError(
                f"{layout.where(number)}: has {len(row)} cells, not {width}, so some may be under "
                f"the wrong header. {cure}."
            )


def warn_of_rows_above(cells: Cells, line: int) -> None:
    """Warns of each row above the header's `line` that has more cells than a title's one."""
    for number, row in cells.rows[:_MOST_TITLE_ROWS]:
        if number < line and len(row) - row.count(None) > 1:
            warn(f"{cells.source}, row {number}: skipped, since the header is in row {line}.")


def _match(
    header: Sequence[Cell], columns: Sequence[Column], own: Mapping[Column, str]
) -> tuple[dict[Column, int], dict[Column, str]]:
    """Returns the index of each column that a row names, and the `own` headers that it has."""
    typed, bare, unitless = (
        {fold(cell): at for at, cell in reversed(list(enumerate(header))) if cell is not None}
        for fold in (to_key, _without_brackets, lambda cell: split_header(cell)[0])
    )
    wishes = [(x, typed.get(to_key(name), bare.get(to_key(name)))) for x, name in own.items()]
    # The user's header may add a unit that the table's lacks.
    wishes += [(x, typed.get(_without_brackets(name))) for x, name in own.items()]
    own_wishes = len(wishes)
    ranked = sorted(((name, x) for x in columns for name in x.headers), key=_rank)
    wishes += [(x, keys.get(name)) for keys in (bare, unitless) for name, x in ranked]
    found: dict[Column, int] = {}
    own_headers = {}
    for count, (column, index) in enumerate(wishes):
        if index is not None and column not in found and index not in found.values():
            found[column] = index
            if count < own_wishes:
                own_headers[column] = own[column]
    return found, own_headers


def _rank(wish: tuple[str, Column]) -> int:
    return wish[1].headers.index(wish[0])


def _without_brackets(header: Cell) -> str:
    """Folds `Length (km)` to `length`, and `length_km` to itself."""
    text = "" if header is None else str(header)[:300].removeprefix("# ")
    return split_header(text)[0] if text.endswith((")", "]")) else to_key(text)
