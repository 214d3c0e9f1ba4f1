"""The compiled programs that play episodes, with the referee.

A segment is up to `SEGMENT_STEPS` steps. So one program serves episodes of any length, and memory
follows the steps that are played. An episode stops early once a step is sure to repeat for ever.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.episode import Trajectory, refereed_step
from hcjax.core.instance import Instance, in_episode
from hcjax.core.policy import Policy, propose
from hcjax.core.problem import make_problem
from hcjax.core.tracing import call_and_watch
from hcjax.core.transition import (
    State,
    expects_events,
    expects_failures,
    state_like,
    state_of,
    step_key,
    transition,
)
from hcjax.core.trees import Tree, changed, flatten, static, take, updated
from hcjax.runtime.compiling import stored_jit
from hcjax.runtime.launches import stored_per_item
from hcjax.runtime.queues import Iterations, iterate_items
from hcjax.runtime.tiling import Tiling

SEGMENT_STEPS = 64

Note = Callable[[Instance, Trajectory, Instance], Any]
"""Maps the instance before a step, the step, and the instance after it to arrays worth keeping."""


class EpisodeTotals(NamedTuple):
    """What is kept of episodes whose steps are not, each `[episodes]`."""

    cost: Any
    finished: Any
    transfers: Any
    refused: Any


class Proposer(Tree):
    """What a step needs to know of the policy that proposed its moves.

    Attributes:
      reads_clock: True if it may decide otherwise when nothing has changed but `steps_left`.
      ignores_rule: As in `Traits`.
    """

    reads_clock: bool = static()
    ignores_rule: bool = static(default=False)


@stored_jit
def play_segment(
    tiling: Tiling, valid: Array, items: Any, policy: Policy, note: Note | None
) -> tuple[Any, ...]:
    """Returns the fields of `Iterations`. A result is a step's arrays, and then its notes.

    `items` holds a batch, its keys or None, and its `spans`, `[batch, 2]`: the number of each
    episode's first step, and the most steps to take.
    """
    items = jax.vmap(in_jax)(items[0]), *items[1:]
    record = functools.partial(_logged, note)
    return tuple(_play(tiling, valid, items, first_state(*items[:2]), policy, record))


@stored_per_item
def play_proposal(
    instance: Instance, key: Array, span: Array, proposal: Array, proposer: Proposer, note: Any
) -> tuple[Any, ...]:
    """Does `play_segment` for one step, whose `proposal`, `[robots]`, came from the host."""
    before = in_jax(instance)
    after, step, repeats = take_step(before, proposal, key, span[0], proposer)
    result = take(_logged(note, before, step, after), None)
    return result, ~repeats & (span[1] > 1), changed(before, after)


@stored_per_item
def draw_losses(instance: Instance, key: Array) -> State:
    """Returns the radio of the episode that has this key."""
    before = in_jax(instance)
    return changed(before, in_episode(before, key))


@stored_jit
def play_for_totals(
    tiling: Tiling, valid: Array, items: tuple[Instance, Array | None], policy: Policy
) -> tuple[Array, ...]:
    """Plays whole episodes, and returns the fields of `EpisodeTotals`. No rows may be folded.

    `items` holds a batch, and its keys or None.
    """

    def record(before: Instance, step: Trajectory, _: Instance) -> EpisodeTotals:
        moved = (step.assignment != before.robots.team).sum()
        return EpisodeTotals(-step.objective, step.remaining.sum() == 0, moved, step.refused)

    def add_segment(carry: Any) -> Any:
        done, going, state, totals = carry
        left = batch.steps_left - done
        spans = jnp.stack([jnp.full_like(left, done), left], axis=1)
        steps, unfinished, state = _play(tiling, going, (batch, keys, spans), state, policy, record)
        # An episode that has stopped repeats its last step for all that it has left.
        repeats = jnp.where(unfinished, 0, jnp.maximum(left - SEGMENT_STEPS, 0))
        counted = jnp.arange(SEGMENT_STEPS) < left[:, None]

        def added(total: Array, column: Array) -> Array:
            if column.dtype == bool:
                return jnp.where(going, column[:, -1], total)
            more = jnp.where(counted, column, 0).sum(axis=1)
            more += jnp.where(repeats > 0, repeats * column[:, -1], 0)
            return total + jnp.where(going, more, 0)

        return done + SEGMENT_STEPS, unfinished, state, tuple(map(added, totals, steps))

    batch, keys = jax.vmap(lambda one, key: in_episode(in_jax(one), key))(*items), items[1]
    nothing = tuple(jnp.zeros(len(valid), kind) for kind in (float, bool, int, int))
    start = 0, valid, first_state(batch, keys), nothing
    return jax.lax.while_loop(lambda carry: carry[1].any(), add_segment, start)[-1]


def _play(
    tiling: Tiling, valid: Array, items: Any, states: State, policy: Policy, record: Note
) -> Iterations:
    def body(item: Any, state: State, number: Array) -> tuple[State, Any, Array]:
        instance, key, (first, count) = item
        before = updated(instance, state)
        proposal, reads_clock = call_and_watch(
            lambda left: jnp.asarray(propose(policy, before.replace(steps_left=left))),
            before.steps_left,
        )
        after, step, repeats = take_step(
            before, proposal, key, first + number, Proposer(reads_clock)
        )
        goes_on = ~repeats & (number + 1 < count)
        return state_like(state, after), record(before, step, after), goes_on

    return iterate_items(body, SEGMENT_STEPS, tiling, valid, items, states)


def take_step(
    before: Instance, proposal: Array, key: Array | None, number: Array, proposer: Proposer
) -> tuple[Instance, Trajectory, Array]:
    """Takes a step, and says whether every later one will be the same."""
    events = step_key(key, number)
    after, step = refereed_step(before, proposal, events, proposer.ignores_rule)
    old, new = flatten(before), changed(before, after.replace(steps_left=before.steps_left))
    same = [jnp.array_equal(old[path], array) for path, array in new.items()]
    if proposer.reads_clock:
        same += [~make_problem(before).admissible.any(), step.refused == 0]
    if key is not None:
        same += [~expects_events(before), ~expects_failures(before)]
    return after, step, functools.reduce(jnp.logical_and, same)


def first_state(batch: Instance, keys: Array | None) -> State:
    """Only what a step changes need wait in the queue."""

    def first(instance: Instance, key: Array | None) -> State:
        return state_of(instance, lambda x: transition(x, x.robots.team + 0, step_key(key, 0))[0])

    return state_like(jax.eval_shape(jax.vmap(first), batch, keys), batch)


def _logged(note: Note | None, before: Instance, step: Trajectory, after: Instance) -> Any:
    # Plain lists, since a stored trace can return no class of ours.
    return jax.tree.leaves(step), note(before, step, after) if note else ()
