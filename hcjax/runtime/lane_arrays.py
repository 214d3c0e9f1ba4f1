"""Helpers for arrays whose last axis is a lane for each instance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from hcjax.runtime.devices import on_cpu


def to_lanes(value: Any, shape: Sequence[int], axes: Sequence[int], lanes: int) -> Array:
    """Broadcasts to `[*shape, lanes]`. `axes` place those of `value`, which may lack lanes."""
    axes = (*axes, len(shape)) if np.ndim(value) > len(axes) else tuple(axes)
    return lax.broadcast_in_dim(value, (*shape, lanes), axes)


def boxed(arrays: Sequence[Array]) -> list[Array]:
    """Adds an axis, so that XLA writes no result over its input: it would not vectorise that."""
    return [lax.expand_dims(array, [0]) for array in arrays]


def unboxed(arrays: Sequence[Array]) -> list[Array]:
    return [lax.squeeze(array, [0]) for array in arrays]


def unfused(arrays: Sequence[Array]) -> list[Array]:
    """Stops XLA fusing arrays into their users: on a CPU, fused sums and lookups are slow."""
    if not on_cpu():
        return list(arrays)
    return unboxed([lax.optimization_barrier(array) for array in boxed(arrays)])
