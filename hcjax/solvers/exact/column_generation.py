"""Set partitioning in HiGHS: each team takes one crew, and no robot serves twice.

Put a price on each group of robots, and let every team hire its cheapest crew alone. That is a
Lagrangian bound on the cost, and column generation finds the prices at which it is highest. A
better flow can only use crews whose reduced cost is within the remaining gap. Those are few, so
HiGHS gets them all, with their true costs.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hcjax.solvers.exact.branch_and_bound import TOLERANCE
from hcjax.solvers.exact.column_pricing import ColumnPricer, Crew
from hcjax.solvers.exact.highs_model import MODEL_COST, Model
from hcjax.solvers.exact.local_search import LocalSearch
from hcjax.solvers.exact.proof import Proof
from hcjax.solvers.exact.smooth_prices import smooth_prices

# Past this, outer approximation takes over.
_MOST_CREWS = 100_000
# The most crews that a team tries, while prices are sought and in a listing.
_PRICING_STEPS, _LISTING_STEPS = 2_000, 100_000

_MOST_ROUNDS = 200
# After so many rounds swaps are tried, and prices that are still this far off are made anew.
_EASY_ROUNDS, _EASY_GAP = 12, 0.003
_CREWS_A_ROUND = 8
# Dual smoothing: the least and greatest share of the best prices so far in the next ones.
_DAMPING = 0.3, 0.95
# The first listing allows this share of a team's mean cost, and this many crews for each team.
_FIRST_SLACK = 0.002
_FIRST_CREWS = 64


class _TooManyCrewsError(Exception):
    pass


class _Listing(NamedTuple):
    """The bound at some prices, and each team's crews, which are complete within `slack`."""

    bound: float
    crews: Sequence[Sequence[Crew]]
    slack: float


def prove_by_column_generation(proof: Proof) -> None:
    """Works until the proof is complete, time is up or there are too many crews to list."""
    if proof.over:
        return
    pricers = [
        ColumnPricer(proof, team, arcs) for team, arcs in enumerate(proof.fleet.arcs_by_team())
    ]
    with contextlib.suppress(_TooManyCrewsError, TimeoutError):
        prices, in_use = _find_prices(proof, pricers)
        slack = min(_FIRST_SLACK * proof.cost / len(pricers), 2 * (proof.cost - proof.bound))
        most = _FIRST_CREWS
        while not proof.over:
            listing = _price(proof, pricers, prices, slack, most, _LISTING_STEPS)
            master = _Master(proof)
            master.add(listing.crews)
            master.add(in_use)
            proof.raise_bound(min(master.search(), listing.bound + listing.slack))
            if listing.bound + listing.slack >= proof.cost:
                return
            if listing.slack >= slack * (1 - 1e-6):
                slack = min(4 * slack, 1.001 * (proof.cost - listing.bound))
            elif max(map(len, listing.crews)) == most:
                most *= 4
            else:
                return


def _find_prices(proof: Proof, pricers: list[ColumnPricer]) -> tuple[np.ndarray, list[list[Crew]]]:
    """Generates columns. Returns the best prices, `[groups]`, and the relaxation's crews."""
    master = _Master(proof)
    best = prices = _first_prices(proof)
    highest, relaxed_cost, damping = -np.inf, proof.cost, 0.6
    # The last third of any time limit is for finding a good flow.
    reserve = proof.seconds_left / 3
    for number in range(_MOST_ROUNDS):
        if number == _EASY_ROUNDS:
            LocalSearch(proof).swap()
            master.add_best_flow()
            if relaxed_cost - highest > _EASY_GAP * proof.cost:
                prices = smooth_prices(proof)
        gap = max(min(relaxed_cost, proof.cost) - proof.bound, 0)
        share = gap / len(pricers) if number else 0.0
        bound, crews, _ = _price(
            proof, pricers, prices, share, _CREWS_A_ROUND, _PRICING_STEPS, share / 20
        )
        damping = float(np.clip(damping + (-0.1 if bound > highest else 0.2), *_DAMPING))
        if bound > highest:
            highest, best = bound, prices
        proof.raise_bound(bound)
        # Prices that are right to a small part of the gap are as good as any.
        enough = max(TOLERANCE / 2 * proof.cost, (proof.cost - relaxed_cost) / 1000)
        if proof.over or relaxed_cost - highest < enough or proof.seconds_left < reserve:
            break
        added = master.add(crews)
        if (relaxed := master.relax()) is None:
            break
        duals, relaxed_cost = relaxed
        prices = damping * best + (1 - damping) * duals if added else duals
    return best, master.in_use


def _first_prices(proof: Proof) -> np.ndarray:
    """Prices each group at what one more such robot would save, under the best flow."""
    fleet = proof.fleet
    count, power = (part[fleet.team] for part in proof.load(proof.flow))
    more = np.minimum(count + proof.count, proof.amount.shape[1] - 1)
    saving = proof.team_cost(fleet.team, count, power)
    saving -= proof.team_cost(fleet.team, more, power + proof.power) + fleet.travel
    prices = np.zeros(len(fleet.size))
    np.maximum.at(prices, fleet.group, saving)
    return prices


def _price(
    proof: Proof,
    pricers: list[ColumnPricer],
    prices: np.ndarray,
    slack: float,
    most: int,
    steps: int,
    error: float = 0,
) -> _Listing:
    """Solves each team's pricing problem. The limits are those of `ColumnPricer.cheapest`."""
    # A robot that may be left out is never paid to come.
    prices = np.where(proof.optional, np.maximum(prices, 0), prices)
    wage, bill = proof.fleet.travel + prices[proof.fleet.group], prices * proof.fleet.size
    # Large prices cancel in the sum, so allow for their rounding.
    bound, crews = -bill.sum() - 1e-13 * np.abs(bill).sum(), []
    room, complete_to = _MOST_CREWS + _CREWS_A_ROUND * len(pricers), slack
    for pricer in pricers:
        if not proof.seconds_left:
            raise TimeoutError
        found = pricer.cheapest(wage, slack, most, steps, error)
        if (room := room - len(found.crews)) < 0:
            raise _TooManyCrewsError
        bound, complete_to = bound + found.bound, min(complete_to, found.limit - found.bound)
        crews.append(found.crews)
    return _Listing(bound, crews, complete_to)


class _Master:
    """The restricted master problem: a choice among the crews so far, the best flow's first."""

    def __init__(self, proof: Proof) -> None:
        self._proof, self._unit = proof, proof.cost / MODEL_COST
        self._columns: dict[tuple[int, Crew], None] = {}
        self._model = Model()
        self.in_use: list[list[Crew]] = []
        fleet = proof.fleet
        self._model.add_rows(
            len(fleet.size), np.where(proof.optional, -np.inf, fleet.size), fleet.size
        )
        self._model.add_rows(len(proof.amount), 1, 1)
        self.add_best_flow()

    def add_best_flow(self) -> None:
        flow = self._proof.flow
        crews = [np.repeat(arcs, flow[arcs]).tolist() for arcs in self._proof.fleet.arcs_by_team()]
        self.add([[tuple(crew)] for crew in crews])

    def add(self, crews: Sequence[Sequence[Crew]]) -> int:
        """Adds those of each team's crews that are new, and returns their number."""
        proof, fleet = self._proof, self._proof.fleet
        columns = ((team, crew) for team, listed in enumerate(crews) for crew in listed)
        new = [column for column in columns if column not in self._columns]
        self._columns.update(dict.fromkeys(new))
        index, team = np.arange(len(new)), np.array([team for team, _ in new], int)
        owner = np.repeat(index, [len(crew) for _, crew in new])
        arc = np.array([arc for _, crew in new for arc in crew], int)
        count, power, travel = (
            np.bincount(owner, values[arc], len(new))
            for values in (proof.count, proof.power, fleet.travel)
        )
        count = proof.least[0][team] + count.astype(int)
        cost = proof.team_cost(team, count, proof.least[1][team] + power) + travel
        rows = np.concatenate([fleet.group[arc], len(fleet.size) + team])
        # Understating a hopeless crew keeps bounds valid and coefficients in range.
        cost = np.minimum(cost / self._unit, 1e3 * MODEL_COST)
        self._model.add_columns(cost, np.inf, (np.concatenate([owner, index]), rows, 1))
        return len(new)

    def relax(self) -> tuple[np.ndarray, float] | None:
        """Solves the linear relaxation. Returns its dual prices, `[groups]`, and its cost."""
        if (relaxed := self._model.relax(self._proof.seconds_left, primal=True)) is None:
            return None
        values, duals, cost = relaxed
        self.in_use = [[] for _ in self._proof.amount]
        for team, crew in itertools.compress(self._columns, values > 1e-9):
            self.in_use[team].append(crew)
        if np.abs(values - values.round()).max() < 1e-6:
            self._offer(values)
        return -duals[: len(self._proof.optional)] * self._unit, cost * self._unit

    def search(self) -> float:
        """Solves the integer model and offers its flow to the proof. Returns a bound on it."""
        index = np.arange(len(self._columns))
        start = (index < len(self._proof.amount)).astype(float)
        values, bound = self._model.search(index, start, self._proof.seconds_left)
        if values is not None:
            self._offer(values)
        return bound * self._unit

    def _offer(self, values: np.ndarray) -> None:
        taken = zip(self._columns, values > 0.5, strict=True)
        arcs = np.array([arc for (_, crew), chosen in taken if chosen for arc in crew], int)
        self._proof.offer(np.bincount(arcs, minlength=len(self._proof.flow)))
