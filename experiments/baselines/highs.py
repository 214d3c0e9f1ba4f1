"""The plain way to an exact answer: one tangent-cut HiGHS model for each instance.

A binary picks each robot's team and each team's sensor count. At each count the fire left is convex
in the power, so tangents bound it from below. The model is solved again with new tangents until its
bound meets its answer. It starts from `greedy`, so HiGHS's own search for a first answer is off,
which halves the time on small instances.
"""

import time
from typing import Any, NamedTuple

import highspy
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from hcjax.core.decay import decay_tables
from hcjax.core.instance import Instance
from hcjax.core.problem import make_problem
from hcjax.core.trees import length, take
from hcjax.runtime.compiling import tuned_jit
from hcjax.solvers.greedy import steepest_ascent

TOLERANCE = 1e-6
_TANGENTS = 8


class PlainInput(NamedTuple):
    """One instance as NumPy arrays, without padding.

    Attributes:
      robot: Each allowed option's robot, `[options]`.
      team: Its team, `[options]`.
      travel: Its travel cost, `[options]`.
      capability: Whether each robot is a sensor, and its power, `[robots, 2]`.
      amount: Each team's weighted fire with 1, 2, ... sensors, `[teams, counts]`.
      rate: Its decay for each unit of power, `[teams, counts]`.
      start: `greedy`'s assignment, `[robots]`.
    """

    robot: np.ndarray
    team: np.ndarray
    travel: np.ndarray
    capability: np.ndarray
    amount: np.ndarray
    rate: np.ndarray
    start: np.ndarray


class PlainAnswer(NamedTuple):
    """An assignment, `[robots]`, its `J`, and whether that is proven best."""

    assignment: np.ndarray
    objective: float
    optimal: bool


def prepare(batch: Instance) -> list[PlainInput]:
    """Computes the masks and tables of fire instances, which benchmarks leave off the clock."""
    counts = int(batch.robots.capability[..., 0].sum(axis=1).max())
    arrays = jax.device_get(_arrays(batch, np.arange(counts)))
    inputs = []
    for index in range(length(batch)):
        allowed, robot, team, travel, amount, rate, start = take(arrays, index)
        teams, robots = batch.teams.valid[index], batch.robots.valid[index]
        kept = allowed & robots[robot]
        numbers = (travel[kept], batch.robots.capability[index][robots], amount[teams], rate[teams])
        floats = (np.asarray(array, float) for array in numbers)
        inputs.append(PlainInput._make([robot[kept], team[kept], *floats, start[robots]]))
    return inputs


@tuned_jit
def _arrays(batch: Instance, counts: np.ndarray) -> Any:
    def one(instance: Instance) -> Any:
        problem = make_problem(instance)
        options, teams = problem.options, problem.teams
        robot = jnp.broadcast_to(options.spread(jnp.arange(options.count)), options.team.shape)
        amount, rate = decay_tables(
            problem.mission,
            teams.site,
            jnp.tile(1.0 + np.arange(len(counts)), (len(teams.valid), 1)),
        )
        tables = (teams.weight[:, None] * amount, rate)
        return (
            problem.allowed,
            robot,
            options.team,
            problem.option_travel,
            *tables,
            steepest_ascent(problem),
        )

    return jax.vmap(one)(batch)


def solve_plain(given: PlainInput, time_limit: float = np.inf) -> PlainAnswer:
    """Solves one instance to the same tolerance as `exact`."""
    deadline = time.monotonic() + time_limit
    model = _Model(given)
    best = given.start[given.robot] == given.team
    model.touch(best)
    while True:
        chosen, bound = model.solve(best, max(deadline - time.monotonic(), 0))
        best = min(best, chosen, key=model.cost)
        proven = model.cost(best) - bound <= TOLERANCE * model.cost(best)
        if proven or time.monotonic() > deadline or not model.touch(chosen):
            return PlainAnswer(given.team[best], -model.cost(best), bool(proven))


class _Model:
    """Columns: the options, then for each pair of a team and a count its binary, power and fire."""

    def __init__(self, given: PlainInput) -> None:
        self.given, self.touched = given, set[bytes]()
        teams, options = len(given.amount), len(given.team)
        self.sensor, self.power = given.capability[given.robot].T
        fixed = np.bincount(given.robot)[given.robot] == 1
        (fewest, low), (most, high) = self.load(fixed), self.load(np.ones(options, bool))
        count = np.arange(1, given.amount.shape[1] + 1)
        self.team, column = np.nonzero((count >= fewest[:, None]) & (count <= most[:, None]))
        self.count, pairs = column + 1, len(column)
        self.amount, self.rate = given.amount[self.team, column], given.rate[self.team, column]
        x, pair = np.arange(options), np.arange(pairs)
        self.y, self.p, self.z = y, p, _ = options + np.arange(3 * pairs).reshape(3, pairs)

        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("mip_rel_gap", TOLERANCE / 2)
        self.highs.setOptionValue("mip_abs_gap", 0.0)
        self.highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)
        self.columns, binaries = options + 3 * pairs, options + pairs
        upper = np.where(np.arange(self.columns) < binaries, 1, np.inf)
        self.highs.addVars(self.columns, np.zeros(self.columns), upper)
        cost = np.concatenate([given.travel, np.zeros(2 * pairs), np.ones(pairs)])
        self.highs.changeColsCost(self.columns, np.arange(self.columns), cost)
        self.highs.changeColsIntegrality(binaries, np.arange(binaries), np.ones(binaries, np.uint8))

        self.rows(len(given.start), 1, 1, (given.robot, x, 1))
        self.rows(teams, 1, 1, (self.team, y, 1))
        self.rows(teams, 0, 0, (self.team, y, self.count), (given.team, x, -self.sensor))
        self.rows(teams, 0, 0, (self.team, p, 1), (given.team, x, -self.power))
        self.rows(pairs, 0, np.inf, (pair, y, high[self.team]), (pair, p, -1))
        for share in np.linspace(0, 1, _TANGENTS):
            self.tangents(low + share * (high - low))

    def load(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each team's sensors and power, `[teams]`, for chosen options, `[options]`."""
        team, teams = self.given.team, len(self.given.amount)
        count = np.bincount(team, self.sensor * chosen, teams).astype(int)
        return count, np.bincount(team, self.power * chosen, teams)

    def columns_of(self, chosen: np.ndarray) -> np.ndarray:
        count, power = (part[self.team] for part in self.load(chosen))
        picked = count == self.count
        fire = self.amount * np.exp(-self.rate * power)
        return np.concatenate([chosen, picked, picked * power, picked * fire])

    def cost(self, chosen: np.ndarray) -> float:
        return float(self.columns_of(chosen)[self.z].sum() + self.given.travel @ chosen)

    def rows(self, count: int, least: float, most: float, *terms: Any) -> None:
        blocks = [np.broadcast_arrays(*term) for term in terms]
        row, column, value = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        matrix = sparse.csr_array((value, (row, column)), (count, self.columns), float)
        limits = np.full(count, least, float), np.full(count, most, float)
        self.highs.addRows(count, *limits, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)

    def tangents(self, power: np.ndarray) -> None:
        """Adds a tangent for each count at each team's `power`, `[teams]`."""
        at, row = power[self.team], np.arange(len(self.team))
        fire = self.amount * np.exp(-self.rate * at)
        slope = self.rate * fire
        terms = (row, self.z, 1), (row, self.p, slope), (row, self.y, -fire - slope * at)
        self.rows(len(row), 0, np.inf, *terms)

    def touch(self, chosen: np.ndarray) -> bool:
        """Makes the model exact at these options. Says whether it was not yet."""
        if chosen.tobytes() in self.touched:
            return False
        self.touched.add(chosen.tobytes())
        self.tangents(self.load(chosen)[1])
        return True

    def solve(self, start: np.ndarray, seconds: float) -> tuple[np.ndarray, float]:
        self.highs.setOptionValue("time_limit", float(seconds))
        self.highs.setSolution(self.columns, np.arange(self.columns), self.columns_of(start))
        self.highs.run()
        solution = self.highs.getSolution()
        chosen = np.array(solution.col_value[: len(start)]) > 0.5 if solution.value_valid else start
        return chosen, self.highs.getInfo().mip_dual_bound
