"""Do the library, the export and the bundle decide alike, and how long does a decision take?

python -m experiments.deployment --out=data/results/deployment.json
"""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags

import hcjax
from experiments import harness
from hcjax.core.trees import concatenate, length, stack, take
from hcjax.deploy import export_loading
from hcjax.deploy.bundling import write_bundle
from hcjax.deploy.exporting import export_policy
from hcjax.deploy.onboard.arena import ROBOTARIUM, ROBOTARIUM_ROBOTS
from hcjax.deploy.plain_model import PlainModel
from hcjax.deploy.staging import stage
from hcjax.io.terminal import format_table
from hcjax.policies.export_files import DEFAULT_SIZES, read_export, write_export

POLICIES = flags.DEFINE_list(
    "policies", "gnn-horizon,gnn-refined,gnn-paper,lookahead", "The policies to deploy."
)
PYTHON = flags.DEFINE_string("python", sys.executable, "The interpreter that runs the bundle.")

_SIZE = DEFAULT_SIZES[0]
_FIRE = hcjax.get_mission("fire")
# This runs in the bundle's folder, where it sees nothing of hcjax.
_DRIVER = """
import pathlib, time, numpy as np, hcjax_model, hcjax_submission
decide = hcjax_submission.load_model(pathlib.Path(), hcjax_model).decide
inputs, teams, seconds = dict(np.load("inputs.npz")), [], []
for row in range(len(inputs["team"])):
    start = time.perf_counter(), time.process_time()
    teams.append(decide({name: array[row] for name, array in inputs.items()})["team"])
    seconds.append([time.perf_counter() - start[0], time.process_time() - start[1]])
np.savez("outputs.npz", teams=teams, seconds=seconds)
"""


def random_instances(count: int) -> hcjax.Instance:
    """Half are from the default distribution. In the rest fires grow, and travel takes time."""
    sources = [hcjax.distribution(), hcjax.distribution(growth_rate_max=0.1, travel_takes_time=1)]
    seeds = enumerate(sources, harness.SEED.value)
    return concatenate([source.batch(seed, count // 2) for seed, source in seeds])


def padded_inputs(instance: hcjax.Instance) -> dict[str, np.ndarray]:
    robots, extra = instance.robots, _SIZE.robots - len(instance.robots.team)
    robots = jax.tree.map(lambda x: np.concatenate([x, np.zeros_like(x[:extra])]), robots)
    robots = robots.replace(speed=np.where(robots.valid, robots.speed, 1))
    return PlainModel(_FIRE, _SIZE).instance_arrays(instance.replace(robots=robots))


def with_a_full_arena(inputs: list[Any]) -> list[Any]:
    """Returns the inputs that have enough robots, cut to as many as the arena takes."""
    kept = np.arange(_SIZE.robots) < ROBOTARIUM_ROBOTS
    return [{**one, "robot_valid": kept} for one in inputs if one["robot_valid"][kept].all()]


def through_export(name: str, inputs: list[Any], folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Returns the decisions, and the seconds that each took by the clock and of CPU time."""
    write_export(path := folder / "export.npz", export_policy(name, _FIRE, [_SIZE]))
    decide = export_loading.compile_decision(path, read_export(path), _SIZE, inputs[0])
    teams, seconds = [], []
    for one in inputs:
        start = time.perf_counter(), time.process_time()
        teams.append(decide(one)["team"])
        seconds.append([time.perf_counter() - start[0], time.process_time() - start[1]])
    return np.array(teams), np.array(seconds)


def through_bundle(name: str, inputs: list[Any], folder: Path) -> tuple[np.ndarray, np.ndarray]:
    scenario = hcjax.load_scenario("example:arena")
    write_bundle(folder, scenario, stage("example:arena", scenario), hcjax.get_policy(name))
    np.savez(folder / "inputs.npz", **stack(inputs))
    subprocess.run([PYTHON.value, "-c", _DRIVER], cwd=folder, check=True)
    outputs = np.load(folder / "outputs.npz")
    return outputs["teams"], outputs["seconds"]


@dataclasses.dataclass(frozen=True)
class Row:
    policy: str
    route: str
    same_decisions: int
    worst_objective_gap: float
    median_ms: float
    p99_ms: float
    p99_cpu_ms: float
    median_share_of_period: float


def experiment() -> dict[str, Any]:
    batch = random_instances(16 if harness.QUICK.value else 1000)
    count = length(batch)
    inputs = [padded_inputs(take(batch, row)) for row in range(count)]
    inputs += with_a_full_arena(inputs)
    load = os.getloadavg()[0]
    objectives = jax.jit(jax.vmap(hcjax.objective))
    rows = []
    for name in ["greedy"] if harness.QUICK.value else POLICIES.value:
        wanted = hcjax.decide_batch(batch, hcjax.get_policy(name)).assignment
        for route, deploy in {"export": through_export, "bundle": through_bundle}.items():
            with tempfile.TemporaryDirectory() as folder:
                teams, seconds = deploy(name, inputs, Path(folder))
            teams = teams[:count, : wanted.shape[1]]
            same = int((teams == wanted).all(axis=1).sum())
            gap = np.abs(objectives(batch, teams) / objectives(batch, wanted) - 1).max()
            (median, _), (p99, cpu) = np.percentile(1e3 * seconds[count:], [50, 99], axis=0)
            rows.append(
                Row(
                    name,
                    route,
                    same,
                    float(gap),
                    median,
                    p99,
                    cpu,
                    median / 1e3 / ROBOTARIUM.period,
                )
            )
    header = [field.name.replace("_", " ") for field in dataclasses.fields(Row)]
    print(f"Of {count} instances. Times are for {ROBOTARIUM_ROBOTS} robots.")
    print(format_table(header, map(dataclasses.astuple, rows), text_columns=2))
    return {
        "instances": count,
        "load_average": load,
        "timed": len(inputs) - count,
        "rows": list(map(dataclasses.asdict, rows)),
    }


if __name__ == "__main__":
    harness.run(experiment)
