"""The optimum of any mission, with no structure assumed.

JAX values every crew that each team could have, for many instances at once. Dynamic programming
then goes through the teams, and keeps only the best way to have placed each set of robots. That
covers every assignment in far fewer steps than there are assignments.
"""

import collections
import decimal
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.chunks import map_chunks
from hcjax.core.instance import Teams
from hcjax.core.loads import margins
from hcjax.core.mission import Mission
from hcjax.core.problem import Problem
from hcjax.core.trees import take
from hcjax.errors import InputError
from hcjax.solvers.fleet import Fleet

# The limits keep one instance within about a minute and a gibibyte.
MOST_STEPS = 2**32
MOST_ENTRIES = 2**24
_STEPS_AT_ONCE = 2**15
_CREWS_AT_ONCE = 2**20
_BLOCK = 64
_BLOCKS_A_CALL = 256


class _Digit(NamedTuple):
    """One group's part in one team's stage.

    Attributes:
      arc: The group's arc to this team, or None.
      ways: For each way to go on, its offsets into the table before the stage, the team's crews
        and the table after the stage, `[3, ways]`.
      stride: The group's stride in the table after the stage, or 0 if it is then all placed.
      size: The number of robots in the group.
    """

    arc: int | None
    ways: np.ndarray
    stride: int
    size: int


class Plan:
    """The order in which to go through one instance's teams. Raises if that is too much work."""

    def __init__(self, fleet: Fleet, valid: np.ndarray) -> None:
        self.fleet, self.arcs = fleet, fleet.arcs_by_team()
        self._group, self._size = fleet.group.tolist(), fleet.size.tolist()
        self.teams = np.flatnonzero(valid).tolist()
        self.crews = {team: self._entries(self._groups(team)) for team in self.teams}
        if max(self.crews.values()) > MOST_ENTRIES:
            raise self._refusal()
        # After each stage, the groups that some teams have had and others have yet to.
        self._open: list[list[int]] = [[]]
        self._order_teams()

    def loads(self, team: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns each crew's load, `[crews, capabilities + 1]`, and travel cost, `[crews]`."""
        fleet = self.fleet
        load, travel = fleet.fixed_load[team][None].astype(np.float32), np.zeros(1)
        for arc in self.arcs[team]:
            count = np.arange(self._size[self._group[arc]] + 1)[:, None]
            added = (count * fleet.contribution[arc]).astype(np.float32)
            load = (added[:, None] + load).reshape(-1, load.shape[1])
            travel = (count * fleet.travel[arc] + travel).ravel()
        return load, travel

    def best_flow(self, worth: dict[int, np.ndarray]) -> np.ndarray | None:
        """Returns the best flow, `[arcs]`, from each team's `[crews]`. None if none is feasible."""
        tables, stages = [np.zeros(1)], [self._digits(stage) for stage in range(len(self.teams))]
        for team, digits, groups in zip(self.teams, stages, self._open[1:], strict=True):
            table = np.full(self._entries(groups), -np.inf)
            for before, crew, after in _combinations([digit.ways for digit in digits]):
                np.maximum.at(table, after, tables[-1][before] + worth[team][crew])
            tables.append(table)
        if tables.pop()[0] == -np.inf:
            return None

        flow, state = np.zeros(len(self._group), int), 0
        for team, digits in zip(reversed(self.teams), reversed(stages), strict=True):
            table, leading_here = tables.pop(), [_leading_to(digit, state) for digit in digits]
            best = -np.inf
            for before, crew, _ in _combinations(leading_here):
                total = table[before] + worth[team][crew]
                if total[top := total.argmax()] > best:
                    best, state, chosen = total[top], int(before[top]), int(crew[top])
            for arc in self.arcs[team]:
                chosen, flow[arc] = divmod(chosen, self._size[self._group[arc]] + 1)
        return flow

    def _groups(self, team: int) -> list[int]:
        return [self._group[arc] for arc in self.arcs[team]]

    def _entries(self, groups: Any) -> int:
        return math.prod(self._size[group] + 1 for group in groups)

    def _order_teams(self) -> None:
        """Takes next the team that leaves the smallest table, and counts the work."""
        teams_left = collections.Counter(self._group)
        waiting = {team: set(self._groups(team)) for team in self.teams}
        opened: set[int] = set()
        order, steps, entries = [], 0, 0

        def open_after(team: int) -> set[int]:
            return (opened | waiting[team]) - {g for g in waiting[team] if teams_left[g] == 1}

        while waiting:
            team = min(waiting, key=lambda team: self._entries(open_after(team)))
            after = open_after(team)
            twice = opened & after & waiting[team]
            ways = math.prod((self._size[g] + 1) * (self._size[g] + 2) // 2 for g in twice)
            steps += ways * self._entries((opened | waiting[team]) - twice)
            entries += self._entries(after) + self.crews[team]
            if steps > MOST_STEPS or entries > 4 * MOST_ENTRIES:
                raise self._refusal()
            teams_left.subtract(waiting.pop(team))
            order.append(team)
            self._open.append(sorted(opened := after))
        self.teams = order

    def _digits(self, stage: int) -> list[_Digit]:
        team = self.teams[stage]
        arc = dict(zip(self._groups(team), self.arcs[team], strict=True))
        strides = [
            self._strides(groups) for groups in (self._open[stage], arc, self._open[stage + 1])
        ]
        digits = []
        for group in sorted({*strides[0], *arc}):
            stride, size = [table.get(group, 0) for table in strides], self._size[group]
            ways = _ways(size, *map(bool, stride)) * np.array(stride)[:, None]
            digits.append(_Digit(arc.get(group), ways, stride[2], size))
        return digits

    def _strides(self, groups: Any) -> dict[int, int]:
        strides, stride = {}, 1
        for group in groups:
            strides[group], stride = stride, stride * (self._size[group] + 1)
        return strides

    def _refusal(self) -> InputError:
        options = np.bincount(self.fleet.group).tolist()
        count = math.prod(choices**size for choices, size in zip(options, self._size, strict=True))
        return InputError(
            f"An instance of {len(self.crews)} teams, in which {sum(self._size)} robots may move, "
            f"has {decimal.Decimal(count):.1e} assignments: too many for exact to enumerate. "
            "Use greedy or a trained policy, or fewer teams. To train, label small instances: "
            "a trained policy runs at any size."
        )


@functools.cache
def _ways(size: int, placed_some: bool, offered: bool, goes_on: bool) -> np.ndarray:
    """Returns how many of a group were placed before, are hired now and in all, `[3, ways]`."""
    before, hired = np.mgrid[: size * placed_some + 1, : size * offered + 1].reshape(2, -1)
    total = before + hired
    return np.stack([before, hired, total])[:, total <= size if goes_on else total == size]


def _leading_to(digit: _Digit, state: int) -> np.ndarray:
    if not digit.stride:
        return digit.ways
    placed = state // digit.stride % (digit.size + 1)
    return digit.ways[:, digit.ways[2] == placed * digit.stride]


def _combinations(ways: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yields blocks, `[3, steps]`, of every sum of one column from each of `ways`."""
    block, ways = np.zeros((3, 1), int), ways[::-1]
    while ways and block.shape[1] < _STEPS_AT_ONCE:
        block = (ways.pop()[:, :, None] + block[:, None]).reshape(3, -1)
    if not ways:
        yield block
        return
    for rest in itertools.product(*(part.T for part in ways)):
        yield block + sum(rest)[:, None]


def best_flows(mission: Mission, teams: Teams, plans: Sequence[Plan]) -> list[np.ndarray | None]:
    """Solves each of a batch of instances, whose teams are `teams`, `[batch, teams]`."""
    work = np.cumsum([sum(plan.crews.values()) for plan in plans]) // _CREWS_AT_ONCE
    flows = []
    for _, run in itertools.groupby(range(len(plans)), work.__getitem__):
        indices = list(run)
        places = [(index, team) for index in indices for team in plans[index].teams]
        loads, travel = zip(*(plans[index].loads(team) for index, team in places), strict=True)
        values = _value_crews(mission, take(teams, tuple(np.transpose(places))), loads)
        worth = map(np.subtract, values, travel)
        for index in indices:
            flows.append(plans[index].best_flow({team: next(worth) for team in plans[index].teams}))
    return flows


def _value_crews(mission: Mission, teams: Teams, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Returns `w F`, or -inf where infeasible, for each team's loads, `[crews, width]`."""
    blocks = np.array([-(-len(load) // _BLOCK) for load in loads])
    starts = (np.cumsum(blocks) - blocks) * _BLOCK
    padded = np.zeros((blocks.sum() * _BLOCK, loads[0].shape[1]), np.float32)
    for start, load in zip(starts, loads, strict=True):
        padded[start : start + len(load)] = load
    rows = (np.repeat(np.arange(len(loads)), blocks), padded.reshape(-1, _BLOCK, padded.shape[1]))
    values = map_chunks(
        lambda chunk: _value_blocks(mission, take(teams, chunk[0]), chunk[1]), rows, _BLOCKS_A_CALL
    ).ravel()
    if not (values < np.inf).all():
        wrong = np.argmin(values < np.inf)
        raise InputError(
            f"{type(mission).__name__}.value returned {values[wrong]} for the feasible load "
            f"{padded[wrong, :-1].tolist()}. It must be finite for every feasible load."
        )
    return [values[start : start + len(load)] for start, load in zip(starts, loads, strict=True)]


@functools.partial(jax.jit, static_argnums=0)
def _value_blocks(mission: Mission, teams: Teams, loads: Array) -> Array:
    return jax.vmap(lambda load: _feasible_values(mission, teams, load), 1, 1)(loads)


def _feasible_values(mission: Mission, teams: Teams, load: Array) -> Array:
    feasible = margins(mission, teams, load).allows(jnp.zeros_like(load))
    values = teams.weight * jax.vmap(mission.value)(teams.site, load[:, :-1])
    return jnp.where(feasible, values, -jnp.inf)


def try_every_assignment(problem: Problem) -> Array:
    """Returns the best assignment, `[robots]`, in pure JAX, from fewer than 2**31 of them."""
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
    return jax.lax.fori_loop(0, -(-radix.prod() // _BLOCK), try_block, (problem.home, stay))[0]
