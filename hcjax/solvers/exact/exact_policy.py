"""The proven one-step optimum, by whichever method suits the instances."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.decay import decay_tables, has_decay_structure
from hcjax.core.errors import InputError
from hcjax.core.host_policies import Solver
from hcjax.core.instance import Instance
from hcjax.core.links import FEW_TEAMS, round_up
from hcjax.core.problem import Problem, make_problem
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
from hcjax.solvers.exact.outer_approximation import prove_by_outer_approximation
from hcjax.solvers.exact.proof import Proof
from hcjax.solvers.exact.robot_groups import Choices, group_robots, list_choices
from hcjax.solvers.greedy import steepest_ascent

# Unfinished searches are packed together again after each of these numbers of nodes.
_NODE_BUDGETS = (2, 2, 4, 8, 16, 32, 64, 128, 256)
_MOST_ASSIGNMENTS_UNDER_JIT = 2**30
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
            search = _start_search(problem, robots)
            return branch_and_bound.advance(search, jnp.iinfo(jnp.int32).max).best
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
    """Checks the robots too: each must add either 1 to the count or some power."""
    capability = batch.robots.capability[batch.robots.valid]
    count, power = capability[:, 0], capability[:, 1:].sum(axis=1)
    plain = np.where(count == 1, power == 0, (count == 0) & (power >= 0))
    return has_decay_structure(batch.mission) and bool(plain.all())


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
    """Solves each instance with HiGHS, from `greedy`'s answer or one `given`, `[batch, robots]`."""
    counts, solutions = _most_counts(batch), []
    starts = map_instances(bound(_starts, _Setup(policy.whole)), batch, chunk_size)
    for index in range(length(batch)):
        instance, (choices, start, objective) = take((batch, starts), index)
        if np.isnan(objective) or np.count_nonzero(choices.travel < np.inf) == len(start):
            solutions.append(solved(start, objective, objective, True))
            continue
        amount, rate = jax.device_get(_tables(_Setup(counts=counts), instance))
        valid, start = instance.teams.valid, start if given is None else given[index]
        proof = Proof(
            group_robots(choices, len(valid)), amount, rate, valid, start, policy.time_limit
        )
        solutions.append(_finish(proof))
    return stack(solutions)


def _finish(proof: Proof) -> Solution:
    with waiting("Proving an optimum with HiGHS"):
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


def _start_search(problem: Problem, counts: int) -> Search:
    # The search knows one kind of power: the sum of the mission's, or 0 if it has none.
    count, *power, _ = problem.contribution.T
    total = sum(power, jnp.zeros_like(count))
    return branch_and_bound.start(problem, counts, count, total)


@stored_jit
def _search_all(plan: Plan, real: Array, rows: tuple[Instance], setup: _Setup) -> Any:
    """Returns each instance's best assignment, its `J`, and whether that is proven."""
    budgets = setup.budgets

    def start(instance: Instance) -> Search:
        return _start_search(make_problem(instance, setup.whole), setup.counts)

    def turn(_: None, search: Search, number: Array) -> tuple[Search, Any, Array]:
        search = branch_and_bound.advance(search, jnp.array(budgets)[number])
        result = search.best, search.best_objective, search.proven
        return search, result, ~search.proven & (number + 1 < len(budgets))

    searches = each_row(start, plan, real, rows[0])
    return take(take_turns(turn, len(budgets), plan, real, None, searches), np.s_[:, -1])


@tuned_jit
def _starts(plan: Plan, real: Array, rows: tuple[Instance], setup: _Setup) -> Any:
    """Returns the choices, `greedy`'s assignment and its `J`."""

    def start(instance: Instance) -> tuple[Choices, Array, Array]:
        problem = make_problem(instance, setup.whole)
        assignment = steepest_ascent(problem)
        return list_choices(problem), assignment, problem.objective(assignment)

    return each_row(start, plan, real, rows[0])


@tuned_jit
def _tables(setup: _Setup, instance: Instance) -> tuple[Array, Array]:
    amount, rate = decay_tables(instance.mission, instance.teams.site, setup.counts)
    return instance.teams.weight[:, None] * amount, rate


_objectives = per_instance(objective_of)
