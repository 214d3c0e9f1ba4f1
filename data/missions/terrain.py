"""Aircraft and ground crews on rough ground: `--mission=terrain:Terrain`, from this folder."""

import jax
import jax.numpy as jnp
from jax import Array

import hcjax


class Terrain(hcjax.DecayMission):
    """Ground crews are slow on a slope, and an aircraft's water hardly gets through trees."""

    capabilities = ("spotters", "air", "ground")

    def decay_curve(self, site: dict, count: Array) -> tuple[Array, Array]:
        return site["fuel"], 0.4 * count / (count + 1)

    def effectiveness(self, site: dict) -> Array:
        return jnp.stack([1 - 0.9 * site["canopy"], 1 - 0.9 * site["slope"]])

    def advance(self, site: dict, load: Array) -> dict:
        fuel = -self.value(site, load)
        return {**site, "fuel": jnp.where(fuel < 0.05, 0, fuel)}

    def remaining(self, site: dict) -> Array:
        return site["fuel"]

    def sample_site(self, key: Array, settings: dict) -> dict:
        fuel, canopy, slope = jax.random.uniform(key, (3,))
        return {"fuel": 4 + 36 * fuel, "canopy": canopy, "slope": slope}

    def sample_robot(self, key: Array, rank: Array, settings: dict) -> Array:
        kind, skill = jax.random.split(key)
        drawn = jax.random.choice(kind, 3, p=jnp.array([0.2, 0.3, 0.5]))
        role = jnp.where(rank == 0, 0, drawn)
        size = jnp.where(role == 0, 1, jax.random.uniform(skill, minval=1, maxval=3))
        return size * jax.nn.one_hot(role, 3)
