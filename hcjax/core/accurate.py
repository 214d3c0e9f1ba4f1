"""Functions that are right to a few roundings on every device.

By default a TPU's `exp`, `expm1` and `sigmoid` can be over a hundred roundings off. That would
pass the margin of Hamilton's rule, and admit moves between identical teams.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

# Within this of 0, so many terms of the series are right to one float32 rounding.
_NEAR_ZERO, _TERMS = 0.35, 7


def exp(x: Array) -> Array:
    return lax.exp(jnp.asarray(x, jnp.result_type(x, 1.0)), accuracy=lax.AccuracyMode.HIGHEST)


def expm1(x: Array) -> Array:
    """Returns `exp(x) - 1`, by Taylor series near 0. On a CPU it takes half the time of XLA's."""
    series = jnp.full_like(x, 1 / math.factorial(_TERMS))
    for power in range(_TERMS - 1, 0, -1):
        series = series * x + 1 / math.factorial(power)
    return jnp.where(jnp.abs(x) < _NEAR_ZERO, series * x, exp(x) - 1)


def sigmoid(x: Array) -> Array:
    return 1 / (1 + exp(-x))
