"""The paper's bidding algorithm. One step is one round, so an episode is the whole process."""

import jax.numpy as jnp
from jax import Array

from hcjax.core.footprint import SEARCH
from hcjax.core.instance import Instance
from hcjax.core.loads import team_best
from hcjax.core.policy import Traits
from hcjax.core.problem import make_problem
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import take


@Traits(SEARCH)
@standard_numerics
def bidding(instance: Instance) -> Array:
    """Makes the transfers that both ends pick. Returns each robot's next team, `[robots]`.

    Each team picks one outgoing and one incoming admissible transfer, by `w_j B - w_i C`. Both
    break ties toward the lowest robot, so the best transfer of all is always picked twice.
    """
    problem = make_problem(instance)
    options, home, teams = problem.options, problem.home, problem.team_count
    margins, robot = problem.margins(home), jnp.arange(options.count)
    possible = (
        problem.admissible
        & options.spread(take(margins, home).allows(-problem.contribution))
        & options.of_team(margins).allows(options.spread(problem.contribution))
    )
    bid = jnp.where(possible, problem.benefit - options.spread(problem.cost), -jnp.inf)
    best_bid, destination = options.best_team(bid)
    outgoing = team_best(best_bid, robot, home, teams)
    incoming = team_best(bid.ravel(), options.robot.ravel(), options.team.ravel(), teams)
    moves = (outgoing[home] == robot) & (incoming[destination] == robot)

    # Where robots differ, an arrival and a departure may each be feasible, but not both.
    assignment = jnp.where(moves, destination, home)
    only_best = jnp.where(moves & (robot == jnp.argmax(best_bid)), destination, home)
    return jnp.where(problem.feasible(assignment), assignment, only_best)
