"""Cuts each robot's moves to its best few, so that a hub costs a local policy nothing extra."""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.options import Options
from hcjax.core.problem import Problem

MOVES = 7


def shortlist(problem: Problem) -> Problem:
    """Keeps staying and the `MOVES` admissible moves with the best benefit less travel."""
    options = problem.options
    if options.owner is None and options.team.shape[1] <= MOVES + 1:
        return problem

    def take_best(net: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        top, team = options.best_team(net)
        return jnp.where(options.team == options.spread(team), -jnp.inf, net), (top, team)

    net = jnp.where(problem.admissible, problem.benefit - problem.option_travel, -jnp.inf)
    top, team = loops.scan(take_best, net, length=MOVES)[1]
    top = jnp.pad(top.T, ((0, 0), (1, 0)), constant_values=-jnp.inf)
    admissible = top > -jnp.inf
    short = problem.replace(
        options=Options(
            owner=None,
            count=options.count,
            team=jnp.concatenate([problem.home[:, None], team.T], axis=1),
            present=admissible.at[:, 0].set(True),
            link_row=None,
            overflow=options.overflow,
            slot_is_team=False,
        ),
        admissible=admissible,
    )
    return short.replace(benefit=jnp.where(admissible, top + short.option_travel, 0))
