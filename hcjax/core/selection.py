"""The selection rule, which turns robots' independent proposals into a feasible assignment.

Each team releases robots by falling score while it stays feasible, counting no arrivals. If a
mission caps a team's load, it then admits arrivals likewise, counting no departures.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.instance import Robots
from hcjax.core.loads import Margins, contributions, team_best, team_sum
from hcjax.core.problem import Problem
from hcjax.core.trees import take


def release(
    margins: Margins, robots: Robots, asking: Array, score: Array, most: Array | None = None
) -> Array:
    """Says which of the robots `asking` to leave their teams may do so. Arrays are `[robots]`.

    A lost message can cancel a move. Given each team's `most` load, `[teams, capabilities + 1]`,
    a team stays feasible at any load up to that, and so whichever moves happen.
    """
    team = take(margins, robots.team)

    def allows(change: Array) -> Array:
        if most is not None:
            return team.allows_between(team.load + change, most[robots.team])
        return team.allows(change)

    change = -contributions(robots)
    return _accept_in_turn(allows, len(margins.weight), robots.team, change, asking, score)


def admit(
    margins: Margins,
    destination: Array,
    contribution: Array,
    asking: Array,
    score: Array,
    least: Array | None = None,
) -> Array:
    """Says which of the robots `asking` to join their `destination` may do so, `[robots]`.

    Given each team's `least` load, `[teams, capabilities + 1]`, a team stays feasible down to it.
    """
    team = take(margins, destination)

    def allows(change: Array) -> Array:
        if least is None:
            return team.allows(change)
        return team.allows_between(least[destination], team.load + change)

    return _accept_in_turn(allows, len(margins.weight), destination, contribution, asking, score)


def select(problem: Problem, proposal: Array, score: Array) -> Array:
    """Applies the rule to all the teams at once, and returns each robot's next team, `[robots]`.

    If a constraint joins several capabilities, moves that are each fine may still break it
    together. Such a team then takes moves back until it is feasible.

    Args:
      problem: The step.
      proposal: Each robot's best-scored allowed team, `[robots]`.
      score: That score, `[robots]`.
    """
    home, contribution = problem.home, problem.contribution
    margins = problem.margins(home)
    leaving = release(margins, problem.robots, proposal != home, score)
    arrivals = team_sum(contribution * leaving[:, None], proposal, problem.team_count)
    crowded = ~margins.allows(arrivals)[proposal]
    admitted = admit(margins, proposal, contribution, leaving & crowded, score)
    return _take_back(problem, jnp.where(leaving & (admitted | ~crowded), proposal, home), score)


def broken_teams(problem: Problem, assignment: Array) -> Array:
    """Says which teams, `[teams]`, the moves in `assignment`, `[robots]`, leave infeasible."""
    moves, teams = (assignment != problem.home).astype(float)[:, None], problem.team_count
    touched = team_sum(moves, assignment, teams) + team_sum(moves, problem.home, teams)
    return problem.infeasible_teams(assignment) & (touched[:, 0] > 0)


def _take_back(problem: Problem, assignment: Array, score: Array) -> Array:
    """Has each broken team undo its worst arrival, or else its worst departure, until none is."""
    home, teams, robot = problem.home, problem.team_count, jnp.arange(len(assignment))

    def undo(state: tuple[Array, Array]) -> tuple[Array, Array]:
        assignment, broken = state[0], broken_teams(problem, state[0])
        badness = jnp.where(assignment != home, -jnp.nan_to_num(score), -jnp.inf)
        arrival, departure = (team_best(badness, robot, team, teams) for team in (assignment, home))
        undone = jnp.where(broken, jnp.where(arrival >= 0, arrival, departure), -1)
        back = (undone[assignment] == robot) | (undone[home] == robot)
        return jnp.where(back, home, assignment), broken.any()

    start = (assignment, problem.infeasible_teams(assignment).any())
    return loops.while_loop(lambda state: state[1], undo, start)[0]


def _accept_in_turn(
    allows: Callable[[Array], Array],
    teams: int,
    team: Array,
    change: Array,
    waiting: Array,
    score: Array,
) -> Array:
    """Has each team take its waiting robots by falling score. Returns those that it accepts.

    `allows` says whether each robot's team can take a total `change`, `[robots, width]`.
    """
    robot = jnp.arange(len(team))
    # A score of NaN or -inf would wait for ever.
    score = jnp.nan_to_num(score)

    def take_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, accepted = state
        turn = team_best(jnp.where(waiting, score, -jnp.inf), robot, team, teams)[team] == robot
        so_far = team_sum(change * accepted[:, None], team, teams)
        fits = allows(so_far[team] + change)
        return waiting & ~turn, accepted | (turn & fits)

    start = (waiting, jnp.zeros_like(waiting))
    return loops.while_loop(lambda state: state[0].any(), take_next, start)[1]
