"""Partition, from the paper's proof that the whole assignment problem is NP-hard."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.mission import Mission, Settings
from hcjax.core.rules import Site
from hcjax.core.settings import Setting
from hcjax.missions.generator_defaults import generator_defaults


class Partition(Mission):
    """Robots have whole sizes, and `F = -|load - target|`. The target is an even share."""

    _short_name = "partition"
    capabilities = ("size",)
    settings: ClassVar[Mapping[str, Setting]] = {
        **generator_defaults(cost_weight=0, teams_min=2, teams_max=2, weight_min=1, weight_max=1),
        **generator_defaults(robots_per_team_min=4, robots_per_team_max=4),
        "size_min": Setting(1, "Least size of a robot.", low=1, high=100_000, whole=True),
        "size_max": Setting(50, "Greatest size of a robot.", low=1, high=100_000, whole=True),
    }

    def value(self, site: Site, load: Array) -> Array:
        return -jnp.abs(load[0] - site["target"])

    def scale(self, site: Site, load: Array) -> Array:
        # Whole sizes add exactly, so only an uneven target is rounded, and by less than this.
        return jnp.where(2 * site["target"] % 1 == 0, 0, jnp.abs(site["target"]))

    def features(self, site: Site, load: Array) -> Array:
        return (load[0] - site["target"])[None]

    def sample_site(self, key: Array, settings: Settings) -> Site:
        return {"target": jnp.zeros(())}

    def fit_site(self, site: Site, mean_load: Array) -> Site:
        return {"target": mean_load[0]}

    def sample_robot(self, key: Array, rank: Array, settings: Settings) -> Array:
        least, most = (jnp.asarray(settings[name]).astype(int) for name in ("size_min", "size_max"))
        return jax.random.randint(key, (1,), least, most + 1).astype(float)
