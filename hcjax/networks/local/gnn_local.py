"""`gnn-local`, which is written as a user would write a local network."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from hcjax.networks.local.local_network import LocalNetwork


class GnnLocal(LocalNetwork):
    """Residual rounds of message passing. Its last layers start at zero."""

    width: int

    @nn.compact
    def encode_robot(self, robot: Array) -> Array:
        # Small, since a team adds up all its robots.
        return nn.relu(nn.Dense(self.width // 2)(robot)) / 4

    @nn.compact
    def encode(self, team: Array, fleet: Array) -> Array:
        return nn.Dense(self.width)(self._hidden(team, jnp.log1p(fleet)))

    @nn.compact
    def message(self, state: Array, link: Array) -> Array:
        return self._hidden(state, link)

    @nn.compact
    def update(self, state: Array, heard: Array) -> Array:
        change = nn.Dense(self.width)(self._hidden(state, heard))
        return nn.LayerNorm()(state + change)

    @nn.compact
    def value(self, state: Array) -> Array:
        return nn.Dense(6, kernel_init=nn.initializers.zeros)(self._hidden(state))

    @nn.compact
    def reserve(self, state: Array, capability: Array) -> Array:
        each = nn.Dense(len(capability), kernel_init=nn.initializers.zeros)(self._hidden(state))
        return each @ capability

    @nn.compact
    def score(self, here: Array, there: Array, move: Array) -> Array:
        hidden = self._hidden(self._hidden(here, there, move))
        return nn.Dense(1, kernel_init=nn.initializers.zeros)(hidden)

    @nn.nowrap
    def _hidden(self, *inputs: Array) -> Array:
        """Multiplies each input apart, so that what many moves share is multiplied only once."""
        total = sum(nn.Dense(self.width)(one) for one in inputs)
        return nn.relu(total / len(inputs) ** 0.5)
