"""Reads links from a square table of lengths, with the teams' names along both edges."""

import contextlib
from collections.abc import Collection, Iterable
from typing import Any

from hcjax.core.errors import suggest
from hcjax.io.cells import Cells
from hcjax.io.columns import warn_of_rows_above
from hcjax.io.forms import to_setting
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import shown, to_key, to_name
from hcjax.missions.file_limits import AMOUNT

_NO_LINK = ("-", "\u2013", "\u2014", "inf", "infinity", "\u221e")

Found = dict[tuple[str, str], tuple[Any, str]]
"""For each pair of teams, its cell and where that is."""


def read_square(cells: Cells, teams: Collection[str], mistakes: Mistakes) -> list[Any] | None:
    """Returns each link as `[a, b, length]`, or None if this is no square table."""
    if not (rows := cells.rows):
        return None
    left, known = (
        next(at for at, x in enumerate(rows[-1][1]) if x is not None),
        set(map(to_key, teams)),
    )
    named = (
        row for row in rows if any(x is not None and to_key(x) in known for x in row[1][left + 1 :])
    )
    header = next(named, None)
    body = [row for row in rows if header and row[0] > header[0]]
    if not header or not body or sum(x is not None for x in header[1][left + 1 :]) < len(body) / 2:
        return None
    warn_of_rows_above(cells.source, rows, header[0])
    source, top = cells.source, header[1]
    places = (f"{source}, row {header[0]}, column {at + 1}" for at in range(len(top)))
    across = _edge(list(zip(top, places, strict=True))[left + 1 :], teams, mistakes)
    first = ((row[left : left + 1] or [None], number) for number, row in body)
    down = _edge(
        [(x, f"{source}, row {n}, column {left + 1}") for (x,), n in first], teams, mistakes
    )
    for name in sorted(filter(None, set(across) ^ set(down))):
        lacks = "row" if name in across else "column"
        mistakes.add(f"is not square: {shown(name)} has no {lacks}", place=source)
    mistakes.raise_if_any()
    found: Found = {}
    for here, (number, row) in zip(down, body, strict=True):
        for at, cell in enumerate(row[left + 1 :]):
            if cell is not None and str(cell).lower() not in _NO_LINK:
                there = across[at] if at < len(across) else None
                place = f"{source}, row {number}, column {shown(there or left + at + 2)}"
                if here is None or there is None:
                    mistakes.add(f"{shown(cell)} has no team at one of the edges", place=place)
                elif (length := _length(cells, cell, here == there, place, mistakes)) is not None:
                    found[here, there] = length, place
    mistakes.raise_if_any()
    return _both_ways(found, mistakes)


def _name(cell: Any) -> str | None:
    with contextlib.suppress(ValueError):
        return to_name(cell)
    return None


def _edge(
    cells: Iterable[tuple[Any, str]], teams: Collection[str], mistakes: Mistakes
) -> list[str | None]:
    """Checks the names along one edge, each with its place. A blank stays None."""
    names, seen = [], set()
    for cell, place in cells:
        names.append(name := _name(cell))
        if cell is not None and name not in teams:
            mistakes.add(f"unknown team {shown(cell)}. {suggest(str(cell), teams)}", place=place)
        elif name is not None and name in seen:
            mistakes.add(f"{shown(name)} is on this edge twice. Keep one", place=place)
        seen.add(name)
    mistakes.raise_if_any()
    return names


def _length(cells: Cells, cell: Any, diagonal: bool, place: str, mistakes: Mistakes) -> Any:
    try:
        length = to_setting(AMOUNT, cells.number(cell) if isinstance(cell, str) else cell)
        if diagonal and length:
            raise ValueError(f"a team is 0 from itself, not {length:g}")
        if not diagonal and not length:
            raise ValueError("0 could mean no link. Leave it blank, or give a small length")
    except ValueError as error:
        mistakes.add(str(error), place=place)
        return None
    return length or None


def _both_ways(found: Found, mistakes: Mistakes) -> list[Any]:
    links: dict[tuple[str, str], Any] = {}
    for (here, there), (length, place) in found.items():
        if (there, here) not in links:
            links[here, there] = [here, there, length]
            # Shortest paths that are added up in two orders differ in their last digits.
            if abs((back := found.get((there, here), [0])[0]) - length) > 1e-9 * length:
                mistakes.add(
                    f"is not symmetric: from {shown(here)} to {shown(there)} is {length:.10g}, but "
                    f"the way back is {f'{back:.10g}' if back else 'blank'}. A link has one length "
                    "both ways, so make the two cells alike",
                    place=place,
                )
    return list(links.values())
