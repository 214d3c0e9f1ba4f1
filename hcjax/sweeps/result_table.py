"""A sweep's results: one tidy table, and each point's means over the seeds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from hcjax.core import seed_intervals
from hcjax.io import storage
from hcjax.io.tidy_files import write_csv
from hcjax.sweeps.sweep_files import Sweep
from hcjax.sweeps.trials import EPISODE_METRICS, LABEL_METRICS

FORMAT = 1

Records = Sequence[Mapping[str, Any]]


def metrics_of(sweep: Sweep) -> tuple[str, ...]:
    return EPISODE_METRICS + (LABEL_METRICS if sweep.job.data else ())


def tabulate(sweep: Sweep, records: Records) -> pa.Table:
    """Returns a row for each trial and policy, with every setting's value."""
    job = sweep.job
    rows = [(record, policy) for record in records for policy in job.policies]

    def recorded(key: str, kind: pa.DataType) -> pa.Array:
        return pa.array([record[key] for record, _ in rows], kind)

    def same(value: object) -> pa.Array:
        return pa.array([value] * len(rows))

    head = {
        "format": same(FORMAT),
        "trial": recorded("number", pa.int64()),
        "point": recorded("point", pa.int64()),
        "seed": recorded("seed", pa.int64()),
        "policy": pa.array([policy for _, policy in rows]),
    }
    body = {
        column: pa.array([_score(*row, column) for row in rows], pa.float64())
        for metric in metrics_of(sweep)
        for column in (metric, f"{metric}_margin")
    }
    body |= {"error": recorded("error", pa.string()), "mission": same(job.mission)}
    body["count"] = same(job.count)
    if job.network:
        body |= {"network": same(job.network), "data": same(",".join(x.name for x in job.data))}

    def settings(names: Sequence[str]) -> dict[str, pa.Array]:
        return {
            f"setting_{name}" if name in head | body else name: pa.array(
                [record["settings"].get(name) for record, _ in rows]
            )
            for name in names
        }

    every = dict.fromkeys(name for record in records for name in record["settings"])
    return pa.table(head | settings(sweep.varied) | body | settings(list(every)))


def write_table(table: pa.Table, csv_path: Path, parquet_path: Path) -> None:
    with storage.atomic_path(parquet_path) as scratch:
        pyarrow.parquet.write_table(table, scratch)
    write_csv(csv_path, table.to_pydict())


def over_seeds(sweep: Sweep, records: Records, metric: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean over the seeds that succeeded and its margin, each `[points, policies]`.

    The margin covers both the seeds' spread and the error of a sample of episodes.
    """
    policies = sweep.job.policies
    values, margins = (
        np.array(
            [[_score(record, policy, column) for policy in policies] for record in records], float
        )
        .reshape(len(sweep.points), len(sweep.seeds), -1)
        .swapaxes(0, 1)
        for column in (metric, f"{metric}_margin")
    )
    mean, spread = seed_intervals.over_seeds(values)
    spread, sampling = np.nan_to_num(spread), np.sqrt(seed_intervals.over_seeds(margins**2)[0])
    if sweep.job.network:
        # Every seed has the same episodes, so their error neither shows in the spread nor shrinks.
        return mean, np.hypot(spread, sampling)
    seeds = np.maximum(np.isfinite(values).sum(axis=0), 1)
    return mean, np.maximum(spread, sampling / np.sqrt(seeds))


def _score(record: Mapping[str, Any], policy: str, column: str) -> float | None:
    return record["scores"].get(policy, {}).get(column)
