import contextlib
import csv
import dataclasses
import functools
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask.config
import jax
import numpy as np
import psutil
import pyarrow.parquet
import pytest
from helpers import compilations
from released import STORED

from hcjax.policies.policy_files import read_policy
from hcjax.sweeps import accelerators, dask_cluster, result_plot, result_table
from hcjax.sweeps.sweep_files import read_sweep
from hcjax.sweeps.sweep_runner import run_sweep
from hcjax.sweeps.trials import in_batches, run_batch
from hcjax.training import datasets

pytestmark = pytest.mark.slow

TESTS = Path(__file__).parents[1]
CHORES = "--mission=sweep_mission:Chores"
SMALL = "policies: [stay]\ncount: 4\nfixed: {teams: 2, max_steps: 2}\n"


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """The address of a cluster on loopback. All workers here share what they compile."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("compiled")))
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        with dask_cluster.local_client(1, 1) as client:
            yield client.scheduler.address


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "sweep.yaml").write_text(text)
        return tmp_path / "sweep.yaml"

    return write


def rows_in(folder):
    with (folder / "results.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.usefixtures("counts_compiling")
def test_new_numbers_compile_nothing_and_give_what_compare_gives(write, hcjax_cli):
    sweep = read_sweep(
        write(
            """
            policies: [stay, greedy]
            count: 6
            seeds: [0, 5]
            fixed: {teams: 3, max_steps: 4}
            grid: {cost_weight: [0.3, 0], travel_takes_time: [no, yes], growth_rate: [0, 0.1]}
            random: {decay_time: {low: 1, high: 9}, sensor_share: {low: 0, high: 1}}
            draws: 2
            """
        )
    )
    first, *others = sweep.trials()
    run = functools.partial(run_batch, sweep.job, json.dumps(sweep.job.code()), None)
    run([first])
    with compilations() as seen:
        outcomes = [outcome for trial in others for outcome in run([trial])]
        assert not seen
        jax.jit(lambda x: x + 1)(0)
    assert len(seen) == 1
    assert len({outcome.scores["stay"]["episode_cost"] for outcome in outcomes}) >= 8
    for alone, together in zip(outcomes, run(others), strict=True):
        for name, scores in alone.scores.items():
            assert together.scores[name] == pytest.approx(scores, rel=1e-5, abs=1e-6)

    point = sweep.points[-1]
    _, output, _ = hcjax_cli(
        *("compare", "--policies=stay,greedy", "--count=6", "--seed=5", "--teams=3", "--json"),
        "--max_steps=4",
        "--set=cost_weight=0,travel_takes_time=1,growth_rate_min=0.1,growth_rate_max=0.1",
        f"--set=decay_time={point['decay_time']},sensor_share={point['sensor_share']}",
    )
    lines = [json.loads(line) for line in output.splitlines()]
    assert len(lines) == 2
    for line in lines:
        found = outcomes[-1].scores[line.pop("policy")]
        for metric, estimate in line.items():
            pair = [found[metric], found[f"{metric}_margin"]]
            assert pair == pytest.approx([estimate["value"], estimate["margin"]], rel=1e-6)


def test_points_that_differ_only_in_numbers_share_a_batch(write):
    grid = "grid: {teams: [3, 4], cost_weight: [0.1, 0.2, 0.3], max_steps: [5, 9, 20]}"
    sweep = read_sweep(write(f"policies: [stay]\ncount: 4096\nseeds: [0, 1]\n{grid}"))

    def batches(gpus):
        return in_batches(sweep.job, sweep.trials(), gpus)

    assert [{one.settings["teams"] for one in batch} for batch in batches(1)] == [{3}, {4}]
    assert [len(batch) for batch in batches(4)] == [9] * 4
    assert sorted(one.number for batch in batches(4) for one in batch) == list(range(36))
    assert len(batches(0)) == 36


def test_one_trial_that_fails_spoils_none_of_its_batch(write):
    sweep = read_sweep(write(SMALL + "grid: {work: [1, -1, 2]}"), "sweep_mission:Chores")
    outcomes = run_batch(sweep.job, json.dumps(sweep.job.code()), None, sweep.trials())
    assert [bool(one.error) for one in outcomes] == [False, True, False]


def test_each_gpu_gets_a_worker_that_sees_no_other(monkeypatch):
    monkeypatch.setattr(accelerators, "_cuda_devices", lambda: 2)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5, 3")
    with dask_cluster.local_client(None, 72) as client:
        seen = client.run(os.getenv, "CUDA_VISIBLE_DEVICES")
    assert sorted(seen.values()) == ["3", "5"]
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert accelerators.worker_environments() == []


def test_workers_warnings_are_shown_once_and_recorded(write, tmp_path, scheduler, hcjax_cli):
    file = write(SMALL.replace("stay", "greedy") + "grid: {message_loss: [0.1, 0.2]}")
    command = ["sweep", file, CHORES, f"--out={tmp_path / 'out'}", f"--scheduler={scheduler}"]
    for _ in range(2):
        assert hcjax_cli(*command)[2].count("message_loss does not touch greedy") == 1
    (said,) = json.loads((tmp_path / "out" / "trials" / "00001.json").read_text())["warnings"]
    assert said.startswith("message_loss does not touch greedy")


def test_killing_a_worker_and_then_the_sweep_changes_nothing(write, tmp_path, scheduler, hcjax_cli):
    command = ["sweep", write(SMALL + "grid: {work: [1, 2, 3, 4, 5]}"), CHORES]
    whole, broken, log = tmp_path / "whole", tmp_path / "broken", tmp_path / "log"
    assert hcjax_cli(*command, f"--out={whole}", f"--scheduler={scheduler}")[0] == 0

    def starts():
        return [int(pid) for pid in log.read_text().split()] if log.exists() else []

    def stored():
        return {path: path.stat().st_mtime_ns for path in broken.glob("trials/0*.json")}

    driver = psutil.Popen(
        [sys.executable, "-m", "hcjax", *command, f"--out={broken}", "--workers=1"],
        cwd=TESTS,
        env=os.environ | {"SWEEP_LOG": str(log)},
        stderr=subprocess.DEVNULL,
    )
    try:
        wait_until(lambda: len(starts()) == 2 and len(stored()) == 1)
        next(child for child in driver.children() if child.pid == starts()[1]).kill()
        wait_until(lambda: len(starts()) == 4 and len(stored()) == 2)
        children = driver.children(recursive=True)
        hosts = {link.laddr.ip for one in [driver, *children] for link in one.net_connections()}
    finally:
        driver.kill()
        driver.wait()
    assert hosts == {"127.0.0.1"}
    assert starts()[3] in {child.pid for child in children} - {starts()[1]}
    wait_until(lambda: not any(map(is_running, children)))

    kept = stored()
    assert hcjax_cli(*command, f"--out={broken}", f"--scheduler={scheduler}")[0] == 0
    assert kept.items() < stored().items()
    assert [row["work"] for row in rows_in(broken)] == ["1.0", "2.0", "3.0", "4.0", "5.0"]
    for name in ("results.csv", "results.parquet", "results.png"):
        assert (broken / name).read_bytes() == (whole / name).read_bytes()


def test_a_failing_trial_is_recorded_and_tried_again(write, tmp_path, scheduler, hcjax_cli):
    out = tmp_path / "out"
    file = write(SMALL + "grid: {work: [1, -1, 2]}")
    command = ["sweep", file, CHORES, f"--out={out}", f"--scheduler={scheduler}"]
    written = []
    for _ in range(2):
        with pytest.raises(SystemExit, match="1"):
            hcjax_cli(*command)
        written.append([path.stat().st_mtime_ns for path in sorted(out.glob("trials/*"))])
    assert [before == after for before, after in zip(*written, strict=True)] == [True, False, True]

    one, failed, two = pyarrow.parquet.read_table(out / "results.parquet").to_pylist()
    assert "not finite" in failed["error"] and failed["episode_cost"] is None
    assert one["error"] is None
    assert two["episode_cost"] == pytest.approx(2 * one["episode_cost"], rel=1e-5)
    assert (two["point"], two["setting_point"], two["teams_max"], two["format"]) == (2, 1, 2, 1)
    assert rows_in(out)[2] == {key: "" if x is None else str(x) for key, x in two.items()}


def test_a_trial_that_kills_its_worker_takes_no_other_with_it():
    def run(numbers):
        return [os._exit(1) if number == 0 else 10 * number for number in numbers]

    with dask_cluster.local_client(1, 3) as client:
        outcomes = sorted(dask_cluster.run_trials(client, run, [[0, 1], [2]]))
    assert "worker died" in outcomes[0][1].error
    assert outcomes[1:] == [(1, 10), (2, 20)]


def test_losing_the_scheduler_says_how_to_go_on():
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "2s"})
    with impatient, dask_cluster.local_client(1, 1) as client:
        batches = [[0], [1], [1.1], [1.2]]
        outcomes = dask_cluster.run_trials(client, lambda x: [time.sleep(*x)], batches)
        next(outcomes)
        client.cluster.sync(client.cluster.scheduler.close)
        with pytest.raises(ValueError, match="run the same command again"):
            list(outcomes)


@pytest.mark.parametrize("listens", [False, True])
def test_an_absent_scheduler_is_refused_and_nothing_is_lost(
    write, tmp_path, hcjax_cli, monkeypatch, listens
):
    monkeypatch.setattr(dask_cluster, "_SECONDS_TO_ANSWER", 0.3)
    (results := tmp_path / "results.csv").write_text("precious")
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        status, _, errors = hcjax_cli(
            "sweep", write(SMALL), f"--out={tmp_path}", f"--scheduler={address}", "--overwrite"
        )
    assert status == 2 and f"No Dask scheduler answers at '{address}'" in errors
    assert results.read_text() == "precious"


def test_an_unknown_key_is_refused_before_any_work(write, tmp_path, hcjax_cli):
    status, _, errors = hcjax_cli("sweep", write(SMALL + "seed: [1]"), f"--out={tmp_path / 'out'}")
    assert status == 2 and "Did you mean 'seeds'" in errors
    assert not (tmp_path / "out").exists()


def test_a_format_1_folder_opens_and_is_guarded(tmp_path, write, hcjax_cli):
    out = shutil.copytree(STORED / "sweep-1", tmp_path / "out")
    file = STORED / "sweep-1.yaml"
    assert hcjax_cli("sweep", file, f"--out={out}")[0] == 0
    stored = json.loads((out / "trials" / "00000.json").read_text())
    assert float(rows_in(out)[0]["episode_cost"]) == stored["scores"]["stay"]["episode_cost"]

    other = write(file.read_text().replace("count: 4", "count: 5"))
    assert "other settings (count)" in hcjax_cli("sweep", other, f"--out={out}")[2]
    for damage in ("{", json.dumps(stored | {"seed": 9})):
        (out / "trials" / "00000.json").write_text(damage)
        status, _, errors = hcjax_cli("sweep", file, f"--out={out}")
        assert status == 2 and "Delete it to run that trial again" in errors


def test_trials_train_and_their_policies_travel_to_workers(
    write, tmp_path, scheduler, hcjax_cli, monkeypatch
):
    def label_by_staying(source, seed, count, *_):
        """Any labels will do here, and these compile no solver."""
        batch = source.batch(seed, count)
        return datasets.Dataset(batch, batch.robots.team, np.zeros(count))

    monkeypatch.setattr(datasets, "label", label_by_staying)
    data = ["generate", CHORES, "--teams=2", "--count=40", f"--out={tmp_path / 'data'}"]
    assert hcjax_cli(*data)[0] == 0
    shared = "count: 4\nfixed: {teams: 2, max_steps: 2"
    file = write(
        shared + ", width: 4, epochs: 3}\ngrid: {learning_rate: [0.05]}\n"
        "train: {network: gnn-paper, data: [data]}"
    )
    flags = [CHORES, f"--scheduler={scheduler}"]
    assert hcjax_cli("sweep", file, *flags, f"--out={tmp_path / 'first'}")[0] == 0
    (row,) = rows_in(tmp_path / "first")
    assert (row["policy"], row["network"], row["width"]) == ("trained", "gnn-paper", "4")
    assert 0 <= float(row["exact_accuracy"]) <= 1

    kept = (tmp_path / "first" / "trials" / "00000-trained.npz").rename(tmp_path / "=1+1.npz")
    assert read_policy(kept).settings["learning_rate"] == 0.05
    sweep = read_sweep(write(shared + "}\npolicies: ['=1+1.npz']"), "sweep_mission:Chores")
    kept.unlink()

    run_sweep(sweep, tmp_path / "second", scheduler=scheduler)
    (row,) = rows_in(tmp_path / "second")
    assert (row["policy"], row["error"]) == ("'=1+1.npz", "")


def test_the_plot_and_the_means_hold_the_tables_numbers(write):
    sweep = read_sweep(
        write("policies: [stay]\nseeds: [0, 1]\ngrid: {cost_weight: [3, 1], teams: [2, 9, 4]}")
    )

    def record(trial):
        cost = 100 * trial.settings["cost_weight"] + trial.settings["teams"] + 2 * trial.seed
        scores = {"episode_cost": cost, "episode_cost_margin": 3 + trial.seed}
        return {"scores": {"stay": scores}, "error": None}

    records = [record(trial) for trial in sweep.trials()]
    weights, teams = result_plot.draw(sweep, records).axes[:2]
    assert weights.lines[-1].get_xydata().tolist() == [[1, 106], [3, 306]]
    assert teams.lines[-1].get_xydata().tolist() == [[2, 203], [4, 205], [9, 210]]
    np.testing.assert_array_equal(teams.lines[0].get_ydata()[:4], [303, 305, 310, np.nan])

    records[1:4] = [{"scores": {}, "error": "lost"}] * 3
    means, margins = result_table.over_seeds(sweep, records, "episode_cost")
    np.testing.assert_array_equal(means[:3, 0], [302, np.nan, 305])
    # Seeds that cost 304 and 306 have a standard error of 1, and Student's t for two is 12.706.
    np.testing.assert_allclose(margins[:3, 0], [3, np.nan, 12.706], rtol=1e-4)
    records[5]["scores"]["stay"]["episode_cost"] = 304
    assert result_table.over_seeds(sweep, records, "episode_cost")[1][2, 0] == pytest.approx(2.5)

    # Trained networks share their episodes, whose error more seeds cannot shrink.
    trained = dataclasses.replace(sweep, job=dataclasses.replace(sweep.job, network="gnn-local"))
    margins = result_table.over_seeds(trained, records, "episode_cost")[1][2:4, 0]
    np.testing.assert_allclose(margins, np.hypot([0, 12.706], 12.5**0.5), rtol=1e-4)
