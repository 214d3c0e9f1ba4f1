"""`exact` against brute force in the reference."""

import json
import math

import numpy as np
import pytest
from fire_reference import World
from mixes import DOUBT, RULES, indices, mix, parsed, without_events

import hcjax

MOST_ASSIGNMENTS = 20_000


def optimum(world, mask):
    choices = np.meshgrid(*(np.flatnonzero(row) for row in mask if row.sum() > 1), copy=False)
    assignments = np.tile(world.team, (choices[0].size if choices else 1, 1))
    for robot, teams in zip(np.flatnonzero(mask.sum(axis=1) > 1), choices, strict=True):
        assignments[:, robot] = teams.ravel()
    return world.objective(assignments[world.keeps_feasible(assignments)]).max()


def usual(scenario):
    world = World(scenario)
    return world, world.mask(DOUBT)


def whole(scenario):
    """Any team that a road reaches will do. Pinned, barred and absent robots are still bound."""
    world = World(scenario)
    if world.has_lengths:
        world.length = world.shortest_roads()
    stays = world.team[:, None] == np.arange(len(world.mass))
    return world, stays | world.may_go(np.isfinite(world.length))


def solvable(seed, read, **options):
    """Returns a mix with enough robots pinned for brute force. In some, a team has no sensor."""
    scenario = without_events(mix(seed, **options))
    if seed % 3 == 0:
        for robot in scenario["robots"]:
            if robot["team"] == "t0" and robot["kind"] == "sensor":
                robot.pop("arrives_in", None)
                robot["failed"] = True
    for robot in scenario["robots"]:
        if math.prod(read(scenario)[1].sum(axis=1).tolist()) > MOST_ASSIGNMENTS:
            robot["pinned"] = True
    return scenario


def check(scenarios, read, policy):
    found, gains = hcjax.decide_batch(hcjax.to_batch(parsed(scenarios)), policy), 0
    assert found.optimal.all() and not found.refused.any()
    for at, scenario in enumerate(scenarios):
        world, mask = read(scenario)
        taken, best = found.assignment[at, : len(mask)], optimum(world, mask)
        assert mask[np.arange(len(mask)), taken].all() and world.keeps_feasible(taken), at
        assert [world.objective(taken), found.objective[at]] == pytest.approx([best] * 2, 1e-5), at
        gains += best > world.objective(world.team)
    assert gains >= len(scenarios) / 3


def test_it_is_the_optimum_under_each_rule():
    options = {"teams": 4, "robots": 10}
    scenarios = [solvable(seed, usual, rule=RULES[seed // 30], **options) for seed in range(90)]
    worlds = list(map(World, scenarios))
    assert sum(not world.feasible_teams(world.team).all() for world in worlds) > 15
    check(scenarios, usual, "exact")


@pytest.mark.slow
def test_it_is_the_optimum_past_16_teams():
    options = {"teams": 18, "robots": 40, "share": 1}
    scenarios = [solvable(seed, usual, rule=RULES[seed // 3], **options) for seed in range(9)]
    check(scenarios, usual, "exact")


@pytest.mark.slow
@pytest.mark.parametrize(("teams", "robots", "count"), [(5, 9, 36), (18, 36, 6)])
def test_the_whole_assignment_is_measured_along_the_shortest_roads(teams, robots, count):
    # Every other graph is in two parts.
    parts = [None, [(at, at + 1) for at in range(teams - 1) if at != 1]]
    options = {"teams": teams, "robots": robots}
    scenarios = [solvable(seed, whole, links=parts[seed % 2], **options) for seed in range(count)]
    check(scenarios, whole, hcjax.get_policy("exact", whole=True))


RIVER = """
# Stations face each other across a river: 1 apart on the map, but 40 by the bridge.
teams:
  - {name: quay, position: [0, 0], fire: {grid: [[20]]}}
  - {name: far-bank, position: [1, 0]}
  - {name: inland, position: [-6, 0]}
links: [[quay, far-bank, 40], [quay, inland, 6]]
robots:
  - {name: s1, kind: sensor, team: quay}
  - {name: s2, kind: sensor, team: far-bank}
  - {name: s3, kind: sensor, team: inland}
  - {name: e1, kind: firefighter, team: far-bank, capacity: 4}
  - {name: e2, kind: firefighter, team: inland, capacity: 4}
"""


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--whole"]])
def test_help_comes_from_inland_and_not_across_the_river(tmp_path, hcjax_cli, flags):
    (file := tmp_path / "river.yaml").write_text(RIVER)
    output = hcjax_cli("decide", file, "--policy=exact", "--json", *flags)[1]
    moves = [
        (x["robot"], x["destination"], x["travel_cost"]) for x in json.loads(output)["transfers"]
    ]
    assert moves == [("e2", "quay", pytest.approx(0.3 * 6))]


@pytest.mark.slow
def test_a_whole_episode_pays_and_waits_for_the_shortest_road():
    scenario = mix(0, teams=3, robots=3, share=0, cost_weight=0.02, travel_takes_time=True)
    for team, mass in zip(scenario["teams"], (1e-3, 1e-3, 30), strict=True):
        team |= {"fire": {"grid": [[mass]]}, "coverage_cost": [mass / 10]}
    scenario["robots"] = [
        *({"name": f"s{at}", "kind": "sensor", "team": f"t{at}"} for at in range(3)),
        {"name": "far", "kind": "firefighter", "team": "t0", "capacity": 2},
    ]
    scenario["links"] = [["t0", "t1", 1.2], ["t1", "t2", 1.7], ["t0", "t2", 50]]
    episode = hcjax.run(*parsed([scenario]), hcjax.get_policy("exact", whole=True))
    world = whole(scenario)[0]
    cost = -sum(map(world.step, indices(scenario, episode.assignments)))
    assert episode.transfers[0][0].travel_cost == pytest.approx(0.02 * 2.9)
    assert episode.episode_cost == pytest.approx(cost, rel=1e-4)
