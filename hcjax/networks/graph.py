"""What a network sees: one step as four flat tables, which may hold many instances side by side."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.instance import Teams
from hcjax.core.links import EMPTY
from hcjax.core.loads import team_sum
from hcjax.core.problem import Problem
from hcjax.core.rules import Rules
from hcjax.core.trees import Tree, static


class Nodes(Tree):
    """The teams.

    Attributes:
      teams: Their weights, positions and sites.
      load: The current load, `[teams, capabilities + 1]`.
      holders: How many of the team's robots have each capability, `[teams, capabilities]`.
    """

    teams: Teams
    load: Array
    holders: Array

    @property
    def valid(self) -> Array:
        return self.teams.valid


class Edges(Tree):
    """The links, once each way, as arrays `[edges]`. `road` is as `Links.length`."""

    sender: Array
    receiver: Array
    valid: Array
    road: Array | None = None


class Movers(Tree):
    """The robots, as arrays `[robots, ...]`. Only those with an admissible move are valid."""

    home: Array
    contribution: Array
    speed: Array
    cost: Array
    valid: Array


class Choices(Tree):
    """The movers' allowed options, staying included, as arrays `[choices]`, sorted by robot."""

    robot: Array
    team: Array
    benefit: Array
    travel: Array
    valid: Array
    road: Array | None = None


class Graph(Tree):
    """A network's input."""

    mission: Rules = static()
    nodes: Nodes
    edges: Edges
    movers: Movers
    choices: Choices

    @property
    def source(self) -> Array:
        """The team that each choice starts from, `[choices]`."""
        return self.movers.home[self.choices.robot]

    @property
    def stays(self) -> Array:
        """Which choices are to stay, `[choices]`."""
        return self.choices.team == self.source


def to_graph(problem: Problem) -> Graph:
    """Flattens one step. The choices keep the order of `problem.options`."""
    options, links = problem.options, problem.links
    can_move = options.any(problem.admissible)
    receiver = jnp.repeat(links.row_team, links.table.shape[1])
    sender = jnp.ravel(links.table)
    home, contribution = problem.home, problem.contribution
    holders = team_sum((contribution[:, :-1] != 0).astype(float), home, problem.team_count)
    cost = jnp.where(can_move, problem.cost, 0)
    road, option_road = jax.tree.map(jnp.ravel, (links.length, problem.option_road))
    linked = (sender != EMPTY) & (sender != receiver)
    return Graph(
        mission=problem.mission,
        nodes=Nodes(problem.teams, problem.load(home), holders),
        edges=Edges(jnp.maximum(sender, 0), receiver, linked, road),
        movers=Movers(home, contribution, problem.robots.speed, cost, can_move),
        choices=Choices(
            robot=options.robot.ravel(),
            team=options.team.ravel(),
            benefit=jnp.where(problem.admissible, problem.benefit, 0).ravel(),
            travel=problem.travel_price * problem.option_time.ravel(),
            valid=(problem.allowed & options.spread(can_move)).ravel(),
            road=option_road,
        ),
    )
