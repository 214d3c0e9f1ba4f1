"""Trains a policy on the episode cost, by approximate policy iteration.

Each step plays episodes, changes one robot's move in each, and plays on with the same events. The
network learns to predict what such a change gains. No gradient passes through an episode, so the
mask and the moves stay exact, and any mission will do.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from tqdm import tqdm

from hcjax.core.instance import Instance
from hcjax.core.trees import by_shape, concatenate, length, take
from hcjax.networks.architecture import Params
from hcjax.runtime import devices
from hcjax.scenarios.episode_keys import event_keys, expecting_events
from hcjax.scenarios.generator import Distribution
from hcjax.training.changed_moves import (
    CHANGES_AN_EPISODE,
    Evidence,
    MoveChanger,
    episode_costs,
    play_spans,
)
from hcjax.training.cost_curves import CURVE_POINTS, RELATIVE_COST, relative_costs, warn_if_worse
from hcjax.training.run_folders import Run
from hcjax.training.training_instances import FIRST_INSTANCE

_EPISODES_A_GROUP = 8
_HELD_OUT_SHARE = 8
# An update on fewer changes than this is mostly noise.
_CHANGES_AN_UPDATE = 200
# An error sways an update by at most this many typical ones.
_LARGEST_ERROR = 3.0


def iterate_policy(
    run: Run,
    policy_with: Callable[[Params], Any],
    variables: Params,
    sources: Sequence[Distribution],
    settings: Mapping[str, float],
    seed: int,
    checkpoint_every: int,
) -> Params:
    """Returns the trained variables, which are the same whether or not the run was interrupted.

    Args:
      run: Where checkpoints and curves go.
      policy_with: Makes the policy, which has `move_gains`, from its variables.
      variables: Those to start from.
      sources: Distributions, which get equal shares of the episodes.
      settings: From `training_settings`.
      seed: Seeds the instances and the changes.
      checkpoint_every: Steps between checkpoints. Each point on the curves also makes one.
    """
    start, unravel = ravel_pytree(variables)
    last_step = int(settings["steps"])
    changer = MoveChanger(lambda weights: policy_with(unravel(weights)), settings)
    pools = _Pools(sources, settings, seed, policy_with(variables))
    episodes = int(settings["pairs"]) * _EPISODES_A_GROUP
    updates = max(1, len(sources) * episodes * CHANGES_AN_EPISODE // _CHANGES_AN_UPDATE)
    rate = optax.cosine_decay_schedule(settings["learning_rate"], last_step * updates, 0.02)
    optimiser = optax.adam(rate)

    @jax.jit
    def learn(state: dict[str, Any], evidence: Evidence) -> dict[str, Any]:
        def update(now: tuple[Array, Any], some: Evidence) -> tuple[tuple[Array, Any], None]:
            weights, moments = now
            # The prediction is followed to first order, so no episode is looked at again.
            drift = jnp.matmul(some.slope, weights - state["weights"], precision="highest")
            error = jnp.clip(some.predicted + drift - some.actual, -_LARGEST_ERROR, _LARGEST_ERROR)
            change, moments = optimiser.update((error[:, None] * some.slope).mean(axis=0), moments)
            return (jnp.asarray(optax.apply_updates(weights, change)), moments), None

        weights, moments = jax.lax.scan(update, (state["weights"], state["optimiser"]), evidence)[0]
        return {"weights": weights, "optimiser": moments, "step": state["step"] + 1}

    fresh = {"weights": start, "optimiser": optimiser.init(start), "step": jnp.zeros((), int)}
    state = run.restore(devices.replicate(fresh))
    first = int(state["step"])
    with tqdm(None, "Training", last_step, initial=first, unit="step", mininterval=1) as bar:
        for number in range(first + 1, last_step + 1):
            random, weights = np.random.default_rng([seed, number]), devices.fetch(state["weights"])
            evidence = pools.evidence(changer, weights, random, episodes)
            dealt = random.permutation(length(evidence))[length(evidence) % updates :]
            evidence = take(evidence, dealt.reshape(updates, -1))
            state = learn(state, devices.replicate(evidence))
            bar.update()
            on_curve = number == last_step or number % -(-last_step // CURVE_POINTS) == 0
            if on_curve:
                point = pools.validate(policy_with(unravel(devices.fetch(state["weights"]))))
                run.log(number, point)
                bar.set_postfix(cost=f"{point[RELATIVE_COST]:.4f}")
            if on_curve or number % checkpoint_every == 0:
                run.save(number, state)
    warn_if_worse(run, "--steps or --pairs")
    return jax.device_get(unravel(devices.fetch(state["weights"])))


class _Pools:
    """Each distribution's instances, drawn once because coverage tables are costly."""

    def __init__(
        self, sources: Sequence[Distribution], settings: Mapping[str, float], seed: int, policy: Any
    ) -> None:
        self._size = size = int(settings["pool"])
        count = size + -(-size // _HELD_OUT_SHARE)
        self._batches: list[Instance] = []
        self._keys = []
        for number, source in enumerate(tqdm(sources, "Sampling", disable=None, leave=False)):
            first = FIRST_INSTANCE + number * count
            batch = source.batch(seed, count, first)
            self._batches.append(batch)
            self._keys.append(event_keys(seed, np.arange(first + size, first + count)))
        # Distributions of one shape are played together.
        self._groups = by_shape(self._batches)
        self._first_costs = self._held_out(policy)[0]

    def evidence(
        self, changer: MoveChanger, weights: np.ndarray, random: np.random.Generator, episodes: int
    ) -> Evidence:
        """Tries changes in so many episodes of each distribution."""
        parts = []
        for group in self._groups:
            chosen = [
                take(self._batches[k], random.integers(self._size, size=episodes)) for k in group
            ]
            found = changer.try_changes(weights, concatenate(chosen), random)
            size = length(found) // len(group)
            parts += [
                _scaled(take(found, slice(at, at + size))) for at in range(0, length(found), size)
            ]
        return concatenate(parts)

    def validate(self, policy: Any) -> dict[str, float]:
        """Returns the held-out cost over the first policy's, and the share finished."""
        cost, finished = self._held_out(policy)
        point = relative_costs(cost, self._first_costs)
        return point | {"validation/finished": float(finished.mean())}

    def _held_out(self, policy: Any) -> np.ndarray:
        """Returns the mean cost and the share finished, `[2, distributions]`."""
        means = np.zeros((2, len(self._batches)))
        for group in self._groups:
            batch = concatenate([take(self._batches[k], slice(self._size, None)) for k in group])
            keys = np.concatenate([self._keys[k] for k in group])
            played = play_spans(batch, policy, keys, 0, batch.steps_left)
            found = (
                episode_costs(played, batch.steps_left),
                played.finished | expecting_events(batch),
            )
            means[:, group] = np.reshape(found, (2, len(group), -1)).mean(axis=2)
        return means


def _scaled(evidence: Evidence) -> Evidence:
    """Scaled by its own errors, a noisy distribution does not drown the others."""
    error = np.abs(evidence.predicted - evidence.actual)
    typical = 1.5 * error.sum() / max(np.count_nonzero(error), 1) + 1e-9
    return Evidence(*(np.float32(array / typical) for array in evidence))
