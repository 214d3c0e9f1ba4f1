"""Which work robots can reach, given that Hamilton's rule lets none enter a team with no work."""

import collections
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from hcjax.core import loads
from hcjax.core.admission import free_to_move
from hcjax.core.arguments import in_jax
from hcjax.core.instance import Instance
from hcjax.core.settings import HAMILTON
from hcjax.core.tracing import standard_numerics
from hcjax.core.transition import remaining
from hcjax.missions.mission_lookup import adapter_for
from hcjax.scenarios.padding import to_instance
from hcjax.scenarios.scenario import Scenario, closed_links, link_indices

_MOST_NAMED = 5


@standard_numerics
def work_and_help(instance: Instance) -> tuple[Array, Array]:
    """Marks the teams with work, `[teams]`, and the robots that could go and help, `[robots]`."""
    instance = in_jax(instance)
    robots = instance.robots
    free = free_to_move(robots.replace(transit=0 * robots.transit))
    return remaining(instance) > 0, free & loads.can_be_spared(instance)


def stranded_robots(scenario: Scenario, busy: np.ndarray, free: np.ndarray) -> list[str]:
    """Names the robots that only the rule keeps from all work, given `work_and_help`."""
    busy = busy[: len(scenario.teams)]
    if scenario.parameters.get("rule", HAMILTON) != HAMILTON or busy.all():
        return []
    links, home = _open_links(scenario)

    @functools.cache
    def cut_off(barred: frozenset[str]) -> np.ndarray:
        enterable = np.array([one.name not in barred for one in scenario.teams])
        near = busy & enterable
        by_road = reached(np.flatnonzero(near), links, enterable)
        near[links[near[links].any(axis=1)]] = True
        return by_road & ~near

    return [
        robot.name
        for robot, team, may_go in zip(scenario.robots, home, free, strict=False)
        if may_go and any(robot.capability) and cut_off(frozenset(robot.barred))[team]
    ]


def needs_spare(scenario: Scenario) -> bool:
    """Says whether Hamilton's rule strands a robot, or keeps some work from a capability."""
    if len(scenario.links) < 2:
        return False
    instance = to_instance(adapter_for(scenario.mission).roughly(scenario))
    busy, free = jax.device_get(jax.jit(work_and_help)(instance))
    busy, free = busy[: len(scenario.teams)], free[: len(scenario.robots)]
    links, home = _open_links(scenario)
    for has in np.transpose([robot.capability for robot in scenario.robots]) != 0:
        by_road, by_rule = (reached(home[has & free], links, x) for x in (busy | True, busy))
        by_rule[home[has]] = True
        if (busy & by_road & ~by_rule).any():
            return True
    return bool(stranded_robots(scenario, busy, free))


def describe_stranded(names: Sequence[str]) -> str:
    return (
        f"Hamilton's rule keeps {some_of(names)} from all work, since it lets no robot enter a "
        "team that has none. Set rule to spare or open, in the scenario's parameters."
    )


def reached(starts: np.ndarray, links: np.ndarray, enterable: np.ndarray) -> np.ndarray:
    """Marks the teams, `[teams]`, that these links, `[links, 2]`, lead to from the starts."""
    neighbours = collections.defaultdict(list)
    for here, there in (*links.tolist(), *links[:, ::-1].tolist()):
        neighbours[here].append(there)
    waiting, found = starts.tolist(), np.zeros_like(enterable)
    while waiting:
        if not found[here := waiting.pop()]:
            found[here] = True
            waiting += [there for there in neighbours[here] if enterable[there]]
    return found


def some_of(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _open_links(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Returns `link_indices`, without the links that start closed."""
    links, home = link_indices(scenario)
    return links[~closed_links(scenario, 0)[0]], home
