"""Times hcjax and a baseline on the same instances in one run, and checks that they agree.

  python -m experiments.benchmark_speed --out=data/results/speed.json

On a GPU or a TPU, it also checks the answers against the CPU's.
Compile time is the first call less a warm one. A slow baseline does only the first instances.
Peak memory is the process's so far.
"""

import concurrent.futures
import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from absl import flags
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import hcjax
from experiments import benchmark_exact, harness
from experiments.baselines.numba_engine import greedy_episodes
from experiments.baselines.numpy_engine import World, to_world
from experiments.training_rate import training_rate
from hcjax.core.trees import take
from hcjax.evaluation.comparison import play_for_totals
from hcjax.io.compilation_cache import cache_compilations
from hcjax.io.terminal import format_table
from hcjax.missions.lloyd import TABLE_LENGTH, cell_centres, cell_moment
from hcjax.missions.random_regions import CELLS, SquareRegion, sample_region
from hcjax.runtime.batches import map_instances
from hcjax.runtime.blocks import map_items
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.launches import launch_all
from hcjax.runtime.players import as_player
from hcjax.runtime.tiling import Tiling, tile_instances
from hcjax.scenarios.generator import for_drawing

ONLY = flags.DEFINE_list("only", [], "Run just these rows.")

_BARE_JAX = ["-c", "import jax; jax.jit(lambda x: x + 1)(1)"]


def _size(full: int, quick: int) -> int:
    return quick if harness.QUICK.value else full


def _race(
    ours: Callable[[], Any], count: int, baseline: Callable[[], Any], baseline_count: int
) -> tuple[Any, Any, dict[str, float]]:
    """Returns both answers and the timings. Each side's best of three runs counts."""
    _, first = harness.timed(ours)
    answer, seconds = harness.best_of(ours, _size(3, 1))
    expected, baseline_seconds = harness.best_of(baseline, _size(3, 1))
    timings = {
        "instances": count,
        "baseline_instances": baseline_count,
        "compile_seconds": max(first - seconds, 0),
        "microseconds": 1e6 * seconds / count,
        "baseline_microseconds": 1e6 * baseline_seconds / baseline_count,
        "speedup": baseline_seconds / baseline_count / (seconds / count),
    }
    return answer, expected, timings


def _worlds(batch: hcjax.Instance, count: int) -> list[World]:
    return [to_world(take(batch, index)) for index in range(count)]


def coverage() -> dict[str, float]:
    count, few = _size(16_384, 32), _size(48, 1)
    keys = jax.random.split(jax.random.key(harness.SEED.value), count)
    settings = hcjax.distribution().settings
    regions = jax.device_get(jax.jit(jax.vmap(lambda key: sample_region(key, settings)))(keys))
    tables = tuned_jit(lambda *launch: map_items(SquareRegion.unit_coverage, *launch))
    tiling = for_drawing(Tiling(2048, 2048), teams=4)

    def k_means(starts: int) -> np.ndarray:
        def cost(share: np.ndarray, sensors: int) -> float:
            model = KMeans(sensors, n_init=starts, random_state=0)
            return model.fit(cell_centres(CELLS, CELLS), sample_weight=share.ravel()).inertia_

        counts = range(1, TABLE_LENGTH + 1)
        # More threads only slow it down on so few points.
        with threadpool_limits(1):
            costs = np.array([[cost(share, n) for n in counts] for share in regions.share[:few]])
        return (costs + cell_moment(1 / CELLS, 1 / CELLS)) * regions.side[:few, None] ** 2

    ours, one_start, row = _race(
        lambda: launch_all(tables, tiling, regions), count, lambda: k_means(1), few
    )
    best = k_means(30)
    row["cost_over_best_of_30"] = float(np.mean(ours[:few] / best))
    row["baseline_cost_over_best_of_30"] = float(np.mean(one_start / best))
    np.testing.assert_allclose(ours[:few, 0], best[:, 0], rtol=1e-4)
    return row


def episodes() -> dict[str, float]:
    """Gives the costs of the same episodes of 7 teams, from instances on the host.

    Every side takes its turn in each of several rounds, and a ratio is the median of the rounds'.
    """
    count, rounds = _size(4096, 8), _size(9, 1)
    batch, cores = hcjax.distribution(7).batch(harness.SEED.value, count), os.cpu_count() or 1
    peer = greedy_episodes(_worlds(batch, count))

    def peer_on_all_cores() -> np.ndarray:
        with concurrent.futures.ThreadPoolExecutor(cores) as pool:
            parts = [slice(count * k // cores, count * (k + 1) // cores) for k in range(cores)]
            return np.concatenate(list(pool.map(peer, parts)))

    def ours(name: str) -> Callable[[], np.ndarray]:
        policy = as_player(hcjax.get_policy(name), batch)
        return lambda: map_instances(play_for_totals, (batch, None), None, policy)[0]

    names = ["greedy"] if harness.QUICK.value else ["greedy", "gnn-horizon"]
    sides = {"numba": peer_on_all_cores, **{name: ours(name) for name in names}}
    costs, first = zip(*map(harness.timed, sides.values()), strict=True)
    # Two runs can part ways at a near tie.
    row = {"agreeing": float(np.isclose(costs[1], costs[0], rtol=1e-4).mean())}
    assert row["agreeing"] >= 0.99

    def both_clocks(side: Callable[[], Any]) -> tuple[float, float]:
        return harness.timed(functools.partial(harness.cpu_seconds, side))

    times = np.array([[both_clocks(side) for side in sides.values()] for _ in range(rounds)])
    for at, name in enumerate(sides):
        row[f"{name} compile_seconds"] = max(first[at] - float(np.median(times[:, at, 1])), 0)
        for clock, seconds in zip(("cpu", "wall"), times.T, strict=True):
            row[f"{name} {clock}_microseconds"] = 1e6 * float(np.median(seconds[at])) / count
            if at:
                row[f"{name} {clock}_over_numba"] = float(np.median(seconds[at] / seconds[0]))
    return row


def one_launch() -> dict[str, float]:
    """Labels and plays instances as an accelerator does, and checks them against a CPU's."""
    count, seed = _size(4096, 8), harness.SEED.value
    chunk_size = count if jax.default_backend() == "cpu" else None
    batch = hcjax.distribution(7).batch(seed, count)
    row: dict[str, float] = {"instances_in_a_launch": tile_instances(batch, chunk_size).chunk}
    names = ("exact", "greedy") if harness.QUICK.value else ("exact", "greedy", "gnn-horizon")
    for name in names:
        scores, seconds = harness.best_of(functools.partial(_scores, batch, name, chunk_size), 2)
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as cpu:
            expected = cpu.submit(_scores_on_a_cpu, seed, count, name).result()
        row[f"{name} microseconds"] = 1e6 * seconds / count
        # Lloyd's algorithm and a policy can each take another path at a near tie.
        row[f"{name} agreeing_with_a_cpu"] = float(np.isclose(scores, expected, rtol=1e-4).mean())
        np.testing.assert_allclose(scores.mean(), expected.mean(), rtol=1e-3)
    return row


def _scores(batch: hcjax.Instance, name: str, chunk_size: int | None) -> np.ndarray:
    if name == "exact":
        return hcjax.decide_batch(batch, name, chunk_size).objective
    return np.asarray(hcjax.rollout_batch(batch, name, chunk_size=chunk_size).cost)


def _scores_on_a_cpu(seed: int, count: int, name: str) -> np.ndarray:
    jax.config.update("jax_platforms", "cpu")
    cache_compilations()
    return _scores(hcjax.distribution(7).batch(seed, count), name, None)


def start_up() -> dict[str, float]:
    """Gives commands' processor time, over that of starting JAX and compiling `x + 1`."""
    words = ["run", "example:ridge"], ["decide", "example:ridge"]
    commands = [["--version"]] if harness.QUICK.value else words

    def seconds(cache: str, *arguments: str) -> float:
        hidden = ("JAX_", "XLA_", "HCJAX_")
        plain = {name: x for name, x in os.environ.items() if not name.startswith(hidden)}
        given = plain | {"XDG_CACHE_HOME": cache, "JAX_PLATFORMS": "cpu"}
        command = [sys.executable, *arguments]
        return harness.cpu_seconds(
            lambda: subprocess.run(command, env=given, check=True, capture_output=True)
        )

    row = {}
    for command in commands:
        times = []
        for _ in range(_size(3, 1)):
            with tempfile.TemporaryDirectory() as cache:
                runs = [_BARE_JAX, *[["-m", "hcjax", *command]] * 2]
                times.append([seconds(cache, *arguments) for arguments in runs])
        bare, first, again = np.transpose(times)
        row["jax_seconds"] = float(np.median(bare))
        row[f"{command[0]} first_over_jax"] = float(np.median(first / bare))
        row[f"{command[0]} again_over_jax"] = float(np.median(again / bare))
    return row


def exact_labels() -> dict[str, float]:
    return benchmark_exact.labels(_size(8192, 4), _size(400, 4))


_ROWS = (episodes, one_launch, start_up, coverage, exact_labels, training_rate)


def benchmark() -> dict[str, Any]:
    if not harness.QUICK.value:
        jax.config.update("jax_enable_compilation_cache", False)
    results = {}
    for measure in _ROWS:
        name = measure.__name__
        if name in ONLY.value or not ONLY.value:
            print(f"Timing {name}...", file=sys.stderr)
            results[name] = {**measure(), "peak_memory_gib": harness.peak_memory_gib()}
            print(format_table([name, ""], results[name].items()), end="\n\n", flush=True)
    return results


if __name__ == "__main__":
    harness.run(benchmark)
