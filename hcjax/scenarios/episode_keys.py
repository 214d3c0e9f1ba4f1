"""The keys that draw a seed's instances, and the chance in their episodes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import Instance
from hcjax.core.transition import expects_events
from hcjax.core.trees import HostArray
from hcjax.runtime import devices
from hcjax.runtime.batches import map_instances
from hcjax.runtime.compiling import stored_jit
from hcjax.runtime.launches import launch_all, stored_per_item
from hcjax.runtime.tiling import Tiling

launch_expects_events = stored_per_item(expects_events)


def event_keys(seed: int, indices: np.ndarray) -> np.ndarray:
    """Returns the keys of the random events of these instances of a seed, as data, `[count, 2]`."""

    def launch(_tiling: Tiling, _valid: Array, indices: Array) -> Array:
        return event_keys_on_device(np.uint32(seed), indices)

    with devices.suited_to():
        return launch_all(launch, Tiling(1024, 1024), indices.astype(np.uint32))


@stored_jit
def event_keys_on_device(seed: Array, indices: Array) -> Array:
    """Does `event_keys` for one launch's `indices`, `[items]`, with one seed or one for each."""

    def event_key(seed: Array, index: Array) -> Array:
        return episode_key(instance_key(jax.random.key(seed), index))

    return jax.random.key_data(jax.vmap(event_key)(jnp.broadcast_to(seed, indices.shape), indices))


def instance_key(seed_key: Array, index: Array) -> Array:
    """Returns the key of an instance, which does not depend on how a run is cut into batches."""
    return jax.random.fold_in(seed_key, index)


def episode_key(key: Array) -> Array:
    """Returns the key of an episode's chance, given the one that drew its instance."""
    return jax.random.fold_in(key, 4)


def expecting_events(batch: Instance) -> np.ndarray:
    """Says which instances expect random events, `[batch]`."""
    return map_instances(launch_expects_events, batch, None, footprint=UNKNOWN)


def takes_keys(batch: Instance, with_events: Callable[[], np.ndarray]) -> bool:
    """Says whether episodes are to draw chance, which only a CPU is quicker without.

    `with_events` returns which instances expect random events, and is called only if that matters.
    """
    if not devices.on_cpu() or batch.radio or batch.failure_chance is not None:
        return True
    return bool(with_events().any())


def keys_if_random(
    batch: Instance, seed: int, indices: np.ndarray, with_events: np.ndarray | None = None
) -> HostArray | None:
    """Returns the `event_keys` of instances with these numbers, `[batch, 2]`, if they take any."""
    if not takes_keys(
        batch, lambda: expecting_events(batch) if with_events is None else with_events
    ):
        return None
    if devices.on_cpu():
        return event_keys(seed, indices)
    return event_keys_on_device(np.uint32(seed), indices.astype(np.uint32))
