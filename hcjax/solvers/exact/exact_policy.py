"""The proven one-step optimum, by whichever method suits the instances."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.decay import has_decay_structure
from hcjax.core.errors import InputError
from hcjax.core.footprint import SEARCH, Footprint
from hcjax.core.instance import Instance, option_count
from hcjax.core.links import FEW_TEAMS, round_up
from hcjax.core.loads import may_excuse
from hcjax.core.policy import Traits
from hcjax.core.problem import make_problem
from hcjax.core.rules import notice_changes
from hcjax.core.solution import Solution, solved
from hcjax.core.tracing import is_traced, standard_numerics
from hcjax.core.trees import PyTree, Tree, concatenate, length, stack, static, take
from hcjax.io.progress import waiting
from hcjax.runtime import devices
from hcjax.runtime.batches import map_instances
from hcjax.runtime.blocks import iterate_items, map_items
from hcjax.runtime.compiling import stored_jit
from hcjax.runtime.launches import per_item, stored_per_item
from hcjax.runtime.tiling import Tiling
from hcjax.solvers.exact import branch_and_bound, enumeration
from hcjax.solvers.exact.branch_and_bound import Search
from hcjax.solvers.exact.column_generation import prove_by_column_generation
from hcjax.solvers.exact.local_search import LocalSearch
from hcjax.solvers.exact.outer_approximation import prove_by_outer_approximation
from hcjax.solvers.exact.premises import BROKEN_PREMISES, DecayCosts, decay_costs, require_scorable
from hcjax.solvers.exact.proof import Proof
from hcjax.solvers.exact.robot_groups import Choices, group_robots, list_choices
from hcjax.solvers.greedy import steepest_ascent

# Unfinished searches are packed together again after each of these numbers of nodes.
_NODE_BUDGETS = (2, 2, 4, 8, 16, 32, 64, 128, 256)
_SEARCHES_A_WIDE_BLOCK = 4096
_MOST_ASSIGNMENTS_UNDER_JIT = 2**30
# Under jit, the tables have room for this mean count.
_COUNTS_A_ROBOT = 2
# The host's solvers take slices with about this many options, which bounds their memory.
_OPTIONS_AT_ONCE = 2**21
# On the host, the tables have room for this count, or for as much as under jit.
_MOST_COUNT = 2**16
# Enumeration settles ties in favour of staying, with this share of |J| as the price of a move.
_TIE_PRICE = 1e-13
_BRANCHING, _DESCRIBING = Footprint(True, 128), Footprint(False, 80)


class Exact(Tree):
    """The `exact` policy.

    Attributes:
      whole: Solve the whole assignment problem, with no mask and no graph.
      time_limit: Seconds for each instance that goes to HiGHS, or None.
    """

    whole: bool = static(default=False)
    time_limit: float | None = static(default=None)

    @property
    def traits(self) -> Traits:
        # In an episode, the device runs only the referee and the step.
        return Traits(SEARCH, solve=self.solve, ignores_rule=self.whole)

    @standard_numerics
    def __call__(self, instance: Instance) -> Array:
        """Solves one instance. Under `jit` it must be small, and there is no time limit."""
        if not is_traced(instance):
            return jnp.asarray(self.solve(stack([instance])).assignment[0])
        teams, robots = len(instance.teams.weight), len(instance.robots.team)
        problem = make_problem(instance, self.whole)
        if has_decay_structure(instance.mission) and teams <= FEW_TEAMS:
            costs = decay_costs(problem, _COUNTS_A_ROBOT * robots)
            # A traced instance cannot be refused, so an answer that no referee takes says it.
            fits = ~costs.broken[:-1].any()
            search = branch_and_bound.start(problem, costs)
            nodes = jnp.where(fits, jnp.iinfo(jnp.int32).max, 0)
            search = branch_and_bound.advance(search, nodes)
            return jnp.where(fits & search.resolved, search.best, -1)
        if teams**robots <= _MOST_ASSIGNMENTS_UNDER_JIT:
            return enumeration.try_every_assignment(problem)
        raise InputError(
            f"Under jit, exact cannot search {teams} teams and {robots} robots of this mission. "
            "Call decide_batch or rollout_batch, outside jit, or use greedy."
        )

    @standard_numerics
    def solve(self, batch: Instance, chunk_size: int | None = None) -> Solution:
        """Solves a batch, choosing the method."""
        batch = jax.device_get(batch)
        notice_changes(batch.mission, samplers=False)
        require_scorable(batch)
        method = _solve_decay if has_decay_structure(batch.mission) else _enumerate
        solution = method(batch, self, chunk_size)
        scored = np.isfinite(solution.objective)
        solution = solution.replace(
            optimal=solution.optimal & scored, bound=np.where(scored, solution.bound, np.inf)
        )
        # Each host's HiGHS stops at its own clock.
        return devices.from_leader(solution)


class _Setup(Tree):
    """What a compiled program is specialised on: `Exact.whole`, the tables' length, the nodes."""

    whole: bool = static(default=False)
    counts: int = static(default=0)
    budgets: tuple[int, ...] = static(default=())


def _solve_decay(batch: Instance, policy: Exact, chunk_size: int | None) -> Solution:
    """Solves by the decay structure where its premises hold, and enumerates the other instances."""
    method = _search if batch.links.slot_is_team else _prove
    solution, broken = method(batch, policy, chunk_size)
    for premise, why in enumerate(BROKEN_PREMISES):
        if len(rows := np.flatnonzero(broken[:, premise] & ~broken[:, :premise].any(axis=1))):
            try:
                _put(solution, rows, _enumerate(take(batch, rows), policy, chunk_size))
            except InputError as error:
                raise InputError(f"exact has to enumerate, since {why}. {error}") from None
    return solution


def _search(batch: Instance, policy: Exact, chunk_size: int | None) -> tuple[Solution, np.ndarray]:
    """Runs branch and bound within the node budgets, and hands what is left to HiGHS.

    Also returns the premises that are broken, `[batch, premises]`. Such a row has no solution.
    """
    setup = _Setup(policy.whole, _most_counts(batch), _NODE_BUDGETS)
    best, objective, proven, broken = map_instances(
        _search_all, batch, chunk_size, setup, footprint=_BRANCHING
    )
    solution, broken = solved(best, objective, objective, proven), np.array(broken)
    for row in np.flatnonzero(~proven & ~broken.any(axis=1))[:, None]:
        rest, broken[row] = _prove(take(batch, row), policy, chunk_size, best[row])
        _put(solution, row, rest)
    return solution, broken


def _prove(
    batch: Instance, policy: Exact, chunk_size: int | None, given: np.ndarray | None = None
) -> tuple[Solution, np.ndarray]:
    """Solves with HiGHS, from any `given`, `[batch, robots]`. Also returns the broken premises."""
    solutions: list[Solution] = []
    broken = []
    for part in _slices(batch, policy):
        setup = _Setup(policy.whole, _most_counts(part))
        described = map_instances(_describe, part, chunk_size, setup, footprint=_DESCRIBING)
        for index in range(length(part)):
            valid, (choices, objective, costs) = take((part.teams.valid, described), index)
            broken.append(costs.broken)
            settled = np.count_nonzero(choices.travel < np.inf) == len(choices.home)
            if settled or costs.broken.any() or np.isnan(objective):
                solutions.append(solved(choices.home, objective, objective, settled))
                continue
            start = choices.home if given is None else given[len(solutions)]
            fleet = group_robots(choices, len(valid))
            solutions.append(_finish(Proof(fleet, costs, start, policy.time_limit)))
    return stack(solutions), np.stack(broken)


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
    solutions = []
    for part in _slices(batch, policy):
        excused, *starts = map_instances(_starts, part, chunk_size, _Setup(policy.whole))
        part = part.replace(teams=part.teams.replace(may_be_empty=excused))
        solutions.append(_enumerate_from(part, policy, chunk_size, *starts))
    return concatenate(solutions)


def _enumerate_from(
    batch: Instance,
    policy: Exact,
    chunk_size: int | None,
    choices: Choices,
    start: np.ndarray,
    known: np.ndarray,
) -> Solution:
    """Enumerates, pruning by assignments `start`, `[batch, robots]`, whose `J` is `known`."""
    scale = np.maximum(np.where(np.isfinite(known), np.abs(known), 0).astype(float), 1e-38)
    teams, prices = batch.teams.weight.shape[1], _TIE_PRICE * scale
    fleets = [group_robots(take(choices, at), teams, price) for at, price in enumerate(prices)]
    found = enumeration.best_assignments(batch.mission, batch.teams, fleets, start)
    optimal = np.array([best is not None for best in found])
    for index in np.flatnonzero(optimal):
        start[index] = found[index]
    objective = map_instances(_objectives, (batch, start), chunk_size, _Setup(policy.whole))
    solution = solved(start, objective, np.where(optimal, objective, np.inf), optimal)
    # Beside a J that is far nearer 0 than the start's, the price of a move was more than rounding.
    if len(rows := np.flatnonzero((objective != 0) & (np.abs(objective) < 1e-4 * scale))):
        again = take((choices, start, objective), rows)
        _put(solution, rows, _enumerate_from(take(batch, rows), policy, chunk_size, *again))
    return solution


def _slices(batch: Instance, policy: Exact) -> Iterator[Instance]:
    every = batch.robots.team.shape[1] * batch.teams.weight.shape[1]
    size = max(1, _OPTIONS_AT_ONCE // (every if policy.whole else option_count(batch)))
    return (take(batch, slice(at, at + size)) for at in range(0, length(batch), size))


def _put(solution: Solution, rows: np.ndarray, part: Solution) -> None:
    for column, values in zip(*map(jax.tree.leaves, (solution, part)), strict=True):
        column[rows] = values


def _most_counts(batch: Instance) -> int:
    """Returns a table length that covers any feasible team's count, unless that is too great."""
    robots = batch.robots
    total = np.where(robots.valid, robots.capability[..., 0], 0).sum(axis=1)
    spare = total - batch.teams.valid.sum(axis=1) * (not may_excuse(batch))
    room = max(_MOST_COUNT, _COUNTS_A_ROBOT * robots.valid.shape[1])
    return round_up(int(spare.max(initial=0, where=spare < room)) + 1, least=12)


@stored_jit
def _search_all(tiling: Tiling, valid: Array, items: tuple[Instance], setup: _Setup) -> PyTree:
    """Returns each instance's best assignment, its `J`, whether that is proven, and `broken`."""
    budgets = setup.budgets

    def start(instance: Instance) -> tuple[Search, Array]:
        problem = make_problem(instance, setup.whole)
        costs = decay_costs(problem, setup.counts)
        search = branch_and_bound.start(problem, costs)
        return search.replace(depth=jnp.where(costs.broken.any(), -1, search.depth)), costs.broken

    def go_on(state: tuple[Search, Array]) -> tuple[tuple[Search, Array], Array, tuple[()]]:
        search = branch_and_bound.advance(state[0], jnp.array(budgets)[state[1]])
        return (search, state[1] + 1), ~search.proven, ()

    def result(search: Search) -> tuple[Array, Array, Array]:
        return search.best, search.best_objective, search.proven & search.resolved

    searches, broken = map_items(start, tiling, valid, items[0])
    # A few searches are far longer than the rest, and each holds up its whole block.
    tiling = tiling if devices.on_cpu() else tiling.with_block(_SEARCHES_A_WIDE_BLOCK)
    states = searches, jnp.zeros(len(valid), int)
    (searches, _), *_ = iterate_items(go_on, tiling, valid & ~searches.proven, states, len(budgets))
    return *jax.vmap(result)(searches), broken


@per_item
def _starts(instance: Instance, setup: _Setup) -> tuple[Array | None, Choices, Array, Array]:
    """Returns the teams that may be empty, the choices, `greedy`'s assignment and its `J`."""
    problem = make_problem(instance, setup.whole)
    start = steepest_ascent(problem)
    return problem.teams.may_be_empty, list_choices(problem), start, problem.objective(start)


@per_item
def _describe(instance: Instance, setup: _Setup) -> tuple[Choices, Array, DecayCosts]:
    """Returns the choices, `J` if all stay, and the costs."""
    problem = make_problem(instance, setup.whole)
    costs = decay_costs(problem, setup.counts)
    return list_choices(problem), problem.objective(problem.home), costs


@stored_per_item
def _objectives(instance: Instance, assignment: Array, setup: _Setup) -> Array:
    return make_problem(instance, setup.whole).objective(assignment)
