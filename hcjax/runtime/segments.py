"""Drives the runner from the host, where steps are to be kept or a policy is plain Python.

A segment is up to `SEGMENT_STEPS` steps. So one program serves episodes of any length, and memory
follows the steps that are played.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.episode import Trajectory, unread_trajectory
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance
from hcjax.core.links import round_up
from hcjax.core.policy import Policy, blank_memory, traits_of, warn_if_losses_are_ignored
from hcjax.core.rules import notice_changes
from hcjax.core.trees import HostArray, PyTree, changed, length, take, updated
from hcjax.runtime import devices
from hcjax.runtime.batches import propose_on_host
from hcjax.runtime.compiling import stored_jit
from hcjax.runtime.launches import launch_unread, read
from hcjax.runtime.players import as_player
from hcjax.runtime.runner import Player, Record, Totals, begin, play
from hcjax.runtime.tiling import Tiling, tile_instances

SEGMENT_STEPS = 64
# Notes may have this many numbers for each number of the step itself.
_NOTES_A_NUMBER = 7


class Segment(NamedTuple):
    """Some steps of the episodes that had not ended before them.

    Attributes:
      episodes: Their places in the batch, `[episodes]`.
      steps: The steps' places in those episodes.
      totals: Of these steps, and of any that were sure to repeat them.
      played: The fields of a `Trajectory`, `[episodes, steps, ...]`, still to be `read`.
      notes: Any that were asked for, likewise.
    """

    episodes: np.ndarray
    steps: range
    totals: Totals
    played: PyTree
    notes: PyTree


def play_segments(
    batch: Instance,
    policy: Policy,
    keys: HostArray | None,
    chunk_size: int | None = None,
    spans: np.ndarray | None = None,
    note: Record | None = None,
) -> Iterator[Segment]:
    """Plays until every episode has ended. For a policy on the host, a segment is one step.

    Args:
      batch: The instances, on the host or on the devices.
      policy: What decides.
      keys: Draw any random events and lost messages, `[batch, 2]`. None if there are none.
      chunk_size: The instances that a device takes at a time.
      spans: The number of each episode's first step and the most to take, `[batch, 2]`.
      note: A pytree that says what more to keep of each step.
    """
    warn_if_losses_are_ignored(policy, batch)
    notice_changes(batch.mission, samplers=False)
    player, episodes, done = as_player(policy, batch), np.arange(length(batch)), 0
    spans = np.full((len(episodes), 2), [0, 2**30], np.int32) if spans is None else spans
    # The whole batch's tiling serves its last few episodes too, so that they compile nothing new.
    tiling = tile_instances(batch, chunk_size, logged_footprint(policy, batch, note))
    memory = blank_memory(player.policy, batch)
    while True:
        proposals = None if player.policy else propose_on_host(policy, batch, chunk_size, keys)
        while True:
            items = batch, keys, spans, proposals, memory
            now, state, played, notes = launch_unread(play_segment, tiling, items, player, note)
            if (needed := _rows_needed(batch, Trajectory(*played))) <= batch.links.row_budget:
                break
            batch = batch.replace(links=batch.links.replace(row_budget=round_up(needed * 3 // 2)))
        (*totals, going), steps = read(now), SEGMENT_STEPS if player.policy else 1
        yield Segment(episodes, range(done, done + steps), Totals(*totals), played, notes)
        if not going.any():
            return
        done, spans = done + steps, spans + np.array([steps, -steps], np.int32)
        arrays, memory = read(state)
        going_on = devices.fetch((episodes, updated(batch, arrays), keys, spans, memory))
        episodes, batch, keys, spans, memory = take(going_on, going)


def play_each(
    batch: Instance, policy: Policy, keys: HostArray | None, steps: int, *more: Any
) -> tuple[Totals, Trajectory]:
    """Joins `play_segments` into episodes of so many `steps`, whose arrays wait to be read."""
    first, *later = segments = list(play_segments(batch, policy, keys, *more))
    totals = Totals(*map(np.array, first.totals))
    for episodes, _, part, *_ in later:
        for total, amount in zip(totals, part, strict=True):
            total[episodes] = amount if total.dtype == bool else total[episodes] + amount

    def column(index: int) -> np.ndarray:
        # An episode that has ended repeats its last step.
        whole = first.played[index]().take(np.arange(steps), axis=1, mode="clip")
        for segment in segments[1:]:
            part, start = segment.played[index](), segment.steps.start
            whole[segment.episodes, start:] = part.take(np.arange(steps - start), 1, mode="clip")
        return whole

    readers = [functools.partial(column, index) for index in range(len(first.played))]
    return totals, unread_trajectory(readers, totals.cost, totals.finished)


def logged_footprint(policy: Policy, batch: Instance, note: Record | None = None) -> Footprint:
    """Adds a segment's steps, which are held twice: by step, and by episode."""
    numbers = batch.robots.team.shape[-1] + batch.teams.valid.shape[-1] + 4
    numbers *= 1 + _NOTES_A_NUMBER * bool(note)
    own = traits_of(policy).footprint
    return own._replace(more_bytes=own.more_bytes + 2 * SEGMENT_STEPS * numbers * 4)


@stored_jit
def play_segment(
    tiling: Tiling, valid: Array, items: Any, player: Player, note: Record | None
) -> tuple[Any, ...]:
    """Returns the totals with who goes on, the changed arrays with any memory, steps and notes."""
    batch, keys, spans, proposals, memory = items
    start = begin(batch, keys, spans[:, 0], jnp.minimum(spans[:, 1], batch.steps_left))

    def record(before: Instance, step: Trajectory, after: Instance) -> Any:
        # Plain lists, since a stored trace can return no class of ours.
        return jax.tree.leaves(step), note(before, step, after) if note else ()

    most = SEGMENT_STEPS if proposals is None else 1
    start = start.replace(proposal=proposals, memory=memory)
    now, kept, _ = play(tiling, valid, start, player, record, most)
    state = changed(start.instance, now.instance), now.memory
    return (*now.totals, now.step < now.end), state, *kept


def _rows_needed(batch: Instance, unread: Trajectory) -> int:
    """Returns the most folded rows that the robots' options took at any step, or 0 if none fold."""
    if not batch.links.row_budget:
        return 0
    rows = np.diff(batch.links.first_row)[:, None]
    return int(np.take_along_axis(rows, read(unread.assignment), axis=-1).sum(axis=-1).max())
