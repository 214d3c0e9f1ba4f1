"""Makes one decision for each instance of a batch of any size, with the referee."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.arguments import in_jax
from hcjax.core.footprint import SEARCH, Footprint
from hcjax.core.instance import Instance, all_options
from hcjax.core.plain_policy import call_plain_function
from hcjax.core.policy import Policy, propose, traits_of, warn_if_losses_are_ignored
from hcjax.core.radio import Radio
from hcjax.core.referee import judge
from hcjax.core.rules import notice_changes
from hcjax.core.solution import Solution
from hcjax.core.tracing import is_tracing
from hcjax.core.trees import length, take
from hcjax.runtime import devices
from hcjax.runtime.launches import Launch, launch_all, stored_per_item
from hcjax.runtime.players import as_argument
from hcjax.runtime.tiling import tile_instances, tile_traced


def decide_each(batch: Instance, policy: Policy, chunk_size: int | None = None) -> Solution:
    """Makes one decision for each instance."""
    warn_if_losses_are_ignored(policy, batch)
    batch = batch.without_events()
    if (traits := traits_of(policy)).on_host and not is_tracing():
        if traits.solve:
            return traits.solve(batch, chunk_size)
        return judge_each(batch, propose_on_host(policy, batch, chunk_size), chunk_size)
    policy = as_argument(policy, batch)
    return _unproven(*map_instances(_decide, batch, chunk_size, policy, footprint=traits.footprint))


def judge_each(batch: Instance, proposals: np.ndarray, chunk_size: int | None = None) -> Solution:
    """Referees and scores `proposals`, `[batch, robots]`."""
    return _unproven(*map_instances(_judge, (batch, proposals), chunk_size))


def propose_on_host(
    policy: Policy, batch: Instance, chunk_size: int | None, keys: Any = None
) -> np.ndarray:
    """Returns each robot's next team, `[batch, robots]`, the same on every host."""
    if batch.radio and keys is not None:
        batch = batch.replace(radio=jax.vmap(Radio.in_episode)(batch.radio, keys))
    if solve := traits_of(policy).solve:
        return solve(batch.without_events(), chunk_size).assignment
    batch = jax.device_get(batch)
    answers = [call_plain_function(policy, take(batch, index)) for index in range(length(batch))]
    return devices.from_leader(np.stack(answers))


def map_instances(
    launch: Launch, items: Any, chunk_size: int | None, *shared: Any, footprint: Footprint = SEARCH
) -> Any:
    """Tiles `items`, a batch or a tuple that starts with one, and returns `launch`'s results."""
    items = items if isinstance(items, tuple) else (items,)
    batch = items[0]
    notice_changes(batch.mission, samplers=False)
    if is_tracing():
        return launch(tile_traced(batch), jnp.ones(length(batch), bool), items, *shared)
    with devices.suited_to(all_options(batch), batch):
        return launch_all(launch, tile_instances(batch, chunk_size, footprint), items, *shared)


def _unproven(assignment: np.ndarray, score: np.ndarray, refused: np.ndarray) -> Solution:
    ceiling, optimal = np.full(len(score), np.inf, score.dtype), np.zeros(len(score), bool)
    return Solution(assignment, score, ceiling, optimal, refused)


_judge = stored_per_item(judge)


@stored_per_item
def _decide(instance: Instance, policy: Policy) -> tuple[Array, Array, Array]:
    return judge(instance, propose(policy, in_jax(instance)))
