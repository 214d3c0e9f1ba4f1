"""The crew problem as a flow of each crew through places and days, solved by HiGHS.

It shares no code with the mission. Place `f < fires` is a fire, and place `fires` a crew's base.
"""

import collections
import itertools
from typing import Any, NamedTuple

import highspy
import numpy as np

LINE, DAMAGE, PAY, REST = 17, 100, 200, 3
# The authors' grid of perimeters: its spacing up to twice the first, its points past that, its top.
_SPACING, _SPARSE_POINTS, _OUT_OF_HAND = 10, 30, 1e7


class Season(NamedTuple):
    """One instance. A crew may start at a fire past those that are fought, and must then leave.

    Attributes:
      perimeter: Each fire's at the start, `[fires]`.
      growth: `[fires, days]`.
      between: Miles between any two fires, `[all fires, all fires]`.
      from_base: Miles from each crew's base to each fire, `[crews, all fires]`.
      start: Each crew's fire, or -1 for its base, `[crews]`.
      rest_by: The last day on which each may reach its base to rest, `[crews]`.
      rest_left: The days that each must still spend there, if it stays or goes there, `[crews]`.
    """

    perimeter: np.ndarray
    growth: np.ndarray
    between: np.ndarray
    from_base: np.ndarray
    start: np.ndarray
    rest_by: np.ndarray
    rest_left: np.ndarray


class Flow(NamedTuple):
    """The best `cost` found, a `bound` below any, and each crew's place, `[days, crews]`."""

    cost: float
    bound: float
    places: np.ndarray


class _Model:
    """A mixed-integer program whose rows have names. Each row's sum must be at least its floor."""

    def __init__(self) -> None:
        self.columns: list[tuple[float, bool]] = []
        self.rows: dict[Any, list[tuple[int, float]]] = collections.defaultdict(list)
        self.floors: dict[Any, float] = collections.defaultdict(float)

    def add(self, cost: float, whole: bool, terms: dict[Any, float]) -> int:
        for row, factor in terms.items():
            self.rows[row].append((len(self.columns), factor))
        self.columns.append((cost, whole))
        return len(self.columns) - 1

    def solve(self, seconds: float) -> tuple[np.ndarray | None, float, float]:
        """Returns the best values found, if any, their cost, and a bound."""
        highs, count = highspy.Highs(), len(self.columns)
        for option in {"output_flag": False, "time_limit": seconds, "mip_rel_gap": 1e-7}.items():
            highs.setOptionValue(*option)
        cost, whole = np.transpose(self.columns)
        highs.addVars(count, np.zeros(count), np.full(count, np.inf))
        highs.changeColsCost(count, np.arange(count), cost)
        highs.changeColsIntegrality(count, np.arange(count), whole.astype(np.uint8))
        for name, terms in self.rows.items():
            floor, (columns, factors) = self.floors[name], np.transpose(terms)
            ceiling = floor if name[0] == "flow" else np.inf
            highs.addRow(floor, ceiling, len(terms), columns.astype(np.int32), factors)
        highs.run()
        found, info = highs.getSolution(), highs.getInfo()
        values = np.array(found.col_value) if found.value_valid else None
        return values, info.objective_function_value, info.mip_dual_bound


def solve(season: Season, seconds: float, on_grid: bool = False) -> Flow:
    """With `on_grid`, each day's perimeter is rounded up as the authors' are."""
    model, days = _Model(), season.growth.shape[1]
    # Crews that are alike share one flow, or the solver would try every order of them.
    traits = np.c_[season.start, season.rest_by, season.rest_left, season.from_base]
    _, firsts, kinds, counts = np.unique(traits, True, True, True, axis=0)
    arcs = [_add_crews(model, season, *kind) for kind in zip(firsts, counts, strict=True)]
    for fire in range(len(season.perimeter)):
        (_add_rounded_fire if on_grid else _add_fire)(model, season, fire)
    values, cost, bound = model.solve(float(seconds))
    places, first_day = np.full((days, len(season.start)), -1), DAMAGE * season.perimeter.sum() / 2
    for crew, kind in enumerate(kinds):
        node = season.start[crew], season.rest_left[crew]
        for column, day, tail, head in arcs[kind]:
            if (
                values is not None
                and values[column] > 0.5
                and tail == node
                and places[day, crew] < 0
            ):
                values[column] -= 1
                node, places[day, crew] = head, head[0] % (len(season.perimeter) + 1)
    return Flow(np.inf if values is None else cost + first_day, bound + first_day, places)


def _add_crews(model: _Model, season: Season, crew: int, count: int) -> list[Any]:
    """A node is a place, where -1 is the base, and the days of rest left. Returns the arcs."""
    (fires, days), arcs = season.growth.shape, []
    nodes = {(int(season.start[crew]), int(season.rest_left[crew]))}
    model.floors["flow", crew, 0, *nodes] = count
    for day in range(days):
        reached = set()
        for (here, left), there in itertools.product(sorted(nodes), range(-1, fires)):
            still = left and (left - 1 if there < 0 else REST)
            if still and day + 1 + still >= season.rest_by[crew] + REST and day + 1 < days:
                continue
            if min(here, there) >= 0:
                miles = season.between[here, there]
            else:
                miles = season.from_base[crew, max(here, there)] * (here != there)
            terms: dict[Any, float] = {("flow", crew, day, (here, left)): 1}
            terms |= {("flow", crew, day + 1, (there, still)): -1} if day + 1 < days else {}
            terms |= {("crews", there, day): 1} if there >= 0 else {}
            column = model.add(miles + PAY * (there >= 0), True, terms)
            arcs.append((column, day, (here, left), (there, still)))
            reached.add((there, still))
        nodes = reached
    return arcs


def _add_fire(model: _Model, season: Season, fire: int) -> None:
    """The next perimeter is at least 0, and at least a linear function of this and the crews."""
    growth = season.growth[fire]
    model.floors["line", fire, 0] = growth[0] * season.perimeter[fire]
    for day, rate in enumerate(growth):
        cut = LINE * (1 + rate) / 2
        model.add(0, True, {("crews", fire, day): -1, ("line", fire, day): cut})
        last = day + 1 == len(growth)
        later = {} if last else {("line", fire, day + 1): -growth[day + 1]}
        model.add(DAMAGE / (1 + last), False, {("line", fire, day): 1, **later})


def _add_rounded_fire(model: _Model, season: Season, fire: int) -> None:
    """The fire is a flow too, through perimeters and days."""
    first, growth = season.perimeter[fire], season.growth[fire]
    count = round(2 * first / _SPACING)
    unfought = first * max(1, np.cumprod(growth).max())
    sparse_points = np.geomspace(count * _SPACING + 1, unfought + 1, _SPARSE_POINTS + 1)[1:] - 1
    sparse_points = sparse_points[sparse_points > count * _SPACING]
    grid = np.hstack([np.linspace(0, count * _SPACING, count), sparse_points, _OUT_OF_HAND])
    crews, nodes = np.arange(len(season.start) + 1), {first}
    model.floors["flow", "fire", fire, 0, first] = 1
    for day, rate in enumerate(growth):
        last, reached = day + 1 == len(growth), set()
        model.add(0, True, {("crews", fire, day): -1, ("needed", fire, day): 1})
        for perimeter in sorted(nodes):
            exact = rate * perimeter - LINE * (1 + rate) / 2 * (crews + 1e-4)
            rounded = grid[np.minimum(np.searchsorted(grid, exact), len(grid) - 1)]
            for after, needed in zip(*np.unique(rounded, return_index=True), strict=True):
                terms = {("flow", "fire", fire, day, perimeter): 1, ("needed", fire, day): -needed}
                terms |= {} if last else {("flow", "fire", fire, day + 1, after): -1}
                model.add(DAMAGE * after / (1 + last), True, terms)
                reached.add(after)
        nodes = reached
