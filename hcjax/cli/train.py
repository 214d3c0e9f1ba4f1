"""Trains a network, and writes checkpoints, curves for TensorBoard and policy files to --out.

  hcjax train --network=gnn --data=out/dataset --out=out/run
  hcjax run example:ridge --policy=out/run

After an interruption, the same command goes on and ends with the same weights.
"""

import shlex
import sys
from pathlib import Path

from absl import flags

from hcjax.cli import common
from hcjax.learning.config import SETTINGS
from hcjax.tables import format_table

ARGUMENTS = ()
_SETTING_NAMES = list(dict.fromkeys(name for table in SETTINGS.values() for name in table))


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_enum("network", "gnn-paper", list(SETTINGS), "What to train.", values)
    flags.DEFINE_list("data", [], "Dataset folders from `hcjax generate`.", values)
    flags.DEFINE_string("out", None, "The run's folder.", required=True, flag_values=values)
    flags.DEFINE_integer("checkpoint_every", 1000, "Steps between checkpoints.", 1, None, values)
    for name in _SETTING_NAMES:
        users = {network: table[name] for network, table in SETTINGS.items() if name in table}
        defaults = ", ".join(f"{one.default:g} for {network}" for network, one in users.items())
        setting = next(iter(users.values()))
        define = flags.DEFINE_integer if setting.whole else flags.DEFINE_float
        define(name, None, f"{setting.help} By default {defaults}.", flag_values=values)
    common.define_mission(values)
    common.define_seed(values)
    common.define_overwrite(values)


def run(values: flags.FlagValues) -> None:
    from hcjax.missions.registry import get_mission
    from hcjax.training import train_policy

    given = {name: values[name].value for name in _SETTING_NAMES if values[name].present}
    curves = train_policy(
        Path(values.out),
        values.network,
        [Path(folder) for folder in values.data],
        get_mission(values.mission),
        given,
        values.seed,
        command=_command(values, given),
        checkpoint_every=values.checkpoint_every,
        overwrite=values.overwrite,
    )
    print(format_table(["at the end", "value"], curves[-1].items()))
    print(f"Wrote {Path(values.out) / 'policy.npz'}", file=sys.stderr)


def _command(values: flags.FlagValues, given: dict[str, float]) -> str:
    """Returns what decides the weights. Folders go by name, as a policy file gets shared."""
    chosen = {
        "network": values.network,
        "mission": values.mission,
        "data": ",".join(Path(folder).name for folder in values.data),
        "seed": values.seed,
        **given,
    }
    return shlex.join(["hcjax", "train", *(f"--{name}={value}" for name, value in chosen.items())])
