"""Turns a document into a Scenario, with the checks that span several entries."""

import contextlib
import difflib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hcjax.core.settings import resolve
from hcjax.io.documents import Document, Json, Place, peek
from hcjax.io.forms import check_part, keys_of
from hcjax.io.spellings import shown, to_key, to_number
from hcjax.missions import file_limits, scenario_forms
from hcjax.missions.adapter import Adapter
from hcjax.missions.members import Robot
from hcjax.scenarios.references import Link, References, name_at
from hcjax.scenarios.scenario import Scenario

_ENTRIES_TO_RECOGNISE = 100


def to_scenario(document: Document, adapter: Adapter, folder: object) -> Scenario | None:
    """Returns the scenario, or None after noting all its mistakes in the document's report.

    `folder` is from `adapter.open_folder`.
    """
    before = len(document.mistakes)
    if _is_too_new(document):
        return None
    lists = {key: _list_at(document, key) for key in file_limits.LONGEST}
    _refuse_other_mission(document, adapter, lists)
    top_level: Any = check_part(adapter.file_form, document.content, document, ())
    if any(len(lists[key]) > most for key, most in file_limits.LONGEST.items()):
        return None
    teams = adapter.read_teams(lists["teams"], document, folder)
    references = References(document, lists)
    robots = _read_robots(document, adapter, lists["robots"], references)
    events = _read_events(document, adapter, lists["events"], references)
    if top_level is None or len(document.mistakes) > before:
        return None
    parameters = resolve(adapter.parameters, dict(top_level.parameters or {}))
    units = {key: unit for key, unit in top_level.units or () if unit}
    scenario = Scenario(
        tuple(teams),
        tuple(references.links),
        robots,
        parameters,
        top_level.description or "",
        adapter.mission,
        units,
        references.lengths,
        tuple(adapter.read_event(form, parameters) for form in events),
        tuple(references.closed),
    )
    _check_travel(scenario, document, references.links)
    adapter.check(scenario, document)
    return scenario


def _refuse_other_mission(
    document: Document, adapter: Adapter, lists: Mapping[str, Sequence[Json]]
) -> None:
    """Raises at once for another mission's file, in which every entry would be a mistake."""
    ours, named = adapter.mission.name, name_at(document.content, "mission")
    cure = "Name its mission with --mission, or in Python with mission="
    # A class keeps its name when its module moves.
    if named and to_key(named.rpartition(":")[2]) != to_key(ours.rpartition(":")[2]):
        document.complain(("mission",), f"is {shown(named)}, not {ours!r}. {cure}")
    elif not named and (place := _foreign_key(adapter, lists)):
        document.complain(
            place,
            f"the mission {ours!r} has no such key, and the file has none of that mission's own "
            f"({', '.join(_own_keys(adapter))}). {cure}",
        )
    else:
        return
    document.mistakes.raise_if_any()


def _own_keys(adapter: Adapter) -> list[str]:
    shared = {*scenario_forms.TeamForm.model_fields, *scenario_forms.RobotForm.model_fields}
    keys = *keys_of(adapter.team_form), *keys_of(adapter.robot_form)
    return [key for key in keys if key not in shared]


def _foreign_key(adapter: Adapter, lists: Mapping[str, Sequence[Json]]) -> Place | None:
    """Finds a key that suggests another mission: no misspelling, and beside none of ours."""
    own, found = _own_keys(adapter), None
    for part, form in (("teams", adapter.team_form), ("robots", adapter.robot_form)):
        for index, entry in enumerate(lists[part][:_ENTRIES_TO_RECOGNISE]):
            for key in map(to_key, list(entry)[:20] if isinstance(entry, Mapping) else ()):
                if key in own:
                    return None
                known = keys_of(form)
                if not found and key not in known and key.isidentifier():
                    is_slip = difflib.get_close_matches(key[:100], known, cutoff=0.8)
                    found = None if is_slip else (part, index, key[:100])
    return found


def _is_too_new(document: Document) -> bool:
    with contextlib.suppress(ValueError):
        if (version := to_number(peek(document.content, "format"))) > scenario_forms.FORMAT:
            document.complain(
                ("format",),
                f"is {version:g}, but this hcjax reads up to {scenario_forms.FORMAT}. "
                "Upgrade hcjax",
            )
            return True
    return False


def _list_at(document: Document, key: str) -> Sequence[Json]:
    entries = peek(document.content, key)
    return entries if isinstance(entries, list | tuple) else ()


def _read_robots(
    document: Document, adapter: Adapter, entries: Sequence[Json], references: References
) -> tuple[Robot, ...]:
    robots = []
    for index, entry in enumerate(entries):
        if form := check_part(adapter.robot_form, entry, document, place := ("robots", index)):
            robots.append(robot := adapter.read_robot(form))
            references.check_barred(robot, (*place, "barred"))
            adapter.check_robot(robot, document, place)
    references.check_homes(adapter)
    return tuple(robots)


def _read_events(
    document: Document, adapter: Adapter, entries: Sequence[Json], references: References
) -> list[scenario_forms.EventForm]:
    forms = []
    for index, entry in enumerate(entries):
        if form := check_part(adapter.event_form, entry, document, place := ("events", index)):
            references.check_event(form, place)
            forms.append(form)
    return forms


def _check_travel(scenario: Scenario, document: Document, links: Mapping[Link, int]) -> None:
    """Checks that the costliest possible journey does not overflow float32."""
    given, lengths = scenario.parameters, scenario.lengths
    distance = math.hypot(*np.ptp([team.position for team in scenario.teams], axis=0))
    place: Place = ("parameters",)
    if lengths:
        longest = max(lengths, key=lengths.__getitem__)
        place = ("links", links[longest]) if lengths[longest] > distance else place
        # A journey by the shortest roads may take every link.
        distance = sum(lengths.get(link, distance) for link in links)
    slowest = min(robot.speed for robot in scenario.robots)
    factors = (given["cost_weight"], given["cost_scale"], distance, 1 / slowest)
    formula = "cost_weight x cost_scale x distance / speed"
    file_limits.check_product(formula, factors, document, place)
