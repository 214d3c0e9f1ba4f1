"""Plays a batch of episodes from the host, a segment at a time, until each has stopped."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from hcjax.core.episode import Trajectory
from hcjax.core.footprint import UNKNOWN, Footprint
from hcjax.core.instance import Instance
from hcjax.core.links import round_up
from hcjax.core.policy import Policy, traits_of, warn_if_losses_are_ignored
from hcjax.core.rules import notice_changes
from hcjax.core.transition import expects_events
from hcjax.core.trees import length, take, updated
from hcjax.runtime import segments
from hcjax.runtime.batches import map_instances, propose_on_host
from hcjax.runtime.launches import launch_all, stored_per_item
from hcjax.runtime.policy_arguments import as_argument
from hcjax.runtime.segments import SEGMENT_STEPS, EpisodeTotals, Note, Proposer
from hcjax.runtime.tiling import tile_instances

# Notes may have this many numbers for each number of the step itself.
_NOTES_A_NUMBER = 7


class Segment(NamedTuple):
    """Some steps of the episodes that had not stopped before them.

    Attributes:
      episodes: Their places in the batch, `[episodes]`.
      first: How many steps came before.
      played: `[episodes, steps, ...]`. An episode that stops repeats its last step.
      notes: Any that were asked for, likewise.
      unfinished: Which episodes go on after it, `[episodes]`.
    """

    episodes: np.ndarray
    first: int
    played: Trajectory
    notes: Any
    unfinished: np.ndarray


def play_segments(
    batch: Instance,
    policy: Policy,
    keys: np.ndarray | None,
    chunk_size: int | None = None,
    spans: np.ndarray | None = None,
    note: Note | None = None,
) -> Iterator[Segment]:
    """Plays until every episode has stopped. For a policy on the host, a segment is one step.

    Args:
      batch: The instances.
      policy: What decides.
      keys: Draw any random events and lost messages, `[batch, 2]`.
      chunk_size: The instances that a device takes at a time.
      spans: The number of each episode's first step and the most to take, `[batch, 2]`.
      note: A pytree that says what more to keep of each step.
    """
    warn_if_losses_are_ignored(policy, batch)
    notice_changes(batch.mission)
    batch, traits = jax.device_get(batch), traits_of(policy)
    # The whole batch's tiling serves its last few episodes too, so that they compile nothing new.
    tiling = tile_instances(batch, chunk_size, logged_footprint(policy, batch, note))
    if batch.radio and keys is not None:
        batch = updated(batch, launch_all(segments.draw_losses, tiling, (batch, keys)))
    first, count = (0, batch.steps_left) if spans is None else spans.T
    spans = np.stack(np.broadcast_arrays(first, np.minimum(count, batch.steps_left)), axis=1)
    episodes, spans, done = np.arange(length(batch)), spans.astype(np.int32), 0
    decider: Any
    if traits.on_host:
        launch, decider = segments.play_proposal, Proposer(not traits.solve, traits.ignores_rule)
    else:
        launch, decider = segments.play_segment, as_argument(policy, batch)
    while len(episodes):
        proposals = [propose_on_host(policy, batch, chunk_size)] if traits.on_host else []
        while True:
            items = batch, keys, spans, *proposals
            (columns, notes), unfinished, state = launch_all(launch, tiling, items, decider, note)
            played = Trajectory(*columns)
            if (needed := _rows_needed(batch, played)) <= batch.links.row_budget:
                break
            batch = batch.replace(links=batch.links.replace(row_budget=round_up(needed * 3 // 2)))
        yield Segment(episodes, done, played, notes, unfinished)
        steps = played.objective.shape[1]
        done, spans = done + steps, spans + np.array([steps, -steps], np.int32)
        going_on = episodes, updated(batch, state), keys, spans
        episodes, batch, keys, spans = take(going_on, unfinished)


def logged_footprint(policy: Policy, batch: Instance, note: Note | None = None) -> Footprint:
    """Adds a segment's steps, which are held twice: in the order served, and by episode."""
    numbers = batch.robots.team.shape[-1] + batch.teams.valid.shape[-1] + 4
    numbers *= 1 + _NOTES_A_NUMBER * bool(note)
    own = traits_of(policy).footprint
    return own._replace(more_bytes=own.more_bytes + 2 * SEGMENT_STEPS * numbers * 4)


def play_each(
    batch: Instance,
    policy: Policy,
    keys: np.ndarray | None,
    chunk_size: int | None = None,
    spans: np.ndarray | None = None,
) -> Trajectory:
    """Joins `play_segments`, for the most steps that any episode has left."""
    steps, columns = int(batch.steps_left.max()), list[Any]()
    for episodes, first, played, _, going in play_segments(batch, policy, keys, chunk_size, spans):
        parts, end = jax.tree.leaves(played), first + played.objective.shape[1]
        columns = columns or [np.empty((len(x), steps, *x.shape[2:]), x.dtype) for x in parts]
        for whole, part in zip(columns, parts, strict=True):
            whole[episodes, first:end] = part[:, : steps - first]
            whole[episodes[~going], end:] = part[~going, -1:]
    return Trajectory(*columns)


def totals_of(batch: Instance, played: Trajectory) -> EpisodeTotals:
    """Adds up episodes of one length, on the host."""
    path = np.concatenate([batch.robots.team[:, None], played.assignment], axis=1)
    transfers = np.count_nonzero(np.diff(path, axis=1), axis=(1, 2))
    return EpisodeTotals(played.cost, played.finished, transfers, played.refused.sum(axis=1))


def expecting_events(batch: Instance) -> np.ndarray:
    """Says which instances expect random events, `[batch]`."""
    return map_instances(launch_expects_events, batch, None, footprint=UNKNOWN)


launch_expects_events = stored_per_item(expects_events)


def _rows_needed(batch: Instance, played: Trajectory) -> int:
    """Returns the most folded rows that the robots' options took at any step, or 0 if none fold."""
    if not batch.links.row_budget:
        return 0
    rows = np.diff(batch.links.first_row)[:, None]
    return int(np.take_along_axis(rows, np.asarray(played.assignment), axis=-1).sum(axis=-1).max())
