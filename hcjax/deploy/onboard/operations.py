"""The JAX operations that NumPy has no single call for. Generated code calls them."""

import numpy as np


def to_integer(x: np.ndarray, dtype: type) -> np.ndarray:
    """Converts floats as XLA does: NaN becomes 0, and what is too large saturates."""
    limits: np.iinfo = np.iinfo(dtype)
    return np.clip(np.nan_to_num(np.asarray(x, float)), limits.min, limits.max).astype(dtype)


def divide_integers(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Divides integers as XLA does, rounding toward zero."""
    return (x - np.fmod(x, y)) // y


def pad(x: np.ndarray, value: np.ndarray, widths: tuple[tuple[int, int, int], ...]) -> np.ndarray:
    """Pads each axis by `(before, after, between)`. A negative width cuts."""
    shape, inner, kept = [], [], []
    for size, (before, after, between) in zip(x.shape, widths, strict=True):
        start, span = max(before, 0), size + max(size - 1, 0) * between
        shape.append(start + span + max(after, 0))
        inner.append(slice(start, start + span, between + 1))
        kept.append(slice(max(-before, 0), shape[-1] + min(after, 0)))
    padded = np.full(shape, value, x.dtype)
    padded[tuple(inner)] = x
    return padded[tuple(kept)]


def window(shape: tuple[int, ...], sizes: tuple[int, ...], *starts: int) -> tuple[slice, ...]:
    """Returns the index of a block, moved as far as it takes to lie within `shape`."""
    lows = [
        min(max(int(at), 0), n - size) for at, n, size in zip(starts, shape, sizes, strict=True)
    ]
    return tuple(slice(low, low + size) for low, size in zip(lows, sizes, strict=True))


def update_window(x: np.ndarray, update: np.ndarray, *starts: int) -> np.ndarray:
    x = np.array(x)
    x[window(x.shape, update.shape, *starts)] = update
    return x


def window_starts(indices: np.ndarray, limits: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Returns where each window of a gather or scatter starts in the flattened operand."""
    return np.minimum(np.maximum(indices, 0), limits) @ strides


def in_bounds(indices: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.logical_and.reduce((indices >= 0) & (indices <= limits), axis=-1)


def scatter(
    x: np.ndarray, combine: np.ufunc | None, at: np.ndarray, updates: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Combines the `kept` updates into `x` at flat indices, or with None overwrites."""
    flat = x.flatten()
    if not kept.all():
        kept = np.broadcast_to(kept, at.shape)
        at, updates = at[kept], updates[kept]
    if combine is None:
        flat[at.ravel()] = updates.ravel()
    else:
        combine.at(flat, at.ravel(), updates.ravel())
    return flat.reshape(x.shape)


def sort(axis: int, keys: int, *arrays: np.ndarray) -> list[np.ndarray]:
    """Sorts all the arrays alike and stably, by the first `keys` of them."""
    order = np.lexsort(arrays[:keys][::-1], axis=axis)
    return [np.take_along_axis(array, order, axis) for array in arrays]


def top_k(x: np.ndarray, k: int, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the greatest values and their indices. Ties go to the lowest index."""
    backward = np.flip(x, axis)
    # XLA ranks -0.0 below 0.0.
    rising = x.shape[axis] - 1 - np.lexsort((~np.signbit(backward), backward), axis=axis)
    order = np.flip(rising, axis).take(np.arange(k), axis)
    return np.take_along_axis(x, order, axis), order.astype(np.int32)


def threefry(keys: np.ndarray, counters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hashes `counters` with JAX's generator, Threefry-2x32. A key is two words in a `uint64`."""
    first, second = (word.astype(np.uint32) for word in (keys >> np.uint64(32), keys))
    words = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    x, y = np.broadcast_arrays(first, np.asarray(counters).astype(np.uint32) + second)
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = (y << np.uint32(turn) | y >> np.uint32(32 - turn)) ^ x
        x, y = x + words[group % 3], y + words[(group + 1) % 3] + np.uint32(group)
    return x, y


def to_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.astype(np.uint64) << np.uint64(32) | second.astype(np.uint64)


def random_words(keys: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Returns two words for each key and each place in `shape`, each `[*keys, *shape]`."""
    counters = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return threefry(keys.reshape(keys.shape + (1,) * len(shape)), counters)
