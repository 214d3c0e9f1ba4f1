"""Builds `greedy.c`: for all of a CPU's cores, and as a CUDA kernel with a thread an episode."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import hcjax
from hcjax.core.links import EMPTY

TEAMS, ROBOTS = 7, 21
_SOURCE = Path(__file__).with_name("greedy.c")
_THREADS_A_BLOCK = 64


def on_all_cores(batch: hcjax.Instance) -> Callable[[], np.ndarray]:
    """Returns a function that plays a batch of fire's default instances, and gives their costs."""
    arrays = _arguments(batch)
    with tempfile.TemporaryDirectory() as folder:
        options = ["-O2", "-fopenmp", "-shared", "-fPIC", "-o", f"{folder}/greedy.so"]
        subprocess.run(["cc", *options, _SOURCE, "-lm"], check=True)
        library = ctypes.CDLL(f"{folder}/greedy.so")

    def play() -> np.ndarray:
        library.run(len(arrays[0]), *(array.ctypes.data_as(ctypes.c_void_p) for array in arrays))
        return arrays[-1]

    return play


def on_a_gpu(batch: hcjax.Instance) -> Callable[[], np.ndarray]:
    """Does so with CuPy. The batch is sent beforehand, and only the costs come back."""
    import cupy

    kernel, count = cupy.RawKernel(_SOURCE.read_text(), "run"), len(batch.steps_left)
    arrays = list(map(cupy.asarray, _arguments(batch)))

    def play() -> np.ndarray:
        kernel((-(-count // _THREADS_A_BLOCK),), (_THREADS_A_BLOCK,), (np.int32(count), *arrays))
        return arrays[-1].get()

    return play


def _arguments(batch: Any) -> list[np.ndarray]:
    """Returns those of `run` after the count."""
    teams, robots, site = np.s_[:, :TEAMS], batch.robots, batch.teams.site
    sensors, known = np.maximum(np.arange(ROBOTS + 2), 1), site["unit_coverage"].shape[-1]
    coverage = site["unit_coverage"][teams][..., np.minimum(sensors, known) - 1]
    position = batch.teams.position[teams]
    constants = "full_rate", "sigmoid_slope", "sigmoid_midpoint", "extinguished_below"
    arrays = [
        batch.teams.weight[teams],
        site["mass"][teams],
        coverage * np.minimum(known / sensors, 1),
        (batch.links.table[:, :TEAMS, :TEAMS] != EMPTY) & ~np.eye(TEAMS, dtype=bool),
        np.linalg.norm(position[:, None] - position[:, :, None], axis=-1),
        robots.team,
        robots.capability[..., 0] > 0,
        robots.capability[..., 1],
        batch.travel_price[:, None] / robots.speed,
        np.array([site[name][0, 0] for name in constants]),
        np.full(len(position), np.nan),
    ]
    return [np.ascontiguousarray(x, "f4" if x.dtype.kind == "f" else "i4") for x in arrays]
