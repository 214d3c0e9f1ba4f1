"""Flags that several commands share."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags

from hcjax.cli.flag_tables import Flag, alias, choice, real, repeated, switch, text, whole, words
from hcjax.core.errors import InputError
from hcjax.io.progress import waiting
from hcjax.policies.policy_table import AUTO, BEST_FOR_AN_EPISODE, DEFAULT_SEARCH, NAMES
from hcjax.scenarios.families import FAMILIES

if TYPE_CHECKING:
    from hcjax.core.mission import Mission
    from hcjax.core.policy import Policy
    from hcjax.scenarios.generator import Distribution
    from hcjax.scenarios.scenario import Scenario

POLICY_HELP = (
    f"{', '.join(NAMES)}, the path of a trained or exported policy, or your own function as "
    "package.module:name. planner@4 searches 4 times as long."
)
AUTO_HELP = (
    f"{AUTO} is {DEFAULT_SEARCH}, or {BEST_FOR_AN_EPISODE} past its sizes or if messages are lost."
)
_LARGEST = 2**31 - 1

JSON = {"json": switch("Print one JSON object a line.")}
OVERWRITE = {"overwrite": switch("Replace the files that it would write.")}
PICTURE_FORMAT = {
    "picture_format": choice("png", ["png", "pdf", "svg"], "That of the still pictures.")
}
MISSION = {
    "mission": text("fire", "fire, coverage, partition, or your own class as package.module:Class.")
}
NETWORK = {
    "network": text(
        None, "Your own Flax module, as package.module:Class, for a policy trained with it."
    )
}
CHUNK_SIZE = {
    "chunk_size": whole(
        None, "Instances in one launch, on each device. By default, what suits its memory.", 1
    )
}
TIME_LIMIT = {
    "time_limit": real(
        None, "Seconds that exact may spend on one large decision, before it gives its best so far."
    )
}
HOSTS = {
    "coordinator": text(
        None, "HOST:PORT of process 0, to span hosts. On Slurm or Cloud TPU, write auto."
    ),
    "processes": whole(None, "How many processes take part.", 1),
    "process_id": whole(None, "This one's number, from 0.", 0),
}
DISTRIBUTION = {
    "family": text(
        "default", f"The kind of instance, under --teams and --set: {', '.join(FAMILIES)}."
    ),
    "teams": text(None, "The number of teams, or a range. 3-7 unless the mission has its own."),
    "set": repeated(
        "NAME=VALUE for any setting of the generator or the mission, such as decay_time=2 or "
        "rule=open. "
        "NAME=LOW:HIGH draws it log-uniformly for each instance. `hcjax settings` lists them."
    ),
    "seed": whole(0, "The random seed.", 0, _LARGEST),
    **MISSION,
}


def seed(meaning: str) -> Flag:
    return whole(0, meaning, 0, _LARGEST)


def count(default: int, meaning: str) -> Flag:
    return whole(default, meaning, 1, _LARGEST)


def table(rows: str) -> dict[str, Flag]:
    return {"table": text(None, f"A .csv or .parquet file, to get a row for each {rows}.")}


def policy(best: str) -> dict[str, Flag]:
    meaning = f"{POLICY_HELP} {AUTO_HELP}" if best == AUTO else POLICY_HELP
    return {"policy": text(best, meaning), **NETWORK}


def policies(meaning: str) -> dict[str, Flag]:
    return {"policies": words(None, meaning), "policy": alias("policies"), **NETWORK}


def join_hosts(values: flags.FlagValues) -> None:
    """Starts JAX, with the other processes if any. It must come before any other use of JAX."""
    if (values.coordinator, values.processes, values.process_id) != (None, None, None):
        _join(values.coordinator, values.processes, values.process_id)
    with waiting("Loading JAX"):
        from hcjax.runtime.compiling import warn_if_unrepeatable

        warn_if_unrepeatable()


def stay_on_cpu_if_small(scenarios: Sequence["Scenario"]) -> None:
    """Spares small scenarios the start of a GPU, which takes longer than all their work."""
    import jax

    from hcjax.runtime.devices import FEW_OPTIONS
    from hcjax.scenarios.padding import usual_options

    if sum(map(usual_options, scenarios)) <= FEW_OPTIONS and not jax.config.jax_platforms:
        jax.config.update("jax_platforms", "cpu")


def _join(address: str, count: int, number: int) -> None:
    given = None not in (address, count, number) and number < count and ":" in address
    if address != "auto" and not given:
        raise InputError(
            "To span hosts, give --coordinator=HOST:PORT, --processes=N and a --process_id below N."
        )
    with waiting("Waiting for the other hosts"):
        from hcjax.runtime.hosts import join

        join() if address == "auto" else join(address, count, number)


def mission_from(values: flags.FlagValues) -> "Mission":
    with waiting("Loading JAX"):
        from hcjax.missions.mission_lookup import get_mission

    return get_mission(values.mission)


def distribution_from(values: flags.FlagValues, mission: "Mission") -> "Distribution":
    from hcjax.missions.generator_defaults import setting_table
    from hcjax.scenarios.generator import distribution

    settings, vary, table = dict[str, Any](), {}, setting_table(mission)
    for entry in (part for flag in values.set for part in flag.split(",")):
        name, _, text = map(str.strip, entry.partition("="))
        # A word goes on as it is, so that a wrong one is told the right ones.
        if text.isidentifier() and (name not in table or table[name].words):
            settings[name] = text
            continue
        numbers = _numbers(text, ":", f"--set={entry}: write NAME=NUMBER or NAME=LOW:HIGH.")
        if len(numbers) == 1:
            settings[name] = numbers[0]
        else:
            vary[name] = numbers
    if (teams := values.teams) is not None:
        sizes = _numbers(teams, "-", f"--teams={teams}: write a number, or as in 3-7.")
        settings = {"teams_min": sizes[0], "teams_max": sizes[-1], **settings}
    for reserved in {"teams", "mission", "vary", "family"} & settings.keys():
        raise InputError(f"{reserved} is not a setting. `hcjax settings` lists them.")
    return distribution(None, mission, vary, family=values.family, **settings)


def policies_from(
    values: flags.FlagValues, names: list[str], mission: "Mission"
) -> dict[str, "Policy"]:
    from hcjax.cli.own_network import refuse_unused_network
    from hcjax.policies.policy_lookup import named_policies

    refuse_unused_network(values.network, names, mission)
    limit = {"time_limit": values.time_limit} if "time_limit" in values else {}
    return named_policies(names, mission, network=values.network, **limit)


def check_folder(folder: Path, overwrite: bool) -> None:
    from hcjax.io.storage import refuse_overwrite

    if folder.is_file():
        raise InputError(f"{folder}: is a file, but --out takes a folder.")
    refuse_overwrite(folder, overwrite)


def print_json(content: Any) -> None:
    from hcjax.io.storage import to_json

    print(json.dumps(to_json(content), allow_nan=False))


def _numbers(text: str, separator: str, complaint: str) -> list[float]:
    try:
        return [float(part) for part in text.split(separator, 1)]
    except ValueError:
        raise InputError(complaint) from None
