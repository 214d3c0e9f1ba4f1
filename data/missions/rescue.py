"""Search and rescue, as a user would write it: `--mission=rescue:Rescue`, from this folder."""

import jax
import jax.numpy as jnp
from jax import Array

import hcjax


class Rescue(hcjax.Mission):
    """Scouts find the trapped, diggers free them and medics treat them. It takes all three."""

    capabilities = ("scouting", "digging", "medicine")
    settings = {"trapped_max": hcjax.Setting(60, "Most people trapped at a site.", low=10)}

    def value(self, site: dict, load: Array) -> Array:
        done = 1 - jnp.exp(-load / site["need"])
        return -site["trapped"] * (1 - done.prod())

    def feasible(self, site: dict, load: Array) -> Array:
        return load[0] > 0.1  # Every site keeps a scout.

    def features(self, site: dict, load: Array) -> Array:
        return jnp.append(site["need"], site["trapped"])

    def advance(self, site: dict, load: Array) -> dict:
        trapped = -self.value(site, load)
        return {**site, "trapped": jnp.where(trapped < 0.5, 0, trapped)}

    def remaining(self, site: dict) -> Array:
        return site["trapped"]

    def sample_site(self, key: Array, settings: dict) -> dict:
        people, need = jax.random.split(key)
        return {
            "trapped": jax.random.uniform(people, minval=10, maxval=settings["trapped_max"]),
            "need": jax.random.uniform(need, (3,), minval=0.5, maxval=2),
        }

    def sample_robot(self, key: Array, rank: Array, settings: dict) -> Array:
        kind, skill = jax.random.split(key)
        drawn = jax.random.choice(kind, 3, p=jnp.array([0.1, 0.45, 0.45]))
        trade = jax.nn.one_hot(jnp.where(rank == 0, 0, drawn), 3)
        return trade * jax.random.uniform(skill, minval=0.5, maxval=2)
