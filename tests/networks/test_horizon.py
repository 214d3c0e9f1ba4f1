"""gnn-horizon and its training. `tests/policies` has what all policies share."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import run_quickly
from released import RELEASE_2

import hcjax
from data.missions.repairs import Repairs
from hcjax.policies.policy_files import read_policy, write_policy
from hcjax.teams.negotiation import offer_stage
from hcjax.training import policy_iteration

pytestmark = pytest.mark.slow


def base_and_fires(masses, capacities, base_mass=0, **parameters):
    """The first team holds every firefighter, and is linked to each of the others."""
    names = [f"t{number}" for number in range(len(masses) + 1)]
    teams = [
        {"name": name, "position": [2 * number, 0], "fire": {"grid": [[mass]]}}
        for number, (name, mass) in enumerate(zip(names, [base_mass, *masses], strict=True))
    ]
    robots = [{"name": f"s{name}", "kind": "sensor", "team": name} for name in names] + [
        {"name": f"f{number}", "kind": "firefighter", "team": "t0", "capacity": capacity}
        for number, capacity in enumerate(capacities)
    ]
    links = [["t0", name] for name in names[1:]]
    return hcjax.parse_scenario(
        {"teams": teams, "links": links, "robots": robots, "parameters": parameters}
    )


def test_a_base_empties_in_one_step():
    scenario = base_and_fires([2000, 2000], [1] * 28)
    destinations = [move.destination for move in hcjax.decide(scenario, "gnn-horizon").transfers]
    assert len(destinations) == 28 and 12 <= destinations.count("t1") <= 16
    refined, best = (hcjax.decide(scenario, name) for name in ("gnn-refined", "greedy"))
    assert refined.objective >= best.objective - 1e-3 * abs(best.objective)


def test_each_strong_aircraft_takes_a_fire_of_its_own():
    episode = hcjax.run(base_and_fires([20, 20], [100] * 3, base_mass=20), "gnn-horizon")
    assert episode.steps == 1
    # Two trips, of 2 and 4, at a price of 0.3.
    assert episode.episode_cost == pytest.approx(1.8, rel=1e-3)


def test_the_only_firefighter_does_not_turn_back_and_strand_the_fires_ahead():
    line = base_and_fires([0, 40, 40], [20], base_mass=4)
    robots = (*line.robots[:-1], dataclasses.replace(line.robots[-1], team="t1"))
    links = (("t0", "t1"), ("t1", "t2"), ("t2", "t3"))
    episode = hcjax.run(dataclasses.replace(line, links=links, robots=robots), "gnn-horizon")
    assert not episode.team_remaining[-1, 1:].any()


def test_a_robot_moves_on_when_another_can_take_its_place():
    """Only t1's aircraft can reach t3, but its best move alone is to t2, which t0's can serve."""
    scenario = base_and_fires([0, 30, 20], [100, 100])
    robots = (*scenario.robots[:-1], dataclasses.replace(scenario.robots[-1], team="t1"))
    links = (("t0", "t2"), ("t1", "t2"), ("t1", "t3"))
    scenario = dataclasses.replace(scenario, links=links, robots=robots)
    assert [hcjax.run(scenario, name).remaining[0] > 0 for name in ("greedy", "gnn-horizon")] == [
        True,
        False,
    ]


@pytest.mark.parametrize("policy", ["gnn-horizon", "lookahead-tuned"])
def test_a_trip_is_made_only_if_the_steps_left_repay_it(policy):
    def moves(**parameters):
        return sum(map(len, hcjax.run(base_and_fires([10], [1], **parameters), policy).transfers))

    # The trip costs 3. A firefighter saves about 1.5 in one step, and over 400 in fifty.
    assert [moves(cost_weight=1.5, max_steps=steps) for steps in (1, 50)] == [0, 1]
    # The trip takes two steps.
    assert [moves(travel_takes_time=1, max_steps=steps) for steps in (2, 50)] == [0, 1]


@pytest.mark.parametrize(
    ("family", "most"),
    [
        pytest.param("default", 1.0, marks=pytest.mark.optimised),
        ("strong", 1.02),
        ("dear", 0.8),
        ("changing", 0.8),
    ],
)
def test_costs_little_beside_lookahead(family, most):
    source = hcjax.distribution(family=family)
    _, ours = hcjax.compare(["lookahead", "gnn-horizon"], source, count=96, seed=5)
    assert ours["relative_cost"] < most and ours["refused"] == 0


def test_a_format_2_policy_keeps_its_own_weights_and_its_lead():
    opened = hcjax.get_policy(RELEASE_2 / "horizon-2.npz")
    assert opened.weights["head"].shape == (43, 20) and len(opened.stages) + 1 == 16
    # Only these offers wait for a neighbour whose answer is lost.
    assert offer_stage in hcjax.get_policy("gnn-horizon").stages
    assert offer_stage not in opened.stages
    _, ours = hcjax.compare(["lookahead", opened], count=96, seed=5)
    assert ours["relative_cost"] < 1


def test_another_mission_gets_the_zero_network():
    assert hcjax.get_policy("gnn-horizon", mission=Repairs()) is hcjax.get_policy(
        "gnn-horizon-zero"
    )


def test_training_lowers_the_cost_and_resumes_to_the_same_weights(hcjax_cli, tmp_path, monkeypatch):
    # A few steps gain less over the zero network than their noise, so this start is short-sighted.
    shipped = read_policy(Path(hcjax.__file__).parent / "policies/weights/gnn-horizon.npz")
    head, start = np.zeros_like(shipped.arrays["head"]), tmp_path / "start.npz"
    head[-1, :5] = -2.5
    write_policy(start, dataclasses.replace(shipped, arrays={**shipped.arrays, "head": head}))

    def train(folder, *more):
        flags = ["--steps=12", "--pairs=2", "--pool=256", "--width=20", "--learning_rate=0.005"]
        flags += [f"--start_from={start}", "--rounds=2", "--teams=4", "--max_steps=12"]
        mixes = ["--mix=", "--mix=family=ring,cost_weight=1"]
        return hcjax_cli("train", "--network=gnn-horizon", *flags, *mixes, folder, *more)

    whole, cut = tmp_path / "whole", tmp_path / "cut"
    assert train(f"--out={whole}")[0] == 0
    curves = json.loads((whole / "curves.json").read_text())["points"]
    assert curves[-1]["validation/relative_cost"] < 0.985
    stored = read_policy(whole / "policy.npz")
    assert [mix["settings"]["cost_weight"] for mix in stored.origin["mixes"]] == [0.3, 1]
    assert stored.origin["mixes"][1]["layout"] == "ring"
    assert len(hcjax.get_policy(whole).stages) + 1 == 17

    shutil.copytree(whole, cut)
    shutil.rmtree(cut / "checkpoints" / "12")
    (cut / "policy.npz").unlink()
    steps, gather = [], policy_iteration.gather
    monkeypatch.setattr(policy_iteration, "gather", lambda *x: steps.append(1) or gather(*x))
    assert train(f"--out={cut}")[0] == 0
    assert len(steps) == 1
    np.testing.assert_equal(read_policy(cut / "policy.npz").arrays, stored.arrays)
    assert json.loads((cut / "curves.json").read_text())["points"] == curves

    assert 0 < np.abs(stored.arrays["head"] - head).max() < 0.5

    status, _, errors = train(f"--out={cut}", "--mix=speed_max=2")
    assert status == 2 and "other settings" in errors


@pytest.mark.usefixtures("fast_programs")
@pytest.mark.parametrize("name", ["rescue:Rescue", "repairs:Repairs"])
def test_default_training_beats_lookahead_on_a_users_mission(name, tmp_path):
    mission = f"data.missions.{name}"
    hcjax.train(tmp_path, "gnn-horizon", mission=mission)
    source = hcjax.distribution(mission=mission)
    rival, zero, ours = hcjax.compare(["lookahead", "gnn-horizon-zero", tmp_path], source)
    assert ours["episode_cost"] < min(rival["episode_cost"], zero["episode_cost"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--network=gnn-horizon", "--data=labels"], "Drop --data"),
        (["--network=gnn", "--mix=speed_max=2"], "Drop --mix"),
        (["--network=gnn-horizon", "--mix=growth_rate_min=-1"], "must be at least 0"),
        (["--network=gnn-horizon", "--start_from=gnn-horizon"], "--width=20 --rounds=2"),
        (["--network=gnn-horizon", "--start_from=greedy"], "has no weights"),
        (["--network=gnn", "--data=labels", "--start_from=gnn"], "Drop --start_from"),
        (["--network=gnn-horizon", "--epochs=3"], "epochs"),
        (["--network=gnn-horizon", "--mix=family=depots"], "Did you mean 'depot'"),
    ],
)
def test_train_refuses_what_does_not_fit(hcjax_cli, tmp_path, flags, message):
    status, _, errors = hcjax_cli("train", *flags, f"--out={tmp_path / 'run'}")
    assert status == 2 and message in errors
    assert not (tmp_path / "run").exists()


def test_the_experiment_runs_in_its_quick_mode(tmp_path_factory):
    costs = run_quickly("episode_costs", tmp_path_factory.mktemp("costs"))
    assert 0.9 < costs["cases"]["3 to 7 teams"]["lookahead"]["tested_over_this"]["value"] < 1
