"""Which messages between teams are lost."""

from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.trees import Tree

# No episode has so many steps, so the key for losses is none of the keys for events.
_STREAM = 2**31 - 1


class Radio(Tree):
    """Links that lose each message independently, all with the same probability.

    Attributes:
      loss: That probability.
      key: Two `uint32` words that decide the losses, `[2]`.
    """

    loss: Any
    key: Any

    def in_episode(self, episode_key: Array) -> "Radio":
        """Returns a radio with this episode's losses. It does not reveal `episode_key`."""
        return self.replace(key=self.key ^ radio_key(episode_key))

    def delivers(self, steps_left: Any, exchange: Any, sender: Any, receiver: Any) -> Any:
        """Says which messages arrive. The arguments are integer arrays that broadcast.

        A hash gives the same answer in NumPy and in JAX, for any padding, and in any order.
        """
        bits = self.key[:1]
        for word in (self.key[1:], steps_left, exchange, sender, receiver):
            bits = (bits ^ word.astype(np.uint32)) + np.uint32(0x9E3779B9)
            for multiplier in (0x7FEB352D, 0x846CA68B):
                bits = (bits ^ (bits >> 16)) * np.uint32(multiplier)
        return (bits >> 8).astype(np.float32) >= self.loss.astype(np.float32) * 2**24


def radio_key(key: Array) -> Array:
    return jax.random.key_data(jax.random.fold_in(as_key(key), _STREAM))[:2]


def as_key(key: Array) -> Array:
    """Returns a typed key from one, or from its data, `[2]`, which is how NumPy holds a key."""
    is_key = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if is_key else jax.random.wrap_key_data(key)


def radio_with(loss: float) -> Radio:
    """Returns a radio of NumPy arrays, whose losses an episode's key will draw."""
    return Radio(np.asarray(loss, jax.dtypes.canonicalize_dtype(float)), np.zeros(2, np.uint32))
