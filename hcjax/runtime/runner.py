"""The runner: one pure function that plays a batch of episodes on the device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.episode import Trajectory, refereed_step
from hcjax.core.instance import Instance, in_episode
from hcjax.core.transition import expects_events, expects_failures, step_key
from hcjax.core.trees import PyTree, Tree, changed, flatten
from hcjax.runtime.blocks import iterate_items
from hcjax.runtime.tiling import Tiling

Record = Callable[[Instance, Trajectory, Instance], Any]
"""Maps the instance before a step, the step, and the instance after it to the arrays to keep."""


class Totals(NamedTuple):
    """What is kept of episodes even if their steps are not, each `[episodes]`."""

    cost: Any
    finished: Any
    transfers: Any
    refused: Any


class Episodes(Tree):
    """The runner's state. Arrays have a first axis for the episodes, and a player is given one.

    Attributes:
      instance: What the next decision faces.
      key: The data of the key that draws chance, `[2]`, or None where there is no chance.
      step: The number of the next step.
      end: The number of the first step not to take.
      totals: So far.
      rounding: What float32 has lost of the cost, which a long episode would otherwise miss.
      proposal: Any moves that came from the host, `[robots]`.
      memory: Any arrays that the player keeps between steps.
    """

    instance: Instance
    key: Any
    step: Array
    end: Array
    totals: Totals
    rounding: Array
    proposal: Any = None
    memory: PyTree = None


class Move(NamedTuple):
    """A player's answer.

    Attributes:
      proposal: Each robot's next team, `[robots]`.
      steady: Whether it would be the same at every later step, if only the clock changed.
      kept: Any arrays to keep of it.
      ignores_rule: As in `Traits`.
      memory: The episode's next `memory`.
    """

    proposal: Array
    steady: Array | bool
    kept: Any = ()
    ignores_rule: bool = False
    memory: PyTree = None


class Player(Protocol):
    def move(self, episode: Episodes) -> Move: ...


def begin(batch: Instance, keys: Any, first: Any = 0, steps: Any = None) -> Episodes:
    """Starts episodes of so many `steps`, by default all that are left, numbered from `first`."""
    batch = jax.vmap(lambda one, key: in_episode(in_jax(one), key))(batch, keys)
    zero = jnp.zeros(len(batch.steps_left), int)
    end = first + (batch.steps_left if steps is None else steps)
    totals = Totals(zero.astype(float), zero.astype(bool), zero, zero)
    return Episodes(batch, keys, zero + first, zero + end, totals, totals.cost)


def play(
    tiling: Tiling,
    valid: Array,
    episodes: Episodes,
    player: Player,
    record: Record | None = None,
    most: int | None = None,
) -> tuple[Episodes, Any, Any]:
    """Plays each episode to its end. One whose step is sure to repeat for ever skips there.

    Args:
      tiling: How the devices share the episodes, and how many each takes at once.
      valid: Which to play, `[episodes]`.
      episodes: From `begin`, or from an earlier call.
      player: What decides. The referee judges its moves.
      record: What to keep of each step.
      most: The most steps to take, which is needed only to keep any.

    Returns:
      The episodes, then what was recorded and what the player kept, both `[episodes, most, ...]`.
      An episode that has ended repeats its last step.
    """

    def advance(episode: Episodes) -> tuple[Episodes, Array, Any]:
        before, move = episode.instance, player.move(episode)
        key = step_key(episode.key, episode.step)
        after, step = refereed_step(before, move.proposal, key, move.ignores_rule)
        repeats = move.steady & _at_rest(before, after, has_chance=key is not None)
        episode = _added(episode, after, step, jnp.where(repeats, episode.end - episode.step, 1))
        episode = episode.replace(memory=move.memory)
        kept = record(before, step, after) if record else (), move.kept
        return episode, episode.step < episode.end, kept

    going = valid & (episodes.step < episodes.end)
    episodes, _, (recorded, kept) = iterate_items(advance, tiling, going, episodes, most)
    return episodes, recorded, kept


def _at_rest(before: Instance, after: Instance, has_chance: bool) -> Array:
    """Says whether a step changed nothing but the clock, and chance never can."""
    old, new = flatten(before), changed(before, after.replace(steps_left=before.steps_left))
    same = [jnp.array_equal(old[path], array) for path, array in new.items()]
    if has_chance:
        same += [~expects_events(before), ~expects_failures(before)]
    return functools.reduce(jnp.logical_and, same)


def _added(episode: Episodes, after: Instance, step: Trajectory, times: Array) -> Episodes:
    """Returns the episode once it has taken a step so many `times`."""
    before, totals = episode.instance, episode.totals
    more = episode.rounding - times * step.objective
    cost = totals.cost + more
    return episode.replace(
        instance=after.replace(steps_left=jnp.maximum(before.steps_left - times, 1)),
        step=episode.step + times,
        totals=Totals(
            cost,
            step.remaining.sum() == 0,
            totals.transfers + (step.assignment != before.robots.team).sum(),
            totals.refused + times * step.refused,
        ),
        rounding=jnp.where(jnp.isfinite(cost), more - (cost - totals.cost), 0),
    )
