"""The state of an episode after some steps, as a scenario."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.rules import Site
from hcjax.missions.mission_lookup import adapter_for
from hcjax.scenarios.event_arrays import FAILED, SITE
from hcjax.scenarios.scenario import Scenario, closed_links

_TRANSIT, _STATE = "robots/transit", "robots/state"
CHANGING = (SITE, FAILED, _TRANSIT, _STATE)
"""How the paths start of the arrays that a later state needs, beside the robots' teams."""


class States(NamedTuple):
    """What an episode keeps of its states.

    Attributes:
      site: At the start, as arrays `[teams, ...]`.
      changing: Those of `CHANGING` that its steps change, after each, `[steps, ...]`. The last
        stands for all later steps.
    """

    site: Site
    changing: Mapping[str, np.ndarray]


def scenario_after(
    scenario: Scenario, step: int, assignment: Mapping[str, str], states: States
) -> Scenario:
    """Returns the state after `step` steps, at least 1, in which robots have these teams."""
    adapter, given = adapter_for(scenario.mission), scenario.parameters
    now = {path: rows[min(step, len(rows)) - 1] for path, rows in states.changing.items()}
    site: Any = {name: now.get(SITE + name, first) for name, first in states.site.items()}
    teams = list(scenario.teams)
    for index, team in enumerate(teams):
        own = {name: array[index] for name, array in site.items()}
        if any((array != states.site[name][index]).any() for name, array in own.items()):
            teams[index] = adapter.team_with(team, own, given)
    robots = (
        dataclasses.replace(
            robot,
            team=assignment[robot.name],
            arrives_in=int(now[_TRANSIT][index]),
            failed=bool(now[FAILED][index]) if FAILED in now else robot.failed,
            state=_keys(scenario.mission, now[_STATE][index]) if _STATE in now else robot.state,
        )
        for index, robot in enumerate(scenario.robots)
    )
    coming = (dataclasses.replace(x, step=x.step - step) for x in scenario.events if x.step > step)
    closed = zip(scenario.links, closed_links(scenario, step)[-1], strict=True)
    later = dataclasses.replace(
        scenario,
        teams=tuple(teams),
        robots=tuple(robots),
        parameters={**given, "max_steps": max(given["max_steps"] - step, 1)},
        events=tuple(coming),
        closed=tuple(link for link, is_closed in closed if is_closed),
    )
    return _excusing(later) if any(x.site and x.step <= step for x in scenario.events) else later


def _keys(mission: Mission, row: np.ndarray) -> dict[str, float]:
    """Returns the keys from which the mission would read a robot's state, `[states]`."""
    state = dict(zip(mission.robot_keys, row.tolist(), strict=True))
    if not row.any() and state.keys() <= set(mission._optional_state):
        return {}
    if not np.allclose([mission.read_robot(state)[name] for name in state], row):
        raise InputError(
            f"{type(mission).__name__}.read_robot changes the state {state}, so no scenario can "
            "hold it. When every key is given, return them as they are."
        )
    return state


def _excusing(scenario: Scenario) -> Scenario:
    """A team that an event has left infeasible may stay so, as it could in the episode."""
    feasible = adapter_for(scenario.mission).at_start(scenario).feasible
    teams = zip(scenario.teams, feasible, strict=True)
    return dataclasses.replace(
        scenario,
        teams=tuple(x if ok else dataclasses.replace(x, may_be_empty=True) for x, ok in teams),
    )
