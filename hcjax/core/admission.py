"""Which moves are admitted. The engine's mask and each team's own program ask here."""

import jax.numpy as jnp
from jax import Array

from hcjax.core import loads
from hcjax.core.instance import Instance, Robots
from hcjax.core.loads import Margins
from hcjax.core.options import Options
from hcjax.core.settings import OPEN, SPARE


def free_to_move(robots: Robots) -> Array:
    """Says which robots could leave their team at all, `[robots]`."""
    free = robots.working & (robots.transit == 0)
    return free if robots.pinned is None else free & ~robots.pinned


def unbarred(barred: Array | None, team: Array) -> Array | bool:
    """Says whether each `team`, `[...]`, is missing from a robot's `barred`, `[..., bars]`."""
    return True if barred is None else (barred != team[..., None]).all(axis=-1)


def may_enter(robots: Robots, options: Options) -> Array:
    """Marks the options that the robots themselves do not rule out, `[rows, slots]`."""
    possible = options.present & options.spread(free_to_move(robots))
    return possible & unbarred(options.spread(robots.barred), options.team)


def hamiltons_rule(benefit: Array, cost: Array, margin: Array) -> Array:
    """Admits a move if `k w_j B - w_i C` is above the margin for rounding. All three broadcast."""
    return benefit - cost > margin


def rule_in_force(
    instance: Instance,
    benefit: Array,
    cost: Array,
    rounding: tuple[Array, Array],
    caution: float = 0,
) -> Array:
    """Says which moves are admitted, from `w_j B`, `w_i C` and both teams' `rounding` margins."""
    counted = benefit if instance.altruism is None else instance.altruism * benefit
    margin = rounding[1] + rounding[0]
    if caution:
        margin += caution * (jnp.abs(counted) + jnp.abs(cost))
    admitted = hamiltons_rule(counted, cost, margin)
    if instance.rule is None:
        return admitted
    not_missed = cost + caution * jnp.abs(cost) <= rounding[0]
    return admitted | (instance.rule == OPEN) | ((instance.rule == SPARE) & not_missed)


def judge_moves(
    instance: Instance, options: Options, source: Margins, destination: Margins, caution: float = 0
) -> tuple[Array, Array, Array]:
    """Applies the rule in force to each option of each robot.

    Args:
      instance: Its robots, links and rule are read.
      options: Where each robot could be next.
      source: Each robot's team, `[robots]`.
      destination: Each option's team, `[rows, slots]`.
      caution: The share of the benefit and the cost to add to the margin. A team that works the
        rule out by itself may round otherwise than the referee, and must never admit more.

    Returns:
      Which options are admitted and their `w_j B`, each `[rows, slots]`, and `w_i C`, `[robots]`.
      The option to stay means nothing.
    """
    robots, closed = instance.robots, instance.links.closed
    contribution = loads.contributions(robots)
    benefit, cost = destination.gain(options.spread(contribution)), -source.gain(-contribution)
    rounding = options.spread(source.rounding), destination.rounding
    admitted = rule_in_force(instance, benefit, options.spread(cost), rounding, caution)
    if closed is not None and options.link_row is not None:
        admitted &= ~options.of_link(closed)
    return admitted & may_enter(robots, options), benefit, cost
