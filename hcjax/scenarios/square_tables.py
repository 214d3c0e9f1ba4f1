"""Reads links from a square table of lengths, with the teams' names along both edges."""

import contextlib
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from hcjax.core.errors import InputError, suggest
from hcjax.io.cells import Cell, Cells, Row
from hcjax.io.columns import warn_of_rows_above
from hcjax.io.forms import to_setting
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import shown, to_key, to_name
from hcjax.missions.file_limits import AMOUNT
from hcjax.scenarios.references import is_same_length
from hcjax.scenarios.table_links import MERGE_CURE, Road

_NO_LINK = ("-", "\u2013", "\u2014", "inf", "infinity", "\u221e")


class Square(NamedTuple):
    """A square table.

    Attributes:
      corner: The cell where its two edges meet, which may state the unit.
      roads: One for each cell that holds a length.
    """

    corner: Cell
    roads: list[Road]


def read_square(cells: Cells, teams: Collection[str], mistakes: Mistakes) -> Square | None:
    """Returns the roads of a square table of lengths, or None if `cells` are no such table."""
    rows, source, known = cells.rows, cells.source, set(map(to_key, teams))
    left = next(at for at, cell in enumerate(rows[-1][1]) if cell is not None)
    named = (
        row for row in rows if any(x is not None and to_key(x) in known for x in row[1][left + 1 :])
    )
    line, top = next(named, rows[-1])
    body = [(number, row[left:] or [None]) for number, row in rows if number > line]
    if not body or sum(cell is not None for cell in top[left + 1 :]) < len(body) / 2:
        return None
    warn_of_rows_above(cells, line)
    tops = [(cell, f"{source}, row {line}, column {at}") for at, cell in enumerate(top, 1)]
    across = _edge(tops[left + 1 :], teams, mistakes)
    down = _edge(
        [(x[0], f"{source}, row {n}, column {left + 1}") for n, x in body], teams, mistakes
    )
    # A triangle with no diagonal needs neither its first row nor its last column, or the reverse.
    if len(down) < 2 or (across[1:] != down[:-1] and across[:-1] != down[1:]):
        for name in sorted(filter(None, set(across) ^ set(down))):
            lacks = "row" if name in across else "column"
            mistakes.add(f"is not square: {shown(name)} has no {lacks}", place=source)
    if cells.separator:
        _refuse_short_rows(source, body, sum(name is not None for name in across) + 1)
    roads = []
    for here, (number, row) in zip(down, body, strict=True):
        for at, cell in enumerate(row[1:]):
            if cell is None or str(cell).lower() in _NO_LINK:
                continue
            there = across[at] if at < len(across) else None
            place = f"{source}, row {number}, column {shown(there or left + at + 2)}"
            try:
                if here is None or there is None:
                    raise ValueError(f"{shown(cell)} has no team at one of the edges")
                length = to_setting(AMOUNT, cells.number(cell) if isinstance(cell, str) else cell)
                roads.append(Road(here, there, length, number, place))
            except ValueError as error:
                mistakes.add(str(error), place=place)
    mistakes.raise_if_any()
    return Square(top[left], _without_zeros(roads, down))


def refuse_asymmetry(roads: Sequence[Road]) -> None:
    """Raises unless the two halves of a square table are alike, or only one is filled."""
    lengths = {(road.start, road.end): road.length for road in roads}
    for road in (road for road in roads if road.start == road.end):
        raise InputError(
            f"{road.place}: a team is 0 from itself, not {road.length:g}. To drop such loops, "
            f"pass {MERGE_CURE}."
        )
    backs = {road: lengths.get((road.end, road.start)) for road in roads}
    unequal = [road for road in roads if not is_same_length(road.length, backs[road])]
    if unequal and any(backs.values()):
        road, count = unequal[0], len({frozenset(road[:2]) for road in unequal})
        back = f"{backs[road]:.10g}" if backs[road] else "blank"
        more = f" {count:,} pairs of teams differ in all." * (count > 1)
        raise InputError(
            f"{road.place}: is not symmetric: from {shown(road.start)} to {shown(road.end)} is "
            f"{road.length:.10g}, but the way back is {back}.{more} A link has one length both "
            f"ways, so make the cells alike, or pass {MERGE_CURE}."
        )


def _edge(
    cells: Iterable[tuple[Cell, str]], teams: Collection[str], mistakes: Mistakes
) -> list[str | None]:
    """Checks the names along one edge, each with its place. A blank stays None."""
    names, seen = [], set()
    for cell, place in cells:
        name = None
        with contextlib.suppress(ValueError):
            name = to_name(cell)
        if cell is not None and name not in teams:
            mistakes.add(f"unknown team {shown(cell)}. {suggest(str(cell), teams)}", place=place)
        elif name is not None and name in seen:
            mistakes.add(f"{shown(name)} is on this edge twice. Keep one", place=place)
        names.append(name)
        seen.add(name)
    mistakes.raise_if_any()
    return names


def _refuse_short_rows(source: str, body: Sequence[Row], width: int) -> None:
    """Refuses rows that leave out their blanks, unless they form a lower triangle."""
    if len({len(row) - at for at, (_, row) in enumerate(body)}) > 1:
        for number, row in (x for x in body if len(x[1]) < width):
            raise InputError(
                f"{source}, row {number}: has {len(row)} cells, not {width}, so some may be under "
                "the wrong team. Give every row one cell for each team, even if it is blank."
            )


def _without_zeros(roads: Sequence[Road], order: Sequence[str | None]) -> list[Road]:
    """Drops the zeros on the diagonal and in a triangle's empty half, and refuses any others."""
    rank = {name: at for at, name in enumerate(order)}

    def is_above(road: Road) -> bool:
        return rank[road.start] < rank.get(road.end, -1)

    filled_halves = {is_above(x) for x in roads if x.length and x.start != x.end}
    zeros = [x for x in roads if not x.length and x.start != x.end]
    if doubtful := [x for x in zeros if is_above(x) in filled_halves or not filled_halves]:
        more = f" The same holds for {len(doubtful) - 1:,} more cells." * (len(doubtful) > 1)
        raise InputError(
            f"{doubtful[0].place}: 0 could mean no link. Leave it blank, or give a small length."
            + more
        )
    return [road for road in roads if road.length]
