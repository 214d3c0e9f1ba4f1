"""A scenario as users see it: names, regions and robots, with no padding."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.mission import Mission
from hcjax.core.robot_states import FAILED
from hcjax.core.settings import COMMON, resolve, without_unused
from hcjax.missions.adapter import Adapter
from hcjax.missions.members import Event, Robot, Team
from hcjax.missions.mission_lookup import adapter_for, mission_or_default
from hcjax.viz.world import History, World


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario. In a notebook it draws its map.

    Attributes:
      teams: The teams, each of which starts feasible.
      links: Pairs of team names, each pair once.
      robots: The robots.
      parameters: A value for every model parameter, defaults included.
      description: What it shows, and where it came from.
      mission: The rules.
      units: What maps call its units of `length` and of `work`, such as km and MW.
      lengths: The length of each link that has one, by its entry in `links`.
      events: What happens during an episode, in the order given.
      closed: Those entries of `links` that start closed.
    """

    teams: tuple[Team, ...]
    links: tuple[tuple[str, str], ...]
    robots: tuple[Robot, ...]
    parameters: Mapping[str, float]
    description: str = ""
    mission: Mission = dataclasses.field(default_factory=lambda: mission_or_default(None))
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    lengths: Mapping[tuple[str, str], float] = dataclasses.field(default_factory=dict)
    events: tuple[Event, ...] = ()
    closed: tuple[tuple[str, str], ...] = ()

    def __post_init__(self) -> None:
        if isinstance(word := self.parameters.get("rule"), str):
            object.__setattr__(
                self,
                "parameters",
                {**self.parameters, **resolve({"rule": COMMON["rule"]}, {"rule": word})},
            )

    def __repr__(self) -> str:
        return (
            f"<Scenario: {len(self.teams)} teams, {len(self.links)} links, "
            f"{len(self.robots)} robots>"
        )

    def _repr_png_(self) -> bytes:
        from hcjax.viz import notebook

        return notebook.start_png(to_world(self), starting_history(self))


def as_scenarios(given: Any) -> list[Scenario]:
    """Returns a list of scenarios, from one or several, or says what was given instead."""
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for one in listed:
        if not isinstance(one, Scenario):
            cure = "Read a file with hcjax.load_scenario, or a dict with hcjax.parse_scenario."
            if isinstance(one, Instance):
                cure = "For arrays, call the policy itself, hcjax.rollout or hcjax.decide_batch."
            raise InputError(f"A Scenario is wanted, not the type {type(one).__name__}. {cure}")
    return listed


def link_indices(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Returns the links, `[links, 2]`, and each robot's team, `[robots]`, as teams' indices."""
    index = {team.name: number for number, team in enumerate(scenario.teams)}
    ends = np.array([[index[a], index[b]] for a, b in scenario.links], int).reshape(-1, 2)
    return ends, np.array([index[robot.team] for robot in scenario.robots], int)


def closed_links(scenario: Scenario, steps: int) -> np.ndarray:
    """Says which links are closed at the start and after each step, `[1 + steps, links]`."""
    closed = np.zeros((1 + steps, len(scenario.links)), bool)
    index = {frozenset(link): number for number, link in enumerate(scenario.links)}
    closed[:, [index[frozenset(link)] for link in scenario.closed]] = True
    for event in sorted(scenario.events, key=lambda event: event.step):
        if link := event.close or event.open:
            closed[event.step :, index[frozenset(link)]] = bool(event.close)
    return closed


def starting_history(scenario: Scenario) -> History:
    """Returns what pictures need to know of its first state."""
    start = adapter_for(scenario.mission).at_start(scenario)
    status = np.array([[FAILED if x.failed else int(x.arrives_in > 0) for x in scenario.robots]])
    closed = closed_links(scenario, 0) if scenario.closed else None
    return History(start.remaining[None], start.value[None], robot_status=status, closed=closed)


def to_world(scenario: Scenario, adapter: Adapter | None = None) -> World:
    """Returns what pictures and the testbed need to know of a scenario."""
    adapter, look = adapter or adapter_for(scenario.mission), scenario.mission.appearance
    links, homes = link_indices(scenario)
    return World(
        description=scenario.description,
        parameters=without_unused(adapter.parameters, scenario.parameters),
        units=scenario.units,
        work=look.work if adapter.measures_work else None,
        wording=adapter.wording,
        team_names=[team.name for team in scenario.teams],
        positions=np.array([team.position for team in scenario.teams], float),
        weights=np.array([team.weight for team in scenario.teams], float),
        regions=[adapter.region(team) for team in scenario.teams],
        links=links,
        robot_names=[robot.name for robot in scenario.robots],
        homes=homes,
        roles=np.argmax([robot.capability for robot in scenario.robots], axis=1),
        role_names=adapter.roles,
        covering_role=adapter.roles.index(look.covering_role) if look.covering_role else None,
        stations=adapter.stations,
        spent=look.spent,
    )
