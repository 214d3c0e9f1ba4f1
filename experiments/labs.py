"""Drives crowds across two floors on the built-in simulator, with a noisy and late tracker.

python -m experiments.labs --out=data/results/labs.json
"""

import dataclasses
from typing import Any

import numpy as np
from absl import flags

from experiments import harness
from experiments.crowds import crossing
from hcjax.deploy import client
from hcjax.deploy.lab_files import LabFile
from hcjax.deploy.onboard.arena import ROBOTARIUM, Lab, distances
from hcjax.deploy.onboard.loop import Run
from hcjax.deploy.simulator import Simulator
from hcjax.deploy.staging import stage
from hcjax.io.terminal import format_table
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE

SEEDS = flags.DEFINE_integer("seeds", 10, "How many starts to try.", lower_bound=1)
NOISE = flags.DEFINE_float("noise", 0.005, "The tracker's noise, in metres.", lower_bound=0)

HALL = Lab(width=12, depth=8, period=0.05, radius=0.17, top_speed=0.3)


class _Measured(Simulator):
    """Keeps the least distance between two robots' centres."""

    closest = np.inf

    def send(self, commands: np.ndarray) -> None:
        super().send(commands)
        gaps = distances(self.poses, self.poses)[np.triu_indices(len(commands), 1)]
        self.closest = min(self.closest, float(gaps.min()))


def drive(lab: Lab, robots: int, policy: str, seeds: range) -> dict[str, Any]:
    """The client is not told of the noise or the latency."""
    scenario = crossing(robots)
    if harness.QUICK.value:
        scenario = dataclasses.replace(scenario, parameters={**scenario.parameters, "max_steps": 1})
    loaded, runs = client.load(policy, scenario), []
    for seed in seeds:
        plan = stage("crossing", scenario, LabFile("the floor", lab, robots), fit=True, seed=seed)
        backend = _Measured(plan.start, lab._replace(noise=NOISE.value, latency=lab.period), seed)
        ending = Run(plan, loaded.model, loaded.inputs, backend, lambda record: None).run()
        runs.append({**ending, "gap": backend.closest - 2 * lab.radius})
    return {
        "runs": len(runs),
        "finished": sum(run["remaining_at_end"] == 0 for run in runs),
        "transfers": sum(run["transfers"] for run in runs),
        "timeouts": sum(run["timeouts"] for run in runs),
        **{kind: sum(run["errors"][kind] for run in runs) for kind in runs[0]["errors"]},
        "least_gap_mm": 1e3 * min(run["gap"] for run in runs),
        "least_seconds": min(run["seconds"] for run in runs),
        "most_seconds": max(run["seconds"] for run in runs),
    }


def experiment() -> dict[str, Any]:
    count, policy = (1, "greedy") if harness.QUICK.value else (SEEDS.value, BEST_FOR_AN_EPISODE)
    seeds = range(harness.SEED.value, harness.SEED.value + count)
    labs = {"robotarium": (ROBOTARIUM, 20), "hall": (HALL, 40)}
    rows = [
        {"lab": name, "robots": robots, **drive(lab, robots, policy, seeds)}
        for name, (lab, robots) in labs.items()
    ]
    print(format_table(list(rows[0]), [list(row.values()) for row in rows]))
    return {"noise": NOISE.value, "rows": rows}


if __name__ == "__main__":
    harness.run(experiment)
