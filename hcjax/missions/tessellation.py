"""Coverage tables and robots' places for rectangular regions."""

import collections
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from hcjax.core.appearance import Region
from hcjax.missions import lloyd
from hcjax.missions.lloyd_restarts import restarts
from hcjax.missions.random_regions import CELLS
from hcjax.runtime import devices
from hcjax.runtime.compiling import stored_jit
from hcjax.runtime.launches import launch_all
from hcjax.runtime.tiling import Tiling

# Small regions share one size, since each size is compiled.
_FEWEST_CELLS, _CELLS_A_BLOCK = 1024, 4096
# A restart must save this share of the cost. Short of that, a file has the generator's table.
_CLEAR_SAVING = 0.015
# An operator asks again and again about the same regions.
_SOLVED: dict[tuple[object, ...], Any] = {}
_MOST_KEPT = 100_000


def unit_coverage(regions: Sequence[Region]) -> np.ndarray:
    """Returns each region's `L(1..K)` for a mass of 1, `[regions, K]`."""
    keys = [_shape_key(region) for region in regions]
    tables = {key: _SOLVED.get(key) for key in keys}
    if new := {key: x for key, x in zip(keys, regions, strict=True) if tables[key] is None}:
        every = range(2, lloyd.TABLE_LENGTH + 1)
        costs, _ = _solve(list(map(_cells, new.values())), [every] * len(new))
        tables |= zip(new, costs, strict=True)
        if len(_SOLVED) > _MOST_KEPT:
            _SOLVED.clear()
        _SOLVED.update(tables)
    return np.array([tables[key] for key in keys]).reshape(len(keys), lloyd.TABLE_LENGTH)


def compile_ahead() -> None:
    """Compiles Lloyd's algorithm for regions of up to 64 by 64 cells."""
    _solve([_cells(Region((1, 1), np.ones((side, side)))) for side in (32, 64)], [(), ()])


def _shape_key(region: Region) -> tuple[object, ...]:
    """Returns a cache key that is equal for regions whose work differs only by a factor."""
    shares = region.shares.astype(np.float32)
    return *region.size, shares.shape, hashlib.sha1(shares.tobytes()).digest(), jax.enable_x64.value


def covering_places(regions: Sequence[Region], counts: Sequence[int]) -> list[np.ndarray]:
    """Returns where so many robots settle in each region, `[count, 2]` each, from its centre."""
    cells = [_cells(region) for region in regions]
    tables = _solve(cells, [[min(count, lloyd.TABLE_LENGTH)] * (count > 1) for count in counts])[1]
    return [
        _extend(table, count, points, share) * unit
        for table, count, (points, share, _, unit) in zip(tables, counts, cells, strict=True)
    ]


def _cells(region: Region) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Returns the centres and shares of the cells with work, their own moment, and the unit."""
    density = region.shares
    for axis, count in enumerate(density.shape):
        # Lloyd's algorithm sticks on long cells, so a long side gets more of them.
        least = CELLS * int(min(region.size[1 - axis] / min(region.size), 8))
        parts = -(-least // count)
        # An odd count cannot be halved, which costs up to 1% on a coarse grid.
        parts += count * parts % 2 if count < 2 * CELLS else 0
        density = np.repeat(density, parts, axis)
    rows, columns = density.shape
    unit = max(region.size)
    width, height = region.size[0] / unit, region.size[1] / unit
    filled = density.ravel() > 0
    centres = lloyd.cell_centres(rows, columns)[filled] * (width, height)
    moment = lloyd.cell_moment(width / columns, height / rows)
    return centres, density.ravel()[filled] / density.sum(), moment, unit


def _solve(
    regions: Sequence[tuple[np.ndarray, np.ndarray, float, float]], wanted: Sequence[Sequence[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the costs, `[regions, K]`, and the positions in each one's unit, `[..., K, K, 2]`.

    Each region's `wanted` counts are also tried from many starts.
    """
    length = lloyd.TABLE_LENGTH
    costs, positions = np.zeros((len(regions), length)), np.zeros((len(regions), length, length, 2))
    buckets = collections.defaultdict(list)
    for index, (_, share, _, _) in enumerate(regions):
        size = _FEWEST_CELLS
        while size < len(share):
            size *= 4
        buckets[size].append(index)
    for size, members in buckets.items():
        points = np.zeros((len(members), size, 2), np.float32)
        mass = np.zeros((len(members), size), np.float32)
        for row, index in enumerate(members):
            centres, share = regions[index][:2]
            points[row, : len(share)], mass[row, : len(share)] = centres, share
        width = max(1, _CELLS_A_BLOCK // size)
        tiling = Tiling(width, width, layout="long sums")
        with devices.suited_to():
            costs[members], positions[members] = launch_all(_tessellate, tiling, (points, mass))
    for index, (centres, share, moment, unit) in enumerate(regions):
        found = restarts(centres, share, wanted[index]) if wanted[index] else ()
        for count, (cost, places) in zip(wanted[index], found, strict=True):
            if cost < (1 - _CLEAR_SAVING) * costs[index, count - 1]:
                costs[index, count - 1], positions[index, count - 1, :count] = cost, places
        costs[index] = (np.minimum.accumulate(costs[index]) + moment) * unit**2
    return costs, positions


@stored_jit
def _tessellate(tiling: Tiling, valid: Array, regions: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.vmap(lloyd.tessellate)(*regions)


def _extend(table: np.ndarray, count: int, points: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Returns `count` places, `[count, 2]`. Robots past the table start where cover is worst."""
    centres = table[min(count, len(table)) - 1, :count]
    if count <= len(table):
        return centres
    from scipy.spatial import KDTree

    squared = KDTree(centres).query(points)[0] ** 2
    for _ in range(count - len(table)):
        centres = np.vstack([centres, points[np.argmax(share * squared)]])
        squared = np.minimum(squared, ((points - centres[-1]) ** 2).sum(axis=1))
    for _ in range(20):
        nearest = KDTree(centres).query(points)[1]
        mass, x, y = (np.bincount(nearest, share * term, count) for term in (1, *points.T))
        centres[mass > 0] = np.stack([x, y], axis=1)[mass > 0] / mass[mass > 0, None]
    return centres
