"""Groups the points that stand on the ground into objects."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from evmill.arrays import Array

_CELL_M = 0.2
_LINK_M = 0.42
_SQUEEZE = np.array([1, 1, 0.35])
"""Beams lie further apart than the rays of one beam, and windows return nothing, so height counts for less."""


def cluster(points: Array, step_rad: float) -> Array:
    """Each point's cluster, numbered from 0. Links grow with the range, as the rays' spacing does."""
    if not len(points):
        return np.zeros(0, np.int64)
    squeezed = points * _SQUEEZE
    cells = np.floor(squeezed / _CELL_M).astype(np.int64) @ np.array([1 << 36, 1 << 18, 1])
    _, firsts, inverse = np.unique(cells, return_index=True, return_inverse=True)
    nodes = squeezed[firsts]
    links_m = np.maximum(_LINK_M, 0.25 + 2.5 * step_rad * np.linalg.norm(nodes, axis=1))
    distances_m, around = KDTree(nodes, balanced_tree=False).query(nodes, 14, distance_upper_bound=links_m.max())
    ours, ranks = np.nonzero(distances_m < links_m[:, None])
    graph = coo_array((np.ones(len(ours), bool), (ours, around[ours, ranks])), (len(nodes),) * 2)
    return np.asarray(connected_components(graph, False)[1][inverse], np.int64)


def bounds(points: Array, clusters: Array) -> tuple[Array, Array]:
    """The least and the greatest coordinates of each cluster. None may be empty."""
    order = np.argsort(clusters, kind="stable")
    starts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
    return np.minimum.reduceat(points[order], starts), np.maximum.reduceat(points[order], starts)


def sample(clusters: Array, most: int) -> Array:
    """The rows of up to `most` points of each cluster, cluster by cluster."""
    order = np.lexsort((np.random.default_rng(0).random(len(clusters)), clusters))
    ranks = np.arange(len(order)) - np.searchsorted(clusters[order], clusters[order])
    return order[ranks < most]
