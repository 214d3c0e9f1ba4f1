"""Runs a sweep into a folder, or the trials that an interrupted one left out."""

import contextlib
import dataclasses
import functools
import json
import warnings
from pathlib import Path
from typing import Any

from tqdm import tqdm

from hcjax.core.errors import HcjaxWarning, InputError
from hcjax.core.referee import warn_of_refusals
from hcjax.io import inputs, storage
from hcjax.io.terminal import as_typed
from hcjax.io.work_folders import claim_folder
from hcjax.policies.policy_table import EDITION
from hcjax.sweeps import dask_cluster, result_plot, result_table
from hcjax.sweeps.policy_editions import require_one_policy_a_label
from hcjax.sweeps.sweep_files import Sweep
from hcjax.sweeps.trials import BUILT_IN, Outcome, Trial, in_batches, run_batch
from hcjax.training.curve_files import CURVE_FILES, Curve, write_curves

FORMAT = 1
_RESULTS = ("results.csv", "results.parquet", "results.png", "results.pdf", "results.svg")

_TRIALS = "trials"
_RECORD = "sweep trial"


def run_sweep(
    sweep: Sweep,
    out: Path,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    chunk_size: int | None = None,
    overwrite: bool = False,
    picture_format: str = "png",
) -> list[dict[str, Any]]:
    """Runs each trial that has not yet succeeded, writes the results, and returns every record."""
    trials = sweep.trials()
    with contextlib.ExitStack() as stack:
        remote = (
            None
            if scheduler is None
            else stack.enter_context(dask_cluster.remote_client(scheduler))
        )
        code = sweep.job.code()
        # Each trial records its own edition of the built-in policies.
        users = {what: one for what, one in code.items() if what != BUILT_IN}
        manifest = {"kind": "sweep", "format": FORMAT, **sweep.describe(), "code": users}
        inputs.protect(*sweep.job.data)
        folder = stack.enter_context(
            claim_folder(out, "sweep.json", manifest, overwrite, [_TRIALS, *_RESULTS, *CURVE_FILES])
        )
        kept = [_read_record(folder, one) for one in trials if _record_path(folder, one).exists()]
        done = {record["number"]: record for record in kept if not record["error"]}
        pending = [trial for trial in trials if trial.number not in done]
        require_one_policy_a_label(folder, sweep.job, list(done.values()), goes_on=bool(pending))
        if pending:
            client = remote or stack.enter_context(dask_cluster.local_client(workers, len(pending)))
            run = functools.partial(run_batch, sweep.job, json.dumps(code), chunk_size)
            batches = in_batches(sweep.job, trials, dask_cluster.count_accelerators(client))
            batches = [one for one in batches if any(trial.number not in done for trial in one)]
            with tqdm(None, "Sweeping", len(trials), initial=len(done), unit="trial") as progress:
                for trial, outcome in dask_cluster.run_trials(client, run, batches):
                    if trial.number in done:
                        continue
                    _store(folder, trial, outcome)
                    if outcome.error:
                        progress.write(f"Trial {trial.number} failed: {outcome.error}", progress.fp)
                    progress.update()
        records = [_read_record(folder, trial) for trial in trials]
        csv, parquet, picture = (
            folder / f"results.{x}" for x in ("csv", "parquet", picture_format)
        )
        result_table.write_table(result_table.tabulate(sweep, records), csv, parquet)
        result_plot.write_plot(sweep, records, picture)
        if sweep.job.network:
            write_curves(folder, [_curve(sweep, record) for record in records])
        if folder != out and any(record["error"] for record in records):
            raise InputError(
                f"Trials failed, so {out} keeps its old results. See the error column of {csv}. "
                "The same command tries them again."
            )
    for text in dict.fromkeys(text for record in records for text in record.get("warnings", ())):
        warnings.warn(text, HcjaxWarning, stacklevel=2)
    for name in sweep.job.policies:
        means = [record["scores"].get(name, {}).get("refused") or 0 for record in records]
        warn_of_refusals(name, round(sum(means) * sweep.job.count))
    return records


def _curve(sweep: Sweep, record: dict[str, Any]) -> Curve:
    point = sweep.points[record["point"]]
    columns = {"trial": record["number"], "point": record["point"], "seed": record["seed"]}
    taken = {*columns, "format", "step", "measure", "value"}
    columns |= {f"setting_{name}" if name in taken else name: x for name, x in point.items()}
    label = ", ".join(f"{name}={as_typed(x)}" for name, x in point.items())
    return Curve(columns, record.get("curves", ()), label)


def _record_path(folder: Path, trial: Trial) -> Path:
    return folder / _TRIALS / f"{trial.number:05d}.json"


def _store(folder: Path, trial: Trial, outcome: Outcome) -> None:
    path = _record_path(folder, trial)
    # The record comes last, since it is what marks the trial as done.
    for name, content in outcome.trained.items():
        with storage.atomic_path(path.with_name(f"{path.stem}-{name}.npz")) as scratch:
            scratch.write_bytes(content)
    found: dict[str, Any] = {
        "scores": outcome.scores,
        "error": outcome.error,
        "traceback": outcome.traceback,
    }
    found |= {"warnings": outcome.warnings} | ({"curves": outcome.curves} if outcome.curves else {})
    header = {"kind": _RECORD, "format": FORMAT, "edition": EDITION}
    storage.write_json(path, {**header, **dataclasses.asdict(trial), **found})


def _read_record(folder: Path, trial: Trial) -> dict[str, Any]:
    path = _record_path(folder, trial)
    cure = "Delete it to run that trial again."
    try:
        record = storage.read_json(path, _RECORD, FORMAT)
    except InputError as error:
        raise InputError(f"{error} {cure}") from None
    place = [record.get(key) for key in ("number", "point", "seed")]
    whole = "error" in record and all(
        isinstance(record.get(k), dict) for k in ("settings", "scores")
    )
    if place != [trial.number, trial.point, trial.seed] or not whole:
        raise InputError(f"{path}: damaged, or from another sweep. {cure}")
    return record
