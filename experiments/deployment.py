"""Do the library, the export and the bundle decide alike, and how long does a decision take?

python -m experiments.deployment --out=data/results/deployment.json
"""

import dataclasses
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
from hcjax.deploy import arrays, loading
from hcjax.deploy.bundle import write_bundle
from hcjax.deploy.exporting import export_policy
from hcjax.deploy.onboard.arena import MOST_ROBOTS, PERIOD
from hcjax.deploy.staging import stage
from hcjax.policies.exports import DEFAULT_SIZES, read_export, write_export
from hcjax.policies.names import SHIPPED
from hcjax.scenarios.padding import coverage_tables, to_batches
from hcjax.scenarios.sampled import sample_scenarios
from hcjax.tables import format_table

POLICIES = flags.DEFINE_list("policies", ["lookahead", *SHIPPED], "The policies to deploy.")
PYTHON = flags.DEFINE_string("python", sys.executable, "The interpreter that runs the bundle.")

_SIZE = DEFAULT_SIZES[0]
# This runs in the bundle's folder, where it sees nothing of hcjax.
_DRIVER = """
import pathlib, time, numpy as np, hcjax_model, hcjax_submission
decide = hcjax_submission.load_model(pathlib.Path(), hcjax_model).decide
inputs, teams, seconds = dict(np.load("inputs.npz")), [], []
for row in range(len(inputs["team"])):
    start = time.perf_counter()
    teams.append(decide({name: array[row] for name, array in inputs.items()}))
    seconds.append(time.perf_counter() - start)
np.savez("outputs.npz", teams=teams, seconds=seconds)
"""


def random_instances(count: int) -> hcjax.Instance:
    """Half are from the default distribution. In the rest fires grow, and travel takes time."""
    sources = [hcjax.distribution(), hcjax.distribution(growth_rate_max=0.1, travel_takes_time=1)]
    batches = []
    for offset, source in enumerate(sources):
        scenarios = list(sample_scenarios(source, harness.SEED.value + offset, count // 2))
        batches += [batch for _, batch in to_batches(scenarios, coverage_tables(scenarios))]
    return concatenate(batches)


def full_arena() -> list[dict[str, np.ndarray]]:
    """Returns inputs with as many robots as the arena takes."""
    source = hcjax.distribution(4, robots_per_team_min=5, robots_per_team_max=5)
    scenarios = list(
        sample_scenarios(source, harness.SEED.value, 4 if harness.QUICK.value else 200)
    )
    assert len(scenarios[0].robots) == MOST_ROBOTS
    ((_, batch),) = to_batches(scenarios, coverage_tables(scenarios))
    return [arrays.instance_arrays(take(batch, row)) for row in range(length(batch))]


def through_export(name: str, inputs: list[Any], folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Returns the decisions, and the seconds that each took."""
    write_export(path := folder / "export.npz", export_policy(name, [_SIZE]))
    decide = loading.compile_decision(path, read_export(path), _SIZE, inputs[0])
    teams, seconds = [], []
    for one in inputs:
        start = time.perf_counter()
        teams.append(decide(one))
        seconds.append(time.perf_counter() - start)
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
    p99_share_of_period: float


def experiment() -> dict[str, Any]:
    batch = random_instances(8 if harness.QUICK.value else 1000)
    count = length(batch)
    inputs = [arrays.instance_arrays(take(batch, row)) for row in range(count)] + full_arena()
    objectives = jax.jit(jax.vmap(hcjax.objective))
    rows = []
    for name in ["greedy"] if harness.QUICK.value else POLICIES.value:
        wanted = hcjax.decide_batch(batch, hcjax.get_policy(name)).assignment
        for route, deploy in {"export": through_export, "bundle": through_bundle}.items():
            with tempfile.TemporaryDirectory() as folder:
                teams, seconds = deploy(name, inputs, Path(folder))
            same = int((teams[:count] == wanted).all(axis=1).sum())
            gap = np.abs(objectives(batch, teams[:count]) / objectives(batch, wanted) - 1).max()
            median, p99 = np.percentile(seconds[count:], [50, 99]).tolist()
            rows.append(Row(name, route, same, float(gap), 1e3 * median, 1e3 * p99, p99 / PERIOD))
    header = [field.name.replace("_", " ") for field in dataclasses.fields(Row)]
    print(f"Of {count} instances. Times are for {MOST_ROBOTS} robots.")
    print(format_table(header, map(dataclasses.astuple, rows), text_columns=2))
    return {"instances": count, "rows": list(map(dataclasses.asdict, rows))}


if __name__ == "__main__":
    harness.run(experiment)
