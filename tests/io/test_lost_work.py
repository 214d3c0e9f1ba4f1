"""No command removes what it reads, nor an old result before its replacement is whole."""

import contextlib
import errno
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

import hcjax
from hcjax.cli import testbed
from hcjax.io import inputs, storage
from hcjax.io.work_folders import claim_folder, working_folder
from hcjax.policies.policy_lookup import locate
from hcjax.sweeps import dask_cluster
from hcjax.sweeps.trials import Outcome
from hcjax.training.run_folders import Run

SCENARIO = """
teams: [{name: a, position: [0, 0], fire: {grid: [[1]]}}]
robots: [{name: s, kind: sensor, team: a}]
"""


def contents(folder=Path()):
    return {x: x.read_bytes() for x in folder.rglob("*") if x.is_file() and x.name != storage.LOCK}


@pytest.fixture(autouse=True)
def files(tmp_path, in_folder):
    in_folder(tmp_path)
    Path("run").mkdir()
    shutil.copy(locate("gnn-horizon"), "run/policy.npz")
    storage.write_json(Path("run/run.json"), {"kind": "training run", "format": 1, "code": {}})
    Path("link").symlink_to("run")
    Path("fires.json").write_text("[]")
    Path("sweep.json").write_text('{"format": 1, "policies": ["stay"], "count": 1}')
    Path("outer.flags").write_text("--flagfile=inner.yaml\n")
    Path("inner.yaml").write_text("--count=1\n")
    Path("log.jsonl").write_text(SCENARIO)
    Path("grid.csv").write_text("1,2\n")
    Path("gridded.yaml").write_text(SCENARIO.replace("grid: [[1]]", "file: grid.csv"))
    os.link("fires.json", "twin.json")


@pytest.mark.parametrize(
    "command",
    [
        "train --network=gnn-horizon --width=20 --rounds=2 --start_from=run --out=run",
        "train --network=gnn-local --teacher=link/policy.npz --out=run",
        "export --policy=run --out=link/policy.npz",
        "import-firms fires.json --out=run/../fires.json",
        "import-tables --teams=fires.json --out=twin.json",
        "sample --flagfile outer.flags --out=inner.yaml",
        "run gridded.yaml --policy=stay --table=grid.csv",
        "sweep sweep.json --out=.",
        "testbed log.jsonl --out=.",
    ],
)
def test_no_command_replaces_what_it_reads_or_advises_that(command, hcjax_cli, capsys):
    before, (name, *words) = contents(), command.split()
    for flags in (words, [*words, "--overwrite"]):
        if name == "testbed":
            status, errors = testbed.main(flags), capsys.readouterr().err
        else:
            status, _, errors = hcjax_cli(name, *flags)
        assert status == 2 and "this command reads" in errors and "overwrite" not in errors
    assert contents() == before


def test_train_in_python_keeps_the_policy_that_it_starts_from():
    before = contents()
    with pytest.raises(hcjax.InputError, match="this command reads"):
        hcjax.train("run", "gnn-horizon", start_from="link", width=20, rounds=2, overwrite=True)
    assert contents() == before


def claim(seed, overwrite=False, **options):
    manifest = {"kind": "job", "format": 1, "seed": seed}
    return claim_folder(Path("job"), "job.json", manifest, overwrite, ["parts", "*.txt"], **options)


@pytest.fixture
def job():
    with claim(0) as folder:
        storage.write_text(folder / "parts" / "first", "old")
        storage.write_text(folder / "old.txt", "old")
    Path("job/notes.md").write_text("mine")
    return contents(Path("job"))


def test_old_work_stays_until_its_replacement_is_whole(job):
    with pytest.raises(KeyboardInterrupt), claim(1, overwrite=True) as folder:
        assert working_folder(Path("job"), overwrite=True) == folder
        storage.write_text(folder / "parts" / "second", "new")
        raise KeyboardInterrupt
    assert job.items() <= contents(Path("job")).items()
    with pytest.raises(hcjax.InputError, match=r"\(seed\).*--overwrite"), claim(1):
        pass
    with claim(0) as folder:
        assert folder == Path("job")
    with claim(1, overwrite=True) as folder:
        assert (folder / "parts" / "second").exists()
    kept = {"job/job.json", "job/notes.md", "job/parts/second"}
    assert set(contents(Path("job"))) == set(map(Path, kept))


def test_a_replacement_that_was_cut_off_while_moving_in_is_finished(job, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(TypeError), claim(1, True) as folder:
        storage.write_text(folder / "new.txt", "new")
        patch.setattr(Path, "replace", None)
    with claim(1) as folder:
        assert [path.name for path in folder.glob("*.txt")] == ["new.txt"]


def test_work_that_suits_is_reused(job):
    with claim(0, overwrite=True, reuse=True) as folder:
        assert contents(folder) == job


def test_an_input_deep_inside_old_work_is_kept(job):
    protected = inputs.protecting([Path("job/parts/first")])
    with protected, pytest.raises(hcjax.InputError, match="this command reads"), claim(1, True):
        pass
    assert contents(Path("job")) == job


def test_what_a_kill_left_is_cleared_by_the_same_work(job):
    scratch = f"{storage.SCRATCH}0123abcd-"
    Path(f"job/parts/{scratch}second").touch()
    Path(f"{scratch}table[1].csv").touch()
    Path(f"out/{scratch}files").mkdir(parents=True)
    storage.refuse_overwrite(Path("out"), overwrite=False)
    with claim(0), storage.atomic_files(Path("out")):
        storage.write_text(Path("table[1].csv"), "whole")
    assert list(Path().rglob(f"{storage.SCRATCH}*")) == []


def test_two_writers_of_one_file_both_succeed():
    with storage.atomic_path(Path("shared")) as scratch:
        scratch.write_text("first")
        storage.write_text(Path("shared"), "second")
    assert Path("shared").read_text() == "second"


def test_a_set_of_files_is_replaced_whole_or_not_at_all():
    before = contents()
    with pytest.raises(KeyboardInterrupt), storage.atomic_files(Path()) as scratch:
        (scratch / "grid.csv").write_text("new")
        raise KeyboardInterrupt
    protected, refused = inputs.protecting([Path("log.jsonl")]), pytest.raises(hcjax.InputError)
    with protected, refused, storage.atomic_files(Path()) as scratch:
        for name in ("grid.csv", "log.jsonl"):
            (scratch / name).write_text("new")
    assert contents() == before


STATE = {"weights": np.arange(4096.0)}


@pytest.fixture
def saved():
    with Run(Path("saved"), {}, overwrite=False) as run:
        run.save(1, STATE)
    with Run(Path("saved"), {}, overwrite=False) as run:
        yield run


def test_only_a_damaged_checkpoint_is_to_be_deleted(saved, monkeypatch):
    def failing(error):
        def restore(*_, **__):
            raise RuntimeError("While reading an array") from error

        return restore

    with monkeypatch.context() as patch:
        patch.setattr(saved._checkpoints, "restore", failing(MemoryError()))
        with pytest.raises(MemoryError):
            saved.restore(STATE)
        patch.setattr(saved._checkpoints, "restore", failing(PermissionError("denied")))
        with pytest.raises(hcjax.InputError, match=r"\(denied\)\. Once that is mended"):
            saved.restore(STATE)
    for manifest in Path("saved").rglob("manifest.ocdbt"):
        manifest.write_bytes(manifest.read_bytes()[:20])
    with pytest.raises(hcjax.InputError, match=r"(?s)damaged.*Delete it"):
        saved.restore(STATE)


def test_a_checkpoint_is_not_begun_on_a_full_disk(saved, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(hcjax.InputError, match=r"cannot be written \(No space left on device\)"):
        saved.save(2, STATE)
    assert [path.name for path in Path("saved/checkpoints").iterdir()] == ["1"]


def test_a_sweep_whose_trials_fail_keeps_the_old_results(hcjax_cli, monkeypatch):
    def failing(client, run, batches):
        error = Outcome(error="No worker has the mission.")
        return [(trial, error) for batch in batches for trial in batch]

    monkeypatch.setattr(dask_cluster, "local_client", lambda *_, **__: contextlib.nullcontext())
    monkeypatch.setattr(dask_cluster, "count_accelerators", lambda _: 0)
    monkeypatch.setattr(dask_cluster, "run_trials", failing)
    storage.write_text(Path("out/results.csv"), "old")
    status, _, errors = hcjax_cli("sweep", "sweep.json", "--out=out", "--overwrite")
    assert status == 2 and "keeps its old results" in errors
    assert Path("out/results.csv").read_text() == "old"
