"""One allocation step as a policy faces it: the mask, the cost of travel and the objective."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.admission import judge_moves, may_enter
from hcjax.core.arguments import as_assignment, in_jax
from hcjax.core.instance import Instance
from hcjax.core.options import Options, every_team, linked_teams
from hcjax.core.tracing import standard_numerics
from hcjax.core.travel import travel_time
from hcjax.core.trees import take


class Problem(Instance, kw_only=True):
    """An instance, with the choice that a policy faces. A policy may replace its `mission`.

    Attributes:
      contribution: What each robot adds to a load, `[robots, capabilities + 1]`.
      options: Where each robot could be next.
      admissible: The moves that the rule in force allows, `[rows, slots]`.
      benefit: `w_j B`, `[rows, slots]`.
      cost: `w_i C`, `[robots]`.
    """

    contribution: Array
    options: Options
    admissible: Array
    benefit: Array
    cost: Array

    @property
    def home(self) -> Array:
        """Each robot's current team, `[robots]`."""
        return self.robots.team

    @property
    def team_count(self) -> int:
        return self.teams.weight.shape[-1]

    @property
    def allowed(self) -> Array:
        """The admissible moves and staying, `[rows, slots]`."""
        return self.admissible | self.options.leads_to(self.home)

    @property
    def option_time(self) -> Array:
        """The time of each option's trip, `[rows, slots]`."""
        options, position = self.options, self.teams.position
        origin, robots = options.spread((position[self.home], self.robots))
        time = travel_time(origin, options.of_team(position), robots.speed, self.option_road)
        return jnp.where(robots.valid, time, 0)

    @property
    def option_road(self) -> Array | None:
        """Each option's `road_length`, `[rows, slots]`."""
        options, length = self.options, self.links.length
        if length is None or options.link_row is not None:
            return options.of_link(length)
        return jax.vmap(self.road_length, 1, 1)(options.team)

    @property
    def option_travel(self) -> Array:
        """What each option's trip takes off the objective, `[rows, slots]`. inf if not allowed."""
        return jnp.where(self.allowed, self.travel_price * self.option_time, jnp.inf)

    def travel(self, assignment: Array) -> Array:
        """Returns what each robot's trip takes off the objective, `[robots]`."""
        return self.travel_price * self.travel_time(assignment)

    def load(self, assignment: Array) -> Array:
        """Returns the teams' loads, `[teams, capabilities + 1]`."""
        return loads.team_sum(self.contribution, assignment, self.team_count)

    def margins(self, assignment: Array) -> loads.Margins:
        return loads.margins(self.mission, self.teams, self.load(assignment))

    def objective(self, assignment: Array) -> Array:
        """Returns `J`, feasible or not."""
        values = loads.weighted_values(self.mission, self.teams, self.load(assignment))
        total = values.sum() - self.travel(assignment).sum()
        return jnp.where(self.options.overflow, jnp.nan, total)

    def feasible(self, assignment: Array) -> Array:
        """Says whether every team is feasible."""
        return ~self.infeasible_teams(assignment).any()

    def infeasible_teams(self, assignment: Array) -> Array:
        """Says which teams are empty, or refused by the mission, `[teams]`."""
        return self.teams.valid & ~loads.feasible_teams(self, self.load(assignment))


@standard_numerics
def make_problem(instance: Instance, whole: bool = False) -> Problem:
    """Applies the rule in force, by default Hamilton's, to an instance.

    Args:
      instance: One instance.
      whole: Drop the rule and the graph, so that any robot may join any team.
    """
    instance = in_jax(instance).off_the_links() if whole else in_jax(instance)
    home, teams = instance.robots.team, len(instance.teams.weight)
    options = every_team(len(home), teams) if whole else linked_teams(instance.links, home)
    return problem_among(instance, options, whole)


def problem_among(instance: Instance, options: Options, whole: bool = False) -> Problem:
    """Applies the rule in force to the given `options`. With `whole`, any move is admitted."""
    robots = instance.robots
    home, contribution = robots.team, loads.contributions(robots)
    load = loads.held_load(instance)
    instance = instance.replace(teams=loads.excusing(instance, load))
    margins = loads.margins(instance.mission, instance.teams, load)
    source, destination = take(margins, home), options.of_team(margins)
    admitted, benefit, cost = judge_moves(instance, options, source, destination)
    if whole:
        admitted = may_enter(robots, options) & options.of_team(instance.teams.valid)
        admitted &= instance.roads is None or instance.roads[home] < jnp.inf
    admitted &= options.team != options.spread(home)
    terms: Any = {"contribution": contribution, "benefit": benefit, "cost": cost}
    return Problem(**vars(instance), options=options, admissible=admitted, **terms)


@standard_numerics
def objective(instance: Instance, assignment: Array) -> Array:
    """Scores a next assignment, whether or not it is allowed. Fit for `jit` and `vmap`.

    Args:
      instance: One instance.
      assignment: Each robot's next team, `[robots]`.

    Returns:
      `J`: the teams' weighted values, less the price of travel.
    """
    return make_problem(instance).objective(as_assignment(instance, assignment))


@standard_numerics
def admissible_moves(instance: Instance) -> tuple[Array, Array, Array]:
    """Applies the rule in force, by default Hamilton's. Fit for `jit` and `vmap`.

    Args:
      instance: One instance.

    Returns:
      `robot`, `team` and `admissible`, each `[rows, slots]`. A robot may move to a team where
      `admissible` is true. It may always stay.
    """
    return _admissible_moves(in_jax(instance))


@jax.jit  # Plain Python policies call it at every step.
def _admissible_moves(instance: Instance) -> tuple[Array, Array, Array]:
    problem = make_problem(instance)
    return problem.options.robot, problem.options.team, problem.admissible
