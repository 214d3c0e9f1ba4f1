"""Trains a network, and writes checkpoints, curves and policy files to --out.

  hcjax train --network=gnn --data=out/dataset --out=out/run
  hcjax train --network=gnn-horizon --teams=10 --set=travel_takes_time=1 --out=out/horizon
  hcjax train --network=gnn-local --family=tanks --teacher=planner@0.1 --out=out/local
  hcjax train --network=gnn-local --family=tanks --seeds=0,1,2 --out=out/seeds
  hcjax run example:ridge --policy=out/run

gnn-paper and gnn learn from --data. gnn-horizon and local networks play episodes from --family,
--teams, --set and --mix.
After an interruption, the same command goes on and ends with the same weights.
"""

import shlex
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from absl import flags

from hcjax.cli import shared_flags
from hcjax.cli.flag_tables import (
    Flag,
    choice,
    flag_table,
    real,
    repeated,
    required,
    text,
    whole,
    words,
)
from hcjax.cli.shared_flags import DISTRIBUTION, HOSTS, OVERWRITE
from hcjax.core.errors import InputError
from hcjax.io.terminal import format_table
from hcjax.networks.network_table import NETWORKS
from hcjax.policies.policy_table import TEACHER

ARGUMENTS = ()
_SETTING_NAMES = list(dict.fromkeys(name for one in NETWORKS.values() for name in one.settings))
_EPISODE_FLAGS = ("family", "teams", "set", "mix")


def _setting_flag(name: str) -> Flag:
    users = {key: one.settings[name] for key, one in NETWORKS.items() if name in one.settings}
    setting = next(iter(users.values()))
    if setting.words:
        return choice(setting.shown(setting.default), setting.words, setting.help)
    defaults = ", ".join(f"{one.default:g} for {network}" for network, one in users.items())
    meaning = f"{setting.help} By default {defaults}."
    return whole(None, meaning) if setting.whole else real(None, meaning)


define_flags = flag_table(
    {name: _setting_flag(name) for name in _SETTING_NAMES} | DISTRIBUTION | OVERWRITE | HOSTS,
    network=text(
        "gnn-paper",
        f"What to train: {', '.join(NETWORKS)}, or your own Flax module as package.module:Class.",
    ),
    data=words([], "Dataset folders from `hcjax generate`."),
    out=required("The run's folder."),
    seeds=words([], "Seeds to train together, such as 0,1,2. Each gets a run in --out: seed-0/."),
    checkpoint_every=whole(1000, "Steps between checkpoints.", 1),
    start_from=text(None, "A policy of the same network and shape to go on from, by name or path."),
    teacher=text(None, f"The policy that a local network imitates. By default {TEACHER}."),
    labels=text(None, "A folder that keeps the teacher's decisions. By default labels/ in --out."),
    mix=repeated(
        "NAME=VALUE,... on top of --set, where NAME may also be family. Give it several times to "
        "train on several distributions in equal shares. An empty one changes nothing."
    ),
)


def run(values: flags.FlagValues) -> None:
    shared_flags.join_hosts(values)
    from hcjax.networks.own_classes import imported_record
    from hcjax.training.training_runs import train

    plays_episodes = imported_record(values.network).learns_from == "episodes"
    for name in ["data"] if plays_episodes else _EPISODE_FLAGS:
        if values[name].present:
            source = "episodes that it plays" if plays_episodes else "--data"
            raise InputError(f"{values.network} learns from {source}. Drop --{name}.")
    mission, seeds = shared_flags.mission_from(values), _seeds(values)
    given = {name: getattr(values, name) for name in _SETTING_NAMES if values[name].present}
    curves = train(
        values.out,
        values.network,
        values.data,
        source=[
            shared_flags.distribution_from(mix, mission) for mix in _mixes(values) if plays_episodes
        ],
        mission=mission,
        seed=values.seed,
        seeds=seeds,
        checkpoint_every=values.checkpoint_every,
        overwrite=values.overwrite,
        command=_command(values, given),
        start_from=values.start_from,
        teacher=values.teacher,
        labels=values.labels,
        **given,
    )
    print(_last_points(curves))
    written = f"seed-N/policy.npz for {len(seeds)} seeds" if len(seeds) > 1 else "policy.npz"
    written = f"seed-{seeds[0]}/{written}" if len(seeds) == 1 else written
    print(f"Wrote {written}, curves.csv and curves.png to {values.out}", file=sys.stderr)


def _seeds(values: flags.FlagValues) -> list[int]:
    if not values["seeds"].present:
        return []
    if values["seed"].present:
        raise InputError("Give --seed or --seeds, not both.")
    if not values.seeds or not all(word.isdecimal() for word in values.seeds):
        raise InputError(
            f"--seeds takes whole numbers, such as 0,1,2, not {','.join(values.seeds)!r}."
        )
    return [int(word) for word in values.seeds]


def _last_points(curves: list[dict[str, Any]]) -> str:
    """Returns the table of the last point, or of its mean over the seeds."""
    import numpy as np

    from hcjax.core.seed_intervals import over_seeds

    last = list({point.get("seed"): point for point in curves}.values())
    if len(last) == 1:
        return format_table(["at the end", "value"], last[0].items())
    names = [name for name in last[0] if "/" in name]
    found = np.array([[point[name] for name in names] for point in last])
    rows = zip(names, *over_seeds(found), found.min(axis=0), found.max(axis=0), strict=True)
    cells = ([name, f"{mean:.4g} ± {margin:.2g}", *ends] for name, mean, margin, *ends in rows)
    return format_table(["at the end", "mean, with a 95% interval", "least", "most"], cells)


def _mixes(values: flags.FlagValues) -> list[Any]:
    """Returns the distribution flags of each mix."""
    found = []
    for mix in values.mix or [""]:
        flagged = SimpleNamespace(family=values.family, teams=values.teams, set=[*values.set])
        for entry in filter(None, mix.split(",")):
            name, _, text = entry.partition("=")
            if name.strip() == "family":
                flagged.family = text.strip()
            else:
                flagged.set.append(entry)
        found.append(flagged)
    return found


def _command(values: flags.FlagValues, given: dict[str, float]) -> str:
    """Returns the command for a policy file's header. Files get shared, so it holds no paths."""
    chosen = [("network", values.network), ("mission", values.mission)]
    if values.data:
        chosen.append(("data", ",".join(Path(folder).name for folder in values.data)))
    else:
        chosen += [("family", values.family)] if values["family"].present else []
        chosen += [("teams", values.teams)] if values.teams else []
        chosen += [(name, entry) for name in ("set", "mix") for entry in getattr(values, name)]
    named = [name for name in ("start_from", "teacher") if values[name].value]
    chosen += [(name, Path(getattr(values, name)).name) for name in named]
    chosen += [("seeds", ",".join(values.seeds)) if values.seeds else ("seed", values.seed)]
    chosen += given.items()
    return shlex.join(["hcjax", "train", *(f"--{name}={value}" for name, value in chosen)])
