"""Small, lopsided scenarios with no chance in them, drawn over wide ranges with features mixed."""

import copy
import itertools
from typing import Any

import numpy as np

import hcjax
from hcjax.core.trees import stack
from hcjax.scenarios.padding import with_every_feature

Mapping = dict[str, Any]
"""A scenario as its file has it."""

_MOST_TEAMS, _MOST_ROBOTS = 6, 14
_SCALED = ("mass", "weight", "capacity", "speed", "rate", "cost_weight")


def draw(random: np.random.Generator) -> Mapping:
    def wide(low: float, high: float) -> float:
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    def maybe(chance: float, **keys: Any) -> Mapping:
        return keys if random.random() < chance else {}

    names = [f"t{at}" for at in range(random.integers(2, _MOST_TEAMS + 1))]
    growth, tanks, bars, roads, junctions = random.random(5) < 0.3
    span, teams = wide(1, 20), []
    for name in names:
        team = {"name": name, "position": random.uniform(0, span, 2).round(2).tolist()}
        team |= maybe(0.5, weight=wide(0.3, 10)) | maybe(0.5 * junctions, may_be_empty=True)
        if name == names[-1] or random.random() < 0.55:
            team |= {"fire": {"mass": wide(1, 200)}}
            team |= maybe(0.6 * growth, growth={"rate": wide(0.02, 0.5), "cap": 500})
        teams.append(team | maybe(tanks * (1 if name == names[0] else 0.2), refills=True))
    tree = {(int(random.integers(at)), at) for at in range(1, len(names))}
    more = {x for x in itertools.combinations(range(len(names)), 2) if random.random() < 0.25}
    links = [
        [names[a], names[b], *maybe(0.5 * roads, length=span * wide(0.2, 5)).values()]
        for a, b in sorted(tree | more)
    ]
    homes = [team["name"] for team in teams if "may_be_empty" not in team]
    homes += random.choice(names, random.integers(0 if homes else 1, 3)).tolist()
    robots: list[Mapping] = [{"kind": "sensor", "team": home} for home in homes]
    for home in random.choice(names, random.integers(1, 7)).tolist():
        robot = {"kind": "firefighter", "team": home, "capacity": wide(0.3, 10)}
        robot |= maybe(0.5, speed=wide(0.3, 5)) | maybe(0.8 * tanks, tank=int(wide(1, 7)))
        barred = str(random.choice([name for name in names if name != home]))
        robots.append(robot | maybe(0.5 * bars, barred=[barred]))
    parameters = {"rule": str(random.choice(["hamilton", "hamilton", "spare", "open"]))}
    return {
        "parameters": parameters
        | maybe(0.35, travel_takes_time=True)
        | maybe(0.4, cost_weight=wide(0.02, 10))
        | maybe(0.3, max_steps=int(random.integers(5, 51))),
        "teams": teams,
        "links": links,
        "robots": [{"name": f"r{at}", **robot} for at, robot in enumerate(robots)],
    }


def changed(scenario: Mapping, random: np.random.Generator) -> Mapping:
    """Returns a copy in which about half of the amounts are somewhat larger or smaller."""
    scenario = copy.deepcopy(scenario)
    parts = [scenario["parameters"], *scenario["teams"], *scenario["robots"]]
    parts += [team[key] for team in scenario["teams"] for key in ("fire", "growth") if key in team]
    for part, key in itertools.product(parts, _SCALED):
        if key in part and random.random() < 0.5:
            scaled = part[key] * np.exp(0.3 * random.standard_normal())
            part[key] = float(f"{min(scaled, 400):.3g}")
    return scenario


def to_batch(scenarios: list[Mapping]) -> hcjax.Instance:
    """Gives every batch the same shapes, so that each policy compiles once."""
    parsed = map(hcjax.parse_scenario, scenarios)
    padded = (hcjax.to_instance(one, _MOST_TEAMS, _MOST_ROBOTS) for one in parsed)
    return stack([with_every_feature(one, 1) for one in padded])
