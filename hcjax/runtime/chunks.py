"""Runs compiled work over any number of rows, in launches of one size, on every device."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hcjax.core.errors import is_out_of_memory
from hcjax.core.tracing import standard_promotion
from hcjax.core.trees import concatenate, length, take
from hcjax.runtime import devices
from hcjax.runtime.plans import Plan

Launch = Callable[[Plan, Any, Any], Any]
"""Maps a plan, which rows are real, `[rows]`, and a chunk of rows to a result for each."""


def map_chunks(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Does `launch_all` for a batched `function`, of which each device takes `size` rows."""
    plan = Plan(size, size, jax.device_count() if length(rows) > size else 1)
    return launch_all(lambda _plan, _real, chunk: function(chunk), plan, rows)


def launch_all(launch: Launch, plan: Plan, rows: Any) -> Any:
    """Applies `launch` to the pytree `rows`, and joins the results on the host.

    If a device runs out of memory, it starts again with half as many rows a launch. With several
    hosts, each passes the same rows and gets all the results.
    """
    rows = jax.device_get(rows)
    while True:
        try:
            return _launch_all(launch, plan, rows)
        except Exception as error:
            # Hosts could not agree to start again.
            alone = jax.process_count() == 1
            if not (is_out_of_memory(error) and plan.rows > 1 and alone):
                raise
        plan = plan.halved()


def workers(plan: Plan) -> int:
    """Returns how many parts of a batch can be worked on side by side."""
    if plan.devices > 1 or not devices.on_cpu():
        return plan.devices
    # XLA keeps small operations on one core, so a CPU runs whole launches side by side.
    return cpu_cores()


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _launch_all(launch: Launch, plan: Plan, rows: Any) -> Any:
    count, sharers = length(rows), workers(plan)
    parts = -(-count // plan.rows)
    # Where empty room is free, every worker gets a like share.
    parts = min(-(-parts // sharers) * sharers, -(-count // plan.width))
    parts = -(-parts // plan.devices) * plan.devices
    ends = np.arange(parts + 1) * count // parts

    # JAX's settings are each thread's own.
    wide = jax.enable_x64.value

    @standard_promotion
    def run(first: int) -> Any:
        bounds = ends[first : first + plan.devices + 1, None]
        index = bounds[:-1] + np.arange(plan.rows)
        real, index = (index < bounds[1:]).ravel(), np.minimum(index, bounds[1:] - 1).ravel()
        chunk = real, take(rows, index)
        with jax.enable_x64(wide):
            result = launch(plan, *(devices.shard(chunk) if plan.devices > 1 else chunk))
        return take(devices.fetch(result), real if plan.devices > 1 else slice(real.sum()))

    firsts = range(0, parts, plan.devices)
    if len(firsts) == 1 or sharers == plan.devices:
        return concatenate(list(map(run, firsts)))
    pool = concurrent.futures.ThreadPoolExecutor(sharers)
    try:
        return concatenate(list(pool.map(run, firsts)))
    finally:
        pool.shutdown(cancel_futures=True)
