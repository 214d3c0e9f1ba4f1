"""Plays a batch of episodes, with the referee, each for as many steps as it has left.

A launch plays whole episodes. Without events, a step that changes nothing may be sure to repeat
for ever, and such an episode is not run further.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.episode import Trajectory, expects_events, judged_step, step_key
from hcjax.core.host_policies import HostPolicy, Solver, keeps_own_rules
from hcjax.core.instance import Instance, in_episode, in_jax
from hcjax.core.links import round_up
from hcjax.core.problem import make_problem
from hcjax.core.referee import Policy, propose, warn_if_deaf_to_losses
from hcjax.core.rules import notice_changes
from hcjax.core.tracing import call_and_watch
from hcjax.core.trees import HostArray, Tree, length, static, take
from hcjax.runtime.batches import bound, map_instances, per_instance, propose_on_host
from hcjax.runtime.chunks import launch_all
from hcjax.runtime.compiling import stored_jit
from hcjax.runtime.plans import Plan, plan_for
from hcjax.runtime.policy_arguments import as_argument, suits_lanes
from hcjax.runtime.queues import each_row, take_turns

_State = tuple[dict[str, Array], Array, Array, Array]
"""What a step can change: some arrays of the sites, the robots' teams and transit, the clock."""


class EpisodeTotals(NamedTuple):
    """What is kept of episodes whose steps are not, each `[episodes]`."""

    cost: Any
    finished: Any
    transfers: Any
    refused: Any


class Clock(Tree):
    """The room for steps in a compiled program."""

    steps: int = static()


class _Given(Tree):
    """How to treat the proposals of a host policy."""

    own_rules: bool = static()
    repeats_itself: bool = static()


def clock_for(steps: int) -> Clock:
    """Rounds up, so that few lengths are ever compiled."""
    return Clock(round_up(int(steps), least=64))


def play_each(
    batch: Instance,
    policy: Policy,
    keys: np.ndarray | None,
    chunk_size: int | None = None,
    spans: np.ndarray | None = None,
) -> Trajectory:
    """Returns a row for each step of the longest episode. A shorter one repeats its last.

    `keys`, `[batch, 2]`, draw any random events and lost messages. For a compiled policy, `spans`,
    `[batch, 2]`, may give the number of each episode's first step, and the most steps to take.
    """
    warn_if_deaf_to_losses(policy, batch)
    batch = jax.device_get(batch)
    steps = int(batch.steps_left.max())
    if isinstance(policy, HostPolicy):
        return _play_on_host(batch, policy, steps, keys, chunk_size)
    play = bound(_trajectories, as_argument(policy, batch), clock_for(steps))
    while True:
        columns = map_instances(play, batch, chunk_size, keys, spans, lanes=suits_lanes(policy))
        played = Trajectory(*take(columns, np.s_[:, :steps]))
        if (roomy := with_room_for(batch, played.assignment)) is batch:
            return played
        batch = roomy


def totals_of(batch: Instance, played: Trajectory) -> EpisodeTotals:
    """Adds up episodes of one length, on the host."""
    path = np.concatenate([batch.robots.team[:, None], played.assignment], axis=1)
    transfers = np.count_nonzero(np.diff(path, axis=1), axis=(1, 2))
    return EpisodeTotals(played.cost, played.finished, transfers, played.refused.sum(axis=1))


def play_for_totals(
    plan: Plan, real: Array, rows: tuple[Instance, Array | None], policy: Policy, clock: Clock
) -> tuple[Array, ...]:
    """Returns the fields of `EpisodeTotals`, under `jit`. No graph may have folded rows.

    `rows` holds a batch, and its keys or None.
    """

    def record(before: Instance, row: Trajectory) -> EpisodeTotals:
        moved = (row.assignment != before.robots.team).sum()
        return EpisodeTotals(-row.objective, row.remaining.sum() == 0, moved, row.refused)

    steps = _play(plan, real, (*rows, None), policy, clock, record)
    counted = jnp.arange(clock.steps) < rows[0].steps_left[:, None]
    cost, _, moved, refused = (jnp.where(counted, column, 0).sum(axis=1) for column in steps)
    return cost, steps.finished[:, -1], moved, refused


launch_for_totals = stored_jit(play_for_totals)


def expecting_events(batch: Instance) -> np.ndarray:
    """Says which instances expect random events, `[batch]`."""
    return map_instances(launch_expects_events, batch, None, lanes=False)


launch_expects_events = per_instance(expects_events)


def with_room_for(batch: Instance, assignments: HostArray) -> Instance:
    """Raises the budget of folded rows to fit `assignments`, `[batch, steps, robots]`."""
    if not batch.links.row_budget:
        return batch
    rows, assignments = np.diff(batch.links.first_row), np.asarray(assignments)
    needed = int(np.take_along_axis(rows[:, None], assignments, axis=-1).sum(axis=-1).max())
    if needed <= batch.links.row_budget:
        return batch
    return batch.replace(links=batch.links.replace(row_budget=round_up(needed * 3 // 2)))


@stored_jit
def _trajectories(plan: Plan, real: Array, rows: Any, policy: Policy, clock: Clock) -> Any:
    return _play(plan, real, rows, policy, clock, lambda _, row: jax.tree.leaves(row))


def _play(
    plan: Plan,
    real: Array,
    rows: tuple[Instance, Array | None, Array | None],
    policy: Policy,
    clock: Clock,
    record: Callable[[Instance, Trajectory], Any],
) -> Any:
    """Returns what `record` makes of each step, `[rows, clock.steps, ...]`."""
    batch, keys, spans = rows
    batch = jax.vmap(_ready)(batch, keys)

    def turn(row: Any, state: _State, number: Array) -> tuple[_State, Any, Array]:
        instance, key, span = row
        first, most = (0, clock.steps) if span is None else span
        before = _in_state(instance, state)
        proposal, may_differ = call_and_watch(
            lambda left: jnp.asarray(propose(policy, before.replace(steps_left=left))),
            before.steps_left,
        )
        after, result, settled = _step(before, proposal, key, first + number, may_differ)
        going = ~settled & (number + 1 < jnp.minimum(instance.steps_left, most))
        return _state(after, state[0]), record(before, result), going

    start = _state(batch, _changing_arrays(batch, keys is not None))
    return take_turns(turn, clock.steps, plan, real, (batch, keys, spans), start)


def _ready(instance: Instance, key: Array | None) -> Instance:
    instance = in_jax(instance)
    return instance if key is None else in_episode(instance, jax.random.wrap_key_data(key))


def _step(
    before: Instance,
    proposal: Array,
    key: Array | None,
    number: Array,
    may_differ: bool,
    own_rules: bool = False,
) -> tuple[Instance, Trajectory, Array]:
    """Also says whether the step will repeat for ever. `may_differ` is if the policy need not."""
    events = None if key is None else step_key(jax.random.wrap_key_data(key), number)
    after, row = judged_step(before, jnp.asarray(proposal), events, own_rules)
    old, new = (jax.tree.leaves(_state(one, one.teams.site)[:-1]) for one in (before, after))
    same = [jnp.array_equal(a, b) for a, b in zip(old, new, strict=True) if a is not b]
    if may_differ:
        same += [~make_problem(before).admissible.any(), row.refused == 0]
    if key is not None:
        same.append(~expects_events(before))
    return after, row, functools.reduce(jnp.logical_and, same)


def _changing_arrays(batch: Instance, with_events: bool) -> set[str]:
    """Names the arrays of a site that the mission does not pass on as they are."""
    mission, names = batch.mission, set[str]()

    def probe(site: dict[str, Array], load: Array) -> None:
        after = mission.advance(site, load)
        after = mission.random_event(jax.random.key(0), after) if with_events else after
        names.update(name for name in site if after[name] is not site[name])

    arrays = batch.teams.site, batch.robots.capability
    jax.eval_shape(
        probe, *jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), arrays)
    )
    return names


def _state(instance: Instance, names: Any) -> _State:
    site = {name: instance.teams.site[name] for name in names}
    return site, instance.robots.team, instance.robots.transit, instance.steps_left


def _in_state(instance: Instance, state: _State) -> Instance:
    site, team, transit, steps_left = state
    return instance.replace(
        teams=instance.teams.replace(site={**instance.teams.site, **site}),
        robots=instance.robots.replace(team=team, transit=transit),
        steps_left=steps_left,
    )


def _play_on_host(
    batch: Instance, policy: HostPolicy, steps: int, keys: np.ndarray | None, chunk_size: int | None
) -> Trajectory:
    if batch.radio and keys is not None:
        loss, key = map_instances(_episode_radio, batch, None, keys, lanes=False)
        batch = batch.replace(radio=batch.radio.replace(loss=loss, key=key))
    given = _Given(keeps_own_rules(policy), isinstance(policy, Solver))
    running, columns = np.arange(length(batch)), list[Any]()
    # The plan is that of the whole batch, so that its last few episodes compile nothing new.
    plan = plan_for(batch, chunk_size)
    notice_changes(batch.mission)
    for done in range(steps):
        rows = batch, take(keys, running), propose_on_host(policy, batch, chunk_size)
        state, row, settled = launch_all(bound(_follow, given, np.int32(done)), plan, rows)
        columns = columns or [np.empty((len(x), steps, *x.shape[1:]), x.dtype) for x in row]
        for whole, values in zip(columns, row, strict=True):
            whole[running, done] = values
            whole[running[settled], done:] = values[settled, None]
        batch = _in_state(with_room_for(batch, state[1][:, None]), state)
        batch, running = take(batch, ~settled), running[~settled]
        if not len(running):
            break
    return Trajectory(*columns)


@per_instance
def _episode_radio(instance: Instance, key: Array) -> list[Array]:
    return jax.tree.leaves(_ready(instance, key).radio)


@stored_jit
def _follow(plan: Plan, real: Array, rows: Any, given: _Given, number: Array) -> Any:
    def follow(row: tuple[Instance, Array | None, Array]) -> tuple[_State, list[Array], Array]:
        instance, key, proposal = row
        may_differ = not given.repeats_itself
        after, result, settled = _step(
            in_jax(instance), proposal, key, number, may_differ, given.own_rules
        )
        return _state(after, after.teams.site), jax.tree.leaves(result), settled

    return each_row(follow, plan, real, rows)
