"""Writes random instances with their proven optima, for training and evaluation.

  hcjax generate --count=60000 --seed=1 --out=out/dataset

After an interruption, the same command goes on and writes the same files.
"""

import sys
from pathlib import Path

from absl import flags

from hcjax.cli import common

ARGUMENTS = ()


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("out", None, "The dataset's folder.", required=True, flag_values=values)
    flags.DEFINE_integer(
        "warmup_steps",
        0,
        "Take each instance from a greedy episode, after up to this many steps.",
        lower_bound=0,
        flag_values=values,
    )
    flags.DEFINE_integer(
        "shard_size", None, "Instances in a file. By default 4,096 at 7 teams.", 1, None, values
    )
    common.define_count(values, 60_000, "How many instances.")
    common.define_mission(values)
    common.define_distribution(values)
    common.define_seed(values)
    common.define_chunk_size(values)
    common.define_hosts(values)
    common.define_overwrite(values)


def run(values: flags.FlagValues) -> None:
    common.join_hosts(values)

    from hcjax.learning.dataset import generate
    from hcjax.missions.registry import get_mission

    generate(
        Path(values.out),
        common.distribution_from(values, get_mission(values.mission)),
        values.count,
        values.seed,
        warmup_steps=values.warmup_steps,
        shard_size=values.shard_size,
        chunk_size=values.chunk_size,
        overwrite=values.overwrite,
    )
    print(f"Wrote {values.count} labelled instances to {values.out}", file=sys.stderr)
