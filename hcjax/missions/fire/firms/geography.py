"""Groups detections into fires, and links those that are near."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay, KDTree

from hcjax.io.globe import EARTH_RADIUS_KM


def cluster(vectors: np.ndarray, reach_km: float) -> np.ndarray:
    """Returns each detection's fire, `[detections]`, by single-linkage clustering at `reach_km`.

    Detections are first pooled in small cubes, so that a spot seen daily for years stays cheap.
    """
    points = vectors * (EARTH_RADIUS_KM / reach_km)
    cube = np.unique(np.floor(4 * points), axis=0, return_inverse=True)[1].ravel()
    sums = np.stack([np.bincount(cube, axis) for axis in points.T], 1)
    pooled = sums / np.bincount(cube)[:, None]
    near = KDTree(pooled).query_pairs(1, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(near), bool), tuple(near.T)), (len(pooled),) * 2)
    return csgraph.connected_components(graph, directed=False)[1][cube]


def link_neighbours(positions: np.ndarray, neighbours: int) -> np.ndarray:
    """Returns `[links, 2]`: the minimum spanning tree, and each team to its nearest few."""
    count = len(positions)
    if count < 4:
        edges = np.stack(np.triu_indices(count, 1), axis=1)
    else:
        # The tree lies within the triangulation. QJ lets that cope with teams in a row.
        triangles = Delaunay(positions, qhull_options="QJ").simplices
        edges = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    lengths = 1 + link_lengths(positions, edges)  # A length of 0 would mean no edge.
    graph = sparse.coo_array((lengths, tuple(edges.T.astype(np.int32))), (count, count))
    tree = np.stack(csgraph.minimum_spanning_tree(graph).nonzero(), axis=1)
    nearest = KDTree(positions).query(positions, range(1, min(neighbours + 1, count) + 1))[1]
    near = np.stack([np.repeat(np.arange(count), nearest.shape[1]), nearest.ravel()], axis=1)
    links = np.unique(np.sort(np.vstack([tree, near])), axis=0)
    return links[links[:, 0] != links[:, 1]]


def link_lengths(positions: np.ndarray, links: np.ndarray) -> np.ndarray:
    return np.linalg.norm(positions[links[:, 0]] - positions[links[:, 1]], axis=1)
