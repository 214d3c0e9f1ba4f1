"""A team's utility, as forecasts from its mission's own rules, which a network weighs."""

import jax.numpy as jnp
from jax import Array

from hcjax.core.forecast import discount, persistence, two_steps
from hcjax.core.rules import Rules, Site
from hcjax.core.trees import Tree

OUTPUTS = 6
_HORIZONS = (1, 4, float("inf"))
# The logarithm of a weight is kept within this.
_WIDEST = 10


class Valuation(Tree):
    """The weights by which a team turns its mission's values into the utility of a load.

    Attributes:
      present: The weight of this step's value.
      later: The weight of the forecast over each horizon, `[horizons]`.
      discounts: Each forecast's discount factor, `[horizons]`.
      impatience: How fast a late robot's load and gain stop counting, `[2]`.
      reserve: What it is worth to have some of each capability at all, `[capabilities]`.
      enough: The load that earns most of that, `[capabilities]`.
    """

    present: Array
    later: Array
    discounts: Array
    impatience: Array
    reserve: Array
    enough: Array

    def utility(self, mission: Rules, site: Site, load: Array) -> Array:
        first, second, _ = two_steps(mission, site, load)
        ratio = persistence(first, second)
        parts = zip(self.later, self.discounts, strict=True)
        later = second * sum(x / (1 - factor * ratio) for x, factor in parts)
        held = (self.reserve * load / (jnp.abs(load) + self.enough)).sum()
        return self.present * first + later + held

    def delay_discounts(self, delay: Array) -> tuple[Array, Array]:
        return 1 / (1 + self.impatience[..., 0] * delay), 1 / (1 + self.impatience[..., 1] * delay)


def valuation(
    output: Array, reserve: Array, enough: Array, weight: Array, steps_left: Array
) -> Valuation:
    """Reads a network's `output`, `[..., OUTPUTS]`, for teams of this `weight`, `[...]`.

    `reserve` is `[..., capabilities]`, and `enough` is `[capabilities]`.
    """
    factor = jnp.exp(jnp.clip(output, -_WIDEST, _WIDEST))
    steps = jnp.minimum(jnp.array(_HORIZONS), steps_left - 1)
    later = weight[..., None] * factor[..., 1:4] * (steps > 0) / jnp.maximum(steps, 1)
    discounts = jnp.broadcast_to(discount(steps), later.shape)
    enough = jnp.broadcast_to(enough, reserve.shape)
    return Valuation(weight * factor[..., 0], later, discounts, factor[..., 4:], reserve, enough)
