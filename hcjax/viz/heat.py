"""The colour scale that all teams, steps and policies share."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from hcjax.core.appearance import Region

_MAX_HEAT_SIDE = 64
# A whole tile in the darkest colour would hide its number and its robots.
_HEADROOM_OF_EVEN_TILES = 2


@dataclasses.dataclass(frozen=True)
class Heat:
    """Work as levels from 0 to 1 on the colour scale, `(density / peak) ** gamma`.

    A density is work per unit area, in every region alike. A disc has no area on the ground, so
    its whole amount stands in for that.

    Attributes:
      levels: Each team's `[rows, columns]` when its amount is largest.
      largest: Each team's largest amount in any episode, `[teams]`.
      peak: The density at level 1.
      gamma: Below 1, so that small amounts show beside large ones.
    """

    levels: list[np.ndarray]
    largest: np.ndarray
    peak: float
    gamma: float

    def fading(self, amounts: np.ndarray) -> np.ndarray:
        """Returns the factor on each team's levels at these `amounts`, `[teams]`."""
        return np.minimum(amounts / np.where(self.largest > 0, self.largest, 1), 1) ** self.gamma


def to_heat(regions: Sequence[Region], largest: np.ndarray, symbols: bool) -> Heat:
    """Fits the scale to each team's `largest` amount, `[teams]`."""
    shapes = [np.ones((1, 1)) if symbols else _unit_density(region) for region in regions]
    grids = [amount * shape for shape, amount in zip(shapes, largest, strict=True)]
    densest = np.array([grid.max() for grid in grids])
    peak = float(densest.max()) or 1.0
    if not symbols and all(np.allclose(shape, shape.max(), atol=0) for shape in shapes):
        peak *= _HEADROOM_OF_EVEN_TILES
    typical = float(np.median(densest[densest > 0])) / peak if densest.any() else 1.0
    # The typical team's hottest cell comes out orange.
    gamma = min(max(math.log(0.55) / math.log(min(max(typical, 1e-9), 0.9)), 0.15), 0.6)
    return Heat([(grid / peak) ** gamma for grid in grids], largest, peak, gamma)


def _unit_density(region: Region) -> np.ndarray:
    """Returns the density for an amount of 1, on a grid that is coarse enough to draw."""
    shares = region.shares
    density = shares * (shares.size / math.prod(region.size))
    for axis, length in enumerate(density.shape):
        if length > _MAX_HEAT_SIDE:
            edges = np.linspace(0, length, _MAX_HEAT_SIDE + 1).round().astype(int)
            sums = np.add.reduceat(density, edges[:-1], axis=axis)
            density = sums / np.expand_dims(np.diff(edges), 1 - axis)
    return density
