"""Good flows for a proof to start from: `greedy`'s steepest ascent, and swaps."""

import numpy as np

from hcjax.solvers.exact.proof import Proof

_ROUNDING = 1e-9


class LocalSearch:
    """Improves a proof's best flow. An option is one arc for one robot of the arc's group."""

    def __init__(self, proof: Proof) -> None:
        self._proof, fleet = proof, proof.fleet
        first_arc = np.searchsorted(fleet.group, np.arange(len(fleet.size) + 1))
        group = np.repeat(np.arange(len(fleet.size)), fleet.size)
        widths = np.diff(first_arc)[group]
        self._first = np.concatenate([[0], np.cumsum(widths)])
        self._robot = np.repeat(np.arange(len(group)), widths)
        self._arc = np.arange(len(self._robot)) + (first_arc[group] - self._first[:-1])[self._robot]
        self._team = fleet.team[self._arc]
        by_team = np.argsort(self._team, kind="stable")
        self._into = np.split(
            by_team, np.searchsorted(self._team[by_team], range(1, len(proof.amount)))
        )
        # Each robot's option, and the teams' loads.
        self._chosen = np.repeat(np.arange(len(fleet.group)), proof.flow) - first_arc[group]
        self._chosen += self._first[:-1]
        self._count, self._power = proof.load(proof.flow)

    def ascend(self) -> None:
        """Makes the single move that saves most, until none does."""
        joining = self._saving(self._team, None, self._arc)
        while len(joining):
            leaving = self._saving(self._team[self._chosen], self._arc[self._chosen], None)
            saving = joining + leaving[self._robot]
            saving[self._chosen] = -np.inf
            option = saving.argmax()
            touched = self._team[[option, self._chosen[self._robot[option]]]]
            if not saving[option] > _ROUNDING * self._cost(touched).sum() + 1e-300:
                break
            self._move(option)
            stale = np.concatenate([self._into[team] for team in touched])
            joining[stale] = self._saving(self._team[stale], None, self._arc[stale])
        self._proof.offer(np.bincount(self._arc[self._chosen], minlength=len(self._proof.flow)))

    def swap(self) -> None:
        """Lets each robot in turn change places with another, while that saves anything."""
        option_at, improved = np.full(len(self._into), -1), True
        while improved and self._proof.seconds_left:
            improved = False
            for robot, now in enumerate(self._chosen):
                own, here = np.arange(*self._first[robot : robot + 2]), self._team[now]
                coming = self._into[here]
                option_at[self._team[own]] = own
                theirs = self._chosen[self._robot[coming]]
                going, option_at[self._team[own]] = option_at[self._team[theirs]], -1
                possible = (going >= 0) & (going != now)
                coming, theirs, going = coming[possible], theirs[possible], going[possible]
                saving = self._saving(self._team[coming], self._arc[[now]], self._arc[coming])
                saving += self._saving(self._team[theirs], self._arc[theirs], self._arc[going])
                if saving.max(initial=0) > _ROUNDING * self._proof.cost:
                    self._move(coming[saving.argmax()])
                    self._move(going[saving.argmax()])
                    improved = True
            self.ascend()

    def _cost(self, team: np.ndarray) -> np.ndarray:
        return self._proof.team_cost(team, self._count[team], self._power[team])

    def _saving(
        self, team: np.ndarray, lost: np.ndarray | None, won: np.ndarray | None
    ) -> np.ndarray:
        """Returns what each team saves by losing a robot on one arc and winning one on another."""
        proof, count, power = self._proof, self._count[team], self._power[team]
        saving = self._cost(team)
        for arc, sign in ((lost, -1), (won, 1)):
            if arc is not None:
                count, power = count + sign * proof.count[arc], power + sign * proof.power[arc]
                saving = saving - sign * proof.fleet.travel[arc]
        feasible = (count >= proof.least_count[team]) & (count < proof.amount.shape[1])
        after = proof.team_cost(team, count * feasible, np.maximum(power, 0))
        return np.where(feasible, saving - after, -np.inf)

    def _move(self, option: int) -> None:
        robot = self._robot[option]
        for one, sign in ((self._chosen[robot], -1), (option, 1)):
            self._count[self._team[one]] += sign * self._proof.count[self._arc[one]]
            self._power[self._team[one]] += sign * self._proof.power[self._arc[one]]
        self._chosen[robot] = option
