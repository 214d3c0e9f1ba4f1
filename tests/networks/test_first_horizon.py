"""A `gnn-horizon` of format 1 keeps its own weights, wherever it is used."""

import dataclasses
import json
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from released import (
    MORE_OF_RELEASE_1,
    RELEASE_2,
    STORED,
    copy_samples,
    run_trials_here,
)

import hcjax
from hcjax.deploy import client
from hcjax.deploy.plain_model import PlainModel
from hcjax.networks.network_table import NETWORKS
from hcjax.policies import policy_table
from hcjax.policies.export_files import Size
from hcjax.policies.policy_files import read_policy, write_policy
from hcjax.policies.policy_lookup import find_policy

FILE = STORED / "horizon-1.npz"
MOVES = json.loads((STORED / "horizon-1-moves.json").read_text())
TRAIN = ["train", "--network=gnn-horizon", "--out=horizon-run-1"]


@pytest.fixture
def stored(tmp_path, in_folder):
    in_folder(folder := copy_samples(MORE_OF_RELEASE_1, tmp_path))
    shutil.copy(FILE, folder)
    return folder


def assert_makes_the_recorded_moves(path, scenarios):
    with warnings.catch_warnings(action="error", category=hcjax.HcjaxWarning):
        decisions = hcjax.decide_all(scenarios, path)
    assert [{x.robot: x.destination for x in one.transfers} for one in decisions] == MOVES


@pytest.mark.slow
def test_it_makes_its_recorded_moves(cases):
    assert_makes_the_recorded_moves(FILE, cases("one_step")[0][:12])
    episode = hcjax.run("example:ridge", FILE)
    assert (episode.episode_cost, episode.steps) == (pytest.approx(137.916, abs=2e-3), 13)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "exported_today"),
    [("horizon-1.npz", True), ("horizon-export-1.npz", False), ("horizon-export-1.npz", True)],
)
def test_so_do_its_exports(source, exported_today, stored, cases, hcjax_cli):
    if exported_today:
        assert hcjax_cli("export", f"--policy={source}", "--sizes=8x32", "--out=new.npz")[0] == 0
    path, scenarios = "new.npz" if exported_today else source, cases("one_step")[0][:12]
    _, held = find_policy(path, scenarios[0].mission)
    jax.tree.map(np.testing.assert_array_equal, dict(held.arrays), read_policy(FILE).arrays)
    assert_makes_the_recorded_moves(path, scenarios)
    # The testbed runs the program in the file, where other commands run the weights.
    decide = client.load(path, scenarios[0]).model.decide
    for scenario, moves in zip(scenarios, MOVES, strict=True):
        teams = decide(PlainModel(scenario.mission, Size(8, 32)).scenario_arrays(scenario))["team"]
        found = [scenario.teams[team].name for team in teams[: len(scenario.robots)]]
        assert found == [moves.get(robot.name, robot.team) for robot in scenario.robots]


def test_a_refined_policy_stays_of_format_1_in_an_export(stored, hcjax_cli):
    assert hcjax_cli("export", "--policy=refined-1.npz", "--sizes=2x3", "--out=new.npz")[0] == 0
    later = hcjax.get_policy(RELEASE_2 / "stored/paper-run-2/policy-refined.npz")
    exported, original = map(hcjax.get_policy, ("new.npz", "refined-1.npz"))
    assert type(exported).refine is type(original).refine is not type(later).refine


def test_what_it_cannot_do_is_refused_by_name(stored, hcjax_cli):
    for command in (
        ["run", "example:ridge", f"--policy={FILE}", "--team_processes"],
        ["train", "--network=gnn-horizon", f"--start_from={FILE}", "--out=new"],
    ):
        status, _, errors = hcjax_cli(*command)
        assert status == 2 and "is a gnn-horizon of format 1" in errors
    with pytest.raises(hcjax.InputError, match="trained for the mission 'fire'"):
        hcjax.get_policy(FILE, mission="coverage")
    for change, complaint in [
        ({"mission": "coverage"}, "needs work that decays"),
        ({"settings": read_policy(FILE).settings | {"width": 5}}, "the network needs"),
    ]:
        write_policy(Path("odd.npz"), odd := dataclasses.replace(read_policy(FILE), **change))
        with pytest.raises(hcjax.InputError, match=complaint):
            hcjax.get_policy("odd.npz", mission=odd.mission)


def test_its_run_cannot_go_on_but_what_it_learnt_opens(stored, hcjax_cli):
    def resume():
        status, _, errors = hcjax_cli(*TRAIN)
        assert status == 2 and "the method that trains gnn-horizon has changed" in errors
        assert "--overwrite" not in errors
        return errors

    file, checkpoints = stored / "horizon-run-1/policy.npz", stored / "horizon-run-1/checkpoints"
    finished, content = hcjax.get_policy("horizon-run-1"), file.read_bytes()
    assert "--policy=horizon-run-1 still opens what it had learnt." in resume()
    assert file.read_bytes() == content

    file.unlink()
    assert "up to step 2" in resume()
    jax.tree.map(np.testing.assert_array_equal, hcjax.get_policy("horizon-run-1"), finished)

    file.unlink()
    shutil.rmtree(checkpoints / "2")
    assert "up to step 1" in resume()
    layers = jax.tree.leaves(hcjax.get_policy("horizon-run-1"))
    np.testing.assert_array_equal(np.concatenate(layers, None), np.load("horizon-step-1.npy"))

    file.unlink()
    shutil.rmtree(checkpoints / "1")
    assert "It had saved nothing" in resume() and not file.exists()


@pytest.fixture
def sweep(stored, hcjax_cli, monkeypatch):
    """Resumes a sweep of the first release, whose last trial may be gone, or be release 2's."""
    run_trials_here(monkeypatch)

    def resume(name, last="first"):
        trial = stored / name / "trials" / "00001.json"
        if last == "gone":
            trial.unlink()
        elif last == "second":
            shutil.copy(RELEASE_2 / "stored" / f"{name}-resumed.json", trial)
        status, _, errors = hcjax_cli("sweep", f"{name}.yaml", f"--out={name}")
        return status, errors

    return resume


def scores_in(trial):
    return json.loads(Path(trial).read_text())["scores"]


@pytest.mark.slow
def test_a_sweep_of_its_file_goes_on_with_the_same_policy(sweep):
    released = scores_in(trial := "file-sweep-1/trials/00001.json")["horizon-1.npz"]
    status, errors = sweep("file-sweep-1", last="second")
    assert status == 2 and "horizon-1.npz decided" in errors and "delete 00001.json" in errors
    assert scores_in(trial)["horizon-1.npz"]["episode_cost"] != pytest.approx(
        released["episode_cost"], rel=1e-3
    )
    assert sweep("file-sweep-1", last="gone")[0] == 0
    now = scores_in(trial)["horizon-1.npz"]
    assert {key: now[key] for key in released} == pytest.approx(released, rel=1e-4)
    assert sweep("file-sweep-1")[0] == 0


def test_a_sweep_of_the_built_in_one_opens_but_is_never_mixed(sweep):
    status, errors = sweep("built-in-sweep-1")
    assert status == 0 and "warning" not in errors
    table = Path("built-in-sweep-1/results.csv").read_bytes()
    for last in ("second", "gone"):
        status, errors = sweep("built-in-sweep-1", last)
        assert status == 2 and ": gnn-horizon decided differently" in errors
        assert "delete 00000.json from" in errors
    assert Path("built-in-sweep-1/results.csv").read_bytes() == table


@pytest.mark.slow
def test_a_later_change_of_any_built_in_policy_is_never_mixed(sweep, monkeypatch):
    Path("later.yaml").write_text((STORED / "sweep-1.yaml").read_text().replace("[1]", "[1, 2]"))
    assert sweep("later")[0] == 0
    later = policy_table.EDITION + 1
    for module in ("policy_editions", "sweep_runner"):
        monkeypatch.setattr(f"hcjax.sweeps.{module}.EDITION", later)
    assert sweep("later", last="gone")[0] == 0
    changed = policy_table.POLICIES["stay"]._replace(changed_in=(later,))
    monkeypatch.setitem(policy_table.POLICIES, "stay", changed)
    status, errors = sweep("later")
    assert status == 2 and "stay decided differently" in errors


def test_no_change_is_later_than_the_edition():
    records = [*policy_table.POLICIES.values(), *NETWORKS.values()]
    assert max(edition for one in records for edition in one.changed_in) <= policy_table.EDITION
