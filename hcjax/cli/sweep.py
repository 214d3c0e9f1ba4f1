"""Runs a grid or random search from a YAML file on Dask, and writes a table and a plot to --out.

  hcjax sweep sweep.yaml --out=out/sweep

  format: 1
  policies: [greedy, lookahead]     # Names, or paths from this file's folder.
  seeds: [0, 1]                     # Each point runs once with each.
  count: 256                        # Episodes in a trial.
  fixed: {teams: 7}
  grid: {cost_weight: [0.1, 1]}
  random: {decay_time: {low: 1, high: 16, scale: log}}
  draws: 10                         # Random points, for each point of the grid.

Settings are those of `hcjax settings`, teams and max_steps. With `train: {network: gnn, data:
[FOLDER]}`, those of `hcjax train` count too, and each trial scores the policy that it trains.

After an interruption, the same command goes on. If a trial fails, the exit status is 1.
"""

import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import flag_table, switch, text, whole
from hcjax.cli.shared_flags import CHUNK_SIZE, MISSION, OVERWRITE
from hcjax.core.errors import InputError, how_to_install
from hcjax.io.terminal import as_typed, format_table

if TYPE_CHECKING:
    from hcjax.sweeps.result_table import Records
    from hcjax.sweeps.sweep_files import Sweep

ARGUMENTS = ("FILE",)

_DIGITS = {
    "episode_cost": ".1f",
    "relative_cost": ".3f",
    "transfers": ".1f",
    "finished": ".1%",
    "refused": ".2f",
}
_POLICIES = shared_flags.policies(
    "More policies than the file's, such as your own function as package.module:name."
)
define_flags = flag_table(
    _POLICIES | MISSION | CHUNK_SIZE | shared_flags.PICTURE_FORMAT | OVERWRITE,
    out=text(None, "The sweep's folder."),
    scheduler=text(None, "Your Dask scheduler, as tcp://HOST:PORT. By default, run here."),
    workers=whole(None, "Processes to start here. By default one a core, up to 8.", 1),
    dry_run=switch("Only check the file and list its points."),
)


def run(values: flags.FlagValues, file: str) -> None:
    _check_flags(values)
    import jax

    # This process only checks and collects, so it leaves any accelerator to the workers.
    jax.config.update("jax_platforms", "cpu")
    from hcjax.sweeps.sweep_files import read_sweep

    sweep = read_sweep(Path(file), values.mission, values.policies or (), values.network)
    if values.dry_run:
        print(_plan(sweep))
        return
    from hcjax.sweeps.sweep_runner import run_sweep

    records = run_sweep(
        sweep,
        Path(values.out),
        scheduler=values.scheduler,
        workers=values.workers,
        chunk_size=values.chunk_size,
        overwrite=values.overwrite,
        picture_format=values.picture_format,
    )
    print(_summary(sweep, records))
    written = f"results.csv, results.parquet, results.{values.picture_format}"
    written += ", curves.csv, curves.png" if sweep.job.network else ""
    print(f"Wrote {written} to {values.out}", file=sys.stderr)
    if failed := sum(bool(record["error"]) for record in records):
        print(
            f"{failed} of {len(records)} trials failed: see the table's error column. "
            "The same command tries them again.",
            file=sys.stderr,
        )
        sys.exit(1)


def _check_flags(values: flags.FlagValues) -> None:
    if values.scheduler is not None and values.workers:
        raise InputError("--workers is for a cluster started here. Drop it, or drop --scheduler.")
    if values.dry_run:
        return
    if not values.out:
        raise InputError("Give --out, a folder for the results, or --dry_run to check the file.")
    if not all(map(importlib.util.find_spec, ("distributed", "pyarrow"))):
        raise InputError(f"Sweeps need Dask and PyArrow: {how_to_install('sweep')}.")


def _plan(sweep: "Sweep") -> str:
    job = sweep.job
    facts = {
        "trials": [len(sweep.points) * len(sweep.seeds)],
        "policies": job.policies,
        "seeds": sweep.seeds,
        "count": [job.count],
        "train": [job.network, *job.data] if job.network else [],
        "fixed": [f"{name}={as_typed(value)}" for name, value in sweep.fixed.items()],
    }
    lines = [f"{name}: {', '.join(map(str, words))}" for name, words in facts.items() if words]
    rows = [[number, *map(str, point.values())] for number, point in enumerate(sweep.points)]
    return "\n".join([*lines, "", format_table(["point", *sweep.varied], rows, text_columns=0)])


def _summary(sweep: "Sweep", records: "Records") -> str:
    from hcjax.evaluation.estimates import Estimate
    from hcjax.sweeps.result_table import metrics_of, over_seeds

    means = {metric: over_seeds(sweep, records, metric) for metric in metrics_of(sweep)}
    rows = [
        [policy, *map(str, point.values())]
        + [
            format(Estimate(value[row, column], margin[row, column]), _DIGITS.get(metric, ".2%"))
            for metric, (value, margin) in means.items()
        ]
        for row, point in enumerate(sweep.points)
        for column, policy in enumerate(sweep.job.policies)
    ]
    return format_table(["policy", *sweep.varied, *means], rows)
