"""Turns a document into a Scenario, with the checks that span several entries."""

import contextlib
import difflib
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from hcjax.core.errors import suggest
from hcjax.core.settings import resolve
from hcjax.io.documents import Document, Place, peek
from hcjax.io.forms import check_part, keys_of
from hcjax.io.spellings import shown, to_key, to_name, to_number
from hcjax.missions import file_limits, scenario_forms
from hcjax.missions.adapter import Adapter
from hcjax.scenarios.scenario import Scenario

# Looking for the nearest name takes time in proportion to the teams.
_SUGGESTION_BUDGET = 20_000
_ENTRIES_TO_RECOGNISE = 100


def to_scenario(document: Document, adapter: Adapter, folder: Any) -> Scenario | None:
    """Returns the scenario, or None after noting all its mistakes in the document's report.

    `folder` is from `adapter.open_folder`.
    """
    before = len(document.mistakes)
    if _is_too_new(document):
        return None
    lists = {key: _list_at(document, key) for key in file_limits.LONGEST}
    _refuse_other_mission(document, adapter, lists)
    head: Any = check_part(adapter.file_form, document.content, document, ())
    if any(len(lists[key]) > most for key, most in file_limits.LONGEST.items()):
        return None
    teams = adapter.read_teams(lists["teams"], document, folder)
    robots = [
        adapter.read_robot(robot)
        for index, entry in enumerate(lists["robots"])
        if (robot := check_part(adapter.robot_form, entry, document, ("robots", index)))
    ]
    links = _check_names(document, adapter, **lists)
    if head is None or len(document.mistakes) > before:
        return None
    parameters = resolve(adapter.parameters, dict(head.parameters or {}))
    units = {key: unit for key, unit in head.units or () if unit}
    scenario = Scenario(
        tuple(teams),
        links,
        tuple(robots),
        parameters,
        head.description or "",
        adapter.mission,
        units,
    )
    _check_travel(scenario, document)
    adapter.check(scenario, document)
    return scenario


def _refuse_other_mission(
    document: Document, adapter: Adapter, lists: Mapping[str, Sequence[Any]]
) -> None:
    """Raises at once, since every entry of such a file would be a mistake."""
    ours, named = adapter.mission.name, _name_at(document.content, "mission")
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
    return [
        key
        for key in (*keys_of(adapter.team_form), *keys_of(adapter.robot_form))
        if key not in shared
    ]


def _foreign_key(adapter: Adapter, lists: Mapping[str, Sequence[Any]]) -> Place | None:
    """Finds an unknown key that is no slip, if the first entries use none of the mission's."""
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


def _list_at(document: Document, key: str) -> Sequence[Any]:
    entries = peek(document.content, key)
    return entries if isinstance(entries, list | tuple) else ()


def _name_at(entry: Any, key: str) -> str | None:
    """Returns a name even from an entry with other mistakes, so that they hide nothing."""
    try:
        return to_name(peek(entry, key))
    except ValueError:
        return None


def _index_names(document: Document, key: str, entries: Sequence[Any]) -> dict[str, int]:
    indices: dict[str, int] = {}
    for index, entry in enumerate(entries):
        name = _name_at(entry, "name")
        if name is not None and (first := indices.setdefault(name, index)) != index:
            document.complain(
                (key, index, "name"), f"duplicate name: {key}[{first}] has it too. Rename one"
            )
    return indices


def _unknown_team(document: Document, place: Place, name: str, known: Collection[str]) -> None:
    if not known:  # The list of teams is itself the mistake.
        return
    affordable = len(known) * (1 + len(document.mistakes)) <= _SUGGESTION_BUDGET
    same_letters = (team for team in known if team.casefold() == name.casefold())
    cure = "Add it to the teams."
    if affordable:
        cure = suggest(next(same_letters, name), known)
    document.complain(place, f"unknown team {shown(name)}. {cure}")


def _check_names(
    document: Document,
    adapter: Adapter,
    teams: Sequence[Any],
    robots: Sequence[Any],
    links: Sequence[Any],
) -> tuple[tuple[str, str], ...]:
    """Checks that names are unique and known, and returns each link once."""
    known = _index_names(document, "teams", teams)
    _index_names(document, "robots", robots)
    staffed = set()
    for index, robot in enumerate(robots):
        team = _name_at(robot, "team")
        if team is not None and team not in known:
            _unknown_team(document, ("robots", index, "team"), team, known)
        if adapter.may_be_required(robot):
            staffed.add(team)
    if isinstance(peek(document.content, "robots"), list | tuple):
        for name, index in known.items():
            if name not in staffed:
                document.complain(
                    ("teams", index),
                    f"has no {adapter.required_robot}. Every team must start with at least one",
                )
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for index, link in enumerate(links):
        if pair := _to_link(document, ("links", index), link, known):
            pairs.setdefault(frozenset(pair), pair)
    return tuple(pairs.values())


def _to_link(
    document: Document, place: Place, link: Any, known: Collection[str]
) -> tuple[str, str] | None:
    try:
        if not isinstance(link, list | tuple) or len(link) != 2:
            raise ValueError(f"must be a pair of teams, such as [a, b], not {shown(link)}")
        first, second = map(to_name, link)
        if first == second:
            raise ValueError(f"links {shown(first)} to itself. Remove it")
    except ValueError as error:
        document.complain(place, str(error))
        return None
    for name in (first, second):
        if name not in known:
            _unknown_team(document, place, name, known)
    return first, second


def _check_travel(scenario: Scenario, document: Document) -> None:
    given = scenario.parameters
    span = math.hypot(*np.ptp([team.position for team in scenario.teams], axis=0))
    slowest = min(robot.speed for robot in scenario.robots)
    factors = (given["cost_weight"], given["cost_scale"], span, 1 / slowest)
    file_limits.check_product("cost_weight x cost_scale x distance / speed", factors, document)
