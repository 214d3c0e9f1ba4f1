"""The proven one-step optimum, by whichever method suits the instances."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.decay import (
    DecayMission,
    decay_tables,
    effectiveness_table,
    fits_decay,
    has_decay_structure,
)
from hcjax.core.errors import InputError
from hcjax.core.host_policies import Solver
from hcjax.core.instance import Instance
from hcjax.core.links import FEW_TEAMS, round_up
from hcjax.core.problem import make_problem
from hcjax.core.problem import objective as objective_of
from hcjax.core.rules import notice_changes
from hcjax.core.solution import Solution, solved
from hcjax.core.tracing import is_traced, standard_promotion
from hcjax.core.trees import Tree, concatenate, length, stack, static, take
from hcjax.io.progress import waiting
from hcjax.runtime import devices
from hcjax.runtime.batches import bound, map_instances, per_instance
from hcjax.runtime.compiling import stored_jit, tuned_jit
from hcjax.runtime.plans import Plan, option_count
from hcjax.runtime.queues import each_row, take_turns
from hcjax.solvers.exact import branch_and_bound, enumeration
from hcjax.solvers.exact.branch_and_bound import Search
from hcjax.solvers.exact.column_generation import prove_by_column_generation
from hcjax.solvers.exact.local_search import LocalSearch
from hcjax.solvers.exact.outer_approximation import prove_by_outer_approximation
from hcjax.solvers.exact.proof import Proof
from hcjax.solvers.exact.robot_groups import Choices, group_robots, list_choices
from hcjax.solvers.greedy import steepest_ascent

# Unfinished searches are packed together again after each of these numbers of nodes.
_NODE_BUDGETS = (2, 2, 4, 8, 16, 32, 64, 128, 256)
_MOST_ASSIGNMENTS_UNDER_JIT = 2**30
# Under jit, the tables have room for this mean count.
_COUNTS_A_ROBOT = 2
# The host's solvers take slices with about this many options, which bounds their memory.
_OPTIONS_AT_ONCE = 2**21


class Exact(Tree, Solver):
    """The `exact` policy.

    Attributes:
      whole: Solve the whole assignment problem, with no mask and no graph.
      time_limit: Seconds for each instance that goes to HiGHS, or None.
    """

    whole: bool = static(default=False)
    time_limit: float | None = static(default=None)

    @standard_promotion
    def __call__(self, instance: Instance) -> Array:
        """Solves one instance. Under `jit` it must be small, and there is no time limit."""
        if not is_traced(instance):
            return jnp.asarray(self.solve(stack([instance])).assignment[0])
        teams, robots = len(instance.teams.weight), len(instance.robots.team)
        problem = make_problem(instance, self.whole)
        if has_decay_structure(instance.mission) and teams <= FEW_TEAMS:
            # A traced robot cannot be refused, so an answer that no referee takes says it.
            fits = fits_decay(problem.contribution).all() & (
                problem.contribution[:, 0].sum() <= _COUNTS_A_ROBOT * robots
            )
            search = branch_and_bound.start(problem, _COUNTS_A_ROBOT * robots)
            nodes = jnp.where(fits, jnp.iinfo(jnp.int32).max, 0)
            return jnp.where(fits, branch_and_bound.advance(search, nodes).best, -1)
        if teams**robots <= _MOST_ASSIGNMENTS_UNDER_JIT:
            return enumeration.try_every_assignment(problem)
        raise InputError(
            f"Under jit, exact cannot search {teams} teams and {robots} robots of this mission. "
            "Call decide_batch or rollout_batch, outside jit, or use greedy."
        )

    @standard_promotion
    def solve(self, batch: Instance, chunk_size: int | None = None) -> Solution:
        """Solves a batch, choosing the method."""
        batch = jax.device_get(batch)
        notice_changes(batch.mission)
        if not _is_decay(batch):
            method = _enumerate
        elif batch.links.slot_is_team:
            method = _search
        else:
            method = _prove
        size = max(1, _OPTIONS_AT_ONCE // _option_count(batch, self.whole))
        size = length(batch) if method is _search else size
        slices = (take(batch, slice(at, at + size)) for at in range(0, length(batch), size))
        solution = concatenate([method(part, self, chunk_size) for part in slices])
        optimal = solution.optimal & np.isfinite(solution.objective)
        # Each host's HiGHS stops at its own clock.
        return devices.from_leader(solution.replace(optimal=optimal))


class _Setup(Tree):
    """What a compiled program is specialised on: `Exact.whole`, the tables' length, the nodes."""

    whole: bool = static(default=False)
    counts: int = static(default=0)
    budgets: tuple[int, ...] = static(default=())


def _is_decay(batch: Instance) -> bool:
    """Checks the robots too, and raises at a site where the mission breaks its own promise."""
    mission, robots = batch.mission, batch.robots
    if not (has_decay_structure(mission) and fits_decay(robots.capability[robots.valid]).all()):
        return False
    if type(mission).effectiveness is not DecayMission.effectiveness:  # type: ignore[attr-defined]
        worth = map_instances(_effectiveness, batch, None, lanes=False)[batch.teams.valid]
        if not (fine := np.isfinite(worth) & (worth >= 0)).all():
            raise InputError(
                f"{type(mission).__name__}.effectiveness returned {worth[~fine][0]} for one of "
                "these sites. It must be finite and not negative."
            )
    return True


@per_instance
def _effectiveness(instance: Instance) -> Array:
    return effectiveness_table(instance.mission, instance.teams.site, len(instance.teams.valid))


def _search(batch: Instance, policy: Exact, chunk_size: int | None) -> Solution:
    """Runs branch and bound within the node budgets, and hands what is left to HiGHS."""
    search = bound(_search_all, _Setup(policy.whole, _most_counts(batch), _NODE_BUDGETS))
    best, objective, proven = map_instances(search, batch, chunk_size)
    solution, left = solved(best, objective, objective, proven), np.flatnonzero(~proven)
    for index in left:
        rest = _prove(take(batch, [index]), policy, chunk_size, best[[index]])
        for column, values in zip(*map(jax.tree.leaves, (solution, rest)), strict=True):
            column[index] = values[0]
    return solution


def _prove(
    batch: Instance, policy: Exact, chunk_size: int | None, given: np.ndarray | None = None
) -> Solution:
    """Solves each instance with HiGHS, perhaps from assignments `given`, `[batch, robots]`."""
    describe, solutions = bound(_describe, _Setup(policy.whole, _most_counts(batch))), []
    described = map_instances(describe, batch, chunk_size, lanes=False)
    for index in range(length(batch)):
        valid, (choices, objective, amount, rate, worth) = take(
            (batch.teams.valid, described), index
        )
        if np.isnan(objective) or np.count_nonzero(choices.travel < np.inf) == len(choices.home):
            solutions.append(solved(choices.home, objective, objective, True))
            continue
        start = choices.home if given is None else given[index]
        fleet = group_robots(choices, len(valid))
        solutions.append(
            _finish(Proof(fleet, amount, rate, worth, valid, start, policy.time_limit))
        )
    return stack(solutions)


def _finish(proof: Proof) -> Solution:
    with waiting("Proving an optimum with HiGHS"):
        LocalSearch(proof).ascend()
        prove_by_column_generation(proof)
        prove_by_outer_approximation(proof)
    objective = 0.0 - proof.cost
    ceiling = objective if proof.proven else 0.0 - proof.bound
    assignment = proof.fleet.assignment(proof.flow)
    return solved(assignment, np.float32(objective), np.float32(ceiling), proof.proven)


def _enumerate(batch: Instance, policy: Exact, chunk_size: int | None) -> Solution:
    starts = bound(_starts, _Setup(policy.whole))
    choices, start, objective = map_instances(starts, batch, chunk_size)
    # A price far below rounding error settles ties in favour of staying.
    move_cost = 1e-13 * np.where(np.abs(objective) > 0, np.minimum(np.abs(objective), 1e30), 1)
    teams = batch.teams.weight.shape[1]
    fleets = [group_robots(take(choices, at), teams, cost) for at, cost in enumerate(move_cost)]
    found = enumeration.best_assignments(batch.mission, batch.teams, fleets, start)
    optimal = np.array([best is not None for best in found])
    for index in np.flatnonzero(optimal):
        start[index] = found[index]
    objective = map_instances(_objectives, batch, chunk_size, start)
    return solved(start, objective, np.where(optimal, objective, np.inf), optimal)


def _option_count(batch: Instance, whole: bool) -> int:
    every = batch.robots.team.shape[1] * batch.teams.weight.shape[1]
    return every if whole else option_count(batch)


def _most_counts(batch: Instance) -> int:
    """Returns a count that no feasible team exceeds."""
    robots = batch.robots
    spare = (robots.capability[..., 0] * robots.valid).sum(axis=1) - batch.teams.valid.sum(axis=1)
    return round_up(int(spare.max()) + 1, least=12)


@stored_jit
def _search_all(plan: Plan, real: Array, rows: tuple[Instance], setup: _Setup) -> Any:
    """Returns each instance's best assignment, its `J`, and whether that is proven."""
    budgets = setup.budgets

    def start(instance: Instance) -> Search:
        return branch_and_bound.start(make_problem(instance, setup.whole), setup.counts)

    def turn(search: Search, progress: Any, number: Array) -> tuple[Any, Any, Array]:
        search = branch_and_bound.advance(search.replace(**progress), jnp.array(budgets)[number])
        result = search.best, search.best_objective, search.proven
        return search.progress, result, ~search.proven & (number + 1 < len(budgets))

    searches = each_row(start, plan, real, rows[0])
    results = take_turns(turn, len(budgets), plan, real, searches, searches.progress).results
    return take(results, np.s_[:, -1])


@tuned_jit
def _starts(plan: Plan, real: Array, rows: tuple[Instance], setup: _Setup) -> Any:
    """Returns the choices, `greedy`'s assignment and its `J`."""

    def start(instance: Instance) -> tuple[Choices, Array, Array]:
        problem = make_problem(instance, setup.whole)
        assignment = steepest_ascent(problem)
        return list_choices(problem), assignment, problem.objective(assignment)

    return each_row(start, plan, real, rows[0])


@tuned_jit
def _describe(plan: Plan, real: Array, rows: tuple[Instance], setup: _Setup) -> Any:
    """Returns the choices, `J` if all stay, and the tables that a `Proof` takes."""

    def describe(instance: Instance) -> tuple[Any, ...]:
        problem = make_problem(instance, setup.whole)
        mission, teams = problem.mission, problem.teams
        amount, rate = decay_tables(mission, teams.site, setup.counts)
        worth = effectiveness_table(mission, teams.site, problem.team_count)
        tables = teams.weight[:, None] * amount, rate, worth
        return list_choices(problem), problem.objective(problem.home), *tables

    return each_row(describe, plan, real, rows[0])


_objectives = per_instance(objective_of)
