"""Which moves are admitted. The engine's mask and each team's own program ask here."""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.instance import Robots
from hcjax.core.loads import Margins
from hcjax.core.options import Options


def free_to_move(robots: Robots) -> Array:
    """Says which robots could leave their team at all, `[robots]`."""
    return robots.valid & (robots.transit == 0)


def hamiltons_rule(benefit: Array, cost: Array, margin: Array) -> Array:
    """Admits a move if `w_j B - w_i C` is above the margin for rounding. All three broadcast."""
    return benefit - cost > margin


def judge_moves(
    robots: Robots, options: Options, source: Margins, destination: Margins, caution: float = 0.0
) -> tuple[Array, Array, Array]:
    """Applies the rule to each option of each robot.

    Args:
      robots: The robots.
      options: Theirs.
      source: Each robot's team, `[robots]`.
      destination: Each option's team, `[rows, slots]`.
      caution: The share of the benefit and the cost to add to the margin. A team that works the
        rule out by itself may round otherwise than the referee, and must never admit more.

    Returns:
      Which options are admitted and their `w_j B`, each `[rows, slots]`, and `w_i C`, `[robots]`.
      The option to stay means nothing.
    """
    contribution = loads.contributions(robots)
    benefit, cost = destination.gain(options.spread(contribution)), -source.gain(-contribution)
    margin = destination.rounding + options.spread(source.rounding)
    if caution:
        margin += caution * (jnp.abs(benefit) + options.spread(jnp.abs(cost)))
    admitted = hamiltons_rule(benefit, options.spread(cost), margin)
    return admitted & options.present & options.spread(free_to_move(robots)), benefit, cost
