"""Runs a compiled program over any number of items, in launches of one size, on every device."""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.errors import InputError, is_out_of_memory
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import PyTree, length, take
from hcjax.runtime import devices
from hcjax.runtime.blocks import map_items
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.tiling import Tiling

Launch = Callable[..., Any]
"""Takes a tiling, which items are valid, the items, and anything that they share.

It returns a result for each item. Those that are not valid only pad a chunk, and come last in it.
"""

_take_on_device = jax.jit(take)


def per_item(function: Callable[..., Any], stored: bool = False) -> Launch:
    """Compiles a function of one item's parts, then of anything shared. See `tuned_jit`."""

    @functools.wraps(function)
    def launch(tiling: Tiling, valid: Array, items: tuple[Any, ...], *shared: PyTree) -> PyTree:
        return map_items(lambda item: function(*item, *shared), tiling, valid, items)

    return tuned_jit(launch, stored)


stored_per_item = functools.partial(per_item, stored=True)


def launch_all(launch: Launch, tiling: Tiling, items: PyTree, *shared: PyTree) -> PyTree:
    """Applies `launch` to all the items, and returns its results as NumPy arrays."""
    return read(launch_unread(launch, tiling, items, *shared))


def launch_unread(launch: Launch, tiling: Tiling, items: PyTree, *shared: PyTree) -> PyTree:
    """Applies `launch` to the pytree `items`. In place of each result is a function that reads it.

    If a device runs out of memory, it starts again with half the chunk. With several hosts, each
    passes the same items and gets all the results.
    """
    while True:
        try:
            parts, rows = zip(*_launch_chunks(launch, tiling, items, shared), strict=True)
            break
        except Exception as error:
            # Hosts could not agree to start again.
            if not is_out_of_memory(error) or jax.process_count() > 1:
                raise
            if tiling.chunk == 1:
                raise InputError(
                    f"Not even one instance fits the {devices.platform().upper()}'s memory. Use "
                    "fewer teams, links or robots, or a device with more memory."
                ) from error
        tiling = tiling.replace(chunk=tiling.chunk // 2).with_block(tiling.block)
    return jax.tree.map(lambda *each: functools.partial(_joined, each, rows), *parts)


def read(unread: PyTree) -> PyTree:
    """Fetches some of the results of `launch_unread`, as NumPy arrays."""
    return jax.tree.map(lambda reader: reader(), unread)


def workers(tiling: Tiling) -> int:
    """Returns how many chunks can be worked on side by side."""
    if tiling.devices > 1 or not devices.on_cpu():
        return tiling.devices
    # XLA keeps small operations on one core, so a CPU runs whole launches side by side.
    return cpu_cores()


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_any_thread(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a function this thread's settings of JAX, which are each thread's own."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    @standard_numerics
    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return call


def _launch_chunks(launch: Launch, tiling: Tiling, items: PyTree, shared: PyTree) -> list[Any]:
    """Returns each launch's results, and which of their rows are no padding."""
    count, side_by_side = length(items), workers(tiling)
    chunks = -(-count // tiling.chunk)
    # Empty blocks cost nothing, so every worker gets an equal share.
    chunks = min(-(-chunks // side_by_side) * side_by_side, -(-count // tiling.block))
    chunks = -(-chunks // tiling.devices) * tiling.devices
    ends, firsts = np.arange(chunks + 1) * count // chunks, range(0, chunks, tiling.devices)
    # Several launches' results might not fit the device, and hosts must all fetch together.
    stays = len(firsts) == jax.process_count() == 1
    items = devices.fetch(items) if devices.on_cpu() or jax.process_count() > 1 else items
    on_device = any(isinstance(array, jax.Array) for array in jax.tree.leaves(items))
    pick: Any = _take_on_device if on_device else take

    @for_any_thread
    def run(first: int) -> Any:
        bounds = ends[first : first + tiling.devices + 1, None]
        index = bounds[:-1] + np.arange(tiling.chunk)
        valid, index = (index < bounds[1:]).ravel(), np.minimum(index, bounds[1:] - 1).ravel()
        given = valid, items if len(index) == count and valid.all() else pick(items, index)
        given = devices.shard(given) if tiling.devices > 1 else given
        result = launch(tiling, *given, *shared)
        result = jax.block_until_ready(result) if stays else devices.fetch(result)
        return result, valid if tiling.devices > 1 else slice(valid.sum())

    if len(firsts) == 1 or side_by_side == tiling.devices:
        return list(map(run, firsts))
    pool = concurrent.futures.ThreadPoolExecutor(side_by_side)
    try:
        return list(pool.map(run, firsts))
    finally:
        pool.shutdown(cancel_futures=True)


def _joined(parts: tuple[Any, ...], rows: tuple[Any, ...]) -> np.ndarray:
    return np.concatenate([part[at] for part, at in zip(devices.fetch(parts), rows, strict=True)])
