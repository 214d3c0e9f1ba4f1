"""Decisions and episodes for a batch of instances."""

import numpy as np

from hcjax.core.episode import Trajectory
from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.referee import warn_of_refusals
from hcjax.core.settings import MAX_STEPS
from hcjax.core.solution import Solution
from hcjax.core.trees import length
from hcjax.policies.policy_lookup import PolicyLike, named_policy
from hcjax.runtime.batches import decide_each
from hcjax.runtime.episode_batches import expecting_events, play_each
from hcjax.scenarios.generator import event_keys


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
    _check_batch(batch)
    name, function = named_policy(policy, batch.mission)
    solution = decide_each(batch, function, chunk_size)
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
      The trajectories, along a first axis, as NumPy arrays.
    """
    _check_batch(batch)
    if not isinstance(steps, int | np.integer) or steps < MAX_STEPS.low:
        raise InputError(f"steps must be a whole number of at least 1, not {steps!r}.")
    name, function = named_policy(policy, batch.mission)
    batch = batch.replace(steps_left=np.full(length(batch), steps, batch.robots.team.dtype))
    keys = keys_if_random(batch, seed, np.arange(length(batch)))
    trajectory = play_each(batch, function, keys, chunk_size)
    warn_of_refusals(name, int(trajectory.refused.sum()))
    return trajectory


def keys_if_random(
    batch: Instance, seed: int, indices: np.ndarray, with_events: np.ndarray | None = None
) -> np.ndarray | None:
    """Returns the episode keys of instances with these numbers, `[batch, 2]`, if any needs one."""
    with_events = expecting_events(batch) if with_events is None else with_events
    random = batch.radio or batch.failure_chance is not None or with_events.any()
    return event_keys(seed, indices) if random else None


def _check_batch(batch: Instance) -> None:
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
