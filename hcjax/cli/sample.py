"""Writes random scenarios.

hcjax sample --teams=5 --count=100 --seed=1 --out=scenarios.jsonl
"""

import sys
from pathlib import Path

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import flag_table, required
from hcjax.cli.shared_flags import DISTRIBUTION, OVERWRITE

ARGUMENTS = ()
define_flags = flag_table(
    DISTRIBUTION | OVERWRITE,
    out=required("A .jsonl file, or .yaml or .json for one scenario."),
    count=shared_flags.count(1, "How many scenarios."),
)


def run(values: flags.FlagValues) -> None:
    from tqdm import tqdm

    from hcjax.scenarios.random_scenarios import sample_scenarios
    from hcjax.scenarios.scenario_files import save_scenarios

    scenarios = sample_scenarios(
        shared_flags.distribution_from(values, shared_flags.mission_from(values)),
        values.seed,
        values.count,
    )
    progress = tqdm(scenarios, total=values.count, unit="scenario", disable=None, leave=False)
    save_scenarios(Path(values.out), progress, overwrite=values.overwrite)
    print(f"Wrote {values.count} to {values.out}", file=sys.stderr)
