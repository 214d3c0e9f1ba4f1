"""Homogeneous coverage: identical robots, and `F(n) = -L(n)`."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.appearance import Appearance
from hcjax.core.decay import DecayMission
from hcjax.core.mission import Settings
from hcjax.core.rules import Site
from hcjax.core.settings import Setting
from hcjax.missions import random_regions
from hcjax.missions.generator_defaults import generator_defaults
from hcjax.missions.lloyd import coverage_at

# Stands for the infinite `L(0)`, and leaves room in float32 for any weight. A junction has 0.
_UNCOVERED = 1e24


def with_diminishing_returns(table: Array) -> Array:
    """Sorts the savings in `L(1..K)`, `[K]`, so that no robot saves more than the one before.

    `L(K)` is kept, and no saving is below the next one past the table, `L(K) / (K + 1)`.
    """
    savings = jnp.sort(jnp.maximum(-jnp.diff(table), table[-1] / (len(table) + 1)))
    return table[-1] + jnp.append(jax.lax.cumsum(savings)[::-1], 0)


class Coverage(DecayMission):
    """The paper's homogeneous mission. A site holds `coverage_cost`, which is `L(1..K)`."""

    _short_name = "coverage"
    capabilities = ("robots",)
    appearance = Appearance(roles=("robot",), covering_role="robot")
    settings: ClassVar[Mapping[str, Setting]] = {
        **generator_defaults(cost_weight=0, speed_min=1, speed_max=1),
        **random_regions.SETTINGS,
        "diminishing_returns": Setting(
            1, "1 makes L(n) convex, as bidding assumes. 0 keeps Lloyd's costs.", high=1, whole=True
        ),
    }

    def decay_curve(self, site: Site, count: Array) -> tuple[Array, Array]:
        table = site["coverage_cost"]
        cost = jnp.where(count > 0.5, coverage_at(table, count), _UNCOVERED * (table[0] > 0))
        return cost, jnp.zeros_like(cost)

    def features(self, site: Site, load: Array) -> Array:
        return coverage_at(site["coverage_cost"], load[0] + 1)[None]

    def sample_site(self, key: Array, settings: Settings) -> Site:
        region = random_regions.sample_region(key, settings)
        table = region.mass * region.unit_coverage()
        convex = settings["diminishing_returns"] > 0
        return {"coverage_cost": jnp.where(convex, with_diminishing_returns(table), table)}

    def sample_robot(self, key: Array, rank: Array, settings: Settings) -> Array:
        return jnp.ones(1)
