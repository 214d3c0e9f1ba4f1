"""Finds a table's header, and which of its columns holds what."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hcjax.core.errors import HcjaxWarning, InputError, nearest
from hcjax.io.cells import Cells, Row
from hcjax.io.documents import Place
from hcjax.io.spellings import shown, to_key

_MOST_TITLE_ROWS = 50
_MOST_NAMED = 20
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]\d]*\])$")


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
    """

    cells: Cells
    header: Row
    found: Mapping[Column, int]
    body: list[Row]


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
    matches = [_match(row, columns, renamed) for _, row in cells.rows[:_MOST_TITLE_ROWS]]
    at = max(range(len(matches)), key=lambda at: (len(matches[at]), -at))
    header = cells.rows[at]
    # Files that were joined repeat it.
    body = [row for row in cells.rows[at + 1 :] if row[1] != header[1]]
    return Layout(cells, header, matches[at], body)


def check_layout(layout: Layout, known: Sequence[Column]) -> None:
    """Refuses cells that no header owns, and names all that will not be read."""
    (source, rows, _, is_text), (line, header), found, body = layout
    if not body:
        raise InputError(f"{source}: has no rows below its header, in row {line}.")
    keys = [_header_key(cell) for cell in header]
    for index in found.values():
        if keys.count(keys[index]) > 1:
            raise InputError(
                f"{source}, row {line}: two columns are called {shown(header[index])}. Keep one."
            )
    last = max(index for index, cell in enumerate(header) if cell is not None)
    for number, row in body:
        if spare := [cell for cell in row[last + 1 :] if cell is not None]:
            raise InputError(
                f"{source}, row {number}, column {row.index(spare[0], last + 1) + 1}: "
                f"{shown(spare[0])} is under no header. Give it one, or look in this row for a "
                "comma that needs quotation marks."
            )
    if short := [str(number) for number, row in body if is_text and len(row) <= last]:
        _warn(
            f"{source}, row {', '.join(short[:_MOST_NAMED])}: has fewer cells than the header, so "
            "the last columns are read as blank."
        )
    filled = {at for _, row in body for at, cell in enumerate(row) if cell is not None}
    lacking = [column.headers[0] for column in known if column not in found]
    ignored = [
        f"{shown(header[at])} (did you mean {guess!r}?)"
        if (guess := keys[at] and nearest(keys[at][:100], lacking))
        else shown(header[at] or at + 1)
        for at in sorted(filled - set(found.values()))[:_MOST_NAMED]
    ]
    if ignored:
        _warn(f"{source}: ignored the column{'s' * (len(ignored) > 1)} {', '.join(ignored)}.")
    warn_of_rows_above(source, rows, line)


def warn_of_rows_above(source: str, rows: Sequence[Row], line: int) -> None:
    """A title has one cell. A row with more might have been meant as a part of the table."""
    for number, row in rows[:_MOST_TITLE_ROWS]:
        if number < line and len(row) - row.count(None) > 1:
            _warn(f"{source}, row {number}: skipped, since it is above the header in row {line}.")


def _warn(message: str) -> None:
    warnings.warn(message, HcjaxWarning, stacklevel=2)


def _match(
    header: Sequence[Any], columns: Sequence[Column], renamed: Mapping[str, str]
) -> dict[Column, int]:
    free = {_header_key(cell): index for index, cell in reversed(list(enumerate(header)))}
    wishes = [(rank, name, x) for x in columns for rank, name in enumerate(x.headers)]
    wishes += [(-1, _header_key(own), x) for x in columns if (own := renamed.get(x.headers[0]))]
    found: dict[Column, int] = {}
    for _, name, column in sorted(wishes, key=lambda wish: wish[0]):
        if column not in found and name in free:
            found[column] = free.pop(name)
    return found


def _header_key(cell: Any) -> str:
    """Folds `Length (km)` to `length`."""
    return "" if cell is None else to_key(_UNIT.sub("", str(cell)[:300]).removeprefix("# "))
