"""Each exact method against brute force, and what `exact` promises at larger sizes."""

import functools
import json
import math
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hcjax
from experiments.baselines.highs import prepare, solve_plain
from hcjax.core.decay import DecayMission
from hcjax.core.trees import length, stack, take
from hcjax.missions.fire.fire_mission import Fire
from hcjax.solvers.exact import exact_policy, proof, reduced_cost_fixing
from hcjax.solvers.exact.exact_policy import Exact
from tests import brute_force

IDENTICAL = {"capacity_min": 1, "capacity_max": 1, "speed_min": 1, "speed_max": 1}
REGIMES = {
    "default": {},
    "identical robots": IDENTICAL,
    "identical robots, free travel": {**IDENTICAL, "cost_weight": 0},
    "free travel": {"cost_weight": 0},
    "many sensors": {"sensor_share": 0.6, "cost_weight": 0.01},
    "some teams without fire": {"extinguished_below": 12},
    "huge": {"mass_min": 4e9, "mass_max": 4e10, "cost_weight": 3e8},
    "single": {"mass_min": 4e-9, "mass_max": 4e-8, "cost_weight": 3e-10, "extinguished_below": 0},
    "strong robots": {"capacity_min": 5e5, "capacity_max": 2e6, "decay_time": 4e6},
    "fast decay": {"decay_time": 0.05, "cost_weight": 0},
}
masks = jax.jit(jax.vmap(lambda instance: hcjax.admissible_moves(instance)[2]))


class Opaque(Fire):
    """Fire, with its structure hidden."""

    def feasible(self, site, load):
        return load[0] > 0.5


@functools.cache
def solved(regime, whole):
    """Returns instances small enough for brute force, their options and their optima."""
    source = hcjax.distribution((2, 4), robots_per_team_min=2, **REGIMES[regime])
    # Padded like the default distribution, whose programs other tests compile too.
    default = hcjax.distribution()
    batch = source.replace(teams=default.teams, robots=default.robots).batch(3, 16)
    mask = [None] * 16 if whole else np.asarray(masks(batch))
    options = [brute_force.options(take(batch, at), mask[at]) for at in range(16)]
    small = [at for at in range(16) if math.prod(map(len, options[at])) < 30_000]
    optima = [
        brute_force.optimum(take(batch, at), brute_force.fire_values, options[at]) for at in small
    ]
    return take(batch, np.array(small)), [options[at] for at in small], optima


@pytest.fixture(params=["search", "partitioning", "tangents", "enumeration", "narrowing"])
def solve(request, monkeypatch):
    """Solves with one method alone."""
    if request.param in ("partitioning", "tangents"):
        monkeypatch.setattr(exact_policy, "_NODE_BUDGETS", (0,))
    if request.param == "tangents":
        monkeypatch.setattr(exact_policy, "prove_by_column_generation", lambda _: None)
    if request.param == "narrowing":
        monkeypatch.setattr(reduced_cost_fixing, "_is_quick", lambda *_: False)
    mission = Opaque() if request.param in ("enumeration", "narrowing") else Fire()
    return lambda batch, whole: Exact(whole).solve(batch.replace(mission=mission))


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("regime", REGIMES)
def test_equals_brute_force(solve, regime, whole):
    batch, options, optima = solved(regime, whole)
    solution = solve(batch, whole)
    assert len(optima) >= 8 and solution.optimal.all()
    for at, assignment in enumerate(solution.assignment):
        assert all(team in allowed for team, allowed in zip(assignment, options[at], strict=True))
        objective = brute_force.judge(take(batch, at), brute_force.fire_values, assignment[None])
        assert objective[0] == pytest.approx(optima[at], rel=3e-6, abs=1e-35)
    np.testing.assert_allclose(solution.objective, optima, rtol=2e-5, atol=1e-35)
    np.testing.assert_array_equal(solution.bound, solution.objective)


def test_under_jit_and_outside_it():
    batch, _, optima = solved("default", False)
    policy = hcjax.get_policy("exact")
    assignments = [*np.asarray(jax.jit(jax.vmap(policy))(batch))]
    assignments[0] = np.asarray(policy(take(batch, 0)))
    for at, assignment in enumerate(assignments):
        objective = brute_force.judge(take(batch, at), brute_force.fire_values, assignment[None])
        assert objective[0] == pytest.approx(optima[at], rel=3e-6)


@pytest.fixture(scope="module")
def large(cases):
    return cases("one_step_large")


def test_large_cases_are_proven_in_silence(large, capfd):
    for decision, answer in zip(hcjax.decide_all(large[0], "exact"), large[1], strict=True):
        assert decision.optimal
        assert decision.objective == pytest.approx(answer["objective"], rel=2e-6)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("ticks", [1, 150, 600])
def test_out_of_time_gives_a_valid_bound(large, monkeypatch, ticks):
    """The clock stands still for so many readings, and then time is up."""
    readings = iter([0.0] * ticks)
    monkeypatch.setattr(proof, "monotonic", lambda: next(readings, 1e9))
    scenario, answer = large[0][-1], large[1][-1]
    decision = hcjax.decide(scenario, hcjax.get_policy("exact", time_limit=100))
    assert not decision.optimal
    assert decision.objective_if_all_stay < decision.objective <= answer["objective"] * (1 - 1e-6)
    assert answer["objective"] < decision.bound < 0


def test_the_command_reports_the_gap(large, hcjax_cli, tmp_path):
    hcjax.save_scenarios(path=tmp_path / "large.json", scenarios=large[0][-1:])
    flags = ("--policy=exact", "--time_limit=1e-9", "--json")
    status, output, _ = hcjax_cli("decide", tmp_path / "large.json", *flags)
    report = json.loads(output)
    assert (status, report["optimal"]) == (0, False)
    assert report["gap"] == pytest.approx(report["bound"] - report["objective"])


def star(teams, seed=0):
    """Returns a batch of one fire instance, with every team linked to a hub."""
    rng = np.random.default_rng(seed)
    small = take(solved("default", False)[0].teams.site, (0, np.zeros(teams, int)))
    instance = hcjax.make_instance(
        Fire(),
        site={**small, "mass": rng.uniform(4, 40, teams)},
        team=np.tile(np.arange(teams), 2),
        capability=[(1, 0)] * teams + [(0, power) for power in rng.uniform(0.5, 2, teams)],
        links=[(0, team) for team in range(1, teams)],
        position=rng.uniform(0, 5, (teams, 2)),
        weight=[3] + [1] * (teams - 1),
    )
    return take(instance, None)


@pytest.mark.slow
def test_a_hub_agrees_with_the_plain_model():
    batch = star(60)
    assert batch.links.row_budget
    solution, plain = Exact().solve(batch), solve_plain(prepare(batch)[0])
    assert solution.optimal[0] and plain.optimal
    assert (solution.assignment != batch.robots.team).any()
    assert solution.objective[0] == pytest.approx(plain.objective, rel=2e-6)


def test_without_fire_nobody_moves_and_highs_is_not_needed(monkeypatch):
    monkeypatch.setattr(exact_policy, "Proof", None)
    batch = star(60)
    batch.teams.site["mass"][:] = 0
    solution = Exact().solve(batch)
    assert solution.optimal[0] and solution.objective[0] == 0
    np.testing.assert_array_equal(solution.assignment, batch.robots.team)


def test_too_large_to_enumerate_is_refused():
    batch = star(60).replace(mission=Opaque())
    with pytest.raises(hcjax.InputError, match=r"60 teams.*e\+\d+ assignments.*Use greedy"):
        Exact(whole=True).solve(batch)
    with pytest.raises(hcjax.InputError, match=r"Under jit.*60 teams.*decide_batch"):
        jax.eval_shape(jax.vmap(Exact()), batch)


def test_a_robot_of_both_kinds_is_enumerated():
    batch = solved("default", False)[0]
    capability = batch.robots.capability + batch.robots.valid[..., None] * np.float32([0, 0.7])
    small = np.flatnonzero(batch.robots.valid.sum(axis=1) < 9)[:4]
    assert len(small)
    batch = take(batch.replace(robots=batch.robots.replace(capability=capability)), small)
    solution = Exact(whole=True).solve(batch)
    for at in range(length(batch)):
        one = take(batch, at)
        best = brute_force.optimum(one, brute_force.fire_values, brute_force.options(one))
        assert solution.objective[at] == pytest.approx(best, rel=3e-6)


@pytest.mark.slow
class TwoPowers(DecayMission):
    capabilities = ("count", "water", "foam")

    def decay_curve(self, site, count):
        return site["work"], count / (1 + count)

    def sample_site(self, key, settings):
        return {"work": 1.0}

    def sample_robot(self, key, rank, settings):
        return np.array([1.0, 0.0, 0.0])


def test_every_column_of_power_counts():
    def values(site, load):
        count, power = load[..., 0], load[..., 1:].sum(axis=-1)
        return np.where(count > 0, -site["work"] * np.exp(-power * count / (1 + count)), -np.inf)

    random, instances = np.random.default_rng(0), []
    for _ in range(12):
        powers = random.uniform(0, 3, (5, 3)) * np.eye(3)[random.integers(1, 3, 5)]
        arrays = {
            "team": [0, 1, 2, *random.integers(3, size=5)],
            "site": {"work": random.uniform(1, 9, 3)},
        }
        capability = np.vstack([np.eye(3)[[0, 0, 0]], powers])
        instances.append(hcjax.make_instance(TwoPowers(), capability=capability, **arrays))
    found = Exact(whole=True).solve(stack(instances))
    wanted = [brute_force.optimum(one, values, brute_force.options(one)) for one in instances]
    assert found.optimal.all() and found.objective == pytest.approx(wanted, rel=1e-5)


@pytest.mark.slow
def test_the_benchmark_runs(tmp_path):
    out = tmp_path / "result.json"
    command = [sys.executable, "-m", "experiments.benchmark_exact", "--quick", f"--out={out}"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    result = json.loads(out.read_text())
    assert [result[part]["proven"] for part in ("gaps", "proofs", "labels")] == [16] * 3
    assert result["proofs"]["plain_proven"] == 16 and result["gaps"]["most_gap_share"] == 0
