"""Writes random fire-fighting scenarios.

hcjax sample --teams=5 --count=100 --seed=1 --out=scenarios.jsonl
"""

import sys
from pathlib import Path

from absl import flags

from hcjax.cli import common

ARGUMENTS = ()


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "out",
        None,
        "A .jsonl file, or .yaml or .json for one scenario.",
        required=True,
        flag_values=values,
    )
    common.define_count(values, 1, "How many scenarios.")
    common.define_distribution(values)
    common.define_seed(values)
    common.define_overwrite(values)


def run(values: flags.FlagValues) -> None:
    from tqdm import tqdm

    from hcjax.scenarios.files import save_scenarios
    from hcjax.scenarios.sampled import sample_scenarios

    scenarios = sample_scenarios(common.distribution_from(values), values.seed, values.count)
    progress = tqdm(scenarios, total=values.count, unit="scenario", disable=None, leave=False)
    save_scenarios(Path(values.out), progress, overwrite=values.overwrite)
    print(f"Wrote {values.count} to {values.out}", file=sys.stderr)
