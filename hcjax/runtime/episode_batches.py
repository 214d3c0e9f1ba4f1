"""Plays a batch of episodes, with the referee, each for as many steps as it has left.

Without events, a step that changes nothing may be sure to repeat for ever, and such an episode is
not run further. Steps are logged a segment at a time, so that memory follows the steps that are
played, and one compiled program serves episodes of any length.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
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
from hcjax.runtime.plans import UNKNOWN_WORK, Plan, Work, option_count, plan_for
from hcjax.runtime.policy_arguments import as_argument, work_of
from hcjax.runtime.queues import Turns, each_row, take_turns

SEGMENT_STEPS = 64

_State = tuple[dict[str, Array], Array, Array, Array]
"""What a step can change: some arrays of the sites, the robots' teams and transit, the clock."""


class EpisodeTotals(NamedTuple):
    """What is kept of episodes whose steps are not, each `[episodes]`."""

    cost: Any
    finished: Any
    transfers: Any
    refused: Any


class Segment(NamedTuple):
    """`SEGMENT_STEPS` steps of the episodes that had not stopped before them.

    Attributes:
      rows: Which of the batch's episodes these are, `[episodes]`.
      first: How many steps came before.
      start: Their instances at that point.
      played: `[episodes, SEGMENT_STEPS, ...]`. An episode that stops repeats its last step.
    """

    rows: np.ndarray
    first: int
    start: Instance
    played: Trajectory


class _Given(Tree):
    """How to treat the proposals of a host policy."""

    own_rules: bool = static()
    repeats_itself: bool = static()


def play_segments(
    batch: Instance,
    policy: Policy,
    keys: np.ndarray | None,
    chunk_size: int | None = None,
    spans: np.ndarray | None = None,
) -> Iterator[Segment]:
    """Plays until every episode has stopped.

    `keys`, `[batch, 2]`, draw any random events and lost messages. `spans`, `[batch, 2]`, may give
    the number of each episode's first step, and the most steps to take.
    """
    warn_if_deaf_to_losses(policy, batch)
    notice_changes(batch.mission)
    batch = jax.device_get(batch)
    # The plan is that of the whole batch, so that its last few episodes compile nothing new.
    plan = plan_for(batch, chunk_size, logged_work(policy, batch))
    if isinstance(policy, HostPolicy):
        play = functools.partial(_segment_on_host, policy, chunk_size)
    else:
        play = functools.partial(_segment_on_device, as_argument(policy, batch))
    first, count = (0, batch.steps_left) if spans is None else spans.T
    spans = np.stack(np.broadcast_arrays(first, np.minimum(count, batch.steps_left)), axis=1)
    rows, spans = np.arange(length(batch)), spans.astype(np.int32)
    for done in itertools.count(0, SEGMENT_STEPS):
        batch, (columns, going, state) = play(plan, batch, keys, spans)
        yield Segment(rows, done, batch, Trajectory(*columns))
        if not going.any():
            return
        spans = spans + np.array([SEGMENT_STEPS, -SEGMENT_STEPS], np.int32)
        rows, batch, keys, spans = take((rows, _in_state(batch, state), keys, spans), going)


def logged_work(policy: Policy, batch: Instance) -> Work:
    """Adds a segment's steps to a policy's work. They are held twice: as served, and by episode."""
    work, columns = work_of(policy), batch.robots.team.shape[-1] + batch.teams.valid.shape[-1] + 4
    logged = 2 * SEGMENT_STEPS * columns * 4 / option_count(batch)
    return work._replace(bytes_an_option=work.bytes_an_option + logged)


def play_each(
    batch: Instance,
    policy: Policy,
    keys: np.ndarray | None,
    chunk_size: int | None = None,
    spans: np.ndarray | None = None,
) -> Trajectory:
    """Joins `play_segments`, for the most steps that any episode has left."""
    steps, columns = int(batch.steps_left.max()), list[Any]()
    for rows, first, _, played in play_segments(batch, policy, keys, chunk_size, spans):
        parts = jax.tree.leaves(played)
        columns = columns or [np.empty((len(x), steps, *x.shape[2:]), x.dtype) for x in parts]
        for whole, part in zip(columns, parts, strict=True):
            whole[rows, first : first + SEGMENT_STEPS] = part[:, : steps - first]
            whole[rows, first + SEGMENT_STEPS :] = part[:, -1:]
    return Trajectory(*columns)


def totals_of(batch: Instance, played: Trajectory) -> EpisodeTotals:
    """Adds up episodes of one length, on the host."""
    path = np.concatenate([batch.robots.team[:, None], played.assignment], axis=1)
    transfers = np.count_nonzero(np.diff(path, axis=1), axis=(1, 2))
    return EpisodeTotals(played.cost, played.finished, transfers, played.refused.sum(axis=1))


def play_for_totals(
    plan: Plan, real: Array, rows: tuple[Instance, Array | None], policy: Policy
) -> tuple[Array, ...]:
    """Returns the fields of `EpisodeTotals`, under `jit`. No graph may have folded rows.

    `rows` holds a batch, and its keys or None.
    """

    def record(before: Instance, row: Trajectory) -> EpisodeTotals:
        moved = (row.assignment != before.robots.team).sum()
        return EpisodeTotals(-row.objective, row.remaining.sum() == 0, moved, row.refused)

    def add_segment(carry: Any) -> Any:
        done, going, state, so_far = carry
        left = batch.steps_left - done
        spans = jnp.stack([jnp.full_like(left, done), left], axis=1)
        steps, cut_short, state = _play(plan, going, (batch, keys, spans), state, policy, record)
        # An episode that has stopped repeats its last step for all that it has left.
        repeats = jnp.where(cut_short, 0, jnp.maximum(left - SEGMENT_STEPS, 0))
        counted = jnp.arange(SEGMENT_STEPS) < left[:, None]

        def added(total: Array, column: Array) -> Array:
            if column.dtype == bool:
                return jnp.where(going, column[:, -1], total)
            more = jnp.where(counted, column, 0).sum(axis=1)
            more += jnp.where(repeats > 0, repeats * column[:, -1], 0)
            return total + jnp.where(going, more, 0)

        return done + SEGMENT_STEPS, cut_short, state, tuple(map(added, so_far, steps))

    batch, keys = jax.vmap(_ready)(*rows), rows[1]
    nothing = tuple(jnp.zeros(len(real), kind) for kind in (float, bool, int, int))
    start = 0, real, _start(batch, keys), nothing
    return jax.lax.while_loop(lambda carry: carry[1].any(), add_segment, start)[-1]


launch_for_totals = stored_jit(play_for_totals)


def expecting_events(batch: Instance) -> np.ndarray:
    """Says which instances expect random events, `[batch]`."""
    return map_instances(launch_expects_events, batch, None, work=UNKNOWN_WORK)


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


def _segment_on_device(
    policy: Policy, plan: Plan, batch: Instance, keys: np.ndarray | None, spans: np.ndarray
) -> tuple[Instance, Any]:
    """Returns the batch, with room for all its moves, and the fields of `Turns`."""
    while True:
        turns = launch_all(bound(launch_segment, policy), plan, (batch, keys, spans))
        if (roomy := with_room_for(batch, Trajectory(*turns[0]).assignment)) is batch:
            return batch, turns
        batch = roomy


@stored_jit
def launch_segment(plan: Plan, real: Array, rows: Any, policy: Policy) -> tuple[Any, ...]:
    """Returns the fields of `Turns` for the rows `(batch, keys, spans)`, as plain tuples."""
    batch, keys, spans = rows
    batch = jax.vmap(_ready)(batch, keys)
    given = (batch, keys, spans), _start(batch, keys), policy
    return tuple(_play(plan, real, *given, lambda _, row: jax.tree.leaves(row)))


def _play(
    plan: Plan,
    real: Array,
    rows: tuple[Instance, Array | None, Array],
    states: _State,
    policy: Policy,
    record: Callable[[Instance, Trajectory], Any],
) -> Turns:
    """Plays one segment from `states`. Its results are what `record` makes of each step."""

    def turn(row: Any, state: _State, number: Array) -> tuple[_State, Any, Array]:
        instance, key, (first, count) = row
        before = _in_state(instance, state)
        proposal, may_differ = call_and_watch(
            lambda left: jnp.asarray(propose(policy, before.replace(steps_left=left))),
            before.steps_left,
        )
        after, result, settled = _step(before, proposal, key, first + number, may_differ)
        return _state(after, state[0]), record(before, result), ~settled & (number + 1 < count)

    return take_turns(turn, SEGMENT_STEPS, plan, real, rows, states)


def _start(batch: Instance, keys: Array | None) -> _State:
    return _state(batch, _changing_arrays(batch, keys is not None))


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


def _segment_on_host(
    policy: HostPolicy,
    chunk_size: int | None,
    plan: Plan,
    start: Instance,
    keys: np.ndarray | None,
    spans: np.ndarray,
) -> tuple[Instance, Any]:
    """Does `_segment_on_device` for a policy that decides on the host, a launch for each step."""
    batch, running, columns = start, np.arange(length(start)), list[Any]()
    if batch.radio and keys is not None:
        loss, key = launch_all(_episode_radio, plan, (batch, keys))
        batch = batch.replace(radio=batch.radio.replace(loss=loss, key=key))
    given = _Given(keeps_own_rules(policy), isinstance(policy, Solver))
    for done in range(SEGMENT_STEPS):
        (first, count), proposals = spans[running].T, propose_on_host(policy, batch, chunk_size)
        rows = batch, take(keys, running), proposals, first + done
        state, row, settled = launch_all(bound(_follow, given), plan, rows)
        columns = columns or [np.repeat(x[:, None], SEGMENT_STEPS, axis=1) for x in row]
        stops = settled | (done + 1 >= count)
        for whole, values in zip(columns, row, strict=True):
            whole[running, done] = values
            whole[running[stops], done:] = values[stops, None]
        batch = _in_state(with_room_for(batch, state[1][:, None]), state)
        batch, running = take(batch, ~stops), running[~stops]
        if not len(running):
            break
    states = jax.tree.map(np.array, _state(start, start.teams.site))
    for whole, values in zip(
        *map(jax.tree.leaves, (states, _state(batch, states[0]))), strict=True
    ):
        whole[running] = values
    roomy = with_room_for(start, Trajectory(*columns).assignment)
    return roomy, (columns, np.isin(np.arange(length(start)), running), states)


@per_instance
def _episode_radio(instance: Instance, key: Array) -> list[Array]:
    return jax.tree.leaves(_ready(instance, key).radio)


@stored_jit
def _follow(plan: Plan, real: Array, rows: Any, given: _Given) -> Any:
    def follow(row: tuple[Instance, Array | None, Array, Array]) -> tuple[_State, Any, Array]:
        instance, key, proposal, number = row
        may_differ = not given.repeats_itself
        after, result, settled = _step(
            in_jax(instance), proposal, key, number, may_differ, given.own_rules
        )
        return _state(after, after.teams.site), jax.tree.leaves(result), settled

    return each_row(follow, plan, real, rows)
