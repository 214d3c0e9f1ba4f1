"""GRAPE, in which each robot chooses for itself until none wants to change.

Jang, Shin and Tsourdos, "Anonymous Hedonic Game for Task Allocation in a Large-Scale Multiple
Agent System", IEEE Transactions on Robotics 34(6), 2018.
"""

import jax.numpy as jnp
from jax import Array

from hcjax.core.instance import Instance
from hcjax.core.tracing import standard_numerics
from hcjax.solvers.tuned_lookahead import CLIMBING, climb

_GOLDEN_RATIO = 0.6180339887


@CLIMBING
@standard_numerics
def grape(instance: Instance) -> Array:
    """Finds a Nash stable partition, with every robot in hearing of every other.

    In each round, each robot that prefers another team to its own joins its favourite, and gives
    its partition a random stamp. All then adopt the partition with the highest stamp. Robots here
    are not anonymous, so a robot's utility is what it adds to a team's forecast, less its travel.
    """
    return climb(instance, None, _stamps)


def _stamps(gain: Array, round_number: Array) -> Array:
    """Stands in for random stamps, `[robots]`, since a policy has no key."""
    turn = (1 + jnp.arange(len(gain), dtype=float)) * (1 + round_number % 97)
    return jnp.where(gain > -jnp.inf, turn * _GOLDEN_RATIO % 1, -jnp.inf)
