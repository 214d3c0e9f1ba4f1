"""Works through a chunk on each device, a block at a time, and skips the items that are done."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.sharding import PartitionSpec

from hcjax.core import loops
from hcjax.core.jaxprs import Jaxpr, opened
from hcjax.core.transition import state_like
from hcjax.core.trees import PyTree, changed, take, updated, where
from hcjax.runtime import devices
from hcjax.runtime.lane_arrays import unfused
from hcjax.runtime.lanes import run_in_lanes
from hcjax.runtime.tiling import Tiling

S = TypeVar("S")


def map_items(function: Callable[..., S], tiling: Tiling, valid: Array, items: PyTree) -> S:
    """Maps a function over the items that are `valid`, `[items]`, as `vmap` would over all."""

    def on_device(valid: Array, items: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(take(items, 0))
        found = _on_marked(traced, tiling, jax.tree.leaves(items), valid)
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return _on_each_device(on_device, tiling)(valid, items)


def iterate_items(
    body: Callable[[S], tuple[S, Array, Any]],
    tiling: Tiling,
    going: Array,
    states: S,
    most: int | None = None,
) -> tuple[S, Array, Any]:
    """Applies `body` to each item again and again, in rounds, until none goes on.

    Under `vmap`, every item would cost as much as the slowest. Here each round packs those that
    are left into as few blocks as hold them.

    Args:
      body: Maps one item's state to the next, whether it goes on, and any arrays to keep.
      tiling: The launch's.
      going: Which items start, `[items]`.
      states: `[items, ...]`.
      most: The most rounds. It is needed only to keep arrays.

    Returns:
      The last states, in which an array that `body` does not change is still the same object; which
      items would go on; and the arrays kept, `[items, most, ...]`, where an item repeats its last.
    """

    def changes(state: S) -> tuple[dict[str, Array], Array, PyTree]:
        after, goes_on, kept = body(state)
        return changed(state, after), goes_on, kept

    def on_device(going: Array, states: S) -> tuple[dict[str, Array], Array, PyTree]:
        traced, shapes = jax.make_jaxpr(changes, return_shape=True)(take(states, 0))

        def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            number, going, last, now, log = carry
            found = _on_marked(traced, tiling, jax.tree.leaves(updated(states, now)), going)
            after, goes_on, kept = jax.tree.unflatten(jax.tree.structure(shapes), found)
            log = jax.tree.map(lambda rows, row: _write(rows, row[None], number), log, kept)
            last, now = where(going, (jnp.full_like(last, number), after), (last, now))
            return number + 1, going & goes_on, last, now, log

        log = jax.tree.map(lambda x: jnp.zeros((most, len(going), *x.shape), x.dtype), shapes[2])
        start = 0, going, jnp.zeros(len(going), int), state_like(shapes[0], states), log
        _, going, last, now, log = loops.while_loop(
            lambda carry: carry[1].any() & (most is None or carry[0] < most), one_round, start
        )
        rounds = jnp.minimum(jnp.arange(most or 0), last[:, None])
        at = rounds * len(going) + jnp.arange(len(going))[:, None]
        return now, going, jax.tree.map(lambda rows: _pick(lax.collapse(rows, 0, 2), at), log)

    now, going, log = _on_each_device(on_device, tiling)(going, states)
    return updated(states, now), going, log


def _on_marked(traced: Jaxpr, tiling: Tiling, arrays: list[Array], marked: Array) -> list[Array]:
    """Runs a program on the `marked` items, `[items]`. The others' results mean nothing."""
    chunk, block = len(marked), tiling.block
    if chunk == block:
        return _run_block(traced, tiling, arrays)
    # Gathers pack and unpack them, since a scatter is slow.
    rank = jnp.cumsum(marked)
    order = jnp.searchsorted(rank, jnp.arange(chunk), side="right", method="scan_unrolled")

    def work(number: Array, results: list[Array]) -> list[Array]:
        index = _pick(order, jnp.minimum(number * block + jnp.arange(block), rank[-1] - 1))
        found = _run_block(traced, tiling, [_pick(array, index) for array in arrays])
        return [_write(*pair, number * block) for pair in zip(results, found, strict=True)]

    room = -(-chunk // block) * block
    empty = [jnp.zeros((room, *x.aval.shape), x.aval.dtype) for x in opened(traced).outvars]
    return [_pick(x, rank - 1) for x in loops.fori_loop(0, -(-rank[-1] // block), work, empty)]


def _run_block(traced: Jaxpr, tiling: Tiling, block: list[Array]) -> list[Array]:
    if tiling.layout == "lanes":
        found = run_in_lanes(traced, unfused([jnp.moveaxis(array, 0, -1) for array in block]))
        return [jnp.moveaxis(array, -1, 0) for array in unfused(found)]
    if tiling.block == 1:
        # A result that is a constant comes back as a plain number.
        return [jnp.asarray(x)[None] for x in core.jaxpr_as_fun(traced)(*take(block, 0))]
    return jax.vmap(core.jaxpr_as_fun(traced))(*block)


def _on_each_device(function: Callable[..., Any], tiling: Tiling) -> Callable[..., Any]:
    if tiling.devices == 1:
        return lambda *given: function(*loops.varying(given))
    split = PartitionSpec(devices.AXIS)
    return jax.shard_map(
        function, mesh=devices.mesh(), in_specs=split, out_specs=split, check_vma=False
    )


def _pick(array: Array, index: Array) -> Array:
    """Returns the items at `index`, of any shape. Fused, a CPU would fetch them singly."""
    return unfused([jnp.take(array, index, axis=0, mode="clip")])[0]


def _write(array: Array, rows: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)
