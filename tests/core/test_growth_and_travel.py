"""Fire that grows and travel that takes time, against the rules written as plain loops."""

import dataclasses
import math

import numpy as np
import pytest
from helpers import graph_scenario

import hcjax

pytestmark = pytest.mark.slow

RING = [(team, (team + 1) % 5) for team in range(5)]


def growing(seed, **parameters):
    scenario = graph_scenario(5, RING, seed, **parameters)
    random = np.random.default_rng(seed)
    teams = tuple(
        dataclasses.replace(
            team,
            growth_rate=random.uniform(0, 0.4),
            growth_cap=team.fire_mass * random.uniform(1, 3),
        )
        for team in scenario.teams
    )
    return dataclasses.replace(scenario, teams=teams)


def fire_after(team, mass, crew, parameters):
    dt = parameters["time_step"]
    fuel = max(mass, min(mass * math.exp(team.growth_rate * dt), team.growth_cap))
    sensors = sum(robot.kind == "sensor" for robot in crew)
    if not sensors or not mass:
        return fuel
    known = min(sensors, len(team.coverage_cost))
    coverage = team.coverage_cost[known - 1] * known / sensors * mass / team.fire_mass
    power = sum(robot.capacity for robot in crew)
    return fuel * math.exp(-power * dt / parameters["decay_time"] / (1 + math.exp(-1 / coverage)))


def replay(scenario, assignments):
    """Checks every move, and returns the cost, the fire by step, and the robot-steps on the way."""
    parameters, teams = scenario.parameters, {team.name: team for team in scenario.teams}
    mass = {name: team.fire_mass for name, team in teams.items()}
    where = {robot.name: robot.team for robot in scenario.robots}
    arrives = dict.fromkeys(where, 0)
    cost, history, absences = 0, [], 0

    def loss(name, crew):
        return teams[name].weight * fire_after(teams[name], mass[name], crew, parameters)

    for step, assignment in enumerate(assignments):
        members = {name: [r for r in scenario.robots if where[r.name] == name] for name in teams}
        for robot in scenario.robots:
            old, new = where[robot.name], assignment[robot.name]
            if old == new:
                continue
            assert arrives[robot.name] <= step
            benefit = loss(new, members[new]) - loss(new, [*members[new], robot])
            rest = [other for other in members[old] if other is not robot]
            assert benefit > loss(old, rest) - loss(old, members[old])
            time = math.dist(teams[old].position, teams[new].position) / robot.speed
            cost += parameters["cost_weight"] * time
            if parameters["travel_takes_time"]:
                arrives[robot.name] = step + math.ceil(time / parameters["time_step"])
        where = assignment
        absences += sum(arrival > step for arrival in arrives.values())
        for name, team in teams.items():
            assert any(r.kind == "sensor" and where[r.name] == name for r in scenario.robots)
            crew = [r for r in scenario.robots if where[r.name] == name and arrives[r.name] <= step]
            left = fire_after(team, mass[name], crew, parameters)
            cost += team.weight * left
            mass[name] = left if left >= parameters["extinguished_below"] else 0
        history.append(list(mass.values()))
    return cost, np.array(history), absences


@pytest.mark.parametrize("policy", ["lookahead", "exact", "gnn-horizon"])
def test_episodes_equal_the_plain_rules(policy):
    scenarios = [
        growing(seed, travel_takes_time=travel, time_step=dt, max_steps=30)
        for seed in range(3)
        for travel, dt in ((0, 1), (1, 1), (1, 0.5))
    ]
    grew = False
    for scenario, episode in zip(scenarios, hcjax.run_all(scenarios, policy), strict=True):
        cost, fire, absences = replay(scenario, episode.assignments)
        assert episode.episode_cost == pytest.approx(cost, rel=1e-4)
        np.testing.assert_allclose(episode.team_remaining[1:], fire, rtol=1e-3)
        assert bool(absences) == bool(scenario.parameters["travel_takes_time"])
        grew |= (np.diff(fire, axis=0) > 0).any()
    assert grew


def test_a_neglected_fire_grows_to_its_cap_and_a_trip_lasts_whole_steps():
    scenario = hcjax.parse_scenario(
        {
            "format": 1,
            "parameters": {"travel_takes_time": True, "max_steps": 30},
            "teams": [
                {"name": "camp", "position": [0, 0]},
                {
                    "name": "hill",
                    "position": [3, 4],
                    "fire": {"grid": [[10]]},
                    "growth": {"rate": math.log(2), "cap": 50},
                },
            ],
            "links": [["camp", "hill"]],
            "robots": [{"name": name, "kind": "sensor", "team": name} for name in ("camp", "hill")]
            + [{"name": "crew", "kind": "firefighter", "team": "camp", "capacity": 20}],
        }
    )
    fire = hcjax.run_all([scenario] * 2, "lookahead")[0].team_remaining[:, 1]
    assert fire[:6] == pytest.approx([10, 20, 40, 50, 50, 50])
    assert fire[6] < 10


def test_the_generator_draws_both_and_leaves_them_off_by_default():
    plain = hcjax.distribution().batch(5, 96)
    assert (plain.teams.site["growth"] == 1).all() and not plain.transit_rate.any()
    options = {"growth_rate_min": 0.1, "growth_rate_max": 0.2, "growth_cap_ratio": 3}
    batch = hcjax.distribution(travel_takes_time=1, time_step=0.5, **options).batch(5, 96)
    site = batch.teams.site
    rate = np.log(site["growth"]) / 0.5
    assert (rate.min(), rate.max()) == pytest.approx((0.1, 0.2), abs=0.005)
    np.testing.assert_allclose(site["growth_cap"], 3 * plain.teams.site["mass"], rtol=1e-6)
    assert (batch.transit_rate == 2).all()
    with pytest.raises(hcjax.InputError, match="growth_rate_min must be at least 0"):
        hcjax.distribution(growth_rate_min=-0.1)
