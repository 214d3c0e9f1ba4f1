"""Imitation and PPO for local networks, on a task that takes seconds to learn."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from beacon import Beacon

import hcjax
from hcjax.runtime import devices
from hcjax.training import cohorts, loop, teaching
from hcjax.training.ppo import advantages

SLOW = pytest.mark.slow
ROAD = hcjax.distribution(3, family="quiet_road")
SMALL = {"width": 8, "rounds": 2, "move_rounds": 1, "max_steps": 8, "batch_size": 32}
IMITATION = {**SMALL, "steps": 100, "decisions": 300, "teacher": "lookahead-tuned"}


def train(folder, **changes):
    return hcjax.train(folder, Beacon, source=ROAD, **IMITATION | changes)


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    return (folder := tmp_path_factory.mktemp("taught")), train(folder)


@SLOW
def test_imitation_beats_its_untrained_start(taught):
    assert taught[1][-1]["validation/relative_cost"] < 0.8


@SLOW
def test_ppo_beats_its_untrained_start(tmp_path):
    brisk = {**SMALL, "steps": 480, "learning_rate": 0.02}
    curves = hcjax.train(tmp_path, Beacon, source=ROAD, method="ppo", **brisk)
    assert curves[-1]["validation/relative_cost"] < 0.9


@SLOW
def test_a_stopped_run_keeps_its_checkpoint_and_ends_the_same_on_kept_labels(
    taught, tmp_path, monkeypatch
):
    labels, take_steps = shutil.copytree(taught[0] / "labels", tmp_path / "labels"), loop.take_steps

    def spoilt(cohort, learner, state, numbers, examples, steps):
        if steps.start == 30:
            state["params"]["method"]["log_sharpness"] = jnp.array(jnp.nan, float)
        return take_steps(cohort, learner, state, numbers, examples, steps)

    monkeypatch.setattr(teaching, "routes", None)
    with monkeypatch.context() as patch, pytest.raises(hcjax.InputError, match="finite at step 31"):
        patch.setattr(loop, "take_steps", spoilt)
        train(tmp_path / "run", labels=labels)
    assert not (tmp_path / "run" / "policy.npz").exists()
    assert max(int(one.name) for one in (tmp_path / "run" / "checkpoints").iterdir()) == 30
    assert train(tmp_path / "run", labels=labels) == taught[1]
    assert (tmp_path / "run" / "policy.npz").read_bytes() == (taught[0] / "policy.npz").read_bytes()
    with pytest.raises(hcjax.InputError, match=r"set of labels with other settings \(teacher\)"):
        train(tmp_path / "other", labels=labels, teacher="greedy")


@SLOW
def test_seeds_learn_together_from_a_teacher_on_the_host(taught, tmp_path, monkeypatch):
    asked, fetches, fetch = [], [], devices.fetch

    @hcjax.host_policy
    def stays(instance):
        asked.append(isinstance(instance.robots.team, np.ndarray))
        return instance.robots.team

    monkeypatch.setattr(cohorts, "takes_many", lambda: True)
    monkeypatch.setattr(devices, "fetch", lambda tree: fetches.append(1) or fetch(tree))
    staying = {"seeds": [3, 0], "teacher": stays, "start_from": taught[0]}
    with pytest.warns(hcjax.HcjaxWarning, match="Seed [03]: On held-out episodes"):
        curves = train(tmp_path / "own", **staying)
    assert len(asked) == 1 + 2 * 300 and all(asked)
    for seed in (3, 0):
        first, *_, last = (point for point in curves if point["seed"] == seed)
        # Both start from one policy, and are scored on the episodes that it was.
        assert first["validation/cost"] == pytest.approx(taught[1][-1]["validation/cost"], rel=1e-3)
        assert last["train/loss"] < 0.5 * first["train/loss"]
    files = [tmp_path / "own" / f"seed-{x}" / "labels" / "pass-00-mix-01.npz" for x in (3, 0)]
    assert [json.loads(np.load(file)["header.json"])["seed"] for file in files] == [3, 0]

    asked.clear()
    with pytest.warns(hcjax.HcjaxWarning):
        train(tmp_path / "shared", labels=tmp_path / "kept", **staying)
    assert len(asked) == 1 + 300

    # On the same labels, a seed among others takes the steps that it takes alone.
    labels, heard = shutil.copytree(taught[0] / "labels", tmp_path / "labels"), []
    for steps in (200, 100):
        fetches.clear()
        curves = train(tmp_path / str(steps), seeds=[3, 0], labels=labels, steps=steps)
        heard.append(len(fetches))
    assert heard[0] == heard[1]
    other, same = ([x["train/loss"] for x in curves if x["seed"] == seed][:3] for seed in (3, 0))
    assert same == pytest.approx([x["train/loss"] for x in taught[1][:3]], rel=0.01)
    assert other != pytest.approx(same, rel=0.01)


@SLOW
def test_its_export_makes_the_batched_moves_as_team_processes(taught, tmp_path):
    def hcjax_command(*words):
        command = [sys.executable, "-m", "hcjax", *map(str, words)]
        done = subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, text=True
        )
        assert not done.returncode, done.stderr
        return done.stdout

    own, file, export = "--network=beacon:Beacon", tmp_path / "road.yaml", tmp_path / "beacon.npz"
    hcjax_command("sample", "--family=quiet_road", "--teams=3", f"--out={file}")
    hcjax_command("export", own, f"--policy={taught[0]}", "--sizes=8x16", f"--out={export}")
    flags = own, f"--policy={export}", "--team_processes", "--deadline=5", "--json"
    found = json.loads(hcjax_command("run", file, *flags))
    wanted = hcjax.run(file, hcjax.get_policy(taught[0], network=Beacon))
    assert found["assignments"] == list(wanted.assignments) and any(wanted.transfers)
    with pytest.raises(hcjax.InputError, match="a file never causes an import"):
        hcjax.get_policy(export)


@SLOW
def test_a_sweep_trains_it(tmp_path, hcjax_cli, in_folder):
    in_folder(Path(__file__).parents[1])
    fixed = {**SMALL, "teams": 3, "steps": 10, "decisions": 300, "method": "imitation"}
    sweep = {"family": "quiet_road", "count": 8, "fixed": fixed, "train": {"teacher": "stay"}}
    (file := tmp_path / "sweep.json").write_text(json.dumps(sweep))
    own = "--network=beacon:Beacon"
    status, _, errors = hcjax_cli("sweep", file, own, "--workers=1", f"--out={tmp_path / 'out'}")
    assert not status, errors
    stored = np.load(tmp_path / "out" / "trials" / "00000-trained.npz")
    assert json.loads(stored["header.json"])["origin"]["teacher"] == "stay"
    assert (
        "1,0,0,0,0,validation/relative_cost,1.0\n" in (tmp_path / "out" / "curves.csv").read_text()
    )


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"teacher": "gnn-paper", "mission": "coverage"}, "teacher cannot run coverage.*'fire'"),
        ({"teacher": lambda instance: instance.teams.weight}, "teacher cannot run fire"),
        ({"teacher": "greedy", "method": "ppo"}, "imitation takes a --teacher"),
        ({"teacher": "greedy", "network": "gnn-horizon"}, "imitation takes a --teacher"),
        ({"method": "sarsa"}, "one of imitation, ppo"),
    ],
)
def test_refusals_come_before_any_work(given, complaint, tmp_path):
    with pytest.raises(hcjax.InputError, match=complaint):
        hcjax.train(tmp_path / "run", **{"network": Beacon} | given)
    assert not list(tmp_path.iterdir())


def test_advantages_run_from_one_step_errors_to_whole_returns():
    objective, value = np.random.default_rng(0).normal(size=(2, 3, 5))
    returns = np.cumsum(objective[:, ::-1], axis=1)[:, ::-1]
    np.testing.assert_allclose(advantages(objective, value, 1), returns - value, atol=1e-5)
    ahead = np.column_stack([value[:, 1:], np.zeros(3)])
    np.testing.assert_allclose(
        advantages(objective, value, 0), objective + ahead - value, atol=1e-5
    )
