"""Works through a launch's rows on the device, a block at a time, and drops those that are done."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.sharding import PartitionSpec

from hcjax.core.errors import HcjaxWarning
from hcjax.core.jaxprs import Jaxpr
from hcjax.core.trees import take
from hcjax.runtime import devices
from hcjax.runtime.lane_arrays import apart
from hcjax.runtime.lanes import run_in_lanes
from hcjax.runtime.plans import Plan

Turn = Callable[[Any, Any, Array], tuple[Any, Any, Array]]
"""Maps a row, its state and the turn's number to the next state, a result, and whether to go on."""


def each_row(function: Callable[[Any], Any], plan: Plan, real: Array, rows: Any) -> Any:
    """Applies a function of one row to the `real` rows, `[rows]`, which come first on a device."""

    def on_device(real: Array, rows: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(_one_row(rows))
        count, room = real.sum(), len(real)

        def work(block: Array, results: list[Array]) -> list[Array]:
            index = jnp.minimum(block * plan.width + jnp.arange(plan.width), count - 1)
            found = _run_block(traced, plan, _pick(rows, index))
            return _write(results, found, block * plan.width)

        if room == plan.width:
            found = _run_block(traced, plan, jax.tree.leaves(rows))
        else:
            empty = _zeros(shapes, -(-room // plan.width) * plan.width)
            found = take(lax.fori_loop(0, -(-count // plan.width), work, empty), slice(room))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return _on_each_device(on_device, plan)(real, rows)


class Turns(NamedTuple):
    """What became of rows that took turns.

    Attributes:
      results: `[rows, most, ...]`. A row that has stopped repeats its last.
      cut_short: Which rows wanted to go on after the last turn allowed, `[rows]`.
      states: Those rows' states at that point, `[rows, ...]`. The others' mean nothing.
    """

    results: Any
    cut_short: Array
    states: Any


def take_turns(turn: Turn, most: int, plan: Plan, real: Array, rows: Any, states: Any) -> Turns:
    """Gives each `real` row, `[rows]`, turns until it stops, but no more than `most`."""

    def on_device(real: Array, rows: Any, states: Any) -> Turns:
        number = jax.ShapeDtypeStruct((), jnp.int32)
        traced, shapes = jax.make_jaxpr(turn, return_shape=True)(*_one_row((rows, states)), number)
        found = _queue(traced, shapes[1], most, plan, real, rows, jax.tree.leaves(states))
        structure = jax.tree.structure(Turns(shapes[1], real, states))
        return jax.tree.unflatten(structure, found)

    return _on_each_device(on_device, plan)(real, rows, states)


def _queue(
    traced: Jaxpr,
    result: Any,
    most: int,
    plan: Plan,
    real: Array,
    rows: Any,
    states: list[Array],
) -> list[Array]:
    """Serves rows first in, first out, so that a block's rows are at like turns and cost alike.

    Each turn has a ticket, under which its result is logged. States wait in a ring, which a
    block overwrites only after they are served. So every write is contiguous, with no scatter.
    Returns the leaves of `Turns`.
    """
    room, width = len(real), plan.width
    # The spare block keeps the states of the rows that are cut short, which are served last.
    ring_size, tickets = (-(-room // width) + 1) * width, room * most + width
    lane, row = jnp.arange(width, dtype=jnp.int32), jnp.arange(room, dtype=jnp.int32)
    ring = _write(_zeros(_one_row([row, row, *states]), ring_size), [row, 0 * row, *states], 0)

    def serve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        head, tail, slot, ring, places, log = carry
        served = jnp.minimum(tail - head, width)
        index, number, *state = _pick(ring, places[head + jnp.minimum(lane, served - 1)])
        *found, wanting = _run_block(traced, plan, [*_pick(rows, index), *state, number])
        going = wanting & (lane < served) & (number + 1 < most)
        rank, survivors = _compacted(going)
        following = jnp.where(going, tail + rank - 1, head + lane)
        left_at = jnp.where(wanting, slot + lane, -1)
        return (
            head + served,
            tail + rank[-1],
            (slot + width) % ring_size,
            _write(ring, [index, number + 1, *found[: len(state)]], slot),
            _write([places], [slot + survivors], tail)[0],
            _write(log, [following, left_at, *found[len(state) :]], head),
        )

    zero, (rank, places) = jnp.zeros((), jnp.int32), _compacted(real)
    places, log = jnp.pad(places, (0, tickets - room)), _zeros([zero, zero, result], tickets)
    start = zero, rank[-1], zero, ring, places, log
    *_, ring, _, log = lax.while_loop(lambda carry: carry[0] < carry[1], serve, start)
    following, left_at, *log = log
    path = lax.scan(lambda ticket, _: (following[ticket], ticket), rank - 1, length=most)[1]
    left_at = left_at[path[-1]]
    return [*_pick(log, path.T), real & (left_at >= 0), *_pick(ring[2:], left_at)]


def _compacted(marked: Array) -> tuple[Array, Array]:
    """Returns the running count of the `marked`, `[rows]`, and their indices packed in front."""
    rank = jnp.cumsum(marked, dtype=jnp.int32)
    method = "compare_all" if len(rank) <= 64 else "scan"
    return rank, jnp.searchsorted(rank, jnp.arange(len(rank)) + 1, method=method).astype(jnp.int32)


def _run_block(traced: Jaxpr, plan: Plan, block: list[Array]) -> list[Array]:
    if plan.layout == "lanes":
        try:
            found = run_in_lanes(traced, apart([jnp.moveaxis(array, 0, -1) for array in block]))
            return [jnp.moveaxis(array, -1, 0) for array in apart(found)]
        except Exception as error:  # A later JAX may change its jaxprs in any way.
            warnings.warn(
                f"Small instances will run slower, through plain jax.vmap, since hcjax cannot read "
                f"a program traced by JAX {jax.__version__} ({error!r:.120}).",
                HcjaxWarning,
                stacklevel=2,
            )
    if plan.width == 1:
        return take(core.jaxpr_as_fun(traced)(*take(block, 0)), None)
    return jax.vmap(core.jaxpr_as_fun(traced))(*block)


def _on_each_device(function: Callable[..., Any], plan: Plan) -> Callable[..., Any]:
    if plan.devices == 1:
        return function
    split = PartitionSpec(devices.AXIS)
    return jax.shard_map(
        function, mesh=devices.mesh(), in_specs=split, out_specs=split, check_vma=False
    )


def _one_row(rows: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), rows)


def _zeros(row: Any, count: int) -> list[Array]:
    return [jnp.zeros((count, *like.shape), like.dtype) for like in jax.tree.leaves(row)]


def _pick(rows: Any, index: Array) -> list[Array]:
    """Returns the leaves' rows at `index`, of any shape. Fused, XLA would fetch them singly."""
    return apart([jnp.take(array, index, axis=0, mode="clip") for array in jax.tree.leaves(rows)])


def _write(arrays: Sequence[Array], blocks: Sequence[Array], first: Array | int) -> list[Array]:
    return [
        lax.dynamic_update_slice_in_dim(array, block, first, 0, allow_negative_indices=False)
        for array, block in zip(arrays, blocks, strict=True)
    ]
