"""Works through a chunk on the device, a block at a time, and drops the items that are done."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.sharding import PartitionSpec

from hcjax.core.jaxprs import Jaxpr
from hcjax.core.trees import take
from hcjax.runtime import devices
from hcjax.runtime.lane_arrays import unfused
from hcjax.runtime.lanes import run_in_lanes
from hcjax.runtime.tiling import Tiling

Body = Callable[[Any, Any, Array], tuple[Any, Any, Array]]
"""Maps an item, its state and the iteration to the next state, a result, and whether to go on."""


def map_items(function: Callable[[Any], Any], tiling: Tiling, valid: Array, items: Any) -> Any:
    """Is `vmap`, but skips the blocks after the last item that is `valid`, `[items]`."""

    def on_device(valid: Array, items: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(_one_item(items))
        count, chunk, block = valid.sum(), len(valid), tiling.block

        def work(number: Array, results: list[Array]) -> list[Array]:
            index = jnp.minimum(number * block + jnp.arange(block), count - 1)
            return _write(results, _run_block(traced, tiling, _pick(items, index)), number * block)

        if chunk == block:
            found = _run_block(traced, tiling, jax.tree.leaves(items))
        else:
            empty = _zeros(shapes, -(-chunk // block) * block)
            found = take(lax.fori_loop(0, -(-count // block), work, empty), slice(chunk))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return _on_each_device(on_device, tiling)(valid, items)


class Iterations(NamedTuple):
    """What `iterate_items` returns.

    Attributes:
      results: `[items, most, ...]`. An item that has stopped repeats its last.
      unfinished: Which items wanted to go on after the last iteration allowed, `[items]`.
      states: Those items' states at that point, `[items, ...]`. The others' mean nothing.
    """

    results: Any
    unfinished: Array
    states: Any


def iterate_items(
    body: Body, most: int, tiling: Tiling, valid: Array, items: Any, states: Any
) -> Iterations:
    """Runs `body` on each `valid` item, `[items]`, until it stops, but at most `most` times.

    Under `vmap`, a loop would run every item for as long as the slowest.
    """

    def on_device(valid: Array, items: Any, states: Any) -> Iterations:
        example = *_one_item((items, states)), jax.ShapeDtypeStruct((), jnp.int32)
        traced, shapes = jax.make_jaxpr(body, return_shape=True)(*example)
        found = _queue(traced, shapes[1], most, tiling, valid, items, jax.tree.leaves(states))
        return jax.tree.unflatten(jax.tree.structure(Iterations(shapes[1], valid, states)), found)

    return _on_each_device(on_device, tiling)(valid, items, states)


def _queue(
    traced: Jaxpr,
    result: Any,
    most: int,
    tiling: Tiling,
    valid: Array,
    items: Any,
    states: list[Array],
) -> list[Array]:
    """Serves items first in, first out, and returns the leaves of `Iterations`.

    An item that goes on joins the queue again, so a block's items are about equally far along.
    Every write is contiguous, since a scatter is slow. There are three buffers:

    - `ring` holds each waiting item's index, iteration and state. Each block served writes the
      next block of it, going round.
    - `queue[k]` is the place in the ring of the `k`th item to be served, from `head` to `tail`.
    - `log[k]` holds that one's result, the `k` of its next iteration, and where its state went.
    """
    chunk, block = len(valid), tiling.block
    # The spare block keeps the states of the unfinished items, which are served last.
    ring_size, queue_size = (-(-chunk // block) + 1) * block, chunk * most + block
    lane, item = jnp.arange(block, dtype=jnp.int32), jnp.arange(chunk, dtype=jnp.int32)
    ring = _write(_zeros(_one_item([item, item, *states]), ring_size), [item, 0 * item, *states], 0)

    def serve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        head, tail, written, ring, queue, log = carry
        served = jnp.minimum(tail - head, block)
        index, number, *state = _pick(ring, queue[head + jnp.minimum(lane, served - 1)])
        *found, goes_on = _run_block(traced, tiling, [*_pick(items, index), *state, number])
        rejoins = goes_on & (lane < served) & (number + 1 < most)
        rank, rejoining = _compacted(rejoins)
        following = jnp.where(rejoins, tail + rank - 1, head + lane)
        state_at = jnp.where(goes_on, written + lane, -1)
        return (
            head + served,
            tail + rank[-1],
            (written + block) % ring_size,
            _write(ring, [index, number + 1, *found[: len(state)]], written),
            _write([queue], [written + rejoining], tail)[0],
            _write(log, [following, state_at, *found[len(state) :]], head),
        )

    zero, (rank, queue) = jnp.zeros((), jnp.int32), _compacted(valid)
    queue, log = jnp.pad(queue, (0, queue_size - chunk)), _zeros([zero, zero, result], queue_size)
    start = zero, rank[-1], zero, ring, queue, log
    *_, ring, _, log = lax.while_loop(lambda carry: carry[0] < carry[1], serve, start)
    following, state_at, *log = log
    path = lax.scan(lambda k, _: (following[k], k), rank - 1, length=most)[1]
    state_at = state_at[path[-1]]
    return [*_pick(log, path.T), valid & (state_at >= 0), *_pick(ring[2:], state_at)]


def _compacted(marked: Array) -> tuple[Array, Array]:
    """Returns the running count of the `marked`, `[items]`, and their indices packed in front."""
    rank = jnp.cumsum(marked, dtype=jnp.int32)
    method = "compare_all" if len(rank) <= 64 else "scan"
    return rank, jnp.searchsorted(rank, jnp.arange(len(rank)) + 1, method=method).astype(jnp.int32)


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
        return function
    split = PartitionSpec(devices.AXIS)
    return jax.shard_map(
        function, mesh=devices.mesh(), in_specs=split, out_specs=split, check_vma=False
    )


def _one_item(items: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), items)


def _zeros(item: Any, count: int) -> list[Array]:
    return [jnp.zeros((count, *like.shape), like.dtype) for like in jax.tree.leaves(item)]


def _pick(items: Any, index: Array) -> list[Array]:
    """Returns the leaves' items at `index`, of any shape. Fused, XLA would fetch them singly."""
    return unfused(
        [jnp.take(array, index, axis=0, mode="clip") for array in jax.tree.leaves(items)]
    )


def _write(arrays: Sequence[Array], blocks: Sequence[Array], first: Array | int) -> list[Array]:
    return [
        lax.dynamic_update_slice_in_dim(array, block, first, 0, allow_negative_indices=False)
        for array, block in zip(arrays, blocks, strict=True)
    ]
