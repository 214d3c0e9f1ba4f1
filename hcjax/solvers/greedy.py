"""Steepest ascent on the objective, one robot at a time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.footprint import SEARCH, Footprint
from hcjax.core.instance import Instance
from hcjax.core.policy import Traits
from hcjax.core.problem import Problem, make_problem
from hcjax.core.rules import Rules, Site
from hcjax.core.tracing import cpu_barrier, standard_numerics
from hcjax.core.trees import take

_LOOKAHEAD_STEPS = 4


@Traits(Footprint(True, 8), central=False)
def stay(instance: Instance) -> Array:
    """Moves nobody."""
    return jnp.asarray(instance.robots.team)


@Traits(SEARCH)
@standard_numerics
def greedy(instance: Instance) -> Array:
    """Climbs the step's objective. Returns each robot's next team, `[robots]`."""
    return steepest_ascent(make_problem(instance))


@Traits(SEARCH)
@standard_numerics
def lookahead(instance: Instance) -> Array:
    """Climbs the next few steps' value under this step's mask. Returns next teams, `[robots]`."""
    problem = make_problem(instance)
    return steepest_ascent(problem.replace(mission=_Forecast(problem.mission, _LOOKAHEAD_STEPS)))


def greedy_or_lookahead(instance: Instance, looks_ahead: Array) -> Array:
    """Does either, to within rounding, in one program that compiles in half the time of two."""
    problem = make_problem(instance)
    either = _Either(looks_ahead, _Forecast(problem.mission, _LOOKAHEAD_STEPS))
    return steepest_ascent(problem.replace(mission=either))


class _Climb(NamedTuple):
    """An assignment, and its best next move.

    Attributes:
      assignment: `[robots]`.
      joining: What each option's team gains if the robot joins it, `[rows, slots]`.
      leaving: What each robot's present team gains if it leaves, `[robots]`.
      rounding: Each team's share of the rounding allowance, `[teams]`.
      robot: Who should move.
      team: Where to.
      improves: Whether that move raises `J`.
      moves: How many have been made.
    """

    assignment: Array
    joining: Array
    leaving: Array
    rounding: Array
    robot: Array
    team: Array
    improves: Array
    moves: Array


def steepest_ascent(problem: Problem) -> Array:
    """Makes the single change that raises `J` most, until none does. Returns `[robots]`."""
    options, contribution, home = problem.options, problem.contribution, problem.home
    travel = problem.option_travel

    def with_best_move(
        assignment: Array, joining: Array, leaving: Array, rounding: Array, moves: Array
    ) -> _Climb:
        joining = cpu_barrier(joining)  # Or XLA works it out twice below.
        here, allowed = options.team == options.spread(assignment), travel < jnp.inf
        join, team = options.best_team(jnp.where(~here & allowed, joining - travel, -jnp.inf))
        gain = leaving + options.max(travel, where=here & allowed) + join
        gain = jnp.where(gain > rounding[assignment] + rounding[team], gain, -jnp.inf)
        robot = jnp.argmax(gain)
        # The cap is never met unless a mission's scale is too small to hide its rounding.
        improves = (gain.max() > -jnp.inf) & (moves < 4 * joining.size)
        return _Climb(assignment, joining, leaving, rounding, robot, team[robot], improves, moves)

    def move(last: _Climb) -> _Climb:
        """Makes the best move, and prices again only the two teams that it touches."""
        touched = jnp.stack([last.assignment[last.robot], last.team])
        assignment = jnp.where(jnp.arange(len(home)) == last.robot, last.team, last.assignment)
        member = assignment == touched[:, None]
        load = jnp.where(member[..., None], contribution, 0).sum(axis=1)
        margins = loads.margins(problem.mission, take(problem.teams, touched), load)
        step = jnp.where(member[..., None], -contribution, contribution)
        gains = take(margins, np.s_[:, None]).feasible_gain(step)
        joining, leaving, rounding = last.joining, last.leaving, last.rounding
        for team, gain, share in zip(touched, gains, margins.rounding, strict=True):
            joining = jnp.where(options.team == team, options.spread(gain), joining)
            leaving = jnp.where(assignment == team, gain, leaving)
            rounding = jnp.where(jnp.arange(len(rounding)) == team, share, rounding)
        return with_best_move(assignment, joining, leaving, rounding, last.moves + 1)

    margins = problem.margins(home)
    joining = options.of_team(margins).feasible_gain(options.spread(contribution))
    leaving = take(margins, home).feasible_gain(-contribution)
    start = with_best_move(home, joining, leaving, margins.rounding, jnp.array(0))
    return loops.while_loop(lambda climb: climb.improves, move, start).assignment


class _Forecast(Rules):
    """Rules whose value is another's, summed over the coming steps."""

    def __init__(self, mission: Rules, steps: int) -> None:
        self.mission, self.steps = mission, steps

    def value(self, site: Site, load: Array) -> Array:
        return self.mission._forecast(site, load, self.steps)

    def feasible(self, site: Site, load: Array) -> Array:
        return self.mission.feasible(site, load)

    def scale(self, site: Site, load: Array) -> Array:
        return self.steps * self.mission.scale(site, load)


class _Either(Rules):
    """A forecast if `looks_ahead`, and otherwise the rules that it is made from."""

    def __init__(self, looks_ahead: Array, forecast: _Forecast) -> None:
        self.looks_ahead, self.both = looks_ahead, (forecast, forecast.mission)

    def value(self, site: Site, load: Array) -> Array:
        later, now = (rules.value(site, load) for rules in self.both)
        return jnp.where(self.looks_ahead, later, now)

    def feasible(self, site: Site, load: Array) -> Array:
        return self.both[1].feasible(site, load)

    def scale(self, site: Site, load: Array) -> Array:
        later, now = (rules.scale(site, load) for rules in self.both)
        return jnp.where(self.looks_ahead, later, now)
