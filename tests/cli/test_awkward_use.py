"""Settings of JAX, slips in calls, shared folders and full disks."""

import errno
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import graph_scenario
from released import STORED

import hcjax
from hcjax.core.trees import take
from hcjax.io import storage
from hcjax.io.work_folders import claim_folder
from hcjax.runtime import launches
from hcjax.scenarios import padding

SCENARIO = graph_scenario(4, [(0, 1), (1, 2), (2, 3)], seed=3)
ONE = np.ones(1)
PIPELINE = """
import json, sys, jax, hcjax
from hcjax import environment
instance = hcjax.to_instance(hcjax.load_scenario(sys.argv[1] + "/scenario-1.yaml"))
for setting, value in json.loads(sys.argv[2]).items():
    jax.config.update(setting, value)
greedy, key = hcjax.get_policy("greedy"), jax.random.key(0)
jax.eval_shape(hcjax.distribution().sample, key)
for name in hcjax.policies.policy_table.NAMES:
    jax.eval_shape(lambda one: hcjax.rollout(one, hcjax.get_policy(name)), instance)
jax.eval_shape(lambda one: environment.observe(environment.step(environment.reset(one, key), one.robots.team)), instance)
rows = hcjax.evaluate(["greedy", "gnn-paper", "exact"], sys.argv[1] + "/dataset-1", split="all")
episode = hcjax.run(sys.argv[1] + "/scenario-1.yaml", "greedy")
print(json.dumps([float(hcjax.rollout(instance, greedy, 20).cost), episode.episode_cost, *(row["gain_share"] for row in rows)]))
"""  # noqa: E501


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"jax_enable_x64": True},
        {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"},
    ],
)
def test_settings_of_jax_give_the_usual_results(settings):
    command = [sys.executable, "-c", PIPELINE, STORED, json.dumps(settings)]
    cost, again, greedy, paper, exact = json.loads(subprocess.check_output(command))
    wanted = hcjax.run(STORED / "scenario-1.yaml", "greedy").episode_cost
    assert [cost, again, greedy, exact] == pytest.approx([wanted, wanted, 0.999484, 1], rel=1e-4)
    assert 0.8 < paper < 1


def test_what_users_expect_to_work_does(tmp_path):
    hcjax.save_scenarios(tmp_path / "one.yaml", SCENARIO)
    staying = hcjax.decide(tmp_path / "one.yaml", "stay").objective
    assert hcjax.decide_batch(hcjax.to_batch(SCENARIO), "stay").objective == pytest.approx(staying)


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda one: hcjax.decide_batch(one, "stay"), "not one instance.*to_batch"),
        (lambda one: hcjax.rollout_batch([SCENARIO], "stay"), "not the type list.*to_batch"),
        (lambda one: hcjax.rollout_batch(take(one, None), "stay", 0), "at least 1"),
        (lambda one: hcjax.run(one), "hcjax.rollout"),
        (lambda one: hcjax.run({"teams": []}), "parse_scenario"),
        (lambda one: hcjax.to_instance("example:ridge"), "load_scenario"),
        (lambda one: hcjax.rollout(SCENARIO, hcjax.get_policy("stay")), "to_instance"),
        (lambda one: hcjax.rollout(one, "stay"), "get_policy"),
        (lambda one: hcjax.rollout(take(one, None), hcjax.get_policy("stay")), "vmap"),
        (lambda one: hcjax.objective(one, [0, 1]), r"the shape \(32,\)"),
        (
            lambda one: hcjax.admissible_moves(one.replace(teams=one.teams.replace(weight=ONE))),
            r"do not fit together.*weight.*\(1,\)",
        ),
        (
            lambda one: jax.vmap(lambda x: hcjax.distribution(cost_weight=x).settings)(ONE),
            "cost_weight must be one plain number.*vary=",
        ),
        (lambda one: hcjax.decide(SCENARIO, 3), "a name, a path or a function"),
        (lambda one: hcjax.distribution(mission=3), "a hcjax.Mission or its name"),
        (lambda one: hcjax.distribution(decay_time="2"), "must be a number"),
        (lambda one: hcjax.compare([], count=1), "at least one policy"),
        (lambda one: hcjax.compare(["stay"], count=0), "count must be at least 1"),
        (lambda one: hcjax.distribution(vary={"capacity_min": (5, 10)}), "above capacity_max"),
        (lambda one: hcjax.distribution(vary={"mass_max": (2, 50)}), r"mass_min \(4\) is above"),
    ],
)
def test_a_slip_is_told_its_cure(call, cure):
    with pytest.raises(hcjax.InputError, match=cure):
        call(hcjax.to_instance(SCENARIO))


@pytest.mark.parametrize("mission", ["fire", "coverage", "partition"])
def test_gradients_are_finite_in_padding_and_for_robots_that_stay(mission):
    one = jax.eval_shape(hcjax.distribution((2, 4), mission).sample, jax.random.key(0))
    random = np.random.default_rng(0)

    def half_zeros(like):
        return (random.integers(2, size=like.shape) * random.uniform(1, 2)).astype(like.dtype)

    one = jax.tree.map(half_zeros, one)
    one = one.replace(robots=one.robots.replace(speed=one.robots.speed + 1))
    one = one.replace(links=one.links.replace(overflow=False))

    def cost(instance):
        after, first = hcjax.step(instance, instance.robots.team)
        return first + hcjax.objective(after, after.robots.team[::-1])

    slopes = jax.tree.leaves(jax.jit(jax.grad(cost, allow_int=True))(one))
    assert all(np.isfinite(slope).all() for slope in slopes if slope.dtype.kind == "f")


def test_the_gradient_by_position_is_the_price_along_the_trip():
    instance = hcjax.to_instance(SCENARIO)
    position, speed = instance.teams.position, instance.robots.speed[0]
    moved = np.array(instance.robots.team)
    moved[0] = 1

    def objective(position):
        placed = instance.replace(teams=instance.teams.replace(position=position))
        return hcjax.objective(placed, moved)

    trip, right = position[1] - position[0], np.zeros_like(position)
    right[:2] = np.outer([1, -1], 0.3 / speed * trip / np.linalg.norm(trip))
    np.testing.assert_allclose(jax.jit(jax.grad(objective))(position), right, rtol=1e-5)


@pytest.mark.parametrize(("command", "named"), [("compare", True), ("run example:ridge", False)])
def test_lack_of_memory_names_only_a_flag_that_is_there(command, named, hcjax_cli, monkeypatch):
    def exhausted(*_):
        raise ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 99 bytes.")

    monkeypatch.setattr(launches, "_launch_chunks", exhausted)
    status, _, errors = hcjax_cli(*command.split())
    assert status == 2 and "Not even one instance fits" in errors and "--chunk_size" not in errors
    monkeypatch.setattr("hcjax.cli.shared_flags.mission_from", exhausted)
    status, _, errors = hcjax_cli(*command.split())
    assert status == 2 and "out of memory" in errors and ("--chunk_size" in errors) == named


def test_a_setting_may_vary_above_its_partners_default_if_that_varies_too():
    assert hcjax.distribution(vary={"capacity_min": (5, 10), "capacity_max": (10, 20)}).vary


@pytest.mark.parametrize("teams", [22, 60])
def test_scenarios_of_any_graph_make_one_batch(teams):
    graphs = [itertools.pairwise(range(teams)), [(0, t) for t in range(1, teams)]]
    scenarios = [SCENARIO, *(graph_scenario(teams, list(links)) for links in graphs)]
    found = jax.jit(jax.vmap(hcjax.admissible_moves))(hcjax.to_batch(scenarios))
    for scenario, robot, team, admissible in zip(scenarios, *map(np.asarray, found), strict=True):
        own = map(np.asarray, hcjax.admissible_moves(hcjax.to_instance(scenario)))
        wanted = {(r, t) for r, t, ok in zip(*map(np.ravel, own), strict=True) if ok}
        assert wanted and set(zip(robot[admissible], team[admissible], strict=True)) == wanted


def test_a_hub_too_large_for_the_memory_is_named(monkeypatch):
    monkeypatch.setattr(padding, "_SURELY_AVAILABLE", 0)
    monkeypatch.setattr(padding, "memory_limit", lambda: 10_000)
    with pytest.raises(hcjax.InputError, match="team 't7' has 3 robots and 59 links"):
        hcjax.to_instance(graph_scenario(60, [(7, t) for t in range(60) if t != 7]))


def test_a_folder_in_use_is_refused_and_unharmed(tmp_path):
    manifest = {"kind": "dataset", "format": 1}
    with claim_folder(tmp_path, "dataset.json", manifest, False, []):
        (scratch := tmp_path / f"{storage.SCRATCH}shard").touch()
        command = [sys.executable, "-m", "hcjax", "generate", f"--out={tmp_path}", "--overwrite"]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "folder in use" in done.stderr
    with pytest.raises(hcjax.InputError, match="other settings"):
        hcjax.generate(tmp_path)
    assert scratch.exists() and json.loads((tmp_path / "dataset.json").read_text()) == manifest


def test_a_full_disk_names_the_path_and_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (path := tmp_path / "kept.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: .*/kept\.json"):
        hcjax.save_scenarios(path, SCENARIO, overwrite=True)
    assert list(map(Path.read_text, tmp_path.iterdir())) == ["old"]
