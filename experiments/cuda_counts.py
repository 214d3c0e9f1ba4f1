"""Counts what predicts a GPU's speed, in programs compiled for an H100. It needs no GPU.

  make test-kernels

A loop of known length counts in full, and any other for one turn. It fails if a count is over its
ceiling, or if a kernel adds floats in any order.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import hcjax
from experiments import cuda_compiler, cuda_kernels, harness, training_setup, workloads
from experiments.paired_episodes import EVERY_FEATURE
from hcjax import environment
from hcjax.core.policy import blank_memory, traits_of
from hcjax.core.trees import stack
from hcjax.io.terminal import format_table
from hcjax.runtime import compiling, segments
from hcjax.runtime.players import as_player
from hcjax.runtime.tiling import tile_instances
from hcjax.scenarios import generator
from hcjax.solvers.exact import exact_policy

Program = tuple[Any, ...]
"""A function, and then its arguments."""

_COUNT = 65_536
COLUMNS = ("kernels", "megabytes", "host_loops", "memory_mib")


def episodes(policy: str, source: hcjax.Distribution, count: int = _COUNT) -> Program:
    """The launch of `rollout_batch`."""
    batch, function = cuda_compiler.shaped_batch(source, count), hcjax.get_policy(policy)
    tiling = tile_instances(batch, count, traits_of(function).footprint)
    keys, spans = np.zeros((count, 2), np.uint32), np.zeros((count, 2), np.int32)
    items = batch, keys, spans, None, blank_memory(function, batch)
    player = as_player(function, batch)
    return segments.play_segment, tiling, np.ones(count, bool), items, player, None


def drawing() -> Program:
    source, numbers = hcjax.distribution(7), np.zeros(_COUNT, np.int32)
    tiling = generator.for_drawing(generator.tile_draws(source, _COUNT, None), source.teams)
    items = jax.eval_shape(generator._draw_settings, stack([source]), numbers[:1], numbers, numbers)
    return generator._sample_given, tiling, np.ones(_COUNT, bool), items


def labelling() -> Program:
    batch = cuda_compiler.shaped_batch(hcjax.distribution(7), _COUNT)
    tiling = tile_instances(batch, None, exact_policy._BRANCHING)
    setup = exact_policy._Setup(False, 12, exact_policy._NODE_BUDGETS)
    return exact_policy._search_all, tiling, np.ones(_COUNT, bool), (batch,), setup


def stepping() -> Program:
    source, key = hcjax.distribution(7), jax.random.key(0)
    pool = jax.eval_shape(lambda key: environment.pool(source, key, _COUNT // 4), key)
    return workloads.environment_steps, pool


def learning(seeds: int) -> Program:
    """A stretch of 64 steps."""
    settings, tanks = {"steps": 640, "decisions": 640}, [hcjax.distribution(7, family="tanks")]
    course = {"teacher": "stay", "start_from": "gnn-local"}
    return training_setup.stages("gnn-local", seeds, settings, tanks, **course)[0]["scan_steps"]


# Each column's ceiling is, but for loops, about a fifth above JAX 0.10's and 0.12's counts.
_GRADIENTS = {
    "64 optimiser steps of `gnn-local`": (lambda: learning(1), (43000, 15500, 0, 65)),
    "The same for 32 seeds": (lambda: learning(32), (40000, 470000, 0, 900)),
}
_PROGRAMS: dict[str, tuple[Callable[[], Program], tuple[int, ...]]] = {
    "65,536 `greedy` episodes": (
        lambda: episodes("greedy", hcjax.distribution(7)),
        (225, 2700, 7, 1350),
    ),
    "The same in the wider world": (
        lambda: episodes("greedy", hcjax.distribution(7, **EVERY_FEATURE)),
        (275, 3100, 7, 1500),
    ),
    "4,096 of 50 teams": (
        lambda: episodes("greedy", hcjax.distribution(50), 4096),
        (215, 1400, 7, 600),
    ),
    "65,536 `gnn-horizon` episodes": (
        lambda: episodes("gnn-horizon", hcjax.distribution(7)),
        (400, 5300, 9, 1600),
    ),
    "Drawing 65,536 instances": (drawing, (760, 61000, 3, 2048)),
    "Labelling them": (labelling, (340, 2600, 5, 600)),
    "32 steps of 16,384 environments": (stepping, (4000, 17500, 4, 100)),
    **_GRADIENTS,
}


def count() -> dict[str, Any]:
    cuda_compiler.pass_for_an_h100()
    results, failed = {}, []
    for name, (build, ceilings) in _PROGRAMS.items():
        compiled = cuda_compiler.compile_for_h100(*build())
        program = cuda_kernels.read_program(compiled.text)
        counts = (
            program.total(lambda loop: len(loop.kernels)),
            program.total(lambda loop: sum(loop.kernels.values())) / 1e6,
            sum(loop.turns is None for loop in program.walk()),
            compiled.bytes / 2**20,
        )
        results[name] = row = dict(zip(COLUMNS, map(round, counts), strict=True))
        over = [x for x, most in zip(COLUMNS, ceilings, strict=True) if row[x] > most]
        over += ["nothing was counted"] * (not row["kernels"] or not row["megabytes"])
        # A gather's gradient is a scatter, whose order only JAX 0.12 can fix.
        excused = name in _GRADIENTS and not compiling.HAS_FIXED_ORDER
        over += ["adds in any order"] * (any(x.scatters for x in program.walk()) and not excused)
        failed += [f"{name}: {', '.join(over)}"] * bool(over)
    rows = ([name, *row.values()] for name, row in results.items())
    print(format_table([f"JAX {jax.__version__}", *COLUMNS], rows), flush=True)
    if failed:
        sys.exit(f"Over the ceiling: {'; '.join(failed)}.")
    return {"programs": results}


if __name__ == "__main__":
    harness.run(count)
