"""Rasterises Gaussian hotspots into a grid of densities."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from hcjax.missions.file_limits import MAX_CELLS

# Few resolutions mean few compilations.
RESOLUTIONS = (16, 32, 64)
# A hotspot's second moment is then within 2% of the Gaussian's.
_CELLS_PER_RADIUS = 3


def hotspot_resolution(size: Sequence[float], least_radius: float, teams: int) -> int:
    """Returns the cells a side for a region, in a scenario of this many teams."""
    affordable = [side for side in RESOLUTIONS if side**2 * teams <= MAX_CELLS] or RESOLUTIONS[:1]
    wanted = _CELLS_PER_RADIUS * max(size) / least_radius
    return next((side for side in affordable if side >= wanted), affordable[-1])


def rasterise(
    hotspots: Iterable[tuple[Sequence[float], float, float]], size: Sequence[float], side: int
) -> np.ndarray:
    """Returns `[side, side]` densities from each hotspot's offset, radius and mass."""
    masses = np.zeros((side, side))
    for (x, y), radius, mass in hotspots:
        top_first = _shares(y, radius, size[1], side)[::-1]
        masses += mass * np.outer(top_first, _shares(x, radius, size[0], side))
    return masses * (side**2 / (size[0] * size[1]))


def _shares(centre: float, radius: float, length: float, side: int) -> np.ndarray:
    """Returns each interval's share of the part of a Gaussian that lies within the region."""
    if length < 1e-5 * radius:  # Flat, and the differences below would be all rounding.
        return np.full(side, 1 / side)
    scale = radius * math.sqrt(2)
    edges = [math.erf((length * (i / side - 0.5) - centre) / scale) for i in range(side + 1)]
    return np.maximum(np.diff(edges), 0) / (edges[-1] - edges[0])
