"""Outer approximation in HiGHS: slower than column generation, but its size never explodes.

Each team picks one count. Each pair of a team and a count has its own power and cost, both 0
unless it is picked, and tangents bound that cost from below. Such cuts are added wherever a
solution understates its cost, in the relaxation and then in the integer model, to close the gap.
"""

import numpy as np

from hcjax.solvers.exact.highs_model import ALLOWANCE, MODEL_COST, Model
from hcjax.solvers.exact.proof import Proof

_FIRST_TANGENTS = 4
_RELAXATIONS = 6


def prove_by_outer_approximation(proof: Proof) -> None:
    """Works until the proof is complete, time is up or HiGHS makes no more progress."""
    cut_points: set[tuple[int, int, float]] = set()
    while not proof.over:
        before = (len(cut_points), proof.cost)
        model = _OuterModel(proof, cut_points)
        if not before[0]:
            model.tighten_relaxation()
        if not proof.over:
            model.search()
        if (len(cut_points), proof.cost) == before:
            return


class _OuterModel:
    """The model at the scale of the best cost. `cut_points` holds `(team, count, power)`."""

    def __init__(self, proof: Proof, cut_points: set[tuple[int, int, float]]) -> None:
        self.proof, self.cut_points, self.unit = proof, cut_points, proof.cost / MODEL_COST
        self.power_unit = proof.power.max() or 1.0
        fleet, teams = proof.fleet, len(proof.amount)

        # Whatever alone costs more than the best flow is left out, which bounds the coefficients.
        ceiling = proof.cost * 1.001
        team, count = proof.reachable_counts()
        useful = proof.team_cost(team, count, proof.most[1][team]) <= ceiling
        self.team, self.count = team, count = team[useful], count[useful]
        self.pair = np.full(proof.amount.shape, -1)
        self.pair[team, count] = pairs = np.arange(len(team))
        excess = np.log(np.maximum(proof.amount[team, count] / ceiling, 1))
        needed = excess / np.maximum(proof.rate[team, count], 1e-300)
        self.low, self.high = np.maximum(proof.least[1][team], needed), proof.most[1][team]
        flat = proof.team_cost(team, count, self.high)
        self.curved = curved = np.flatnonzero(proof.team_cost(team, count, self.low) > flat)
        flat[curved] = 0

        self.model = model = Model()
        room = np.where(fleet.travel <= ceiling, fleet.size[fleet.group], 0)
        self.flows = model.add_columns(np.minimum(fleet.travel, ceiling) / self.unit, room)
        self.picks = model.add_columns(flat / self.unit, 1)
        self.powers = model.add_columns(np.zeros(len(pairs)), np.inf)
        self.costs = model.add_columns(np.ones(len(pairs)), np.inf)

        model.add_rows(len(fleet.size), fleet.size, fleet.size, (fleet.group, self.flows, 1))
        model.add_rows(teams, 1, 1, (team, self.picks, 1))
        arriving = (fleet.team, self.flows, -1.0 * proof.count)
        model.add_rows(teams, proof.least[0], proof.least[0], (team, self.picks, count), arriving)
        arriving = (fleet.team, self.flows, -proof.power / self.power_unit)
        fixed = proof.least[1] / self.power_unit
        model.add_rows(teams, -np.inf, fixed, (team, self.powers, 1), arriving)
        row = np.arange(len(curved))
        for limit, sign in ((self.low, 1), (self.high, -1)):
            scaled = (row, self.picks[curved], -sign * limit[curved] / self.power_unit)
            model.add_rows(len(row), 0, np.inf, (row, self.powers[curved], sign), scaled)

        if cut_points:
            known = np.array(sorted(cut_points))
            self._add_tangents(self.pair[tuple(known[:, :2].T.astype(int))], known[:, 2])
        for share in np.linspace(0, 1, _FIRST_TANGENTS) ** 2:
            self._add_tangents(curved, (self.low + share * (self.high - self.low))[curved])
        self._cut_at_flow(proof.flow)

    def tighten_relaxation(self) -> None:
        for _ in range(_RELAXATIONS):
            if (relaxed := self.model.relax(self.proof.seconds_left)) is None:
                return
            values, _, least = relaxed
            self.proof.raise_bound((least - ALLOWANCE) * self.unit)
            used = np.flatnonzero(values[self.picks] > 1e-3)
            power = values[self.powers[used]] / values[self.picks[used]] * self.power_unit
            cost = self.proof.team_cost(self.team[used], self.count[used], power) / self.unit
            violated = cost * values[self.picks[used]] - values[self.costs[used]] > 1e-4 * cost
            self._cut_at(used[violated], power[violated])

    def search(self) -> None:
        proof = self.proof
        count, power = proof.load(proof.flow)
        picked = self.pair[np.arange(len(count)), count]
        start = np.zeros(self.costs[-1] + 1)
        start[self.flows], start[self.picks[picked]] = proof.flow, 1
        start[self.powers[picked]] = power / self.power_unit
        cost = proof.team_cost(self.team[picked], count, power) / self.unit
        start[self.costs[picked]] = cost * np.isin(picked, self.curved)
        whole = np.concatenate([self.flows, self.picks])
        values, bound = self.model.search(whole, start, proof.seconds_left)
        if values is not None:
            flow = values[self.flows].round().astype(int)
            self._cut_at_flow(flow)
            proof.offer(flow)
        proof.raise_bound(bound * self.unit)

    def _cut_at_flow(self, flow: np.ndarray) -> None:
        """Makes the model exact at the teams' powers under `flow`, for every count."""
        self._cut_at(self.curved, self.proof.load(flow)[1][self.team[self.curved]])

    def _cut_at(self, pair: np.ndarray, power: np.ndarray) -> None:
        columns = self.team[pair].tolist(), self.count[pair].tolist(), power.tolist()
        points = list(zip(*columns, strict=True))
        new = np.array([point not in self.cut_points for point in points], bool)
        self.cut_points.update(points)
        self._add_tangents(pair[new], power[new])

    def _add_tangents(self, pair: np.ndarray, power: np.ndarray) -> None:
        kept = np.isin(pair, self.curved)
        pair = pair[kept]
        power = np.clip(power[kept], self.low[pair], self.high[pair])
        team, count, row = self.team[pair], self.count[pair], np.arange(len(pair))
        cost = self.proof.team_cost(team, count, power) / self.unit
        slope = cost * self.proof.rate[team, count]
        self.model.add_rows(
            len(row),
            0,
            np.inf,
            (row, self.costs[pair], 1),
            (row, self.powers[pair], slope * self.power_unit),
            (row, self.picks[pair], -cost - slope * power),
        )
