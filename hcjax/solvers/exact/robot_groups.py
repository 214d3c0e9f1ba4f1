"""One problem's choices on the host, with interchangeable robots merged into groups."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from hcjax.core.problem import Problem
from hcjax.core.trees import Tree


class Choices(Tree):
    """What the host's solvers need from a `Problem`.

    Attributes:
      home: Each robot's current team, `[robots]`.
      contribution: What each robot adds to a load, `[robots, capabilities + 1]`.
      robot: Each row's robot, in rising order, `[rows]`.
      team: Each option's team, `[rows, slots]`.
      travel: Each option's travel cost, or infinity if it is not allowed, `[rows, slots]`.
    """

    home: Any
    contribution: Any
    robot: Any
    team: Any
    travel: Any


def list_choices(problem: Problem) -> Choices:
    """Returns the choices of one problem, under `jit`."""
    robot, team = problem.options.robot[:, 0], problem.options.team
    return Choices(problem.home, problem.contribution, robot, team, problem.option_travel)


@dataclasses.dataclass(frozen=True)
class RobotGroups:
    """Groups of robots that have the same capabilities, options and travel costs.

    An arc leads from a group to a team, and a flow, `[arcs]`, counts the robots on each. So no
    solver ever tells apart two assignments that only swap identical robots.

    Attributes:
      home: Each robot's current team, `[robots]`.
      members: The robots of each group. A robot that cannot move is in none.
      size: `[groups]`.
      fixed_load: What the robots that cannot move add to each team, `[teams, capabilities + 1]`.
      group: Each arc's group, in rising order, `[arcs]`.
      team: Each arc's team, `[arcs]`.
      travel: The travel cost of one robot on each arc, `[arcs]`.
      group_contribution: What one robot of each group adds to a load, `[groups, capabilities + 1]`.
    """

    home: np.ndarray
    members: list[list[int]]
    size: np.ndarray
    fixed_load: np.ndarray
    group: np.ndarray
    team: np.ndarray
    travel: np.ndarray
    group_contribution: np.ndarray

    @functools.cached_property
    def contribution(self) -> np.ndarray:
        """What one robot on each arc adds to a load, `[arcs, capabilities + 1]`."""
        return self.group_contribution[self.group]

    def arcs_by_team(self) -> list[list[int]]:
        arcs: list[list[int]] = [[] for _ in self.fixed_load]
        for arc, team in enumerate(self.team.tolist()):
            arcs[team].append(arc)
        return arcs

    def flow(self, assignment: np.ndarray) -> np.ndarray:
        """Returns the flow of an allowed assignment, `[robots]`."""
        teams, robots = len(self.fixed_load), list(itertools.chain(*self.members))
        taken = np.repeat(np.arange(len(self.size)), self.size) * teams + assignment[robots]
        arc = np.searchsorted(self.group * teams + self.team, taken)
        return np.bincount(arc, minlength=len(self.group))

    def assignment(self, flow: np.ndarray) -> np.ndarray:
        """Returns the assignment with this flow that moves fewest. Robots left over stay."""
        places: list[list[int]] = [[] for _ in self.members]
        for arc in np.flatnonzero(flow):
            places[self.group[arc]] += [self.team[arc]] * flow[arc]
        assignment = self.home.copy()
        for robots, teams in zip(self.members, places, strict=True):
            leaving = []
            for robot in robots:
                if self.home[robot] in teams:
                    teams.remove(self.home[robot])
                else:
                    leaving.append(robot)
            assignment[leaving[: len(teams)]] = teams
        return assignment


def group_robots(choices: Choices, teams: int, move_cost: float = 0.0) -> RobotGroups:
    """Groups the robots of one instance. `move_cost` is added to the travel cost of each move."""
    row, slot = np.nonzero(choices.travel < np.inf)
    robot, team = choices.robot[row], choices.team[row, slot]
    order = np.lexsort((team, robot))
    travel = choices.travel[row, slot].astype(float) + move_cost * (team != choices.home[robot])
    team, travel, contribution = team[order], travel[order], choices.contribution.astype(float)
    option_count = np.bincount(robot, minlength=len(choices.home))

    groups: dict[tuple[bytes, ...], list[int]] = {}
    arcs: list[int] = []
    ends = itertools.pairwise([0, *np.cumsum(option_count).tolist()])
    for index, (first, last) in enumerate(ends):
        if last - first > 1:
            key = (contribution[index], team[first:last], travel[first:last])
            alike = groups.setdefault(tuple(part.tobytes() for part in key), [])
            if not alike:
                arcs += range(first, last)
            alike.append(index)

    members = list(groups.values())
    leaders = np.array([robots[0] for robots in members], int)
    group = np.repeat(np.arange(len(members)), option_count[leaders])
    fixed_load = np.zeros((teams, contribution.shape[1]))
    np.add.at(fixed_load, choices.home, contribution * (option_count <= 1)[:, None])
    return RobotGroups(
        home=choices.home,
        members=members,
        size=np.array([len(robots) for robots in members], int),
        fixed_load=fixed_load,
        group=group,
        team=team[arcs],
        travel=travel[arcs],
        group_contribution=contribution[leaders],
    )
