"""Episode costs of gnn-horizon beside its rivals', on paired episodes.

  python -m experiments.episode_costs --out=episode_costs.json
  python -m experiments.episode_costs --families --count=128 --out=episode_families.json
  python -m experiments.episode_costs --firms=modis12.yaml,viirs100.yaml --out=episode_firms.json

Margins are 95% confidence intervals.
"""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

import hcjax
from experiments import harness
from experiments.paired_episodes import SIMPLE, ZERO, play, rivals_of, shared_shape
from hcjax.core.instance import Instance
from hcjax.core.links import FEW_TEAMS
from hcjax.core.trees import length
from hcjax.evaluation import estimates
from hcjax.io.terminal import format_table
from hcjax.missions.fire.firms.scenario_assembly import deal_fleet
from hcjax.scenarios.families import UNDER_HAMILTON
from hcjax.scenarios.padding import to_batches
from hcjax.scenarios.scenario import Scenario

COUNT = flags.DEFINE_integer("count", 1000, "Episodes in each case.", lower_bound=2)
SLOW_COUNT = flags.DEFINE_integer("slow_count", 100, "Episodes of over 16 teams.", lower_bound=2)
BY_FAMILY = flags.DEFINE_bool("families", False, "Play every family, at 8 teams, instead.")
FIRMS = flags.DEFINE_list("firms", [], "Scenarios from `hcjax import-firms`, to play instead.")
POLICY = flags.DEFINE_string("policy", "gnn-horizon", "The policy under test.")
MISSION = flags.DEFINE_string("mission", None, "Play this mission's own distribution instead.")

TUNED = ["lookahead-tuned", "grape"]


@functools.cache
def policies() -> dict[str, Any]:
    return rivals_of(POLICY.value, MISSION.value)


def with_new_fleets(scenario: Scenario, count: int) -> Instance:
    """Returns the scenario with its own fleet, then `count - 1` more of its size and ranges."""
    teams: Any = scenario.teams
    capacities = [robot.capability[1] for robot in scenario.robots if robot.capability[1]]
    speeds = [robot.speed for robot in scenario.robots]
    ranges = {
        f"{name}_{end.__name__}": end(values)
        for name, values in (("capacity", capacities), ("speed", speeds))
        for end in (min, max)
    }
    sizes = len(speeds) - len(capacities), len(capacities)
    seeds = range(harness.SEED.value, harness.SEED.value + count - 1)
    fleets = (deal_fleet(teams, *sizes, ranges, seed) for seed in seeds)
    dealt = [scenario, *(dataclasses.replace(scenario, robots=tuple(fleet)) for fleet in fleets)]
    return to_batches(dealt)[0][1]


def compare(title: str, batch: Instance, rivals: Sequence[str]) -> dict[str, Any]:
    """Gives the tested policy's cost over each rival's."""
    played = {
        name: play(batch, policies()[name], harness.SEED.value) for name in ["tested", *rivals]
    }
    ours, rows = played["tested"], []
    results: dict[str, Any] = {"refused": int(ours.refused.sum())}
    for name, theirs in played.items():
        count = length(theirs)
        summary = {
            "episode_cost": estimates.mean(theirs.cost),
            "tested_over_this": estimates.ratio(ours.cost, theirs.cost),
            "finished": estimates.mean(theirs.finished),
        }
        results[name] = {"episodes": count, **{k: v._asdict() for k, v in summary.items()}}
        rows.append([name, count, *map(format, summary.values(), (".1f", ".4f", ".1%"))])
    if set(SIMPLE) <= set(rivals):
        simple = np.array([played[name].cost for name in SIMPLE])
        results["best_simple"] = best = SIMPLE[simple.mean(axis=1).argmin()]
        for name in ("tested", ZERO):
            results[name]["over_best_simple"] = estimates.ratio(
                played[name].cost, played[best].cost
            )._asdict()
            results[name]["worst_episode"] = float((played[name].cost / simple.min(axis=0)).max())
        title += f" (worst {results['tested']['worst_episode']:.2f})"
    header = [title, "episodes", "cost", "tested over it", "finished"]
    print(format_table(header, rows), end="\n\n", flush=True)
    return results


def on_random_instances() -> dict[str, Any]:
    def draw(teams: int, count: int = COUNT.value, family: str = "default") -> Instance:
        source = hcjax.distribution(teams, family=family)
        return shared_shape(source).batch(harness.SEED.value, count)

    usual = [ZERO, "lookahead"]
    cases = {
        "5 teams": (draw(5), usual),
        "10 teams": (draw(10), usual + TUNED),
        "10 teams, ignitions": (draw(10, family="ignitions"), usual + TUNED),
        "10 teams, changing": (draw(10, family="changing"), usual + TUNED),
        "50 teams": (draw(50, SLOW_COUNT.value), usual),
    }
    return {title: compare(title, *case) for title, case in cases.items()}


def on_family(name: str) -> dict[str, Any]:
    batch = shared_shape(hcjax.distribution(8, family=name)).batch(harness.SEED.value, COUNT.value)
    return compare(name, batch, [ZERO, *SIMPLE])


def on_firms(path: Path) -> dict[str, Any]:
    """Deals many fleets out to the scenario's fires."""
    scenario = hcjax.load_scenario(path)
    count = COUNT.value if len(scenario.teams) <= FEW_TEAMS else SLOW_COUNT.value
    return compare(path.stem, with_new_fleets(scenario, count), [ZERO, "lookahead"])


def experiment() -> dict[str, Any]:
    if harness.QUICK.value or MISSION.value:
        count = 96 if harness.QUICK.value else COUNT.value
        batch = hcjax.distribution(None, MISSION.value).batch(harness.SEED.value, count)
        return {"cases": {"3 to 7 teams": compare("3 to 7 teams", batch, [ZERO, "lookahead"])}}
    if FIRMS.value:
        return {"scenarios": {path.stem: on_firms(path) for path in map(Path, FIRMS.value)}}
    if BY_FAMILY.value:
        return {"families": {name: on_family(name) for name in UNDER_HAMILTON}}
    return {"cases": on_random_instances()}


if __name__ == "__main__":
    harness.run(experiment)
