"""Decides whether regions can be drawn to scale, and frames the map."""

import dataclasses
import math

import numpy as np
from scipy.spatial import KDTree

_MOST_TILES = 300
# The least side of a region that is drawn, and the largest symbol's, as shares of the map.
_LEAST_SIDE = 1 / 32
_LARGEST_SYMBOL = 1 / 15


@dataclasses.dataclass(frozen=True)
class Layout:
    """Teams at their true places, in the scenario's units, from the map's lower left corner.

    Attributes:
      centres: `[teams, 2]`.
      sizes: Each region's width and height, `[teams, 2]`.
      extent: The map's width and height.
      side: A typical region's longer side, or the largest symbol's diameter.
      symbols: Whether each team is a disc, its region being too small or crowded to draw.
    """

    centres: np.ndarray
    sizes: np.ndarray
    extent: tuple[float, float]
    side: float
    symbols: bool

    @property
    def scale_bar(self) -> float:
        """A round length, near a tenth of the map's width."""
        power = 10.0 ** math.floor(math.log10(self.extent[0] / 7))
        return max(step * power for step in (1, 2, 5) if step * power <= self.extent[0] / 6.99)


def lay_out(positions: np.ndarray, sizes: np.ndarray) -> Layout:
    """Frames a map round the regions' centres and sizes, each `[teams, 2]`."""
    positions, longer = positions - positions.min(axis=0), sizes.max(axis=1)
    span = float(max(positions.max(), longer.min()))
    small = min(np.quantile(longer, 0.2), 2 * longer.min())
    symbols = bool(
        len(positions) > _MOST_TILES or small < _LEAST_SIDE * span or _overlap(positions, sizes)
    )
    if symbols:
        side = span * min(_LARGEST_SYMBOL, 1.1 / math.sqrt(len(positions)))
        reach: np.ndarray | float = 0.08 * span
    else:
        side = float(np.median(longer))
        reach = sizes / 2 + min(0.45 * side, 0.055 * (positions.max() + side))
    low, high = (positions - reach).min(axis=0), (positions + reach).max(axis=0)
    # A map much longer than it is broad would leave its headings no room.
    extent = np.maximum(high - low, (high - low)[::-1] * [0.8, 0.3])
    origin = (low + high - extent) / 2
    return Layout(positions - origin, sizes, tuple(extent), side, symbols)


def _overlap(centres: np.ndarray, sizes: np.ndarray) -> bool:
    """Says whether any region hides much of another."""
    near = KDTree(centres / sizes.max(axis=0)).query_pairs(1, p=np.inf, output_type="ndarray")
    first, second = near.T
    depth = (sizes[first] + sizes[second]) / 2 - np.abs(centres[first] - centres[second])
    shares = np.clip(depth / np.minimum(sizes[first], sizes[second]), 0, 1)
    return bool((shares.prod(axis=1) > 0.4).any())
