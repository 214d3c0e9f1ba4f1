"""One decay instance on the host: its cost, the best flow so far and the bound so far."""

import math
from time import monotonic

import numpy as np

from hcjax.solvers.exact.branch_and_bound import TOLERANCE
from hcjax.solvers.exact.premises import DecayCosts
from hcjax.solvers.exact.robot_groups import RobotGroups


class Proof:
    """A minimisation of `-J` in progress, in float64. No term of that cost is negative.

    Attributes:
      fleet: The robots' choices.
      amount: Each team's weighted amount at each count from 0 up, `[teams, counts]`.
      rate: The decay rate at those counts, `[teams, counts]`.
      least_count: The least count at which each team is feasible, `[teams]`.
      count: What one robot on each arc adds to the count, `[arcs]`.
      power: What its power is worth at the arc's team, `[arcs]`.
      optional: The groups with no count, `[groups]`. Left at home, such a robot does no harm.
      least: Each team's count and power with no arc used, each `[teams]`.
      most: The same with every arc full, up to the greatest feasible count.
      flow: The incumbent, which is the best flow so far, `[arcs]`.
      cost: Its cost.
      bound: No flow costs less.
    """

    def __init__(
        self, fleet: RobotGroups, costs: DecayCosts, start: np.ndarray, time_limit: float | None
    ) -> None:
        """Takes `costs` that break no premise, and a feasible assignment `start`, `[robots]`."""
        self._deadline = monotonic() + (math.inf if time_limit is None else time_limit)
        self.fleet, self.least_count = fleet, np.asarray(costs.least_count, int)
        self.amount, self.rate = (
            np.where(
                self.least_count[:, None], *(np.pad(table, ((0, 0), x)) for x in ((1, 0), (0, 1)))
            )
            for table in np.array([costs.amount, costs.rate], float)
        )
        effectiveness = np.asarray(costs.worth, float)
        own, fixed = fleet.group_contribution, fleet.fixed_load
        self.count, self.optional = own[fleet.group, 0].round().astype(int), own[:, 0] == 0
        self.power = np.zeros(len(fleet.group))
        for worth, held in zip(effectiveness.T, own.T[1:-1], strict=True):
            self.power += worth[fleet.team] * held[fleet.group]
        self.least = fixed[:, 0].round().astype(int), (effectiveness * fixed[:, 1:-1]).sum(axis=1)
        count, power = self.load(fleet.size[fleet.group])
        spare = self.least[0].sum() + own[:, 0] @ fleet.size - self.least_count.sum()
        self.most = np.minimum(count, round(spare) + self.least_count), power
        self.flow = fleet.flow(start)
        self.cost = self._cost(self.flow)
        # No team does better than with every robot that could come, at no travel cost.
        team, count = self.reachable_counts()
        cheapest = np.full(len(self.amount), np.inf)
        np.minimum.at(cheapest, team, self.team_cost(team, count, self.most[1][team]))
        self.bound = float(cheapest.sum())

    @property
    def proven(self) -> bool:
        return self.cost - self.bound <= TOLERANCE * self.cost

    @property
    def seconds_left(self) -> float:
        return max(self._deadline - monotonic(), 0)

    @property
    def over(self) -> bool:
        return self.proven or not self.seconds_left

    def load(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each team's count and power, each `[teams]`."""
        count, power = (
            least + np.bincount(self.fleet.team, flow * brought, len(least))
            for least, brought in zip(self.least, (self.count, self.power), strict=True)
        )
        return count.round().astype(int), power

    def reachable_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns every feasible pair of a team and a count, sorted, as two arrays `[pairs]`."""
        count, fewest = np.arange(self.amount.shape[1]), np.maximum(self.least[0], self.least_count)
        team, count = np.nonzero((count >= fewest[:, None]) & (count <= self.most[0][:, None]))
        return team, count

    def team_cost(self, team: np.ndarray, count: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Returns `-w F`, for arrays of one shape."""
        return self.amount[team, count] * np.exp(-self.rate[team, count] * power)

    def offer(self, flow: np.ndarray) -> None:
        """Keeps `flow`, `[arcs]`, if it is the best yet. Robots that it leaves out stay."""
        flow = self.fleet.flow(self.fleet.assignment(flow))
        # A tie is no reason to move anybody.
        if (cost := self._cost(flow)) < self.cost * (1 - 1e-12):
            self.flow, self.cost = flow, cost

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, min(bound, self.cost))

    def _cost(self, flow: np.ndarray) -> float:
        count, power = self.load(flow)
        if ((count < self.least_count) | (count >= self.amount.shape[1])).any():
            return math.inf
        left = self.team_cost(np.arange(len(count)), count, power)
        return float(left.sum() + flow @ self.fleet.travel)
