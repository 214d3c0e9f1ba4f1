"""Reduced-cost fixing: strikes out the arcs that no optimum uses, before dynamic programming.

In the Lagrangian relaxation each group has a price, every team picks its best crew alone, and the
sum bounds `J`. No better flow has a crew whose reduced cost exceeds the gap to a known flow.
"""

from collections.abc import Iterator

import numpy as np

from hcjax.solvers.exact.dynamic_programming import Stages, Table
from hcjax.solvers.exact.robot_groups import RobotGroups

# These keep one instance within about a minute and two gibibytes.
_MOST_STEPS = 2**32
_MOST_ENTRIES = 2**26

_ROUNDS = 8
_STEPS_A_ROUND = 10
# A round takes as long as this many steps of dynamic programming, and more for each crew.
_ROUND_COST = 400_000
_ROUND_COST_A_CREW = 10
_FIRST_CUT = 32


def over_crews(per_robot: np.ndarray, sizes: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Adds `per_robot`, `[arcs, ...]`, to `start`, `[...]`, for each crew, to `[crews, ...]`.

    `sizes`, `[arcs]`, holds the most robots on each arc.
    """
    sums = np.empty((np.prod(sizes + 1), *start.shape), start.dtype)
    sums[0], filled = start, 1
    for step, size in zip(per_robot.astype(start.dtype), sizes.tolist(), strict=True):
        for count in range(1, size + 1):
            np.add(sums[:filled], count * step, out=sums[count * filled : (count + 1) * filled])
        filled *= size + 1
    return sums


class TooManyStepsError(Exception):
    """Even the narrowed tables are too large."""


def best_flow(fleet: RobotGroups, tables: list[Table], known: np.ndarray) -> np.ndarray | None:
    """Returns the best flow, `[arcs]`, or None if none is feasible. `known` is a good one."""
    stages, floor = Stages(fleet, tables), _worth(fleet, tables, known)
    if _is_quick(stages, tables) or floor == -np.inf:
        return _run(stages)

    for prices, bound in _lagrangian_bounds(fleet, tables, floor):
        # Struck in place, so that the later prices are found on smaller tables.
        tables[:] = [_strike(fleet, table, prices, bound - floor, known) for table in tables]
        if _is_quick(stages := Stages(fleet, tables), tables):
            return _run(stages)

    # Most of the gap is often the known flow's fault, so first try as if it were smaller.
    slack = (bound - floor) / _FIRST_CUT
    while True:
        flow = _run(Stages(fleet, [_strike(fleet, one, prices, slack, known) for one in tables]))
        assert flow is not None
        if (gap := bound - _worth(fleet, tables, flow)) <= slack:
            return flow
        known, slack = flow, min(2 * slack, gap) if slack else gap


def _is_quick(stages: Stages, tables: list[Table]) -> bool:
    crews = sum(len(table.worth) for table in tables)
    return stages.steps < _ROUND_COST + _ROUND_COST_A_CREW * crews


def _run(stages: Stages) -> np.ndarray | None:
    if stages.steps > _MOST_STEPS or stages.entries > _MOST_ENTRIES:
        raise TooManyStepsError
    return stages.best_flow()


def _worth(fleet: RobotGroups, tables: list[Table], flow: np.ndarray) -> float:
    sizes = fleet.size[fleet.group]
    return sum(worth[flow[arcs] @ _strides(sizes[arcs])] for arcs, worth in tables)


def _lagrangian_bounds(
    fleet: RobotGroups, tables: list[Table], floor: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Takes Polyak steps toward `floor`. Yields the best prices so far, and their bound on `J`."""
    prices, direction = np.zeros((2, len(fleet.size)))
    least, best, step = np.inf, prices, 1.0
    for _ in range(_ROUNDS):
        before = least
        for _ in range(_STEPS_A_ROUND):
            terms, subgradient = [*(prices * fleet.size)], fleet.size.astype(float)
            for table in tables:
                profit, groups = _profit(fleet, table, prices), fleet.group[table.arcs]
                terms.append(profit[crew := profit.argmax()])
                subgradient[groups] -= _digits(crew, fleet.size[groups])
            # Large prices cancel in the sum, so allow for their rounding.
            if (bound := sum(terms) + 1e-14 * sum(map(abs, terms))) < least:
                least, best = bound, prices
            direction = subgradient + 0.5 * direction
            prices = prices - step * (bound - floor) / max(direction @ direction, 1) * direction
        if least - floor > 0.7 * (before - floor):
            prices, step = best, step / 2
        yield best, least


def _strides(sizes: np.ndarray) -> np.ndarray:
    return np.cumprod(sizes + 1) // (sizes + 1)


def _digits(crew: np.integer, sizes: np.ndarray) -> np.ndarray:
    return crew // _strides(sizes) % (sizes + 1)


def _profit(fleet: RobotGroups, table: Table, prices: np.ndarray) -> np.ndarray:
    groups = fleet.group[table.arcs]
    return table.worth - over_crews(prices[groups], fleet.size[groups], np.zeros(()))


def _strike(
    fleet: RobotGroups, table: Table, prices: np.ndarray, gap: float, known: np.ndarray
) -> Table:
    """Keeps the arcs of crews within `gap` of the best, and those of the flow `known`."""
    profit, sizes = _profit(fleet, table, prices), fleet.size[fleet.group[table.arcs]]
    hopeful, strides = np.flatnonzero(profit >= profit.max() - gap), _strides(sizes)
    digits = zip(strides, sizes, strict=True)
    used = np.array([(hopeful // stride % (size + 1)).any() for stride, size in digits], bool)
    used |= known[table.arcs] > 0
    kept = over_crews(strides[used], sizes[used], np.zeros((), int))
    return Table(np.compress(used, table.arcs).tolist(), table.worth[kept])
