"""Datasets, the loss, training, metrics and policy files."""

import dataclasses
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hcjax
from hcjax.cli.main import main
from hcjax.core.trees import length
from hcjax.evaluation.estimates import mean, ratio
from hcjax.evaluation.label_metrics import score_labels
from hcjax.io import storage
from hcjax.networks.paper.paper_network import _dropout
from hcjax.policies.policy_files import read_policy, write_policy
from hcjax.training import datasets, trainer
from hcjax.training.losses import pack_loss
from hcjax.training.packing import to_rows

pytestmark = pytest.mark.slow

FIRE = hcjax.get_mission("fire")
SHIPPED = Path(hcjax.__file__).parent / "policies" / "weights" / "gnn-paper.npz"
GENERATE = ["generate", "--count=600", "--shard_size=25", "--seed=3"]


def training(data):
    return ["train", f"--data={data}", "--epochs=12", "--width=16", "--batch_size=32", "--seed=1"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learning") / "data"
    assert main([*GENERATE, f"--out={folder}"]) == 0
    return folder


@pytest.fixture(scope="module")
def run(data):
    folder = data.parent / "run"
    assert main([*training(data), f"--out={folder}"]) == 0
    return folder


def kill_once_there(arguments, path):
    process = subprocess.Popen([sys.executable, "-m", "hcjax", *arguments])
    try:
        while not path.exists():
            assert process.poll() is None
            time.sleep(0.002)
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_generate_resumes_after_a_kill(data, tmp_path):
    arguments = [*GENERATE, f"--out={tmp_path}"]
    kill_once_there(arguments, tmp_path / "shard-00002.npz")
    with pytest.raises(hcjax.InputError, match=r"is missing.*again"):
        datasets.load_dataset(tmp_path, mission=FIRE)
    assert main(arguments) == 0
    assert contents(tmp_path) == contents(data)


def test_train_resumes_after_a_kill_in_the_middle_of_an_epoch(data, run, tmp_path):
    arguments = [*training(data), f"--out={tmp_path}"]
    kill_once_there([*arguments, "--checkpoint_every=7"], tmp_path / "checkpoints" / "21")
    assert not (tmp_path / "policy.npz").exists()
    assert main(arguments) == 0
    for name in ("policy.npz", "curves.json", "curves.csv"):
        assert (tmp_path / name).read_bytes() == (run / name).read_bytes()


def test_other_settings_never_overwrite_unasked(data, run, hcjax_cli):
    before = contents(data)
    status, _, errors = hcjax_cli(*GENERATE, "--set=decay_time=2", f"--out={data}")
    assert (status, contents(data)) == (2, before)
    assert "decay_time" in errors
    status, _, errors = hcjax_cli(*training(data), "--dropout=0.3", f"--out={run}")
    assert status == 2
    assert "dropout" in errors


def test_an_old_run_or_dataset_stays_until_its_replacement_is_whole(data, run, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    arguments = [*training(data), "--seed=2", f"--out={folder}", "--overwrite"]
    with pytest.MonkeyPatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(trainer, "write_policy", None)
        main(arguments)
    for name in ("policy.npz", "run.json", "curves.json"):
        assert (folder / name).read_bytes() == (run / name).read_bytes()
    assert main(arguments) == 0
    assert read_policy(folder / "policy.npz").origin["seed"] == 2

    folder = shutil.copytree(data, tmp_path / "data")
    arguments = [*GENERATE, "--count=25", f"--out={folder}", "--overwrite"]
    with pytest.MonkeyPatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(datasets, "label", None)
        main(arguments)
    assert length(datasets.load_dataset(folder)) == 600
    assert main(arguments) == 0
    assert sorted(contents(folder)) == [storage.LOCK, "dataset.json", "shard-00000.npz"]


def test_splits_are_disjoint_and_stratified(data):
    whole = datasets.load_dataset(data, mission=FIRE)
    parts = [datasets.load_dataset(data, split, mission=FIRE) for split in datasets.SPLITS]
    assert sorted(np.concatenate([part.objective for part in parts])) == sorted(whole.objective)
    sizes = np.bincount(whole.instance.teams.valid.sum(axis=1))
    for part, share in zip(parts, (0.8, 0.1, 0.1), strict=True):
        found = np.bincount(part.instance.teams.valid.sum(axis=1))
        assert found == pytest.approx(share * sizes, abs=1.7)


def test_warm_up_takes_states_from_a_greedy_episode():
    source = hcjax.distribution()
    start, later = source.batch(2, 40), datasets.label(source, 2, 40, warmup_steps=3).instance
    fire = hcjax.rollout_batch(start, hcjax.get_policy("greedy"), 3).remaining
    history = np.concatenate([(start.teams.site["mass"] * start.teams.valid)[:, None], fire], 1)
    now = later.teams.site["mass"] * later.teams.valid
    matches = np.isclose(history, now[:, None], rtol=1e-4).all(axis=2)
    assert matches.any(axis=1).all()
    assert matches.any(axis=0).all()


def test_training_learns_and_tensorboard_reads_the_curves(run):
    points = json.loads((run / "curves.json").read_text())["points"]
    assert points[-1]["validation/loss"] < 0.85 * points[0]["validation/loss"]
    logged = EventAccumulator(str(run)).Reload().Scalars("validation/accuracy")
    expected = [point["validation/accuracy"] for point in points]
    assert [event.value for event in logged] == pytest.approx(expected)


def test_gnn_learns_too(data, tmp_path):
    curves = hcjax.train(tmp_path, "gnn", data, width=8, rounds=2, epochs=8, batch_size=32)
    assert curves[-1]["validation/loss"] < 0.7 * curves[0]["validation/loss"]
    assert hcjax.evaluate([tmp_path], data, split="all")[0]["gain_share"] > 0.8


def test_metrics_and_the_packed_loss_equal_a_plain_loop(data):
    labelled, policy = (
        datasets.load_dataset(data, "test", mission=FIRE),
        hcjax.get_policy("gnn-paper"),
    )
    batch, label = labelled.instance, labelled.assignment
    scores = np.asarray(jax.jit(jax.vmap(lambda i: policy.scores(i)[1]))(batch), float)
    solution = hcjax.decide_batch(batch, policy)
    valid = batch.robots.valid
    losses, top3 = [], []
    for row, home, best in zip(scores[valid], batch.robots.team[valid], label[valid], strict=True):
        chance = np.exp(row - row.max()) / np.exp(row - row.max()).sum()
        binary = chance[home] if best == home else 1 - chance[home]
        losses.append(-(1 if best == home else 1.25) * np.log(chance[best]) - 0.2 * np.log(binary))
        top3.append(best in np.argsort(-row)[:3])
    chosen, home, best = solution.assignment[valid], batch.robots.team[valid], label[valid]
    staying = hcjax.decide_batch(batch, hcjax.get_policy("stay")).objective
    expected = {
        "exact_accuracy": np.mean(chosen == best),
        "move_or_stay_accuracy": np.mean((chosen == home) == (best == home)),
        "top3_accuracy": np.mean(top3),
        "move_target_accuracy": np.mean((chosen == best)[best != home]),
        "move_precision": np.mean((best != home)[chosen != home]),
        "move_recall": np.mean((chosen != home)[best != home]),
        "loss": np.mean(losses),
        "gain_share": (solution.objective - staying).sum() / (labelled.objective - staying).sum(),
        "worse_than_staying": np.mean(solution.objective < staying - 1e-4),
    }
    found = {name: estimate.value for name, estimate in score_labels(labelled, policy).items()}
    assert found == pytest.approx(expected, rel=1e-4)

    rows, everything = to_rows([labelled], policy.network), np.arange(length(labelled))
    room = tuple(size + 9 for size in rows.room(everything))
    pack = jax.jit(lambda rows: rows.pack(np.append(everything[::-1], -1), room))(rows)
    settings = {"move_weight": 1.25, "binary_weight": 0.2}
    loss = jax.jit(lambda p: pack_loss(policy.network, settings, policy.variables, p, None))
    assert loss(pack)[0] == pytest.approx(np.sum(losses), rel=1e-4)


def test_shipped_policies_are_as_good_as_documented(data, hcjax_cli):
    policies = "--policies=greedy,gnn-paper,gnn,gnn-refined"
    _, output, _ = hcjax_cli("evaluate", f"--data={data}", "--split=all", policies, "--json")
    greedy, paper, gnn, refined = map(json.loads, output.splitlines())
    assert paper["exact_accuracy"]["value"] > 0.90
    assert gnn["exact_accuracy"]["value"] > 0.98
    assert gnn["gain_share"]["value"] > greedy["gain_share"]["value"] > 0.99
    assert refined["gain_share"]["value"] > 0.999
    assert greedy["loss"]["value"] is None


def test_intervals_cover_the_truth_19_times_in_20():
    random = np.random.default_rng(0)
    bottoms = random.exponential(size=(1000, 400))
    tops = bottoms * random.uniform(0.4, 1, bottoms.shape)
    for estimates, truth in ((map(ratio, tops, bottoms), 0.7), (map(mean, bottoms), 1)):
        covered = [abs(value - truth) < margin for value, margin in estimates]
        assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


def test_dropout_drops_its_share_independently():
    first, second = (_dropout(jax.random.key(k), np.ones((2000, 64)), 0.1) for k in (0, 1))
    dropped = np.asarray(first) == 0
    assert dropped.mean(axis=0) == pytest.approx(0.1, abs=0.03)
    assert first.mean() == pytest.approx(1, abs=0.005)
    for other in (np.asarray(second) == 0, np.roll(dropped, 1, 0), np.roll(dropped, 1, 1)):
        assert (dropped & other).mean() == pytest.approx(0.01, abs=0.002)


def rewritten(path, **changes):
    write_policy(path, dataclasses.replace(read_policy(SHIPPED), **changes))


def with_array(path, value):
    rewritten(path, arrays={**read_policy(SHIPPED).arrays, "params/score_out/bias": value})


def flipped(path):
    content = bytearray(SHIPPED.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda path: path.write_bytes(SHIPPED.read_bytes()[:9000]), "damaged"),
        (flipped, "damaged"),
        (lambda path: path.write_text("weights"), "damaged"),
        (lambda path: np.savez(path, weights=np.array([{}])), "not an hcjax policy"),
        (lambda path: storage.write_arrays(path, {"kind": "policy", "format": 99}, {}), "Upgrade"),
        (lambda path: rewritten(path, mission="os:system"), "trained for the mission 'os:system'"),
        (lambda path: rewritten(path, network="transformer"), "Unknown network"),
        (lambda path: rewritten(path, trading_rounds=-1), "trading_rounds"),
        (lambda path: with_array(path, np.array([np.nan])), "not finite"),
        (lambda path: with_array(path, np.zeros(2)), "the network needs (1,)"),
    ],
)
def test_a_bad_policy_file_is_refused_with_the_reason(tmp_path, hcjax_cli, damage, reason):
    path = tmp_path / "policy.npz"
    damage(path)
    status, _, errors = hcjax_cli("decide", "example:ridge", f"--policy={path}")
    assert status == 2
    assert str(path) in errors
    assert reason in errors
