"""Moves by name, with the terms of Hamilton's rule."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.instance import Instance
from hcjax.core.problem import make_problem
from hcjax.core.trees import HostArray, take
from hcjax.evaluation.results import Transfer
from hcjax.scenarios.scenario import Scenario


def move_terms(instance: Instance, assignment: Array) -> Array:
    """Returns each robot's benefit, cost, weight ratio and travel cost, `[robots, 4]`."""
    problem = make_problem(instance)
    weight, home = problem.teams.weight, problem.home
    benefit = take(problem.margins(home), assignment).gain(problem.contribution)
    terms = [
        benefit / weight[assignment],
        problem.cost / weight[home],
        weight[assignment] / weight[home],
        problem.travel(assignment),
    ]
    return jnp.stack(terms, axis=1)


def named_assignment(scenario: Scenario, assignment: np.ndarray) -> dict[str, str]:
    robots = zip(scenario.robots, assignment.tolist(), strict=False)
    return {robot.name: scenario.teams[team].name for robot, team in robots}


def named_options(scenario: Scenario, robot: np.ndarray, team: np.ndarray) -> dict[str, list[str]]:
    """Lists each robot's teams, from two arrays `[rows, slots]`. A `team` of -1 is none."""
    moves: dict[str, list[str]] = {one.name: [] for one in scenario.robots}
    listed = team >= 0
    for mover, destination in sorted(
        zip(robot[listed].tolist(), team[listed].tolist(), strict=True)
    ):
        moves[scenario.robots[mover].name].append(scenario.teams[destination].name)
    return moves


def named_transfers(
    scenario: Scenario, before: HostArray, after: np.ndarray, terms: np.ndarray
) -> tuple[Transfer, ...]:
    """Names the robots whose team differs `before` and `after`, `[robots]`, with their `terms`."""
    teams = scenario.teams
    return tuple(
        Transfer(
            scenario.robots[robot].name,
            teams[before[robot]].name,
            teams[after[robot]].name,
            *(terms[robot] + 0.0).tolist(),
        )
        for robot in np.flatnonzero(before != after)
    )
