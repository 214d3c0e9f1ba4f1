"""Missions whose work decays with the power put on it, which `exact` proves at any size."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import accurate
from hcjax.core.mission import Mission
from hcjax.core.rules import Rules, Site


class DecayMission(Mission):
    """A mission whose value is `-amount exp(-rate effectiveness . load[1:])`.

    A load is `(count, power_1, ..., power_k)`, and a team needs a count of at least 1. A robot
    may add a whole number to the count, any power that is not negative, or both. The value is
    concave in power, which lets `exact` prove an optimum at any size. Write `decay_curve` in place
    of `value`, and leave `feasible` as it is.
    """

    @abc.abstractmethod
    def decay_curve(self, site: Site, count: Array) -> tuple[Array, Array]:
        """Says how much work a team has, and how fast power cuts it.

        Args:
          site: The team's task.
          count: The first entry of its load, a scalar.

        Returns:
          The `amount` and the `rate`, two scalars that are not negative.
        """

    def effectiveness(self, site: Site) -> Array:
        """Says what a unit of each power is worth at one site.

        Args:
          site: The team's task.

        Returns:
          Finite numbers that are not negative, `[capabilities - 1]`. By default ones.
        """
        return jnp.ones(len(self.capabilities) - 1)

    def value(self, site: Site, load: Array) -> Array:
        amount, rate = self.decay_curve(site, load[0])
        return -amount * accurate.exp(-rate * jnp.maximum(power_at(self, site, load[1:]), 0))

    def feasible(self, site: Site, load: Array) -> Array:
        return load[0] > 0.5


def power_at(mission: DecayMission, site: Site, powers: Array) -> Array:
    """Returns the effective power at one site: `effectiveness . powers`, for `powers`, `[k]`."""
    if _inherits(mission, "effectiveness"):
        return powers.sum()
    return (jnp.asarray(mission.effectiveness(site)) * powers).sum()


def has_decay_structure(mission: Rules) -> bool:
    """Says whether a mission keeps the `value` and `feasible` of `DecayMission`."""
    return _inherits(mission, "value") and _inherits(mission, "feasible")


def _inherits(mission: Rules, method: str) -> bool:
    """Says whether `method` is `DecayMission`'s, replaced in no subclass nor on the object."""
    return getattr(getattr(mission, method), "__func__", None) is getattr(DecayMission, method)


def decay_tables(mission: Rules, site: Site, counts: Array) -> tuple[Array, Array]:
    """Returns the amount and the rate at each team's `counts`. All are `[teams, counts]`."""
    assert isinstance(mission, DecayMission)
    over_counts = jax.vmap(mission.decay_curve, (None, 0))
    tables = jax.vmap(over_counts)(site, counts)
    return tables[0].astype(float), tables[1].astype(float)


def effectiveness_table(mission: Rules, site: Site, teams: int) -> Array:
    """Returns every team's effectiveness, `[teams, k]`."""
    assert isinstance(mission, DecayMission)
    per_team = jax.vmap(lambda one: jnp.asarray(mission.effectiveness(one), float), axis_size=teams)
    return per_team(site)
