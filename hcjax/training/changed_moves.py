"""Measures what changing one robot's move gains over the rest of an episode."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.episode import Trajectory
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance, option_count
from hcjax.core.links import round_up
from hcjax.core.transition import step, step_key
from hcjax.core.trees import HostArray, length, padded, take
from hcjax.runtime.batches import map_instances
from hcjax.runtime.devices import on_cpu
from hcjax.runtime.launches import per_item
from hcjax.runtime.segments import SEGMENT_STEPS, play_each
from hcjax.scenarios.episode_keys import expecting_events
from hcjax.training.training_instances import replay

CHANGES_AN_EPISODE = 4
# With random events, what follows after so many steps is mostly chance.
_STEPS_WITH_EVENTS = 20
_OPTIONS_A_LAUNCH = 2**18
_CHANGING = Footprint(lanes=False, bytes_an_option=384)


class Evidence(NamedTuple):
    """Changes of a move. Gains are shares of the episode's cost, and 0 where none could be made.

    Attributes:
      predicted: The gain that the policy expected, `[changes]`.
      actual: The gain that came, `[changes]`.
      slope: The gradient of `predicted` in the weights, `[changes, weights]`.
    """

    predicted: Any
    actual: Any
    slope: Any


def episode_costs(played: Trajectory, steps: HostArray, first: np.ndarray | int = 0) -> np.ndarray:
    """Adds up each episode's cost over so many `steps` from its `first`, each `[episodes]`."""
    offset = np.arange(played.objective.shape[1]) - np.reshape(first, (-1, 1))
    return -np.where((offset >= 0) & (offset < steps[:, None]), played.objective, 0).sum(1, float)


def play_spans(
    batch: Instance, policy: Any, keys: np.ndarray, first: Any, steps: Any
) -> Trajectory:
    """Plays so many `steps`, numbered from `first`, in launches of one shape."""
    spans = np.stack(np.broadcast_arrays(first, np.maximum(steps, 1)), axis=1).astype(np.int32)
    return play_each(batch, policy, keys, int(batch.steps_left.max()), _chunk_size(batch), spans)[1]


def _chunk_size(batch: Instance) -> int | None:
    return max(2, _OPTIONS_A_LAUNCH // option_count(batch)) if on_cpu() else None


class MoveChanger:
    """Tries changes for a policy that is given as a function of its flat weights."""

    def __init__(self, policy_with: Callable[[Any], Any], settings: Mapping[str, float]) -> None:
        self._policy_with, self._settings = policy_with, settings
        self._launch = per_item(self._change_one)

    def try_changes(
        self, weights: np.ndarray, batch: Instance, random: np.random.Generator
    ) -> Evidence:
        """Returns a few changes for each instance, in order."""
        policy, steps = self._policy_with(weights), np.asarray(batch.steps_left)
        keys = random.integers(2**32, size=(length(batch), 2), dtype=np.uint32)
        played = play_spans(batch, policy, keys, 0, steps)
        size = np.abs(episode_costs(played, steps)) + 1e-30

        # Changes fall on the steps in which robots still move, and more often on early ones.
        path = np.concatenate([batch.robots.team[:, None], played.assignment], axis=1)
        moved = np.diff(path, axis=1).any(axis=2) * np.arange(1, path.shape[1])
        episode = np.arange(len(steps)).repeat(CHANGES_AN_EPISODE)
        lively = np.minimum(moved.max(axis=1) + 2, steps)[episode]
        when = (lively * random.random(len(episode)) ** 1.5).astype(np.int32)
        near = self._settings["noise"] * size / batch.teams.valid.sum(axis=1)
        # Rounded up, so that few lengths are ever compiled.
        room = round_up(int(steps.max()), least=SEGMENT_STEPS)
        moves = padded(played.assignment.swapaxes(0, 1), room).swapaxes(0, 1)
        items = take((batch, keys, moves, np.float32(near)), episode)
        after, objective, predicted, slope = map_instances(
            self._launch, (*items, when), _chunk_size(batch), weights, footprint=_CHANGING
        )

        events, left = expecting_events(batch)[episode], steps[episode] - when - 1
        made = np.isfinite(predicted)
        span = np.where(events, np.minimum(left, _STEPS_WITH_EVENTS), left) * made
        other, usual = play_spans(after, policy, items[1], when + 1, span), take(played, episode)
        gain = episode_costs(usual, span + 1, when) + objective - episode_costs(other, span)
        finishes = np.where(events | (span == 0), 0, 1.0 * other.finished - usual.finished)
        actual = gain / size[episode] + self._settings["unfinished_penalty"] * finishes
        made &= np.isfinite(actual)
        slope = np.where(made[:, None], slope, 0) / size[episode, None]
        return Evidence(
            np.where(made, predicted / size[episode], 0), np.where(made, actual, 0), slope
        )

    def _change_one(
        self, start: Instance, key: Array, moves: Array, near: Array, when: Array, weights: Array
    ) -> tuple[Instance, Array, Array, Array]:
        """Replays `moves`, `[steps, robots]`, up to the step `when`, and changes one in it.

        It favours a change whose predicted gain is within `near` of 0, where the choice is close.
        Returns the next instance, the step's `J`, that gain or -inf, and its slope, `[weights]`.
        """
        key = jax.random.wrap_key_data(key)
        instance = replay(start, moves, when, key)

        def chosen_gain(weights: Array) -> tuple[Array, Array]:
            gain, robot, team = self._policy_with(weights).move_gains(instance, moves[when])
            gumbel = jax.random.gumbel(jax.random.fold_in(key, -1 - when), gain.shape)
            pick = jnp.argmax(gumbel - jnp.log1p((jax.lax.stop_gradient(gain) / near) ** 2))
            return gain.ravel()[pick], moves[when].at[robot.ravel()[pick]].set(team.ravel()[pick])

        (gain, changed), slope = jax.value_and_grad(chosen_gain, has_aux=True)(weights)
        changed = jnp.where(gain > -jnp.inf, changed, moves[when])
        slope = jnp.nan_to_num(slope, posinf=0, neginf=0)
        return *step(instance, changed, step_key(key, when)), gain, slope
