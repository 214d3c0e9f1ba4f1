"""A gain that uses up its site: `--mission=harvest:Harvest`, from this folder."""

import jax
import jax.numpy as jnp
from jax import Array

import hcjax


class Harvest(hcjax.Mission):
    """A team earns what it gathers, until its stock is gone."""

    capabilities = ("pickers", "carriers")

    def value(self, site: dict, load: Array) -> Array:
        return jnp.minimum(site["stock"], 0.4 * load.sum())

    def advance(self, site: dict, load: Array) -> dict:
        return {"stock": site["stock"] - self.value(site, load)}

    def remaining(self, site: dict) -> Array:
        return site["stock"]

    def sample_site(self, key: Array, settings: dict) -> dict:
        return {"stock": jax.random.uniform(key, minval=2, maxval=60)}

    def sample_robot(self, key: Array, rank: Array, settings: dict) -> Array:
        return jax.nn.one_hot(jax.random.randint(key, (), 0, 2), 2)
