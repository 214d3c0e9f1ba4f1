"""Scenarios and checks that several test files share."""

import contextlib
import dataclasses
import functools
import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hcjax
from hcjax.policies.policy_table import NAMES
from hcjax.scenarios.random_scenarios import sample_scenarios

FIRE = hcjax.get_mission("fire")
# The planner's rules hold at any effort, and `planner-quick` is the same program.
EVERY_POLICY = ["planner@0.02" if x == "planner" else x for x in NAMES if x != "planner-quick"]


@functools.cache
def random_scenarios(count=24, seed=5):
    """Default scenarios of 3 to 7 teams, which all fall in the smallest bucket."""
    return tuple(sample_scenarios(hcjax.distribution(), seed, count))


@functools.cache
def random_batch(count=96, seed=5):
    return hcjax.distribution().batch(seed, count)


def shuffled(scenario, seed):
    random = np.random.default_rng(seed)

    def shuffle(items):
        return tuple(items[index] for index in random.permutation(len(items)))

    return dataclasses.replace(
        scenario,
        teams=shuffle(scenario.teams),
        robots=shuffle(scenario.robots),
        links=tuple(link[::-1] for link in shuffle(scenario.links)),
    )


def graph_scenario(teams, links, seed=0, **parameters):
    """A scenario on a given graph: a sensor and two more robots a team, with given tables."""
    random = np.random.default_rng(seed)
    mass = np.exp(random.uniform(1.4, 3.7, teams))
    robots = [{"name": f"s{t}", "kind": "sensor", "team": f"t{t}"} for t in range(teams)]
    for number in range(2 * teams):
        kind = {"kind": "firefighter", "capacity": random.uniform(0.5, 2)}
        robots.append(
            {
                "name": f"r{number}",
                "team": f"t{number // 2}",
                "speed": random.uniform(0.5, 1.5),
                **({"kind": "sensor"} if random.random() < 0.2 else kind),
            }
        )
    return hcjax.parse_scenario(
        {
            "format": 1,
            "parameters": parameters,
            "teams": [
                {
                    "name": f"t{t}",
                    "position": random.uniform(0, 3, 2).tolist(),
                    "weight": random.uniform(1, 2),
                    "fire": {"grid": [[mass[t]]]},
                    "coverage_cost": [mass[t] * 0.06, mass[t] * 0.035],
                }
                for t in range(teams)
            ],
            "links": [[f"t{a}", f"t{b}"] for a, b in links],
            "robots": robots,
        }
    )


@contextlib.contextmanager
def compilations():
    """Collects one entry for each program that JAX lowers, cached on disk or not."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def need(present, reason):
    """Skips a test for lack of something optional, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need_robotarium():
    need(
        importlib.util.find_spec("rps"), "The Robotarium's simulator needs Python 3.14 or earlier."
    )


def run_quickly(name, folder, *arguments):
    out = folder / "result.json"
    command = [sys.executable, "-m", f"experiments.{name}", *arguments, "--quick", f"--out={out}"]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    return json.loads(out.read_text())
