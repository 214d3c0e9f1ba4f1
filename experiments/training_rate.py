"""The share of this machine's matrix-multiplication rate that a training step puts to use."""

import math
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

import hcjax
from experiments import harness
from experiments.training_setup import Setup
from hcjax.networks.network_table import build_network, training_settings
from hcjax.training.imitation import PackLoss
from hcjax.training.loop import traced_numbers
from hcjax.training.packing import Rows, to_rows


def training_rate() -> dict[str, float]:
    """Times whole steps at each network's defaults, with the packing and the optimiser."""
    quick = harness.QUICK.value
    side, count = (64, 128) if quick else (2048, 3200)
    matrix, multiply = jnp.ones((side, side)), jax.jit(jnp.matmul)
    peak = 2 * side**3 / harness.best_of(lambda: multiply(matrix, matrix), 6)[1]
    row = {"matmul_gflops": peak / 1e9}
    with tempfile.TemporaryDirectory() as folder:
        hcjax.generate(folder, count=count, seed=harness.SEED.value)
        for name in ("gnn-paper",) if quick else ("gnn-paper", "gnn"):
            flops, seconds, compiling = _measure(name, Path(folder))
            row[f"{name} compile_seconds"] = compiling
            row[f"{name} step_milliseconds"] = 1000 * seconds
            row[f"{name} share"] = flops / seconds / peak
    return row


def _measure(name: str, data: Path) -> tuple[float, float, float]:
    """Returns a step's operations in unpadded matrix products, its time and its compile time."""
    setup = Setup(name, 1, {}, data=[data])
    _, first = harness.timed(lambda: setup.learn(setup.collect()))
    _, seconds = harness.best_of(lambda: setup.learn(setup.collect()), 3)

    settings, state = training_settings(name, {}), setup.first
    network = build_network(name, settings)
    rows = to_rows([hcjax.load_dataset(data, "train")], network)
    everything: Any = np.arange(len(rows.counts))
    unpadded = PackLoss(network, rows.room(everything))

    def loss(params: Any, rows: Rows) -> Any:
        now = state | {"params": params}
        return unpadded.on_pack(
            now, traced_numbers(setup.cohort)[0], rows, everything, jax.random.key(0)
        )[0]

    flops = _matmul_flops(jax.make_jaxpr(jax.grad(loss))(state["params"], rows).jaxpr)
    return flops / setup.method.schedule.steps, seconds / len(setup.steps), first - seconds


def _matmul_flops(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            (contracted, _), _ = equation.params["dimension_numbers"]
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
            total += 2 * depth * equation.outvars[0].aval.size
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            total += equation.params.get("length", 1) * _matmul_flops(inner)
    return total
