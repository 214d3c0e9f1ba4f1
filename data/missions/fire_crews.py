"""Crews that cut a line round growing fires, and must rest: `--mission=fire_crews:FireCrews`."""

import jax
import jax.numpy as jnp
from jax import Array

import hcjax

DAYS = 14
LINE = 17  # What a crew cuts in a day.
DAMAGE = 100  # For a day of one unit of perimeter.
PAY = 200  # For a crew's day at a fire.
REST = 3  # The day on which a crew reaches its base, and two more.
LATE = 1e7  # For each day that a crew has missed its rest, which is more than it can save.


class FireCrews(hcjax.Mission):
    """A team is a fire, or else a `base`, numbered from 1. A season lasts `DAYS` days."""

    capabilities = ("crews", "overdue")
    appearance = hcjax.Appearance("perimeter")
    robot_keys = {
        "base": hcjax.Setting(1, "The number of its own base.", low=1, whole=True),
        "rest_by": hcjax.Setting(DAYS + 1, "The last day to reach it.", low=-1e6, whole=True),
        "rest_left": hcjax.Setting(
            0, "Days that it must still spend there.", high=REST, whole=True
        ),
    }
    settings = {
        "mass_min": hcjax.Setting(50, "Least perimeter of a fire."),
        "mass_max": hcjax.Setting(250, "Greatest perimeter of a fire."),
        # These three change the generator's defaults. Its junctions become the bases.
        "junction_share": hcjax.Setting(0.2, "Share of the teams that are bases.", high=1, off=0),
        "rule": hcjax.Setting(2, "Admits moves.", 0, 2, True, ("hamilton", "spare", "open"), 0),
        "cost_weight": hcjax.Setting(50, "Cost of a unit of travel time."),
    }

    def value(self, site: dict, load: Array) -> Array:
        damage = DAMAGE * (site["perimeter"] + self.advance(site, load)["perimeter"]) / 2
        return jnp.where(site["day"] < DAYS, -damage - site["pay"] * load[0] - LATE * load[1], 0)

    def advance(self, site: dict, load: Array) -> dict:
        half, growth = LINE * load[0] / 2, site["growth"][jnp.minimum(site["day"], DAYS - 1)]
        perimeter = jnp.maximum((site["perimeter"] - half) * growth - half, 0)
        return {
            **site,
            "perimeter": jnp.where(site["day"] < DAYS, perimeter, 0),
            "day": jnp.minimum(site["day"] + 1, DAYS),
        }

    def remaining(self, site: dict) -> Array:
        # Crews draw pay and need rest until the season ends, even when the fires are out.
        return jnp.where((site["day"] < DAYS) & (site["base"] == 0), site["perimeter"] + 1, 0)

    def advance_robot(self, state: dict, site: dict) -> dict:
        left = jnp.where(site["base"] == state["base"], state["rest_left"] - 1, REST)
        rested = (state["rest_left"] == 0) | (left == 0)
        rest_by = jnp.where(rested, 0, state["rest_by"] - (site["day"] < DAYS))
        return {**state, "rest_by": rest_by, "rest_left": jnp.where(rested, 0, left)}

    def robot_capability(self, state: dict, capability: Array) -> Array:
        overdue = (state["rest_left"] > 0) & (state["rest_left"] >= state["rest_by"] + REST)
        return jnp.stack([capability[0], capability[0] * overdue])

    def features(self, site: dict, load: Array) -> Array:
        coming = jnp.minimum(site["day"] + jnp.arange(3), DAYS - 1)
        return jnp.hstack([site["perimeter"], site["base"], site["day"], site["growth"][coming]])

    def sample_site(self, key: Array, settings: dict) -> dict:
        size, first, last = jax.random.uniform(key, (3,))
        perimeter = settings["mass_min"] + size * (settings["mass_max"] - settings["mass_min"])
        is_base = perimeter < 1
        return {
            "perimeter": jnp.where(is_base, 0, perimeter),
            "growth": jnp.linspace(1 + 0.5 * first, 0.7 + 0.5 * last, DAYS),
            "day": jnp.array(0),
            "base": is_base.astype(int),
            "pay": jnp.where(is_base, 0.0, PAY),
        }

    def sample_robot(self, key: Array, rank: Array, settings: dict) -> Array:
        # A drawn fire may not be left empty, so its first robot is an unpaid lookout.
        return jnp.array([1.0, 0.0]) * (rank > 0)

    def sample_robot_state(self, key: Array, capability: Array, settings: dict) -> dict:
        rest_by = jax.random.randint(key, (), 5, DAYS + 2).astype(float)
        return {"base": 1.0, "rest_by": rest_by, "rest_left": REST * capability[0]}
