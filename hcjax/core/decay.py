"""Missions whose work decays with the power put on it, which `exact` proves at any size."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import accurate
from hcjax.core.mission import Mission
from hcjax.core.rules import Rules, Site


class DecayMission(Mission):
    """A mission with `load = (count, power)` and `F = -amount(count) exp(-rate(count) power)`.

    A robot adds 1 to the count or some power, and a team needs a count of at least 1. The value
    is concave in power, which lets the exact solvers prove an optimum without enumeration. A
    mission with only a count has no power.
    """

    @abc.abstractmethod
    def decay_curve(self, site: Site, count: Array) -> tuple[Array, Array]:
        """Returns the `amount` and the `rate`, neither negative."""

    def value(self, site: Site, load: Array) -> Array:
        amount, rate = self.decay_curve(site, load[0])
        return -amount * accurate.exp(-rate * jnp.maximum(load[1:].sum(), 0))

    def feasible(self, site: Site, load: Array) -> Array:
        return load[0] > 0.5


def has_decay_structure(mission: Rules) -> bool:
    """Says whether the structure still holds: a subclass may have changed the rules."""
    kind = type(mission)
    return kind.value is DecayMission.value and kind.feasible is DecayMission.feasible


def decay_tables(mission: Rules, site: Site, counts: int) -> tuple[Array, Array]:
    """Returns the amount and the rate for 1 to `counts`, each `[teams, counts]`."""
    assert isinstance(mission, DecayMission)
    over_counts = jax.vmap(mission.decay_curve, (None, 0))
    return jax.vmap(over_counts, (0, None))(site, jnp.arange(1.0, counts + 1))
