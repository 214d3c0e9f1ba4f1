"""Finds the rows that see one pixel again: in an overlapping download, or in a later scan."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from hcjax.missions.fire.firms.satellites import SCAN_MINUTES

# How far rounding to four decimals or more, and to three, can part two copies of a place. The
# pixels of one image are farther apart: VIIRS's by 0.003 degrees.
_FINE, _COARSE = 1.001e-4, 5.001e-4


def duplicates(degrees: np.ndarray, image: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Marks all but the strongest of the rows for one pixel of one image, `[rows]`.

    Args:
      degrees: Latitude and longitude, `[rows, 2]`.
      image: A whole number for the satellite and the time, `[rows]`.
      power: `[rows]`.
    """
    points, point = _distinct(np.column_stack([_places(degrees), image]))
    # Longitude wraps around. The other two never reach their bounds.
    tree = KDTree(points, boxsize=(360, 360, image.max() + 2), balanced_tree=False)
    distance, nearest = (x[:, 0] for x in tree.query(points, [2], 0, np.inf, _COARSE))
    near = np.flatnonzero(distance <= np.where(_has_only(3, points[:, :2]), _COARSE, _FINE))
    graph = sparse.coo_array((np.ones(len(near), bool), (near, nearest[near])), (len(points),) * 2)
    pixel = csgraph.connected_components(graph, directed=False)[1][point]
    # Of equally strong rows, the most precise is kept.
    order = np.lexsort([_has_only(3, degrees), _has_only(4, degrees), -power, pixel])
    repeated = np.zeros(len(power), bool)
    repeated[order[1:]] = np.diff(pixel[order]) == 0
    return repeated


def look_minutes(degrees: np.ndarray, minutes: np.ndarray, usual: int) -> int:
    """Returns the longest gap within one look, for a satellite that may be geostationary.

    Only such a one sees the very same place, `[rows, 2]`, again within minutes, `[rows]`.
    """
    place = _distinct(_places(degrees))[1]
    order = np.lexsort([minutes, place])
    gaps = np.diff(minutes[order])[np.diff(place[order]) == 0]
    again = gaps[(gaps > 0) & (gaps <= usual)]
    return min(SCAN_MINUTES, int(again.min()) - 1) if len(again) else usual


def _places(degrees: np.ndarray) -> np.ndarray:
    return (degrees + np.array([90, 0])).round(5) % 360


def _has_only(decimals: int, degrees: np.ndarray) -> np.ndarray:
    """Marks the places, `[rows, 2]`, that were written with no more than so many decimals."""
    return (np.abs(degrees - degrees.round(decimals)) < 1e-9).all(axis=1)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the distinct rows, and each row's index among them, faster than `np.unique`."""
    order = np.lexsort(rows.T)
    new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))
    inverse = np.empty(len(rows), int)
    inverse[order] = new.cumsum() - 1
    return rows[order[new]], inverse
