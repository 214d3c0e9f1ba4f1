"""The optimum of any mission, with no structure assumed.

JAX values every crew that each team could have, for many instances at once. Dynamic programming
then finds the crews that fit together best.
"""

import decimal
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core import loops
from hcjax.core.errors import InputError
from hcjax.core.instance import Teams
from hcjax.core.loads import feasible, weighted_values
from hcjax.core.problem import Problem
from hcjax.core.rules import Rules
from hcjax.core.trees import take
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.launches import launch_all
from hcjax.runtime.tiling import Tiling
from hcjax.solvers.exact.dynamic_programming import Table
from hcjax.solvers.exact.reduced_cost_fixing import TooManyStepsError, best_flow, over_crews
from hcjax.solvers.exact.robot_groups import RobotGroups

_MOST_CREWS = 2**24
_MOST_TEAMS = 256
_CREWS_AT_ONCE = 2**20
_BLOCK = 64
_BLOCKS_A_CALL = 256


def best_assignments(
    mission: Rules, teams: Teams, fleets: Sequence[RobotGroups], known: np.ndarray
) -> list[np.ndarray | None]:
    """Returns each instance's best assignment, `[robots]`, or None if none is feasible.

    Args:
      mission: The rules.
      teams: Arrays `[batch, teams, ...]`.
      fleets: Each instance's choices.
      known: Good assignments, `[batch, robots]`.
    """
    crews = list(map(_count_crews, fleets, np.asarray(teams.valid)))
    assignments = []
    slices = np.cumsum(crews) // _CREWS_AT_ONCE
    for _, members in itertools.groupby(range(len(fleets)), slices.__getitem__):
        indices = list(members)
        tables = _tabulate(mission, take(teams, np.array(indices)), [fleets[i] for i in indices])
        for index, own in zip(indices, tables, strict=True):
            assignments.append(_best_assignment(fleets[index], own, known[index]))
    return assignments


def _count_crews(fleet: RobotGroups, valid: np.ndarray) -> float:
    digits = np.bincount(fleet.team, np.log2(fleet.size[fleet.group] + 1), len(valid))
    crews = np.exp2(np.minimum(digits[valid], 64)).sum()
    if crews > _MOST_CREWS or (valid.sum() > _MOST_TEAMS and len(fleet.size)):
        raise _refusal(fleet, valid.sum())
    return crews


def _refusal(fleet: RobotGroups, teams: int) -> InputError:
    options = np.bincount(fleet.group).tolist()
    count = math.prod(map(pow, options, fleet.size.tolist()))
    return InputError(
        f"An instance of {teams} teams, in which {fleet.size.sum()} robots may move, has "
        f"{decimal.Decimal(count):.1e} assignments: too many for exact to enumerate. "
        "Use greedy or a trained policy, or fewer teams. To train, label small instances: "
        "a trained policy runs at any size."
    )


def _best_assignment(
    fleet: RobotGroups, tables: list[Table], known: np.ndarray
) -> np.ndarray | None:
    if not len(fleet.size):
        return fleet.home if all(table.worth[0] > -np.inf for table in tables) else None
    try:
        flow = best_flow(fleet, tables, fleet.flow(known))
    except TooManyStepsError:
        raise _refusal(fleet, len(tables)) from None
    return None if flow is None else fleet.assignment(flow)


def _tabulate(mission: Rules, teams: Teams, fleets: Sequence[RobotGroups]) -> list[list[Table]]:
    """Returns a table for each valid team of each instance."""
    arcs, loads, travel = [], [], []
    for fleet, valid in zip(fleets, teams.valid, strict=True):
        sizes = fleet.size[fleet.group]
        for team, own in itertools.compress(enumerate(fleet.arcs_by_team()), valid):
            fixed = fleet.fixed_load[team].astype(np.float32)
            arcs.append(own)
            loads.append(over_crews(fleet.contribution[own], sizes[own], fixed))
            travel.append(over_crews(fleet.travel[own], sizes[own], np.zeros(())))
    values = _value_crews(mission, take(teams, teams.valid), loads)
    tables = map(Table, arcs, map(np.subtract, values, travel))
    return [list(itertools.islice(tables, int(valid.sum()))) for valid in teams.valid]


def _value_crews(mission: Rules, teams: Teams, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Returns `w F`, or -inf where infeasible, for each team's loads, `[crews, width]`."""
    blocks = np.array([-(-len(load) // _BLOCK) for load in loads])
    starts = (np.cumsum(blocks) - blocks) * _BLOCK
    padded = np.zeros((blocks.sum() * _BLOCK, loads[0].shape[1]), np.float32)
    for start, load in zip(starts, loads, strict=True):
        padded[start : start + len(load)] = load
    rows = (np.repeat(np.arange(len(loads)), blocks), padded.reshape(-1, _BLOCK, padded.shape[1]))
    values = launch_all(
        lambda _tiling, _valid, chunk: _valuer(mission)(take(teams, chunk[0]), chunk[1]),
        Tiling(_BLOCKS_A_CALL, _BLOCKS_A_CALL).shared(len(rows[0])),
        rows,
    ).ravel()
    if not (values < np.inf).all():
        wrong = np.argmin(values < np.inf)
        raise InputError(
            f"{type(mission).__name__}.value returned {values[wrong]} for the feasible load "
            f"{padded[wrong, :-1].tolist()}. It must be finite for every feasible load."
        )
    return [values[start : start + len(load)] for start, load in zip(starts, loads, strict=True)]


@functools.lru_cache(maxsize=16)
def _valuer(mission: Rules) -> Callable[[Teams, Array], Array]:
    """Compiles a map from loads, `[teams, block, width]`, to `w F`, or -inf where infeasible."""
    return tuned_jit(jax.vmap(functools.partial(_feasible_values, mission), (None, 1), 1))


def _feasible_values(mission: Rules, teams: Teams, load: Array) -> Array:
    fits = feasible(mission, teams.site, load[:, :-1], load[:, -1], teams.may_be_empty)
    return jnp.where(fits, weighted_values(mission, teams, load), -jnp.inf)


def try_every_assignment(problem: Problem) -> Array:
    """Returns the best assignment, `[robots]`, in pure JAX, from fewer than 2**31 of them.

    Every robot gets -1 if a feasible one's `J` is NaN.
    """
    assert problem.options.slot_is_team
    allowed = problem.allowed
    radix, rank = allowed.sum(axis=1), jnp.cumsum(allowed, axis=1) - 1
    stride = jnp.cumprod(radix) // radix

    def judge(number: Array) -> tuple[Array, Array]:
        digit = number // stride % radix
        assignment = jnp.argmax(allowed & (rank == digit[:, None]), axis=1)
        objective = problem.objective(assignment)
        return assignment, jnp.where(problem.feasible(assignment), objective, -jnp.inf)

    def try_block(block: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        assignments, objectives = jax.vmap(judge)(block * _BLOCK + jnp.arange(_BLOCK))
        top = jnp.argmax(objectives)
        better = objectives[top] > best[1]
        assignment = jnp.where(better, assignments[top].astype(best[0].dtype), best[0])
        return assignment, jnp.maximum(objectives[top], best[1])

    stay = jnp.where(problem.feasible(problem.home), problem.objective(problem.home), -jnp.inf)
    best, top = loops.fori_loop(0, -(-radix.prod() // _BLOCK), try_block, (problem.home, stay))
    return jnp.where(jnp.isnan(top), -1, best)
