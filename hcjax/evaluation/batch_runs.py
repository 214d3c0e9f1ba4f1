"""Decisions and episodes for a batch of instances."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.episode import Trajectory
from hcjax.core.errors import InputError
from hcjax.core.instance import Instance, all_options
from hcjax.core.policy import Policy, require_size, traits_of, warn_if_losses_are_ignored
from hcjax.core.referee import warn_of_refusals
from hcjax.core.settings import MAX_STEPS, Setting, resolve
from hcjax.core.solution import Solution
from hcjax.core.tracing import is_tracing, standard_numerics
from hcjax.core.trees import length
from hcjax.policies.policy_lookup import PolicyLike, named_policy
from hcjax.runtime import devices, runner
from hcjax.runtime.batches import decide_each
from hcjax.runtime.players import PolicyPlayer
from hcjax.runtime.segments import play_each
from hcjax.runtime.tiling import tile_traced
from hcjax.scenarios.episode_keys import (
    event_keys_on_device,
    keys_if_random,
)


def decide_batch(batch: Instance, policy: PolicyLike, chunk_size: int | None = None) -> Solution:
    """Makes one decision for each instance of a batch, in chunks, on every device.

    A move that is not allowed is kept back and marked as `refused`, with a warning.

    Args:
      batch: Instances along a first axis.
      policy: A name, a path, or a function from one instance to each robot's next team.
      chunk_size: The instances that a device takes at a time, which bounds its memory.

    Returns:
      The decisions, along a first axis.
    """
    name, function = _checked(batch, policy)
    solution = decide_each(batch, function, chunk_size)
    if not is_tracing():
        warn_of_refusals(name, int(solution.refused.sum()))
    return solution


def rollout_batch(
    batch: Instance,
    policy: PolicyLike,
    steps: int = 50,
    chunk_size: int | None = None,
    seed: int = 0,
) -> Trajectory:
    """Does `rollout` for each instance of a batch, in chunks, on every device.

    Args:
      batch: Instances along a first axis.
      policy: A name, a path, or a function from one instance to each robot's next team.
      steps: The length of an episode.
      chunk_size: The instances that a device takes at a time, which bounds its memory.
      seed: With an instance's row, it draws any random events. Every policy meets the same ones.

    Returns:
      The trajectories, along a first axis, as NumPy arrays. Each array of steps stays on the device
      until it is read. Inside your own `jit`, `vmap` or `shard_map` they are traced as usual.
    """
    name, function = _checked(batch, policy)
    if not isinstance(steps, int | np.integer) or steps < MAX_STEPS.low:
        raise InputError(f"steps must be a whole number of at least 1, not {steps!r}.")
    batch = batch.replace(steps_left=np.full(length(batch), steps, batch.robots.team.dtype))
    numbers = np.arange(length(batch), dtype=np.uint32)
    if is_tracing():
        return _play_traced(batch, function, event_keys_on_device(seed, numbers), steps)
    resolve({"seed": Setting(0, high=2**32 - 1, whole=True)}, {"seed": np.asarray(seed).item()})
    with devices.suited_to(all_options(batch), batch):
        keys = keys_if_random(batch, seed, numbers)
        totals, trajectory = play_each(batch, function, keys, steps, chunk_size)
    warn_of_refusals(name, int(totals.refused.sum()))
    return trajectory


@standard_numerics
def _play_traced(batch: Instance, policy: Policy, keys: Array, steps: int) -> Trajectory:
    """Calls the runner inside a user's own `jit`, where the host has no part."""
    warn_if_losses_are_ignored(policy, batch)
    player = PolicyPlayer(policy, ignores_rule=traits_of(policy).ignores_rule)
    start, valid = player.begin(batch, keys), jnp.ones(length(batch), bool)
    return runner.play(tile_traced(batch), valid, start, player, lambda _, step, __: step, steps)[1]


def _checked(batch: Instance, policy: PolicyLike) -> tuple[str, Policy]:
    if not isinstance(batch, Instance) or np.ndim(batch.robots.team) != 2:
        found = (
            "one instance" if isinstance(batch, Instance) else f"the type {type(batch).__name__}"
        )
        raise InputError(
            f"A batch is wanted, not {found}. Make one with hcjax.to_batch or a distribution's "
            "batch. For one instance, call the policy itself, or hcjax.rollout."
        )
    if not length(batch):
        raise InputError("The batch has no instances.")
    name, function = named_policy(policy, batch.mission)
    if traits_of(function).most and not is_tracing():
        counts = (np.sum(part.valid, axis=1).max() for part in (batch.teams, batch.robots))
        require_size(function, *map(int, counts))
    return name, function
