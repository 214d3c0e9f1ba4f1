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
      levels: For each shape that work takes in a region, `[rows, columns]` at its largest amount.
      largest: The largest amount in each shape, `[shapes]`.
      peak: The density at level 1.
      gamma: Below 1, so that small amounts show beside large ones.
    """

    levels: list[np.ndarray]
    largest: np.ndarray
    peak: float
    gamma: float

    def fading(self, amounts: np.ndarray, shapes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Returns the factor on the levels of these `shapes` at these `amounts`, all `[teams]`."""
        largest = self.largest[shapes]
        return np.minimum(amounts / np.where(largest > 0, largest, 1), 1) ** self.gamma


class Shapes:
    """Numbers the shapes that work takes within regions. A team's first has the team's number."""

    def __init__(self, first: Sequence[Region]) -> None:
        self.regions = list(first)
        self._first = np.arange(len(first))

    def follow(self, by_step: Sequence[Sequence[Region]] | None, states: int) -> np.ndarray:
        """Returns each team's shape in each state, `[states, teams]`, given `History.regions`."""
        now, shapes = self._first.copy(), np.empty((states, len(self._first)), int)
        shapes[:] = now
        for step, regions in enumerate((by_step or ())[:states]):
            for team, region in enumerate(regions):
                if not _alike(region.shares, self.regions[now[team]].shares):
                    now[team] = len(self.regions)
                    self.regions.append(region)
            shapes[step:] = now
        return shapes

    def fit_heat(self, shapes: np.ndarray, amounts: np.ndarray, symbols: bool) -> Heat:
        """Fits the scale to all the states that are drawn, each `[states, teams]`."""
        largest = np.zeros(len(self.regions))
        np.maximum.at(largest, shapes, amounts)
        return to_heat(self.regions, largest, symbols)


def _alike(shares: np.ndarray, others: np.ndarray) -> bool:
    """Says whether two regions' shares agree but for rounding, as when work only scales."""
    return shares.shape == others.shape and np.abs(shares - others).max() <= 1e-4 * others.max()


def to_heat(regions: Sequence[Region], largest: np.ndarray, symbols: bool) -> Heat:
    """Fits the scale to each shape's region and `largest` amount, `[shapes]`."""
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
