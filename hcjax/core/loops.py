"""JAX's loops, in a form that also runs inside a user's `shard_map`.

There a loop's state must say from the start that it differs between devices, and most of ours
start from constants.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from hcjax.core.trees import PyTree

T = TypeVar("T")


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    return lax.while_loop(goes_on, lambda state: varying(body(state)), varying(start))


def fori_loop(first: int, end: Array | int, body: Callable[[Array, T], T], start: T) -> T:
    return lax.fori_loop(first, end, lambda at, state: varying(body(at, state)), varying(start))


def scan(
    body: Callable[[T, PyTree], tuple[T, PyTree]], start: T, rows: PyTree = None, **options: Any
) -> tuple[T, PyTree]:
    def turn(state: T, row: PyTree) -> tuple[T, PyTree]:
        state, result = body(state, row)
        return varying(state), result

    return lax.scan(turn, varying(start), rows, **options)


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Branches as `lax.cond`. If the condition varies by device, both run, or `vmap` would fail."""
    if jax.typeof(condition).manual_axis_type.varying:
        return jax.tree.map(functools.partial(lax.select, condition), if_true(), if_false())
    return lax.cond(condition, if_true, if_false)


def varying(tree: T) -> T:
    """Marks arrays as differing between the devices of any `shard_map` around this call."""
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree

    def mark(array: Array) -> Array:
        already = jax.typeof(array).manual_axis_type.varying
        return lax.pcast(array, tuple(axis for axis in axes if axis not in already), to="varying")

    return jax.tree.map(mark, tree)
