"""Loads and saves scenario files: JSON, YAML and JSON Lines."""

import itertools
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from hcjax.core.errors import InputError, suggest
from hcjax.core.mission import Mission
from hcjax.core.settings import Setting, without_unused
from hcjax.io import storage
from hcjax.io.collector import collector_paused
from hcjax.io.decoding import MAX_FILE_BYTES
from hcjax.io.documents import JSON_LINES_SUFFIXES, Document, Json, read_documents
from hcjax.io.mistakes import Mistakes
from hcjax.missions.adapter import Adapter
from hcjax.missions.file_limits import LONGEST
from hcjax.missions.members import Robot, Team
from hcjax.missions.mission_lookup import adapter_for, mission_or_default
from hcjax.missions.scenario_forms import FORMAT
from hcjax.scenarios.scenario import Scenario, as_scenarios
from hcjax.scenarios.validation import to_scenario

_EXAMPLE = "example:"
_SUFFIXES = (".yaml", ".yml", ".json", *JSON_LINES_SUFFIXES)
_TABLE_CURE = (
    "hcjax import-tables makes a scenario from tables of teams, robots and links, and "
    "hcjax import-firms makes a scenario from satellite detections. "
    "A grid of densities is named in a scenario, under the key file."
)


@collector_paused()
def load_scenarios(
    path: str | os.PathLike[str], mission: Mission | str | None = None
) -> list[Scenario]:
    """Reads every scenario in a file.

    Args:
      path: A YAML, JSON or JSON Lines file, or `example:NAME` for a bundled one.
      mission: The mission that it is for, or its name. By default the paper's.

    Returns:
      The scenarios, in the file's order.

    Raises:
      InputError: With all of the file's mistakes.
    """
    file, adapter = _locate(os.fspath(path)), adapter_for(mission_or_default(mission))
    mistakes = Mistakes(file)
    folder = adapter.open_folder(file.parent, mistakes)
    documents = read_documents(file, mistakes, LONGEST, _TABLE_CURE)
    scenarios = [to_scenario(document, adapter, folder) for document in documents]
    mistakes.raise_if_any()
    return [scenario for scenario in scenarios if scenario]


def load_scenario(path: str | os.PathLike[str], mission: Mission | str | None = None) -> Scenario:
    """Reads a file that holds exactly one scenario.

    Args:
      path: A YAML, JSON or JSON Lines file, or `example:NAME` for a bundled one.
      mission: The mission that it is for, or its name. By default the paper's.

    Returns:
      The scenario.

    Raises:
      InputError: With all of the file's mistakes.
    """
    scenarios = load_scenarios(path, mission)
    if len(scenarios) != 1:
        raise InputError(f"{path}: holds {len(scenarios)} scenarios, where one is wanted.")
    return scenarios[0]


def given_scenarios(given: Any, mission: Mission | str | None) -> list[Scenario]:
    """Returns the scenarios that a public function was given, themselves or by their file."""
    if isinstance(given, str | os.PathLike):
        return load_scenarios(given, mission)
    scenarios = as_scenarios(given)
    if mission is not None and any(one.mission != mission_or_default(mission) for one in scenarios):
        raise InputError(
            "A scenario keeps the mission that it was read with. Read it with this one."
        )
    return scenarios


def given_scenario(given: Any, mission: Mission | str | None) -> Scenario:
    """Returns the one scenario that a public function was given, itself or by its file."""
    if isinstance(given, str | os.PathLike):
        return load_scenario(given, mission)
    return given_scenarios([given], mission)[0]


def parse_scenario(mapping: Mapping[str, Any], mission: Mission | str | None = None) -> Scenario:
    """Checks what a scenario file would hold.

    Args:
      mapping: A file's keys and values. Any files that it names are in the working folder.
      mission: The mission that it is for, or its name. By default the paper's.

    Returns:
      The scenario.

    Raises:
      InputError: With all of its mistakes.
    """
    mistakes, adapter = Mistakes("scenario"), adapter_for(mission_or_default(mission))
    folder = adapter.open_folder(Path(), mistakes)
    scenario = to_scenario(Document(mapping, mistakes), adapter, folder)
    mistakes.raise_if_any()
    assert scenario is not None
    return scenario


def save_scenarios(
    path: str | os.PathLike[str], scenarios: Scenario | Iterable[Scenario], overwrite: bool = False
) -> None:
    """Writes scenarios atomically, in a form that `load_scenarios` reads back.

    Args:
      path: A `.yaml` or `.json` file for one scenario, or a `.jsonl` file for any number.
      scenarios: What to write.
      overwrite: Replace a file that exists.
    """
    file = Path(path)
    check_destination(file, overwrite)
    suffix = file.suffix.lower()
    scenarios = scenarios if isinstance(scenarios, Iterable) else [scenarios]
    if suffix not in JSON_LINES_SUFFIXES:
        scenarios = list(itertools.islice(scenarios, 2))
        if len(scenarios) > 1:
            raise InputError(f"{file}: a {suffix} file holds one scenario. Name it .jsonl.")
    with storage.atomic_path(file) as scratch, scratch.open("wb") as output:
        for count, scenario in enumerate(scenarios):
            output.write(_to_text(to_mapping(*as_scenarios([scenario])), suffix).encode())
            if output.tell() > MAX_FILE_BYTES:
                raise InputError(
                    f"{file}: would be over the limit of {MAX_FILE_BYTES // 2**20} MiB after "
                    f"{count:,} scenarios, and could not be read back. Write less to each file."
                )
        if not output.tell():
            raise InputError(f"{file}: there are no scenarios to write.")


def check_destination(file: Path, overwrite: bool) -> None:
    """Raises unless scenarios can be saved here. Call it before long work."""
    if file.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{file}: the name must end in .yaml, .json or .jsonl.")
    if file.is_dir():
        raise InputError(f"{file}: is a folder. Name a file.")
    storage.refuse_overwrite(file, overwrite)


def to_mapping(scenario: Scenario) -> dict[str, Json]:
    """Returns what `parse_scenario` takes, in plain lists and numbers."""
    adapter = adapter_for(scenario.mission)
    lengths = {link: [float(length)] for link, length in scenario.lengths.items()}
    events = [{"step": int(one.step), **adapter.event_entry(one)} for one in scenario.events]
    return {
        "format": FORMAT,
        **({"mission": scenario.mission.name} if adapter.names_mission else {}),
        **({"description": scenario.description} if scenario.description else {}),
        **({"units": dict(scenario.units)} if scenario.units else {}),
        "parameters": _parameters_entry(adapter.parameters, scenario.parameters),
        "teams": [_team_entry(adapter, team) for team in scenario.teams],
        "links": [[*link, *lengths.get((link[0], link[1]), ())] for link in scenario.links],
        **({"closed": list(map(list, scenario.closed))} if scenario.closed else {}),
        "robots": [_robot_entry(adapter, robot) for robot in scenario.robots],
        **({"events": events} if events else {}),
    }


def _locate(name: str) -> Path:
    if not name.startswith(_EXAMPLE):
        return Path(name)
    package = Path(__file__).parents[1]
    folder = package / "examples"
    if not folder.is_dir():  # An editable install.
        folder = package.parent / "data" / "scenarios"
    examples = {file.stem: file for file in sorted(folder.glob("*.yaml"))}
    wanted = name.removeprefix(_EXAMPLE)
    if wanted not in examples:
        raise InputError(f"There is no example {wanted!r}. {suggest(wanted, examples)}")
    return examples[wanted]


def _parameters_entry(table: Mapping[str, Setting], values: Mapping[str, Any]) -> dict[str, Json]:
    # A feature that a mission turns on by default is off only if the file says so.
    off_by_default = {name: one for name, one in table.items() if one.default == one.off}
    entry: dict[str, Json] = {}
    for name, value in without_unused(off_by_default, values).items():
        if name in table and table[name].words:
            entry[name] = table[name].shown(table[name].number(value))
        else:
            entry[name] = _int_if_whole(value)
    return entry


def _team_entry(adapter: Adapter, team: Team) -> dict[str, Json]:
    entry: dict[str, Json] = {
        "name": team.name,
        "position": [float(value) for value in team.position],
        "size": [float(value) for value in team.size],
        "weight": float(team.weight),
        **({"may_be_empty": True} if team.may_be_empty else {}),
    }
    return entry | adapter.team_entry(team)


def _robot_entry(adapter: Adapter, robot: Robot) -> dict[str, Json]:
    entry = {"name": robot.name, "team": robot.team, "speed": float(robot.speed)}
    flags = {
        "pinned": bool(robot.pinned),
        "barred": list(robot.barred),
        "arrives_in": int(robot.arrives_in),
        "failed": bool(robot.failed),
    }
    used = {key: value for key, value in flags.items() if value}
    state = {name: _int_if_whole(value) for name, value in robot.state.items()}
    return entry | adapter.robot_entry(robot) | used | state


def _int_if_whole(number: float) -> float:
    return int(number) if float(number).is_integer() else float(number)


def _to_text(mapping: Mapping[str, Json], suffix: str) -> str:
    if suffix in (".yaml", ".yml"):
        dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
        return yaml.dump(
            mapping,
            Dumper=dumper,
            sort_keys=False,
            default_flow_style=None,
            allow_unicode=True,
            width=1000,
        )
    return json.dumps(mapping, ensure_ascii=False, separators=(",", ":")) + "\n"
