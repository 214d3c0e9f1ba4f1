"""Chooses where work runs, and moves batches between the host and all devices."""

import contextlib
import math
import os
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hcjax.core.trees import PyTree

AXIS = "batch"

# A GPU's step takes a fixed time to launch, in which a CPU core gets through about so many options.
FEW_OPTIONS = 2**14

_least_memory = math.inf


def platform() -> str:
    """Names the kind of device that work runs on just now."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def on_cpu() -> bool:
    return platform() == "cpu"


def count() -> int:
    """Returns how many devices share work: all that are visible, unless one has been chosen."""
    return 1 if jax.default_device.value else jax.device_count()


def suited_to(options: int = 0, given: PyTree = None) -> contextlib.AbstractContextManager[Any]:
    """Has small work run on the CPU, unless the user has put it or its `given` arrays elsewhere."""
    placed = any(isinstance(array, jax.Array) for array in jax.tree.leaves(given))
    if options <= FEW_OPTIONS and not (placed or on_cpu() or jax.default_device.value):
        # JAX may have been told to start no CPU.
        with contextlib.suppress(RuntimeError):
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (AXIS,))


def shard(tree: PyTree) -> PyTree:
    """Divides the first axis of arrays, which every host holds whole, among the devices."""
    return place(tree, mesh(), PartitionSpec(AXIS))


def replicate(tree: PyTree) -> PyTree:
    """Copies arrays, which every host holds, to every device."""
    return place(tree, mesh(), PartitionSpec())


def fetch(tree: PyTree) -> PyTree:
    """Returns whole NumPy arrays on every host."""

    def whole(array: Any) -> np.ndarray:
        if getattr(array, "is_fully_addressable", True):
            return np.asarray(array)
        return multihost_utils.process_allgather(array, tiled=True)

    return jax.tree.map(whole, tree)


def from_leader(tree: PyTree) -> PyTree:
    """Gives every host the first one's NumPy arrays, where hosts may have come to differ."""
    if jax.process_count() == 1:
        return tree
    # One array at a time. On busy CPUs, hosts that sent several together have waited for ever.
    return jax.tree.map(lambda array: np.array(multihost_utils.broadcast_one_to_all(array)), tree)


def memory_limit() -> float:
    """Returns the bytes that one device's work may take at most, or infinity if nobody says."""
    stats = None if on_cpu() else jax.local_devices()[0].memory_stats()
    limits = [(stats or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in [*limits, _least_memory] if limit > 0)


def agree_on_memory() -> None:
    """Makes every host's `memory_limit` the least of theirs, since they size launches together."""
    global _least_memory
    mebibytes = np.int32(min(memory_limit() / 2**20, 2**30))
    _least_memory = 2**20 * int(multihost_utils.process_allgather(mebibytes).min())


def is_leader() -> bool:
    """Says whether this is the one process that writes files."""
    return jax.process_index() == 0


def wait_for_all(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def place(tree: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    """Puts arrays, which every host holds whole, on a mesh's devices."""
    sharding = NamedSharding(mesh, spec)
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__),
        fetch(tree),
    )
