"""Trips of several links, lost answers at a depot, and the reasons for a stall."""

import dataclasses
import itertools

import numpy as np
import pytest

import hcjax
from hcjax.scenarios.families import FAMILIES, WIDER_WORLD
from hcjax.scenarios.random_scenarios import sample_scenarios
from hcjax.teams.programs import run_program

COSTS = [0.01, 0.005]


def road(idle=3, rule="open", events=(), last=None, **fighter):
    """One firefighter is at one end, 2 apart from each team, and the fire is at the other."""
    names = [f"t{n}" for n in range(idle + 2)]
    teams = [
        {"name": x, "position": [2 * n, 0], "coverage_cost": COSTS} for n, x in enumerate(names)
    ]
    teams[-1] |= {"fire": {"grid": [[40]]}}
    teams[0] |= {"refills": True} if "tank" in fighter else {}
    robots = [{"name": f"s{name}", "kind": "sensor", "team": name} for name in names]
    robots.append({"name": "f", "kind": "firefighter", "team": "t0", "capacity": 4, **fighter})
    links = [list(pair) for pair in itertools.pairwise(names[:last])]
    given = {"teams": teams, "links": links, "robots": robots, "events": list(events)}
    return hcjax.parse_scenario({**given, "parameters": {"rule": rule}})


def cost_of_marching(idle):
    """The fire burns while the robot walks, and then falls by a factor e in each step."""
    left = 40 * np.exp(-np.arange(1, 8))
    return 40 * idle + 0.3 * 2 * (idle + 1) + left.sum()


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["gnn-horizon", "lookahead-tuned"])
def test_a_robot_crosses_idle_teams_only_where_the_rule_allows(policy):
    cases = [(idle, rule) for idle in (1, 12) for rule in ("spare", "open", "hamilton")]
    played = hcjax.rollout_batch(hcjax.to_batch([road(*case) for case in cases]), policy)
    wanted = [2000 if rule == "hamilton" else cost_of_marching(idle) for idle, rule in cases]
    np.testing.assert_allclose(played.cost, wanted, rtol=1e-4)


@pytest.mark.slow
def test_the_rival_fetches_water():
    episode = hcjax.run(road(1, tank=4), "lookahead-tuned")
    path = [one["f"] for one in episode.assignments]
    assert path == ["t1", *["t2"] * 4, "t1", "t0", "t1", *["t2"] * 3]
    assert episode.robot_status[:7, -1].tolist() == [0, 0, 0, 0, 0, 2, 2]


@pytest.mark.slow
def test_calls_reach_as_far_with_every_exchange_played_and_hamilton_ignores_them():
    policy = hcjax.get_policy("gnn-horizon")
    batch = hcjax.distribution(8, family="quiet_road").batch(0, 32)
    by_stages = hcjax.decide_batch(batch, lambda instance: run_program(policy, instance))
    routed = hcjax.decide_batch(batch, policy).assignment
    np.testing.assert_array_equal(by_stages.assignment, routed)
    plain, named = (
        hcjax.decide_batch(batch.replace(rule=x), policy) for x in (None, 0 * batch.rule)
    )
    np.testing.assert_array_equal(plain.assignment, named.assignment)
    assert (plain.assignment != routed).any()


@pytest.mark.slow
@pytest.mark.usefixtures("fast_programs")
def test_a_depot_keeps_robots_for_the_teams_that_it_did_not_hear():
    batch = hcjax.distribution(8, family="depot", message_loss=0.2).batch(1, 64)
    radios = batch.radio.replace(loss=0 * batch.radio.loss), batch.radio
    clean, lossy = (hcjax.rollout_batch(batch.replace(radio=x), "gnn-horizon") for x in radios)
    assert lossy.cost.mean() < 1.5 * clean.cost.mean()
    assert lossy.finished.sum() >= clean.finished.sum() - 1


@pytest.mark.slow
def test_a_stalled_episode_names_the_first_thing_in_the_way():
    causes = {
        "Set rule to spare or open": road(rule="hamilton"),
        "saw no gain": road(),
        "Add a link": road(last=-1),
        "closed link": road(events=[{"step": 1, "close": ["t2", "t3"]}]),
        "barred": road(barred=["t2"]),
        "pinned": road(pinned=True),
        "all failed": road(events=[{"step": 30, "fail": "f"}]),
        "all dry": road(tank=2, water=0, team="t1"),
    }
    for cause, episode in zip(causes, hcjax.run_all(list(causes.values()), "stay"), strict=True):
        (reason,) = episode.stalled_because
        assert reason.startswith("t4 has work left, but no firefighter") and cause in reason


def test_the_command_says_why(tmp_path, hcjax_cli):
    hcjax.save_scenarios(tmp_path / "road.yaml", road(rule="hamilton"))
    status, _, errors = hcjax_cli("run", str(tmp_path / "road.yaml"), "--policy=stay")
    assert status == 0 and "stay stalled: t4 has work left" in errors


@pytest.mark.slow
def test_the_families_features_survive_a_file(tmp_path):
    """One distribution has every family's settings, so that little is compiled."""

    settings = {k: x for name in WIDER_WORLD for k, x in FAMILIES[name].settings.items()}
    source = hcjax.distribution((4, 8), **settings | {"idle_share": 0.3, "failure_rate": 0.01})
    scenarios = []
    for number, scenario in enumerate(sample_scenarios(source, 0, 6)):
        tables = source.batch(0, 6).teams.site["unit_coverage"][number]
        teams = (
            dataclasses.replace(team, coverage_cost=tuple(team.fire_mass * table.astype(float)))
            for team, table in zip(scenario.teams, tables, strict=False)
        )
        given = dataclasses.replace(scenario, teams=tuple(teams))
        hcjax.save_scenarios(tmp_path / "a.json", given, overwrite=True)
        scenarios.append(hcjax.load_scenario(tmp_path / "a.json"))
    batches = source.batch(0, 6), hcjax.to_batch(scenarios)
    drawn, read = (hcjax.rollout_batch(batch, "greedy") for batch in batches)
    np.testing.assert_allclose(read.cost, drawn.cost, rtol=1e-3)
    assert all(one.lengths and len(one.events) >= 4 for one in scenarios)
