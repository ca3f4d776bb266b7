"""DBSCAN for points in a plane, where one neighbour makes a core point (`min_samples=2`).

Every point with a neighbour is then a core point, so there are no border points. The clusters are the connected
components of the graph that links each two neighbours.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from evmill.arrays import Array

_TILES_PER_RADIUS = 8
"""Points are gathered in square tiles, this many to a radius. Smaller tiles save less; larger ones leave more doubt."""


def dbscan(points: Array, radius: float) -> Array:
    """Gives the cluster of each point of shape (count, 2), or -1 for one with no other within `radius`.

    The clusters are numbered from 0, in the order of their first points.
    """
    components = _components(_enough_links(points, radius), len(points))
    is_cluster = np.bincount(components) > 1
    labels = np.where(is_cluster, np.cumsum(is_cluster) - 1, -1)
    return labels[components]


def _enough_links(points: Array, radius: float) -> Array:
    """Gives pairs of neighbours, as (pairs, 2), that connect the same points as all pairs of neighbours do.

    A dense cluster has millions of pairs. So one point leads each tile, and the others are linked only to it, unless
    they may be all that joins two components.
    """
    tile_side = radius / _TILES_PER_RADIUS
    tile_keys = (points // tile_side) @ [1, 1j]  # one complex number sorts faster than a row of two
    _, leaders, tiles = np.unique(tile_keys, return_index=True, return_inverse=True)
    to_leaders = np.column_stack([np.arange(len(points)), leaders[tiles]])

    # Each point lies within a diagonal of its leader, and two diagonals are less than three sides.
    tree = KDTree(points[leaders])
    linked_tiles = tree.query_pairs(radius, output_type="ndarray")
    near_tiles = tree.query_pairs(radius + 3 * tile_side, output_type="ndarray")

    first, second = _components(linked_tiles, len(leaders))[near_tiles].T
    in_doubt = np.flatnonzero(np.isin(tiles, near_tiles[first != second]))
    among_doubtful = KDTree(points[in_doubt]).query_pairs(radius, output_type="ndarray")
    return np.concatenate([to_leaders, leaders[linked_tiles], in_doubt[among_doubtful]])


def _components(links: Array, count: int) -> Array:
    """Gives the connected component of each of `count` nodes. They are numbered in the order of their first nodes."""
    graph = coo_array((np.ones(len(links)), links.T), shape=(count, count))
    _, components = connected_components(graph, directed=False)
    return components
