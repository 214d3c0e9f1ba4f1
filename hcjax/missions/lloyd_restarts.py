"""Lloyd's algorithm from many starts, which no symmetry can hold at a saddle.

It is in NumPy, since it would take longer to compile than to run on a few hundred regions.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from hcjax.missions.lloyd import OVERSHOOT, TABLE_LENGTH

_ROUNDS_OF_CUTS = 8
_GROUPS, _STARTS_A_CENTRE = 2**_ROUNDS_OF_CUTS, 5
_STARTS = _STARTS_A_CENTRE * TABLE_LENGTH
# Each heat on the summary has so many steps, and so many starts go on from it.
_HEATS = ((3, 10), (6, 1))
_FINAL_STEPS = 6
# The first of exponential clocks to ring is a weighted draw. This generator's stream never changes.
_CLOCKS = np.random.RandomState(0).exponential(size=(TABLE_LENGTH, _STARTS, _GROUPS))


def restarts(
    points: np.ndarray, share: np.ndarray, counts: Iterable[int]
) -> Iterator[tuple[float, np.ndarray]]:
    """Yields the least cost found for each count, and its positions, `[count, 2]`.

    Args:
      points: `[cells, 2]`, in a unit near the region's size.
      share: Each point's mass, `[cells]`, summing to 1.
      counts: None is above `K`.
    """
    origin = share @ points
    points = points - origin
    summary = _summarise(points, share)
    starts, few, every = _spread_starts(*summary), _terms(*summary), _terms(points, share)
    for count in counts:
        centres = starts[: _STARTS_A_CENTRE * count, :count]
        for steps, going_on in _HEATS:
            costs, centres = _settle(centres, *few, steps)
            centres = centres[np.argsort(costs, kind="stable")[:going_on]]
        costs, centres = _settle(centres, *every, _FINAL_STEPS)
        yield costs[0], centres[0] + origin


def _terms(points: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each point's `(x, y, 1)`, `[3, cells]`, and the same times its share."""
    lifted = np.vstack([points.T, np.ones(len(share))])
    return lifted, share * lifted


def _settle(
    centres: np.ndarray, lifted: np.ndarray, moments: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Moves `centres`, `[starts, count, 2]`, and returns their costs, `[starts]`, and them."""
    # The nearest centre has the highest plane. A lift that is barely above rounding breaks ties.
    planes, lift = np.empty((*centres.shape[:2], 3)), 1e-14 * np.arange(centres.shape[1])
    for stride in (*[OVERSHOOT] * (steps - 1), 1):
        planes[..., :2], planes[..., 2] = centres, lift - (centres**2).sum(axis=2) / 2
        heights = (planes.reshape(-1, 3) @ lifted).reshape(*planes.shape[:2], -1)
        member = np.equal(heights, heights.max(axis=1, keepdims=True), out=heights)
        sums = (member.reshape(-1, member.shape[2]) @ moments.T).reshape(planes.shape)
        mass = sums[..., 2:]
        centres = centres + stride * (sums[..., :2] - mass * centres) / np.maximum(mass, 1e-300)
    costs = (lifted * moments)[:2].sum() - (mass * centres**2).sum(axis=(1, 2))
    return np.maximum(costs, 0), centres


def _summarise(points: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merges points, `[cells, 2]`, into a few groups. Returns their centroids and shares.

    Each round cuts every group through its centroid, across the axis of greater variance.
    """
    cell, few = np.arange(len(share)), len(share) <= _GROUPS
    group = cell if few else 0 * cell

    def means(values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(group, share * column, _GROUPS) for column in values.T]
        return np.stack(sums, axis=1) / np.bincount(group, share, _GROUPS).clip(1e-300)[:, None]

    for _ in range(0 if few else _ROUNDS_OF_CUTS):
        offset = points - means(points)[group]
        group = 2 * group + (offset[cell, means(offset**2).argmax(axis=1)[group]] > 0)
    return means(points), np.bincount(group, share, _GROUPS)


def _spread_starts(points: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Draws `[starts, K, 2]` from a summary, by share times squared distance, as k-means++ does."""
    (x, y), drawn = points.T, []
    squared = np.full((_STARTS, _GROUPS), 1e9)
    for clocks in _CLOCKS:
        drawn.append(at := np.argmax(share * squared / clocks, axis=1))
        squared = np.minimum(squared, (x - x[at, None]) ** 2 + (y - y[at, None]) ** 2)
    return points[np.stack(drawn, axis=1)]
