"""Writes random instances with their proven optima, for training and evaluation.

  hcjax generate --count=60000 --seed=1 --out=out/dataset

After an interruption, the same command goes on and writes the same files.
"""

import sys

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import flag_table, required, whole
from hcjax.cli.shared_flags import CHUNK_SIZE, DISTRIBUTION, HOSTS, OVERWRITE

ARGUMENTS = ()
define_flags = flag_table(
    DISTRIBUTION | CHUNK_SIZE | HOSTS | OVERWRITE,
    out=required("The dataset's folder."),
    count=shared_flags.count(60_000, "How many instances."),
    warmup_steps=whole(
        0, "Take each instance from a greedy episode, after up to this many steps.", 0
    ),
    shard_size=whole(None, "Instances in a file. By default 4,096 at 7 teams.", 1),
)


def run(values: flags.FlagValues) -> None:
    shared_flags.join_hosts(values)

    from hcjax.training.datasets import generate

    generate(
        values.out,
        shared_flags.distribution_from(values, shared_flags.mission_from(values)),
        count=values.count,
        seed=values.seed,
        warmup_steps=values.warmup_steps,
        shard_size=values.shard_size,
        chunk_size=values.chunk_size,
        overwrite=values.overwrite,
    )
    print(f"Wrote {values.count} labelled instances to {values.out}", file=sys.stderr)
