"""Small helpers for pytrees of arrays."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from hcjax.core.fields import array

T = TypeVar("T")
# The host holds the same trees as the engine, with NumPy arrays in them.
HostArray = np.ndarray | jax.Array
PyTree = Any
"""Arrays in any nest of tuples, dicts and `Tree`s."""


def static(**options: Any) -> Any:
    """Declares a field that is part of the compiled program rather than an array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, array))
class Tree:
    """Makes each subclass a frozen dataclass and a pytree."""

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, kw_only=kw_only)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def take(tree: T, index: Any) -> T:
    """Indexes every array in `tree` alike."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def where(mask: jax.Array, chosen: T, other: PyTree) -> T:
    """Selects between two pytrees whose arrays start with `mask`'s axes. `other` may be 0.0."""

    def one(first: jax.Array, second: jax.Array | float) -> jax.Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (first.ndim - mask.ndim)), first, second)

    if isinstance(other, float):
        return jax.tree.map(lambda first: one(first, other), chosen)
    return jax.tree.map(one, chosen, other)


def flatten(tree: PyTree) -> dict[str, Any]:
    """Returns the arrays by their paths, such as `robots/speed`."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def updated(tree: T, arrays: Mapping[str, Any]) -> T:
    """Returns `tree` with new `arrays` at some paths, such as `robots/speed`."""
    return jax.tree.unflatten(jax.tree.structure(tree), (flatten(tree) | dict(arrays)).values())


def changed(before: PyTree, after: PyTree) -> dict[str, Any]:
    """Returns the arrays of `after`, by their paths, that are not the very objects in `before`."""
    old = flatten(before)
    return {path: array for path, array in flatten(after).items() if array is not old[path]}


def stack(trees: Sequence[T]) -> T:
    """Stacks trees on the host, along a new first axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def concatenate(trees: Sequence[T]) -> T:
    """Joins batches on the host."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


def by_shape(trees: Sequence[PyTree]) -> list[list[int]]:
    """Returns the indices of `trees`, in groups that share one structure and the same shapes."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for place, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(place)
    return list(groups.values())


def padded(values: Any, size: int, fill: float = 0) -> np.ndarray:
    """Lengthens `values`, `[rows, ...]`, to `[size, ...]` on the host."""
    values = np.asarray(values)
    longer = np.full((size, *values.shape[1:]), fill, values.dtype)
    longer[: len(values)] = values
    return longer


def length(tree: PyTree) -> int:
    """Returns the size of a batch."""
    return jax.tree.leaves(tree)[0].shape[0]


def broadcast_map(function: Callable[..., PyTree], axes: int, *arguments: PyTree) -> PyTree:
    """Maps `function` over the first `axes` axes of its arguments, broadcasting those of size 1.

    Work that depends only on broadcast arguments is done once, not once an element.
    """
    if axes == 0:
        return function(*arguments)
    size = max(leaf.shape[0] for leaf in jax.tree.leaves(arguments))
    in_axes = jax.tree.map(lambda leaf: 0 if len(leaf) == size else None, arguments)
    mapped = jax.tree.map(lambda leaf: leaf if len(leaf) == size else leaf[0], arguments)
    return jax.vmap(lambda *inner: broadcast_map(function, axes - 1, *inner), in_axes)(*mapped)
