"""The search's random numbers. They are hashed, since each of JAX's draws compiles a loop."""

import math

import jax.numpy as jnp
from jax import Array

_BITS = 23


def fold_in(key: Array | int, number: Array | int) -> Array:
    """Returns a new key, with the finaliser of MurmurHash3. The two broadcast."""
    bits = jnp.asarray(key, jnp.uint32) * jnp.uint32(0x9E3779B9) + jnp.uint32(number + 1)
    bits = (bits ^ bits >> 16) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 13) * jnp.uint32(0xC2B2AE35)
    return bits ^ bits >> 16


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draws numbers strictly between 0 and 1."""
    bits = fold_in(key, jnp.arange(math.prod(shape)).reshape(shape))
    return ((bits >> 32 - _BITS).astype(float) + 0.5) / 2**_BITS
