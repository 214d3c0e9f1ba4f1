"""Says why an episode stalled: which teams are cut off, and what would let robots reach them."""

import collections
from collections.abc import Iterable

import numpy as np

from hcjax.core.settings import HAMILTON, OPEN
from hcjax.missions.mission_lookup import adapter_for
from hcjax.scenarios.reach import reached, some_of
from hcjax.scenarios.scenario import Scenario, link_indices
from hcjax.viz.world import ROBOT_STATUSES


def why_stalled(
    scenario: Scenario,
    remaining: np.ndarray,
    team: np.ndarray,
    status: np.ndarray,
    closed: np.ndarray,
    planned: bool,
) -> tuple[str, ...]:
    """Returns a sentence for each cause, from the last state of an episode.

    Args:
      scenario: Where it started.
      remaining: Each team's work left, `[teams]`.
      team: Each robot's, `[robots]`.
      status: Each robot's index into `ROBOT_STATUSES`, `[robots]`.
      closed: Which of the scenario's links are, `[links]`.
      planned: Whether the policy searched ahead, so that no other is likely to do better.
    """
    state = np.array(ROBOT_STATUSES)[status]
    has = np.array([robot.capability for robot in scenario.robots]) != 0
    able = has & ~np.isin(state, ("spent", "failed"))[:, None]
    held = np.zeros((len(remaining), has.shape[1]), bool)
    np.logical_or.at(held, team, able)
    stuck = collections.defaultdict(list)
    for kind, word in enumerate(adapter_for(scenario.mission).roles):
        wanting = np.flatnonzero((remaining > 0) & ~held[:, kind])
        last = state, team, closed, remaining > 0
        causes = _causes(scenario, wanting, has[:, kind], *last, planned)
        for one, cause in zip(wanting, causes, strict=True):
            stuck[f"no {word} at work. {cause}"].append(scenario.teams[one].name)
    return tuple(
        f"{some_of(names)} {'has' if len(names) == 1 else 'have'} work left, but {cause}"
        for cause, names in stuck.items()
    )


def _causes(
    scenario: Scenario,
    wanting: np.ndarray,
    suited: np.ndarray,
    state: np.ndarray,
    team: np.ndarray,
    closed: np.ndarray,
    busy: np.ndarray,
    planned: bool,
) -> Iterable[str]:
    """Finds the first thing that keeps the `suited` robots, `[robots]`, from each team."""
    robots, links = scenario.robots, link_indices(scenario)[0]
    alive = suited & (state != "failed")
    able = alive & (state != "spent")
    free = able & ~np.array([robot.pinned for robot in robots])
    bars = [set(robots[robot].barred) for robot in np.flatnonzero(free)]
    barred = set.intersection(*bars) if bars else set()
    enterable = np.array([one.name not in barred for one in scenario.teams])
    rule = scenario.parameters.get("rule", HAMILTON)
    linked, by_road, permitted, by_rule = (
        reached(team[free], some, through)
        for some, through in (
            (links, busy | True),
            (links[~closed], busy | True),
            (links[~closed], enterable),
            (links[~closed], enterable & (busy | (rule != HAMILTON))),
        )
    )
    spent = scenario.mission.appearance.spent
    cures = ["the policy planner"] * (not planned) + ["rule: open"] * (rule != OPEN)
    cure = f"Try {', or '.join(cures)}." if cures else "The trip may cost more than it saves."
    rest = " Hamilton's rule admits no such trip. Set rule to spare or open." * (rule == HAMILTON)
    checks = [
        (suited.any(), "The fleet has none."),
        (alive.any(), "They have all failed."),
        (able.any(), f"They are all {spent}, and none was sent where it could recover.{rest}"),
        (free.any(), "All that could help are pinned."),
        (linked, "No chain of links leads there from one. Add a link."),
        (by_road, "Every road from one has a closed link. Open it."),
        (permitted, "Those that could come are barred from there, or from a team on the way."),
        (
            by_rule,
            "Every road from one crosses a team with no work, which Hamilton's rule lets no robot "
            "enter. Set rule to spare or open, with a policy that looks ahead.",
        ),
        (False, f"A road is open, but the rule or the policy saw no gain in taking it. {cure}"),
    ]
    passed = np.array([np.broadcast_to(fine, busy.shape) for fine, _ in checks])
    return [checks[first][1] for first in passed[:, wanting].argmin(axis=0)]
