"""The pricing problem of column generation: one team's cheapest crews at given wages."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hcjax.solvers.exact.proof import Proof

Crew = tuple[int, ...]
"""The arc of each robot that a team gets, sorted."""


class Found(NamedTuple):
    """Crews by rising cost. No crew costs less than `bound`, and none under `limit` is left out."""

    crews: list[Crew]
    bound: float
    limit: float


class _Curve(NamedTuple):
    """The team's cost, `amount exp(-rate power)`, if it hires a count from `fewest` to `most`."""

    fewest: int
    most: int
    amount: float
    rate: float


class _OutOfStepsError(Exception):
    pass


class ColumnPricer:
    """One team's depth-first search over the robots that could join it, the cheapest first.

    A counter adds 1 to the count and nothing else. Any other robot that adds something is a worker.
    """

    def __init__(self, proof: Proof, team: int, arcs: list[int]) -> None:
        fleet, fixed = proof.fleet, int(proof.least[0][team])
        counts = range(max(fixed, proof.least_count[team]), proof.most[0][team] + 1)
        self._curves = []
        for shape, run in itertools.groupby(
            counts, lambda n: (proof.amount[team, n], proof.rate[team, n])
        ):
            alike = list(run)
            self._curves.append(_Curve(alike[0] - fixed, alike[-1] - fixed, *map(float, shape)))
        self._fixed_power = float(proof.least[1][team])
        sizes = fleet.size[fleet.group[arcs]]
        sizes = np.where(proof.count[arcs], np.minimum(sizes, counts[-1] - fixed), sizes)
        robots = np.repeat(np.array(arcs, int), sizes)
        count, power = proof.count[robots], proof.power[robots]
        is_counter = (count == 1) & (power == 0)
        is_worker = ~is_counter & ((count > 0) | (power > 0))
        self._all_counters, self._all_workers = robots[is_counter], robots[is_worker]
        self._all_counts, self._all_powers = count[is_worker], power[is_worker]
        # The most that a worker could save. One that adds to the count may be needed at any wage.
        amount, rate = np.array([curve[2:] for curve in self._curves]).T[:, :, None]
        saving = amount * np.exp(-rate * self._fixed_power) * -np.expm1(-rate * self._all_powers)
        self._most_saved = np.where(self._all_counts > 0, np.inf, saving.max(axis=0))

    def cheapest(
        self, wage: np.ndarray, slack: float, most: int, steps: int, error: float = 0
    ) -> Found:
        """Lists the cheapest crews.

        Args:
          wage: What a robot on each arc costs, `[arcs]`. Only one with a count may cost under 0.
          slack: How much dearer than the cheapest a crew may be.
          most: The most crews to return.
          steps: The most crews to try.
          error: Pass over whatever cannot beat the listed crews by this much.
        """
        self._slack, self._most, self._steps, self._error = slack, most, steps, error
        self._limit, self._found = math.inf, list[tuple[float, Crew]]()
        self._line_up(wage)
        floors = sorted(
            (self._floor(curve, 0, self._fixed_power) + self._least_bill(curve, 0, 0), curve)
            for curve in self._curves
        )
        unseen = math.inf
        for floor, curve in floors:
            if floor >= self._limit - error:
                break
            try:
                self._hire_workers(curve, 0, 0, self._fixed_power, 0.0, ())
            except (_OutOfStepsError, RecursionError):
                unseen = floor
                break
        limit = min(self._limit - error, unseen)
        crews = [tuple(sorted(crew)) for cost, crew in self._found if cost <= self._limit]
        return Found(crews, min(limit, self._found[0][0]) if self._found else limit, limit)

    def _line_up(self, wage: np.ndarray) -> None:
        """Sorts the counters by wage, and the workers by the wage of a unit of power."""
        counters = self._all_counters[np.argsort(wage[self._all_counters], kind="stable")]
        self._counters, self._counter_bill = counters.tolist(), _prefix_sums(wage[counters])
        self._counter_wage = wage[counters].tolist()
        self._paid_to_come = int((wage[counters] < 0).sum())

        paid = wage[self._all_workers]
        hopeful = np.flatnonzero(paid <= self._most_saved + self._slack)
        with np.errstate(divide="ignore", invalid="ignore"):
            unit_wage = np.nan_to_num(paid[hopeful] / self._all_powers[hopeful], posinf=1e300)
            order = np.argsort(unit_wage, kind="stable")
            unit_wage, chosen = unit_wage[order], hopeful[order]
            self._log_wage = np.log(np.maximum(unit_wage, 0)).tolist()
        counts, powers = self._all_counts[chosen], self._all_powers[chosen]
        self._workers, self._unit_wage = self._all_workers[chosen].tolist(), unit_wage.tolist()
        self._wage = paid[chosen].tolist()
        self._count, self._power = counts.tolist(), powers.tolist()
        self._bill, self._counted, self._supply = map(_prefix_sums, (paid[chosen], counts, powers))

    def _hire_workers(
        self, curve: _Curve, first: int, count: int, power: float, bill: float, crew: Crew
    ) -> None:
        """Tries this crew with every hopeful set of counters, and with each worker from `first`."""
        self._take_step()
        left = curve.amount * math.exp(-curve.rate * power)
        fewest, most = curve.fewest - count, curve.most - count
        if bill + left + self._cheapest_counters(0, fewest, most) < self._limit:
            for cost, whole in self._with_counters(fewest, most, 0, bill + left, crew):
                self._record(cost, whole)
        workers = self._workers
        for index in range(first, len(workers)):
            if index > first and workers[index] == workers[index - 1]:
                continue
            wage, brought, more = self._wage[index], self._power[index], self._count[index]
            # A worker saves no more in a larger crew than in this one.
            unwanted = more > most or (
                not more and wage + left * math.expm1(-curve.rate * brought) > self._slack
            )
            # The floor is costly, and ends the search as surely a little later.
            if unwanted and index % 8:
                continue
            floor = self._floor(curve, index, power) + self._least_bill(curve, count, index)
            if bill + floor >= self._limit - self._error:
                return
            if not unwanted:
                hired = count + more, power + brought, bill + wage, (*crew, workers[index])
                self._hire_workers(curve, index + 1, *hired)

    def _with_counters(
        self, fewest: int, most: int, first: int, cost: float, crew: Crew
    ) -> Iterator[tuple[float, Crew]]:
        """Yields the hopeful ways to add `fewest` to `most` counters, from `first` on."""
        if fewest <= 0:
            yield cost, crew
        counters = self._counters
        while most > 0 and first < len(counters):
            floor = cost + self._cheapest_counters(first, max(fewest, 1), most)
            if floor >= self._limit - self._error:
                return
            self._take_step()
            arc, wage, end = counters[first], self._counter_wage[first], first + 1
            while end < len(counters) and counters[end] == arc:
                end += 1
            for taken in range(min(most, end - first), 0, -1):
                hired = cost + taken * wage, crew + (arc,) * taken
                yield from self._with_counters(fewest - taken, most - taken, end, *hired)
            first = end

    def _cheapest_counters(self, first: int, fewest: int, most: int) -> float:
        """Returns the least bill for `fewest` to `most` counters, from `first` on."""
        end = first + min(max(self._paid_to_come - first, fewest, 0), most)
        bills = self._counter_bill
        return bills[end] - bills[first] if end < len(bills) else math.inf

    def _least_bill(self, curve: _Curve, count: int, first: int) -> float:
        """Returns the least that counters will cost, whichever workers from `first` on come too."""
        coming = int(self._counted[-1] - self._counted[first])
        return self._cheapest_counters(0, curve.fewest - count - coming, curve.most - count)

    def _take_step(self) -> None:
        self._steps -= 1
        if self._steps < 0:
            raise _OutOfStepsError

    def _record(self, cost: float, crew: Crew) -> None:
        if cost < self._limit:
            bisect.insort(self._found, (cost, crew))
            self._limit = min(self._limit, cost + self._slack)
            if len(self._found) >= self._most:
                del self._found[self._most :]
                self._limit = min(self._limit, self._found[-1][0])

    def _floor(self, curve: _Curve, first: int, power: float) -> float:
        """Bounds the cost from `power` by a fractional knapsack of the workers from `first` on."""
        amount, rate, supply, log_wage = curve.amount, curve.rate, self._supply, self._log_wage
        log_slope = math.log(amount * rate) if amount * rate else -1e300
        shift = power - supply[first]
        # The first worker whose last bit of power would cost more than it saves.
        split = bisect.bisect_left(
            range(len(log_wage)),
            log_slope - rate * shift,
            first,
            key=lambda index: log_wage[index] + rate * supply[index + 1],
        )
        if split > first:
            power = shift + supply[split]
        bill = self._bill[split] - self._bill[first]
        if rate and split < len(log_wage):
            enough = (log_slope - log_wage[split]) / rate
            if enough > power:
                bill, power = bill + (enough - power) * self._unit_wage[split], enough
        return bill + amount * math.exp(-rate * power)


def _prefix_sums(values: np.ndarray) -> list[float]:
    return [0.0, *np.cumsum(values).tolist()]
