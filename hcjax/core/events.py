"""What a scenario says will happen during an episode, as arrays that no policy is shown."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.links import round_up
from hcjax.core.trees import Tree, flatten, padded, updated, where

T = TypeVar("T")


class Changes(Tree):
    """The changes to one array of an instance. No two touch the same entry in the same step.

    Attributes:
      step: The step that each follows, counted from 1, or 0 for padding, `[changes]`.
      index: The entry that it changes, `[changes, axes]`.
      value: `[changes, ...]`.
      adds: Whether that is added to the entry, rather than put in its place, `[changes]`.
    """

    step: Array
    index: Array
    value: Array
    adds: Array

    def apply(self, array: Array, step: Array) -> Array:
        """Returns the array once this step's changes are made."""
        first, *rest = self.index.T
        index = jnp.where(self.step == step, first, len(array)), *rest
        value = where(self.adds, array[index] + self.value, self.value).astype(array.dtype)
        return array.at[index].set(value, mode="drop")


class Events(Tree):
    """An episode's events.

    Attributes:
      changes: By the path of the array that they change, such as `links/closed`.
      steps_done: It stops at the last event, so that the episode can then come to rest.
    """

    changes: dict[str, Changes]
    steps_done: Array

    def pending(self, under: str = "") -> Array:
        """Says whether a change is still to come in any array whose path starts with `under`."""
        steps = [one.step for path, one in self.changes.items() if path.startswith(under)]
        return (jnp.hstack([0, *steps]) > self.steps_done).any()

    def happen(self, instance: T) -> tuple[T, "Events"]:
        """Applies the next step's changes. Returns the changed instance, and the events left."""
        arrays, step = flatten(instance), self.steps_done + 1
        changed = {path: one.apply(arrays[path], step) for path, one in self.changes.items()}
        return updated(instance, changed), self.replace(steps_done=self.steps_done + self.pending())


class Change(NamedTuple):
    """One row of `Changes`, on the host, with the `path` of its array."""

    path: str
    step: int
    entry: tuple[int, ...]
    value: Any
    adds: bool = False


def schedule(listed: Iterable[Change]) -> Events:
    """Builds events on the host. Changes to one entry in one step are merged, in their order."""
    merged: dict[str, dict[tuple[int, tuple[int, ...]], Change]] = {}
    for one in listed:
        rows = merged.setdefault(one.path, {})
        if one.adds and (earlier := rows.get((one.step, one.entry))):
            one = earlier._replace(value=earlier.value + one.value)
        rows[one.step, one.entry] = one
    columns = {path: list(zip(*rows.values(), strict=True))[1:] for path, rows in merged.items()}
    changes = {path: _padded(x, round_up(len(x[0]))) for path, x in columns.items()}
    return Events(changes, np.array(0))  # type: ignore[arg-type]


def alike(several: Sequence[Events | None]) -> list[Events | None]:
    """Pads several instances' events to the same paths and lengths, so that they can be stacked."""
    every = sorted(
        ((path, x) for one in several if one for path, x in one.changes.items()),
        key=lambda pair: len(pair[1].step),
    )
    longest = dict(every)

    def like_longest(events: Events) -> Events:
        changes = {path: _padded([c[:0] for c in vars(x).values()], 0) for path, x in every}
        changes |= events.changes
        sized = {k: _padded(vars(x).values(), len(longest[k].step)) for k, x in changes.items()}
        return events.replace(changes=sized)

    return [like_longest(one or schedule([])) if longest else None for one in several]


def _padded(columns: Iterable[Any], size: int) -> Changes:
    return Changes(*(padded(column, size) for column in columns))  # type: ignore[arg-type]
