"""The crew mission, its flow model and its experiment agree, on a season made up here."""

import itertools

import jax
import numpy as np
import pytest
from helpers import run_quickly

import hcjax
from data.missions.fire_crews import LATE, FireCrews
from experiments.baselines import crew_flow
from experiments.baselines.crew_flow import Season
from experiments.crew_seasons import missed_rests, read_season, to_instance


@pytest.fixture
def folder(tmp_path):
    """Ten crews. One starts at a fire that is not fought, and two are part of the way to a rest."""
    random = np.random.default_rng(0)
    fires, bases = random.uniform(0, 500, (2, 10, 2))
    growth = np.c_[[300, 60, 150], np.linspace([1.1, 2, 0.9], [0.8, 1, 1.3], 14).T]
    starts = [[15, -1, -1], [9, 1, -1], [7, 2, -1], [6, -1, 0], [4, -1, 1], [4, 5, -1]] * 2
    tables = {
        "sample_growth_patterns": growth,
        "fire_distances": np.linalg.norm(fires[:, None] - fires, axis=-1),
        "base_fire_distances": np.linalg.norm(bases[:, None] - fires, axis=-1),
    }
    for name, table in tables.items():
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",")
    rows = np.c_[1:11, starts[:10]]
    np.savetxt(tmp_path / "sample_crew_starts.csv", rows, "%d", ",", header="crew,...")
    return tmp_path


def replay(season, places):
    """Returns the mission's cost of the flow model's `places`."""
    fires, instance = len(season.perimeter), to_instance(season)
    teams = np.where(places < fires, places, fires + np.arange(places.shape[1]))
    played = hcjax.rollout(instance, lambda now: jax.numpy.array(teams)[14 - now.steps_left], 14)
    assert not played.refused.any()
    return float(played.cost), missed_rests(season, teams)


def test_the_mission_charges_what_the_flow_model_does(folder):
    season = read_season(folder, 2, 6)
    flow = crew_flow.solve(season, 60)
    assert flow.cost == pytest.approx(flow.bound)
    assert replay(season, flow.places) == (pytest.approx(flow.cost, rel=1e-5), 0)
    # The last crew must reach its base by day 4. A day later, it is overdue until it has rested.
    late = flow.places.copy()
    late[:, 5] = [0] * 4 + [2] * 10
    cost, missed = replay(season, late)
    assert (cost // LATE, missed) == (3, 1)


@pytest.mark.parametrize("on_grid", [False, True])
def test_the_flow_model_equals_brute_force(on_grid):
    growth, miles = np.array([1.5, 1.2, 1, 0.9, 1.3, 1.1, 1]), 40
    one = np.ones(1, int)
    season = Season(
        50.0 * one, growth[None], 0 * one[None], miles * one[None], 0 * one, 2 * one, 3 * one
    )
    grid = np.r_[np.linspace(0, 100, 10), np.geomspace(101, 50 * growth.prod() + 1, 31)[1:] - 1]

    def cost(working):
        perimeters = [50.0]
        for rate, crews in zip(growth, working, strict=True):
            exact = max(0, (perimeters[-1] - 8.5 * crews) * rate - 8.5 * crews)
            perimeters.append(np.r_[grid[grid >= exact - 1e-9], 1e7][0] if on_grid else exact)
        trips = np.abs(np.diff([1, *working])).sum()
        return 100 * np.trapezoid(perimeters) + 200 * sum(working) + miles * trips

    rested = (x for x in itertools.product([0, 1], repeat=7) if not any(x[:3]) or not any(x[1:4]))
    assert crew_flow.solve(season, 60, on_grid).cost == pytest.approx(min(map(cost, rested)))


def test_the_mission_conforms():
    hcjax.check_mission(FireCrews())


@pytest.mark.slow
def test_the_planner_is_within_one_percent_of_the_optimum_and_every_crew_rests(folder, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
    flags = f"--folder={folder}", "--fires=3", "--policies=planner,stay", "--grid_time_limit=1"
    (found,) = run_quickly("crew_problem", folder, *flags)["sizes"]
    planner, stay = found["policies"].values()
    assert found["bound"] * (1 - 1e-5) <= planner["cost"] <= 1.01 * found["best"]
    assert (planner["missed_rests"], stay["missed_rests"]) == (0, 5)


@pytest.mark.slow
def test_a_dozen_crews_in_one_base_are_routed_within_one_percent(tmp_path):
    planner, quick = run_quickly("small_crews", tmp_path, "--seed=4")["policies"].values()
    assert 1 - 1e-5 <= planner["mean"] <= planner["worst"] <= 1.01
    assert planner["missed_rests"] == quick["missed_rests"] == 0
