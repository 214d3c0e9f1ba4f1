"""Turns scenarios into padded instances, in few enough shapes that little is compiled."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from hcjax.core import events
from hcjax.core.errors import InputError
from hcjax.core.instance import FIELDS, Instance, axis_sizes, field_arrays, with_fields
from hcjax.core.links import FEW_TEAMS, STRAIGHT, Links, alike, round_up
from hcjax.core.radio import radio_with
from hcjax.core.rules import Site
from hcjax.core.trees import by_shape, stack
from hcjax.missions.mission_lookup import adapter_for
from hcjax.runtime.devices import memory_limit
from hcjax.scenarios.array_checks import bar_table, state_table
from hcjax.scenarios.event_arrays import with_events
from hcjax.scenarios.from_arrays import lay_out, narrowed
from hcjax.scenarios.scenario import Scenario, as_scenarios, link_indices

_TEAM_KEYS = ("weight", "position", "may_be_empty")
_ROBOT_KEYS = ("capability", "speed", "pinned", "failed")
_BYTES_AN_OPTION = 40
_SURELY_AVAILABLE = 2**30


def to_instance(
    scenario: Scenario, teams: int | None = None, robots: int | None = None
) -> Instance:
    """Turns a scenario into arrays, in its own order.

    Args:
      scenario: What to turn.
      teams: The number of teams to pad to. By default the next of a few usual sizes.
      robots: Likewise for the robots.

    Returns:
      One instance, of NumPy arrays.
    """
    (scenario,) = as_scenarios([scenario])
    return _to_instances([scenario], [_size(scenario, teams, robots)])[0]


def to_batch(
    scenarios: Sequence[Scenario], teams: int | None = None, robots: int | None = None
) -> Instance:
    """Turns scenarios of one mission into one batch, for `vmap`, `decide_batch` or `rollout_batch`.

    Args:
      scenarios: Any mix of sizes and graphs.
      teams: The number of teams to pad to. By default a usual size that holds the largest.
      robots: Likewise for the robots.

    Returns:
      The instances along a first axis, in order, as NumPy arrays.
    """
    scenarios = as_scenarios(scenarios)
    if not scenarios or any(one.mission != scenarios[0].mission for one in scenarios):
        raise InputError("A batch needs at least one scenario, and all of one mission.")
    team_count, robot_count = np.max(
        [_size(one, teams, robots) for one in scenarios], axis=0
    ).tolist()
    widest = max(np.bincount(link_indices(one)[0].ravel(), minlength=1).max() for one in scenarios)
    bare = [_pad(one, team_count, robot_count, int(widest)) for one in scenarios]
    adapter = adapter_for(scenarios[0].mission)
    sites = adapter.alike(adapter.padded_sites(scenarios, [team_count] * len(scenarios)))
    return stack(_alike(list(map(_completed, scenarios, bare, sites))))


def to_batches(scenarios: Sequence[Scenario]) -> list[tuple[list[int], Instance]]:
    """Groups scenarios by mission and size. Returns each group's indices and its batch."""
    instances = _to_instances(scenarios, list(map(_size, scenarios)))
    return [(group, stack([instances[k] for k in group])) for group in by_shape(instances)]


def usual_size(teams: int, robots: int) -> tuple[int, int]:
    """Returns the next of a few sizes that holds so many teams and robots."""
    if (teams := round_up(teams)) > FEW_TEAMS:
        return teams, round_up(robots, least=3 * teams)
    room = 4 * teams
    while room < robots:
        room *= 2
    return teams, room


def usual_options(scenario: Scenario) -> int:
    """Returns about how many options its instance will have."""
    teams, robots = _size(scenario)
    return min(teams, FEW_TEAMS) * robots


def with_every_feature(instance: Instance, bars: int) -> Instance:
    """Gives an instance on the host each optional array, so that one program serves them all."""
    mission, teams = instance.mission, instance.teams
    wanted = (x for x in FIELDS if mission.robot_keys or x.name not in ("state", "full_capability"))
    site = dict.fromkeys(mission._optional_arrays, np.zeros_like(teams.weight)) | teams.site
    instance = instance.replace(teams=teams.replace(site=site))
    return narrowed(with_fields(instance, wanted, max(bars, axis_sizes(instance)["bars"])))


def _size(
    scenario: Scenario, teams: int | None = None, robots: int | None = None
) -> tuple[int, int]:
    count, usual = len(scenario.robots), usual_size(len(scenario.teams), len(scenario.robots))
    teams, robots = teams or usual[0], robots or usual[1]
    if teams < len(scenario.teams) or robots < count:
        raise InputError(
            f"Cannot pad {len(scenario.teams)} teams and {count} robots to {teams} and {robots}."
        )
    return teams, robots


def _to_instances(
    scenarios: Sequence[Scenario], sizes: Sequence[tuple[int, int]]
) -> list[Instance]:
    bare = [_pad(one, *size) for one, size in zip(scenarios, sizes, strict=True)]
    by_mission, sites = collections.defaultdict(list), dict[int, Site]()
    for index, scenario in enumerate(scenarios):
        by_mission[scenario.mission].append(index)
    for mission, members in by_mission.items():
        some, counts = [scenarios[at] for at in members], [sizes[at][0] for at in members]
        sites |= zip(members, adapter_for(mission).padded_sites(some, counts), strict=True)
    return [_completed(scenarios[at], one, sites[at]) for at, one in enumerate(bare)]


def with_scenario_events(instance: Instance, scenario: Scenario) -> Instance:
    team = {one.name: index for index, one in enumerate(scenario.teams)}
    robot = {one.name: index for index, one in enumerate(scenario.robots)}
    return with_events(instance, scenario.events, team, robot)


def _completed(scenario: Scenario, bare: Instance, site: Site) -> Instance:
    return narrowed(
        with_scenario_events(bare.replace(teams=bare.teams.replace(site=site)), scenario)
    )


def _alike(instances: Sequence[Instance]) -> list[Instance]:
    """Gives instances of one padded size every feature that any has, so that they stack."""
    graphs = alike([one.links for one in instances])
    instances = [one.replace(links=graph) for one, graph in zip(instances, graphs, strict=True)]
    used = {field for one in instances for field in field_arrays(one)}
    bars = max(axis_sizes(one)["bars"] for one in instances)
    radio = radio_with(0) if any(one.radio for one in instances) else None
    scheduled = events.alike([one.events for one in instances])
    return [
        narrowed(with_fields(one, used, bars).replace(radio=one.radio or radio, events=its_own))
        for one, its_own in zip(instances, scheduled, strict=True)
    ]


def _pad(scenario: Scenario, team_count: int, robot_count: int, widest: int = 0) -> Instance:
    """Leaves out the sites, which can be slow to make, so that a refusal comes first."""
    teams, robots, (link_ends, home) = scenario.teams, scenario.robots, link_indices(scenario)
    index = {team.name: number for number, team in enumerate(teams)}
    arrays: dict[str, Any] = {
        **{f"team_{x}": [getattr(one, x) for one in teams] for x in _TEAM_KEYS},
        **{f"robot_{x}": [getattr(one, x) for one in robots] for x in _ROBOT_KEYS},
        "robot_team": home,
        "robot_transit": [one.arrives_in for one in robots],
        "robot_barred": bar_table([[index[name] for name in one.barred] for one in robots]),
        "robot_state": state_table(scenario.mission, [one.state for one in robots]),
        "link_length": [scenario.lengths.get(link, STRAIGHT) for link in scenario.links],
    }
    if closed := set(map(frozenset, scenario.closed)):
        arrays["link_closed"] = [frozenset(link) in closed for link in scenario.links]
    given = link_ends, arrays, (team_count, robot_count), widest
    instance = lay_out(scenario.mission, scenario.parameters, *given)
    _refuse_if_too_large(scenario, instance.links, link_ends, np.asarray(instance.robots.team))
    return instance


def _refuse_if_too_large(
    scenario: Scenario, links: Links, link_ends: np.ndarray, home: np.ndarray
) -> None:
    """Each robot has an option for each link of its team, and the engine holds them all."""
    needed = _BYTES_AN_OPTION * (links.row_budget or len(home)) * links.table.shape[1]
    if needed > _SURELY_AVAILABLE and needed > (available := memory_limit()):
        robots, degree = (
            np.bincount(x.ravel(), minlength=len(scenario.teams)) for x in (home, link_ends)
        )
        worst = int((robots * degree).argmax())
        raise InputError(
            f"The team {scenario.teams[worst].name!r} has {robots[worst]:,} robots and "
            f"{degree[worst]:,} links. Weighing every move needs about {needed / 2**30:.0f} GiB, "
            f"and there are {available / 2**30:.0f}. Split it into teams with fewer links each."
        )
