"""Lists the cheapest crews that one team of a decay mission could hire at given wages."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence

from hcjax.solvers.proof import Proof

Crew = tuple[int, ...]
"""The arc of each robot that a team gets, sorted."""


class TooManyCrewsError(Exception):
    """The listing has used up its steps."""


class Hiring:
    """One team's depth-first search over the robots that could join it."""

    def __init__(self, proof: Proof, team: int, arcs: Sequence[int]) -> None:
        fleet = proof.fleet
        robots = [arc for arc in arcs for _ in range(fleet.size[fleet.group[arc]])]
        fixed = int(proof.least[0][team])
        counts = range(max(fixed, proof.least_count[team]), proof.most[0][team] + 1)
        amount, rate = proof.amount[team].tolist(), proof.rate[team].tolist()
        self._curves = [(count - fixed, amount[count], rate[count]) for count in counts]
        self._fixed_power = float(proof.least[1][team])
        self._power = {arc: float(proof.power[arc]) for arc in arcs}
        self._sensors = [arc for arc in robots if proof.sensor[arc]]
        burning = any(amount * rate > 0 for _, amount, rate in self._curves)
        self._fighters = [arc for arc in robots if burning and self._power[arc] > 0]

    def cheapest(self, wage: Sequence[float], slack: float, steps: int) -> list[tuple[float, Crew]]:
        """Returns the cheapest crew, then all within `slack` of it, each after its cost.

        Args:
          wage: What a robot on each arc costs. A firefighter's is not negative.
          slack: How much dearer than the cheapest a crew may be.
          steps: The most steps to take, before raising `TooManyCrewsError`.
        """
        self._steps, self._slack, self._limit = steps, slack, math.inf
        self._found: list[tuple[float, Crew]] = []
        self._wage = wage
        self._sensors.sort(key=lambda arc: (wage[arc], arc))
        self._fighters.sort(key=lambda arc: (wage[arc] / self._power[arc], arc))
        self._sensor_bill = _running([wage[arc] for arc in self._sensors])
        bill = _running([wage[arc] for arc in self._fighters])
        supply = _running([self._power[arc] for arc in self._fighters])
        unit_wage = [wage[arc] / self._power[arc] for arc in self._fighters]

        searches = []
        for wanted, amount, rate in self._curves:
            curve = _Curve(amount, rate, unit_wage, bill, supply)
            floor = curve.floor(0, self._fixed_power)
            searches.append((self._sensor_bill[wanted] + floor, wanted, floor, curve))
        for _, wanted, floor, curve in sorted(searches, key=lambda search: search[0]):
            for paid, crew in self._hire_sensors(0, wanted, 0.0, (), floor):
                self._hire_fighters(curve, 0, self._fixed_power, paid, crew)
        found = sorted(entry for entry in self._found if entry[0] <= self._limit)
        return [(cost, tuple(sorted(crew))) for cost, crew in found]

    def _hire_sensors(
        self, first: int, wanted: int, bill: float, crew: Crew, floor: float
    ) -> Iterator[tuple[float, Crew]]:
        if not wanted:
            yield bill, crew
            return
        sensors, running = self._sensors, self._sensor_bill
        for index in range(first, len(sensors) - wanted + 1):
            if bill + running[index + wanted] - running[index] + floor >= self._limit:
                return
            arc = sensors[index]
            if index == first or arc != sensors[index - 1]:
                more = (bill + self._wage[arc], (*crew, arc))
                yield from self._hire_sensors(index + 1, wanted - 1, *more, floor)

    def _hire_fighters(
        self, curve: "_Curve", first: int, power: float, bill: float, crew: Crew
    ) -> None:
        self._steps -= 1
        if self._steps < 0:
            raise TooManyCrewsError
        cost = bill + curve.amount * math.exp(-curve.rate * power)
        if cost < self._limit:
            self._found.append((cost, crew))
            self._limit = min(self._limit, cost + self._slack)
        fighters = self._fighters
        for index in range(first, len(fighters)):
            arc = fighters[index]
            if index > first and arc == fighters[index - 1]:
                continue
            if bill + curve.floor(index, power) >= self._limit:
                return
            more = (power + self._power[arc], bill + self._wage[arc], (*crew, arc))
            self._hire_fighters(curve, index + 1, *more)


class _Curve:
    """A team's cost at one count, with running sums over firefighters sorted by wage per power."""

    def __init__(
        self,
        amount: float,
        rate: float,
        unit_wage: list[float],
        bill: list[float],
        supply: list[float],
    ) -> None:
        self.amount, self.rate = amount, rate
        self._unit_wage, self._bill, self._supply = unit_wage, bill, supply
        # The power past which each firefighter costs more than it saves.
        self._enough = [self._worth_buying(wage) for wage in self._unit_wage]
        self._surplus = [have - need for have, need in zip(supply[1:], self._enough, strict=True)]

    def floor(self, first: int, power: float) -> float:
        """Returns the least cost from `power`, if firefighters from `first` on could be split."""
        shift = power - self._supply[first]
        split = bisect.bisect_left(self._surplus, -shift, first)
        power, bill = shift + self._supply[split], self._bill[split] - self._bill[first]
        if split < len(self._enough) and self._enough[split] > power:
            bill += (self._enough[split] - power) * self._unit_wage[split]
            power = self._enough[split]
        return bill + self.amount * math.exp(-self.rate * power)

    def _worth_buying(self, unit_wage: float) -> float:
        slope = self.amount * self.rate
        if slope <= unit_wage:
            return -math.inf
        return math.log(slope / unit_wage) / self.rate if unit_wage > 0 else math.inf


def _running(values: list[float]) -> list[float]:
    return list(itertools.accumulate(values, initial=0.0))
