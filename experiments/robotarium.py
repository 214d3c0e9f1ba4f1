"""Runs the arena scenario on whichever Robotarium simulator is installed, from several starts.

It also measures the simulator's own drive to the start, for that scenario and for a full arena.

python -m experiments.robotarium --out=data/results/robotarium.json
"""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

import hcjax
from experiments import harness
from experiments.crowds import crossing
from hcjax.deploy import client
from hcjax.deploy.backends import get_backend
from hcjax.deploy.onboard.arena import ROBOTARIUM_ROBOTS
from hcjax.deploy.onboard.robotarium import RobotariumBackend
from hcjax.deploy.staging import stage
from hcjax.io.terminal import format_table
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE

POLICY = flags.DEFINE_string("policy", BEST_FOR_AN_EPISODE, "The policy to set against stay.")
SCENARIO = flags.DEFINE_string("scenario", "example:arena", "The scenario's file.")
SEEDS = flags.DEFINE_integer("seeds", 10, "How many starts to try.", lower_bound=1)
STAY_SEEDS = flags.DEFINE_integer("stay_seeds", None, "Fewer starts for stay.", lower_bound=1)

_COLUMNS = ("policy", "outcome", "seed", "seconds", "transfers", "timeouts", "burnt")


def experiment() -> dict[str, Any]:
    connect, scenario = get_backend("rps"), hcjax.load_scenario(SCENARIO.value)
    starts = {POLICY.value: SEEDS.value, "stay": STAY_SEEDS.value or SEEDS.value}
    if harness.QUICK.value:
        starts = {"stay": 1}
        scenario = dataclasses.replace(scenario, parameters={**scenario.parameters, "max_steps": 1})
    runs, in_the_library = [], {}
    for name, seeds in starts.items():
        loaded = client.load(name, scenario)
        in_the_library[name] = float(hcjax.run(scenario, name).team_remaining[1:].sum())
        for seed in range(harness.SEED.value, harness.SEED.value + seeds):
            plan = stage(SCENARIO.value, scenario, seed=seed)
            with tempfile.TemporaryDirectory() as folder:
                ending = client.run_logged(plan, loaded, connect, Path(folder, "log.jsonl"))
            if ending["outcome"] == "interrupted":
                raise KeyboardInterrupt
            burnt = ending.pop("remaining_summed")
            runs.append({"policy": name, "seed": seed, "burnt": burnt, **ending})
    rows = [[*(run[key] for key in _COLUMNS), sum(run["errors"].values())] for run in runs]
    print(format_table([*_COLUMNS, "errors"], rows, text_columns=2))
    print(format_table(["policy", "burnt in the library"], in_the_library.items()))
    fleets = [scenario] if harness.QUICK.value else [scenario, crossing(ROBOTARIUM_ROBOTS)]
    tries = range(harness.SEED.value, harness.SEED.value + max(starts.values()))
    set_ups = {len(one.robots): [_set_up_seconds(one, seed) for seed in tries] for one in fleets}
    rows = [[robots, min(found), max(found)] for robots, found in set_ups.items()]
    print(format_table(["robots", "least seconds of set-up", "most"], rows))
    return {
        "rps": _rps_version(),
        "burnt_in_the_library": in_the_library,
        "runs": runs,
        "set_up_seconds": set_ups,
    }


def _set_up_seconds(scenario: hcjax.Scenario, seed: int) -> float:
    np.random.seed(seed)  # `rps` draws its robots' first places from here.
    return RobotariumBackend(stage("a fleet", scenario, seed=seed).start).seconds_used()


def _rps_version() -> str:
    from rps.robotarium import Robotarium

    return "2" if hasattr(Robotarium, "debug") else "0.0.0"


if __name__ == "__main__":
    harness.run(experiment)
