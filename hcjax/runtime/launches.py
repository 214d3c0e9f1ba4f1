"""Runs a compiled program over any number of items, in launches of one size, on every device."""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.errors import is_out_of_memory
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import concatenate, length, take
from hcjax.runtime import devices
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.queues import map_items
from hcjax.runtime.tiling import Tiling

Launch = Callable[..., Any]
"""Takes a tiling, which items are valid, the items, and anything that they share.

It returns a result for each item. Those that are not valid only pad a chunk, and come last in it.
"""


def per_item(function: Callable[..., Any], stored: bool = False) -> Launch:
    """Compiles a function of one item's parts, then of anything shared. See `tuned_jit`."""

    @functools.wraps(function)
    def launch(tiling: Tiling, valid: Array, items: tuple[Any, ...], *shared: Any) -> Any:
        return map_items(lambda item: function(*item, *shared), tiling, valid, items)

    return tuned_jit(launch, stored)


stored_per_item = functools.partial(per_item, stored=True)


def map_chunks(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """Does `launch_all` for a batched `function`, of which each device takes `size` items."""
    tiling = Tiling(size, size, jax.device_count() if length(items) > size else 1)
    return launch_all(lambda _tiling, _valid, chunk: function(chunk), tiling, items)


def launch_all(launch: Launch, tiling: Tiling, items: Any, *shared: Any) -> Any:
    """Applies `launch` to the pytree `items`, and joins the results on the host.

    If a device runs out of memory, it starts again with half the chunk. With several hosts, each
    passes the same items and gets all the results.
    """
    items = jax.device_get(items)
    while True:
        try:
            return _launch_all(launch, tiling, items, shared)
        except Exception as error:
            # Hosts could not agree to start again.
            alone = jax.process_count() == 1
            if not (is_out_of_memory(error) and tiling.chunk > 1 and alone):
                raise
        tiling = tiling.halved()


def workers(tiling: Tiling) -> int:
    """Returns how many chunks can be worked on side by side."""
    if tiling.devices > 1 or not devices.on_cpu():
        return tiling.devices
    # XLA keeps small operations on one core, so a CPU runs whole launches side by side.
    return cpu_cores()


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _launch_all(launch: Launch, tiling: Tiling, items: Any, shared: tuple[Any, ...]) -> Any:
    count, side_by_side = length(items), workers(tiling)
    chunks = -(-count // tiling.chunk)
    # Empty blocks cost nothing, so every worker gets an equal share.
    chunks = min(-(-chunks // side_by_side) * side_by_side, -(-count // tiling.block))
    chunks = -(-chunks // tiling.devices) * tiling.devices
    ends = np.arange(chunks + 1) * count // chunks

    # JAX's settings are each thread's own.
    x64 = jax.enable_x64.value

    @standard_numerics
    def run(first: int) -> Any:
        bounds = ends[first : first + tiling.devices + 1, None]
        index = bounds[:-1] + np.arange(tiling.chunk)
        valid, index = (index < bounds[1:]).ravel(), np.minimum(index, bounds[1:] - 1).ravel()
        given = valid, take(items, index)
        with jax.enable_x64(x64):
            given = devices.shard(given) if tiling.devices > 1 else given
            result = launch(tiling, *given, *shared)
        return take(devices.fetch(result), valid if tiling.devices > 1 else slice(valid.sum()))

    firsts = range(0, chunks, tiling.devices)
    if len(firsts) == 1 or side_by_side == tiling.devices:
        return concatenate(list(map(run, firsts)))
    pool = concurrent.futures.ThreadPoolExecutor(side_by_side)
    try:
        return concatenate(list(pool.map(run, firsts)))
    finally:
        pool.shutdown(cancel_futures=True)
