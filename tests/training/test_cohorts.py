"""Seeds and settings that train as one program, as on an accelerator, and their curves."""

import csv
import json
import shutil

import jax
import numpy as np
import optax
import pytest
from PIL import Image
from released import RELEASE_2
from scipy import stats

import hcjax
from hcjax.core.seed_intervals import over_seeds
from hcjax.networks.network_table import NETWORKS
from hcjax.policies.policy_files import read_policy
from hcjax.runtime import devices
from hcjax.sweeps import trials
from hcjax.sweeps.sweep_files import read_sweep
from hcjax.training import cohorts, imitation, trainer, training_runs
from hcjax.training.loop import Schedule
from hcjax.training.optimisers import build_optimiser
from hcjax.viz import learning_curves, style

SLOW = pytest.mark.slow
SMALL = {"width": 4, "epochs": 4, "batch_size": 8, "learning_rate": 0.02}
SEEDS = [4, 0, 7]


@pytest.fixture(scope="module")
def data():
    return RELEASE_2 / "stored" / "dataset-2"


@pytest.fixture
def together(monkeypatch):
    monkeypatch.setattr(cohorts, "takes_many", lambda: True)


@pytest.fixture(scope="module")
def three(data, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cohorts, "takes_many", lambda: True)
        folder = tmp_path_factory.mktemp("three")
        return folder, hcjax.train(folder, data=data, seeds=SEEDS, **SMALL)


def weights(run):
    found = dict(read_policy(run / "policy.npz").arrays)
    # Softmax ignores this bias, so its gradient is pure rounding, which Adam scales up.
    del found["params/score_out/bias"]
    return found


def assert_close(run, other):
    jax.tree.map(
        lambda *pair: np.testing.assert_allclose(*pair, atol=2e-4), weights(run), weights(other)
    )


def results(folder):
    files = sorted([*folder.rglob("policy*.npz"), *folder.rglob("curves.*")])
    return {path.relative_to(folder): path.read_bytes() for path in files}


@SLOW
def test_each_seed_is_the_whole_run_that_it_would_be_alone(three, data, tmp_path):
    alone, run = hcjax.train(tmp_path, data=data, seed=7, **SMALL), three[0] / "seed-7"
    assert_close(run, tmp_path)
    assert [x for x in three[1] if x["seed"] == 7] == [
        pytest.approx({"seed": 7, **point}, abs=1e-3) for point in alone
    ]
    assert results(run).keys() == results(tmp_path).keys()
    assert (run / "run.json").read_text() == (tmp_path / "run.json").read_text()
    with pytest.raises(AssertionError):
        assert_close(three[0] / "seed-4", tmp_path)


@SLOW
def test_the_curves_are_tidy_and_start_at_step_zero(three):
    rows = list(csv.DictReader((three[0] / "curves.csv").read_text().splitlines()))
    found = {(int(x["seed"]), int(x["step"]), x["measure"]): float(x["value"]) for x in rows}
    assert len(found) == len(rows) == 3 * 5 * 5
    for point in three[1]:
        assert found[point["seed"], point["step"], "validation/loss"] == point["validation/loss"]
    assert {seed for seed, step, name in found if (step, name) == (0, "train/loss")} == {*SEEDS}
    assert len(Image.open(three[0] / "curves.png").getcolors(10**6)) > 50


@SLOW
@pytest.mark.usefixtures("together")
def test_seeds_that_stopped_at_different_steps_end_with_the_same_bytes(three, data, tmp_path):
    folder = shutil.copytree(three[0], tmp_path / "cut")
    shutil.rmtree(max((folder / "seed-4" / "checkpoints").iterdir(), key=lambda x: int(x.name)))
    (folder / "seed-4" / "policy.npz").unlink()
    shutil.rmtree(folder / "seed-7")
    assert hcjax.train(folder, data=data, seeds=SEEDS, **SMALL) == three[1]
    assert results(folder) == results(three[0])


@SLOW
@pytest.mark.usefixtures("together")
def test_a_dataset_that_does_not_fit_is_fed_from_the_host(three, data, tmp_path, monkeypatch):
    monkeypatch.setattr(imitation, "_SHARE_OF_MEMORY", 0)
    hcjax.train(tmp_path, data=data, seeds=SEEDS, **SMALL)
    assert_close(tmp_path / "seed-0", three[0] / "seed-0")


@SLOW
@pytest.mark.usefixtures("together")
def test_a_cohort_that_runs_out_of_memory_is_halved(three, data, tmp_path, monkeypatch):
    sizes, train_cohort = [], trainer.train_cohort

    def tight(cohort, *rest):
        sizes.append(len(cohort.members))
        if len(cohort.members) > 3:
            raise MemoryError
        return train_cohort(cohort, *rest)

    monkeypatch.setattr(trainer, "train_cohort", tight)
    hcjax.train(tmp_path, data=data, seeds=[1, 2, 3, 5, 4], **SMALL)
    assert sizes == [5, 3, 2]
    assert_close(tmp_path / "seed-4", three[0] / "seed-4")


@SLOW
@pytest.mark.usefixtures("together")
def test_a_sweeps_rates_are_an_axis_and_one_that_diverges_spoils_no_other(three, data, tmp_path):
    fixed = {name: x for name, x in SMALL.items() if name != "learning_rate"}
    content = {"train": {"network": "gnn-paper", "data": [str(data)]}, "seeds": [4], "count": 2}
    content |= {"fixed": fixed | {"teams": 3}, "grid": {"learning_rate": [1e12, 0.02, 0.001]}}
    (file := tmp_path / "sweep.json").write_text(json.dumps(content))
    sweep = read_sweep(file, "fire")
    (batch,) = trials.in_batches(sweep.job, sweep.trials(), accelerators=1)
    wild, usual, slow = trials.run_batch(sweep.job, json.dumps(sweep.job.code()), None, batch)
    assert "diverged" in wild.error and wild.curves[0] == usual.curves[0] and not wild.trained
    (tmp_path / "policy.npz").write_bytes(usual.trained["trained"])
    assert_close(tmp_path, three[0] / "seed-4")
    assert slow.error is None and slow.curves[-1] != usual.curves[-1]

    file.write_text(json.dumps(content | {"grid": {"dropout": [0, 0.1], "weight_decay": [0, 1]}}))
    sweep = read_sweep(file, "fire")
    batches = trials.in_batches(sweep.job, sweep.trials(), accelerators=1)
    assert [[trial.number for trial in batch] for batch in batches] == [[0, 1], [2, 3]]


@SLOW
@pytest.mark.usefixtures("together")
def test_a_seed_that_diverges_is_named_and_the_others_are_whole(three, data, tmp_path, monkeypatch):
    start = imitation.Imitation.start

    def spoilt(method):
        first, *others = start(method)
        return [(jax.tree.map(lambda x: x * np.nan, first[0]), first[1]), *others]

    monkeypatch.setattr(imitation.Imitation, "start", spoilt)
    with pytest.raises(hcjax.InputError, match=r"(?s)^Seed 4: Training diverged.*others? seeds"):
        hcjax.train(tmp_path, data=data, seeds=SEEDS, **SMALL)
    assert results(tmp_path / "seed-0") == results(three[0] / "seed-0")
    assert not (tmp_path / "seed-4" / "policy.npz").exists()


@SLOW
def test_seeds_replace_nothing_unasked(three, data, tmp_path):
    folder = shutil.copytree(three[0], tmp_path / "run")
    with pytest.raises(hcjax.InputError, match=r"Name one, such as .*seed-0"):
        hcjax.get_policy(folder)
    with pytest.raises(hcjax.InputError, match=r"other settings \(width\)"):
        hcjax.train(folder, data=data, seeds=[9], **SMALL | {"width": 5})
    with pytest.raises(hcjax.InputError, match="--overwrite"):
        hcjax.train(folder, data=data, **SMALL)
    assert results(folder) == results(three[0])
    hcjax.train(folder, data=data, overwrite=True, **SMALL)
    assert not list(folder.glob("seed*"))
    with pytest.raises(hcjax.InputError, match="--overwrite"):
        hcjax.train(folder, data=data, seeds=[9], **SMALL)


def test_an_accelerator_takes_larger_batches_unless_the_run_began_without(tmp_path, monkeypatch):
    def sizes(**given):
        found = training_runs._suited_settings(NETWORKS["gnn-local"], given, tmp_path)
        return found["batch_size"], found["steps"]

    usual = training_runs._suited_settings(NETWORKS["gnn-local"], {}, None)
    assert sizes() == (64, 12000)
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    assert (sizes(), sizes(steps=9), sizes(batch_size=64)) == ((256, 6000), (256, 9), (64, 12000))
    manifest = {"kind": "training run", "format": 1, "settings": usual}
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    assert sizes() == (64, 12000)


def test_cohorts_are_equal_and_fit_the_memory(monkeypatch):
    assert cohorts.cohort_size(10, 1) == 1
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(devices, "memory_limit", lambda: 16)
    assert [cohorts.cohort_size(10, size) for size in (0.1, 1, 2, 99)] == [10, 5, 4, 1]


def test_checkpoints_fall_on_every_point_and_as_often_as_asked():
    random = np.random.default_rng(0)
    for _ in range(200):
        passes, steps, every = random.integers(1, [30, 9, 40]).tolist()
        schedule = Schedule(passes, steps, breaks_passes=bool(random.integers(2)))
        stops = [0]
        while stops[-1] < schedule.last_step:
            stops.append(schedule.next_checkpoint(stops[-1], every))
        points = [x for x in range(1, schedule.last_step + 1) if schedule.is_point(x)]
        assert len(points) == min(passes, 10) and {*points} <= {*stops}
        assert stops[-1] == points[-1] == passes * steps
        assert 0 < min(np.diff(stops)) <= max(np.diff(stops)) < every + steps
        assert schedule.breaks_passes or not any(x % steps for x in stops)


def test_muon_on_padded_stacks_takes_the_librarys_steps():
    random = np.random.default_rng(0)
    shapes = [(3, 8), (8, 8), (8, 8), (20, 8), (8, 1), (8,), ()]
    params, *gradients = ([np.float32(random.normal(size=x)) for x in shapes] for _ in range(3))
    # With under 10 steps there is no warm-up.
    ours = build_optimiser("muon", {"learning_rate": 0.1}, 0, 9)
    theirs = optax.chain(optax.clip_by_global_norm(1), optax.contrib.muon(0.1, weight_decay=0.01))

    def second_update(optimiser):
        state = optimiser.update(gradients[0], optimiser.init(params), params)[1]
        return optimiser.update(gradients[1], state, params)[0]

    for found, wanted in zip(
        *jax.jit(lambda: (*map(second_update, (ours, theirs)),))(), strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_an_interval_over_seeds_is_students():
    values = np.array([[1, 5, np.nan], [2, np.nan, np.nan], [6, np.nan, np.nan]])
    mean, margin = over_seeds(values)
    np.testing.assert_allclose(mean, [3, 5, np.nan])
    top = stats.ttest_1samp(values[:, 0], 0).confidence_interval().high
    np.testing.assert_allclose(margin, [top - 3, np.nan, np.nan])


def test_the_picture_has_each_seed_their_mean_and_its_interval():
    runs = [[{"step": 0, "train/loss": 4}, {"step": 9, "train/loss": x}] for x in (1, 2, 3)]
    (axes,) = learning_curves.draw({"": [*runs, runs[0][:1], []]}).axes
    np.testing.assert_array_equal(axes.lines[-1].get_xydata(), [[0, 4], [9, 2]])
    runs[0][1]["train/loss"] = 0.1
    with style.house_style():
        ticks = learning_curves.draw({"": runs[:1]}).axes[0].get_yticklabels(which="both")
    assert {"0.2", "1", "2"} <= {tick.get_text() for tick in ticks}
    band = axes.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 9, 1].max() == pytest.approx(2 + 4.303 / 3**0.5, abs=1e-3)
