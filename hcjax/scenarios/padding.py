"""Turns scenarios into padded instances, in few enough shapes that little is compiled."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hcjax.core.errors import InputError
from hcjax.core.instance import Instance
from hcjax.core.links import FEW_TEAMS, Links, alike, round_up
from hcjax.core.radio import radio_with
from hcjax.core.rules import Site
from hcjax.core.trees import stack
from hcjax.missions.mission_lookup import adapter_for
from hcjax.runtime.devices import memory_limit
from hcjax.scenarios.from_arrays import lay_out, with_site
from hcjax.scenarios.scenario import Scenario, as_scenarios, link_indices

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
    instances = list(map(with_site, bare, sites))
    if any(one.radio for one in instances):
        instances = [one.replace(radio=one.radio or radio_with(0)) for one in instances]
    graphs = alike([instance.links for instance in instances])
    return stack([one.replace(links=graph) for one, graph in zip(instances, graphs, strict=True)])


def to_batches(scenarios: Sequence[Scenario]) -> list[tuple[list[int], Instance]]:
    """Groups scenarios by mission and size. Returns each group's indices and its batch."""
    groups: dict[Any, dict[int, Instance]] = collections.defaultdict(dict)
    for index, instance in enumerate(_to_instances(scenarios, list(map(_size, scenarios)))):
        shapes = map(np.shape, jax.tree.leaves(instance))
        groups[instance.mission, instance.links.row_budget, *shapes][index] = instance
    return [(list(group), stack(list(group.values()))) for group in groups.values()]


def _size(
    scenario: Scenario, teams: int | None = None, robots: int | None = None
) -> tuple[int, int]:
    usual_teams, count = round_up(len(scenario.teams)), len(scenario.robots)
    if usual_teams > FEW_TEAMS:
        room = round_up(count, least=3 * usual_teams)
    else:
        room = 4 * usual_teams
        while room < count:
            room *= 2
    teams, robots = teams or usual_teams, robots or room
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
    return [with_site(one, sites[index]) for index, one in enumerate(bare)]


def _pad(scenario: Scenario, team_count: int, robot_count: int, widest: int = 0) -> Instance:
    """Leaves out the sites, which can be slow to make, so that a refusal comes first."""
    teams, robots, (pairs, home) = scenario.teams, scenario.robots, link_indices(scenario)
    arrays = {f"team_{x}": [getattr(one, x) for one in teams] for x in ("weight", "position")}
    arrays |= {f"robot_{x}": [getattr(one, x) for one in robots] for x in ("capability", "speed")}
    given = pairs, {**arrays, "robot_team": home}, (team_count, robot_count), widest
    instance = lay_out(scenario.mission, scenario.parameters, *given)
    _refuse_if_too_large(scenario, instance.links, pairs, np.asarray(instance.robots.team))
    return instance


def _refuse_if_too_large(
    scenario: Scenario, links: Links, pairs: np.ndarray, home: np.ndarray
) -> None:
    """Each robot has an option for each link of its team, and the engine holds them all."""
    needed = _BYTES_AN_OPTION * (links.row_budget or len(home)) * links.table.shape[1]
    if needed > _SURELY_AVAILABLE and needed > (available := memory_limit()):
        robots, degree = (
            np.bincount(x.ravel(), minlength=len(scenario.teams)) for x in (home, pairs)
        )
        worst = int((robots * degree).argmax())
        raise InputError(
            f"The team {scenario.teams[worst].name!r} has {robots[worst]:,} robots and "
            f"{degree[worst]:,} links. Weighing every move needs about {needed / 2**30:.0f} GiB, "
            f"and there are {available / 2**30:.0f}. Split it into teams with fewer links each."
        )
