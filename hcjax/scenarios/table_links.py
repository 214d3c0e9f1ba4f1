"""Makes a scenario's links from the roads in a table, which may repeat, loop or disagree."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from hcjax.core.errors import InputError
from hcjax.io.documents import Json
from hcjax.io.mistakes import warn
from hcjax.io.spellings import shown
from hcjax.scenarios.references import is_same_length

MERGES: dict[str, Callable[[Sequence[float]], float]] = {"shortest": min, "mean": statistics.mean}
MERGE_CURE = "--merge_links=shortest or --merge_links=mean (in Python, merge_links=)"
# No road winds so much, while metres beside kilometres give 1,000.
_MOST_WINDING = 200
_UNIT_CURE = "Put their unit in the header, as in 'Length (m)' or 'Length (min)', or pass"
_UNIT_CURE += " --column='length=HEADER (m)'. Give x and y theirs too, as in 'x (km)'."

Positions = Mapping[str, Sequence[float]]


class Road(NamedTuple):
    """A row of a table of links, or a cell of a square one.

    Attributes:
      start: A team's name.
      end: Another's, or the same for a loop.
      length: None for the straight line.
      row: Its row's number.
      place: Where it is, for messages.
    """

    start: str
    end: str
    length: float | None
    row: int
    place: str


def to_links(roads: Sequence[Road], merge: str | None, positions: Positions) -> list[list[Json]]:
    """Returns `[a, b]` or `[a, b, length]` for each pair of teams that some road joins.

    `merge` is a key of `MERGES`. Without it, loops and roads of unequal length are refused.
    """
    by_ends: dict[frozenset[str], list[Road]] = {}
    for road in roads:
        by_ends.setdefault(frozenset(road[:2]), []).append(road)
    links, conflicts = [], []
    for first, *others in by_ends.values():
        length = first.length
        if first.start == first.end:
            conflicts.append(f"{first.place}: links {shown(first.start)} to itself")
            continue
        if other := next((x for x in others if not is_same_length(x.length, length)), None):
            conflicts.append(f"{other.place}: repeats row {first.row} with another length")
            lengths = (_straight(x, positions) if x.length is None else x.length for x in others)
            own = _straight(first, positions) if length is None else length
            length = float(f"{MERGES[merge or 'mean']([own, *lengths]):.12g}")
        elif length is not None:  # Of 0.3 and 0.30000000000000004, keep the one that was meant.
            length = min((x.length or 0.0 for x in [first, *others]), key=lambda x: len(repr(x)))
        links.append([first.start, first.end, *([] if length is None else [length])])
    if conflicts and not merge:
        more = f", and {len(conflicts) - 1:,} more links repeat or loop" * (len(conflicts) > 1)
        raise InputError(
            f"{conflicts[0]}{more}. Two teams have one link, with one length both ways. To merge "
            f"such roads and drop loops, pass {MERGE_CURE}."
        )
    return links


def check_scale(source: str, roads: Sequence[Road], positions: Positions, are_times: bool) -> None:
    """Refuses lengths that are plainly in another unit than the positions, or than each other."""
    lines = ((road, _straight(road, positions)) for road in roads)
    ratios = {road: road.length / line for road, line in lines if road.length and line}
    usual = statistics.median(ratios.values() or [1])
    if usual > _MOST_WINDING and not are_times:
        raise InputError(
            f"{source}: the lengths are about {usual:,.0f} times the straight lines between their "
            f"teams, so they seem to be in another unit. {_UNIT_CURE}"
        )
    span = math.hypot(*(max(axis) - min(axis) for axis in zip(*positions.values(), strict=True)))
    for road, ratio in ratios.items():
        # Two teams may be side by side, so the road must also be long for the whole map.
        if ratio > _MOST_WINDING * usual and (road.length or 0) > 10 * span * usual:
            raise InputError(
                f"{road.place}: is {ratio:,.0f} times the straight line, unlike the other roads. "
                "Give all lengths in one unit."
            )
    is_tiny = usual < 1 / _MOST_WINDING
    blank = next((x for x in roads if x.length is None and x.start != x.end), None)
    if blank and ratios and (are_times or is_tiny):
        raise InputError(
            f"{blank.place}: a blank length is the straight line, but the other lengths are in "
            "another unit than the positions. Fill it in."
        )
    if is_tiny and not are_times:
        warn(f"{source}: the straight lines are far longer than the roads. {_UNIT_CURE}")


def _straight(road: Road, positions: Positions) -> float:
    """Returns the distance between a road's teams, or 0 if either has no valid position."""
    ends = [positions[team] for team in road[:2] if team in positions]
    return math.dist(*ends) if len(ends) == 2 else 0.0
