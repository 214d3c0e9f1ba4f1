"""Arrays with a lane for each instance, and their lookups and sums by team, as masks.

Unlike a gather or a scatter, a mask is vectorised on a CPU, and adds in the same order on every
device. Only a CPU gets long chains of masks, which a GPU's compiler takes minutes to fuse.
A rule returns None for a case that it does not cover.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hcjax.runtime.devices import on_cpu

_MOST_CHOICES = 32
_MOST_SEGMENTS = 256
_MOST_UNROLLED = 36


def to_lanes(value: Any, shape: Sequence[int], axes: Sequence[int], lanes: int) -> Array:
    """Broadcasts to `[*shape, lanes]`. `axes` place those of `value`, which may lack lanes."""
    axes = (*axes, len(shape)) if np.ndim(value) > len(axes) else tuple(axes)
    return lax.broadcast_in_dim(value, (*shape, lanes), axes)


def unfused(arrays: Sequence[Array]) -> list[Array]:
    """Stops XLA fusing arrays into their users: on a CPU, fused sums and lookups are slow."""
    if not on_cpu():
        return list(arrays)
    # With an added axis, XLA writes no result over its input, which it would not vectorise.
    return [lax.squeeze(lax.optimization_barrier(lax.expand_dims(x, [0])), [0]) for x in arrays]


def _gather(lanes: int, equation: Any, table: Array, indices: Array, **params: Any) -> Array | None:
    numbers, shape = params["dimension_numbers"], equation.outvars[0].aval.shape
    source, indexed = equation.invars[0].aval, numbers.start_index_map
    sizes = [source.shape[axis] for axis in indexed]
    # Where each of the table's axes lies in the result.
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = [axis for axis in range(source.ndim) if axis not in dropped]
    place = dict(zip(windows, numbers.offset_dims, strict=True))
    outer = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    shared = [outer[at] for at in numbers.start_indices_batching_dims]
    place |= zip(numbers.operand_batching_dims, shared, strict=True)
    others = [axis for axis in range(source.ndim) if axis not in indexed]
    if (
        not on_cpu()
        or any(axis not in place or shape[place[axis]] != source.shape[axis] for axis in others)
        or any(params["slice_sizes"][axis] != 1 for axis in indexed)
        or not sizes
        or not 0 < math.prod(sizes) <= _MOST_CHOICES
        or jax.dtypes.issubdtype(source.dtype, jax.dtypes.extended)
    ):
        return None

    others.sort(key=place.__getitem__)
    table = lax.transpose(table, (*indexed, *others, *range(source.ndim, np.ndim(table))))
    table = table.reshape(math.prod(sizes), *table.shape[len(sizes) :])
    columns = [lax.index_in_dim(indices, k, len(outer), False) for k in range(len(sizes))]
    choice = jnp.ravel_multi_index(columns, sizes, mode="clip").astype(np.int32)
    axes = [place[axis] for axis in others]
    entries = (to_lanes(entry, shape, axes, lanes) for entry in jnp.unstack(table))
    found = lax.select_n(to_lanes(choice, shape, outer, lanes), *entries)
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        for column, size in zip(columns, sizes, strict=True):
            inside = to_lanes((column >= 0) & (column < size), shape, outer, lanes)
            found = jnp.where(inside, found, np.array(params["fill_value"], found.dtype))
    return unfused([found])[0]


def _segments(
    lanes: int, equation: Any, start: Array, segment: Array, values: Array, **params: Any
) -> Array | None:
    """Covers `segment_sum` and `segment_max`."""
    target, index, given = (atom.aval for atom in equation.invars)
    if (
        params["dimension_numbers"]
        != lax.ScatterDimensionNumbers(tuple(range(1, target.ndim)), (0,), (0,))
        or params["mode"] == lax.GatherScatterMode.CLIP
        or index.ndim != 2
        or given.shape[1:] != target.shape[1:]
        or target.shape[0] > _MOST_SEGMENTS
        or not jnp.issubdtype(target.dtype, jnp.number)
    ):
        return None
    adds = equation.primitive.name == "scatter-add"
    shape, inner = target.shape, range(1, target.ndim)
    least = -np.inf if jnp.issubdtype(target.dtype, jnp.floating) else jnp.iinfo(target.dtype).min
    nothing, combine = (0, lax.add) if adds else (least, lax.max)
    number = lax.broadcasted_iota(index.dtype, (*shape, lanes), 0)
    total = to_lanes(start, shape, range(target.ndim), lanes)
    if on_cpu() and index.shape[0] <= _MOST_UNROLLED < math.prod(shape):
        # A grid of every entry by every segment would not fit the cache.
        for where, value in zip(jnp.unstack(segment[:, 0]), jnp.unstack(values), strict=True):
            mine = to_lanes(where, shape, (), lanes) == number
            total = combine(total, jnp.where(mine, to_lanes(value, shape, inner, lanes), nothing))
        return unfused([total])[0]
    grid = (index.shape[0], *shape)
    mine = to_lanes(segment[:, 0], grid, [0], lanes) == number[None]
    values = to_lanes(values, grid, [0, *range(2, len(grid))], lanes)
    (masked,) = unfused([jnp.where(mine, values, nothing)])
    reduced = masked.sum(0, target.dtype) if adds else masked.max(0, initial=least)
    return combine(total, unfused([reduced])[0])


RULES: dict[str, Any] = {"gather": _gather, "scatter-add": _segments, "scatter-max": _segments}
