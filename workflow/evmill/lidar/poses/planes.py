"""What the flat patches of a fused cloud say about the path that fused it.

The cloud is cut into cells, and each cell's points should lie on one plane. The planes are not known, so they are
eliminated from the normal equations, which leaves the path alone (Liu and Zhang's BALM, 2021, in continuous time).
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.linalg import block_diag

from evmill.arrays import Array
from evmill.lidar.cells import number_cells, sort_by_group

_CELL_OFFSET = 0.37
"""The cells are shifted by this share of a side, so that no border lies along a level floor."""
_LEAST_POINTS = 12
_LEAST_FACING = 3
_MOST_PLANES = 2500
_OUTLIER_M, _MOST_NOISE_M = 0.12, 0.045
_FULL_WEIGHT_POINTS = 30
"""A patch is not quite a plane, so beyond this many points it does not gain weight."""


@dataclass(frozen=True)
class NormalEquations:
    """Normal equations over six numbers a knot: a turn about the LiDAR and a shift, both in world axes."""

    hessian: Array
    gradient: Array
    support: float
    """The share of the points that lie on a plane."""
    misfits_m: Array
    """For each sweep, how much further its points lie off the planes than noise explains."""


def plane_evidence(
    points: Array,
    arms: Array,
    places: Array,
    sweeps: Array,
    sweep_count: int,
    knots: int,
    cell_m: float,
    scale_m: float,
) -> NormalEquations:
    """`arms` lead from the LiDAR to the `points`, and `places` are their times in knots. `scale_m` bounds an inlier."""
    order, starts = sort_by_group(number_cells(points + _CELL_OFFSET * cell_m, cell_m)[1])
    points, arms, places, sweeps = (values.take(order, axis=0) for values in (points, arms, places, sweeps))
    frames, local, weights = _fit_planes(points, sweeps, starts, cell_m, scale_m)
    flat = _balanced(frames[:, :, 0])
    hessian, gradient, shared = _equations(
        arms, places, local, weights, starts, frames, flat, knots, float(_FULL_WEIGHT_POINTS)
    )
    used = np.repeat(np.isin(np.arange(len(frames)), flat), np.diff(starts))
    gaps_m = np.abs(local[used, 0])
    scatter_m = max(1.48 * float(np.median(gaps_m)), 0.005) if used.any() else scale_m
    counts = np.bincount(sweeps[used], minlength=sweep_count)
    squares = np.bincount(sweeps[used], np.minimum(gaps_m, _OUTLIER_M) ** 2, len(counts)) / np.maximum(counts, 1)
    misfits_m = np.sqrt(np.maximum(squares - min(np.percentile(squares, 30), _MOST_NOISE_M**2), 0))
    hessian, kept = hessian - shared.T @ shared, _faced(frames[flat, :, 0])
    if kept is not None:
        seen = np.kron(np.eye(knots), block_diag(np.eye(3), kept))
        hessian, gradient = seen @ hessian @ seen, seen @ gradient
    support = float(weights @ np.repeat(frames.any(axis=(1, 2)), np.diff(starts))) / len(points)
    return NormalEquations(hessian / scatter_m**2, gradient / scatter_m**2, support, misfits_m)


def _faced(normals: Array) -> Array | None:
    """Projects away the directions that hardly any plane faces, if there are such, as along a tunnel.

    Noise tilts every plane a little, and thousands of such tilts would pass for knowledge.
    """
    axes = np.linalg.eigh(normals.T @ normals)[1]
    is_faced = (np.abs(normals @ axes) > 0.4).sum(axis=0) >= _LEAST_FACING
    return None if is_faced.all() else axes[:, is_faced] @ axes[:, is_faced].T


def _balanced(normals: Array) -> Array:
    """The cells to use. Road and walls are thinned first, since the few planes across a street give the speed."""
    flat = np.flatnonzero(normals.any(axis=1))
    if len(flat) <= _MOST_PLANES:
        return flat
    spread = normals[flat].T @ normals[flat] + np.eye(3)
    rarity = np.einsum("ni,ij,nj->n", normals[flat], np.linalg.inv(spread), normals[flat])
    return np.sort(flat[np.argsort(np.random.default_rng(0).random(len(flat)) / rarity)[:_MOST_PLANES]])


def _fit_planes(
    points: Array, sweeps: Array, starts: Array, cell_m: float, scale_m: float
) -> tuple[Array, Array, Array]:
    """Each cell's axes, normal first and zero where it is no plane; each point in those axes, and its weight."""
    frames, local, weights = np.zeros((len(starts) - 1, 3, 3)), np.zeros(points.shape), np.ones(len(points))
    counts = np.diff(starts)
    cells = np.flatnonzero((counts >= _LEAST_POINTS) & (sweeps[starts[1:] - 1] > sweeps[starts[:-1]]))
    totals, means, moments = np.empty(len(cells)), np.empty((len(cells), 3)), np.empty((len(cells), 3, 3))
    for turn in range(4):
        _moments(points, local, starts, cells, scale_m if turn else 0.0, weights, totals, means, moments)
        spreads, axes = np.linalg.eigh(moments)
        _in_axes(points, starts, cells, means, axes, local)
    # One line of one beam has no normal.
    is_broad = (spreads[:, 1] > (0.08 * cell_m) ** 2) & (spreads[:, 0] < 0.1 * spreads[:, 1])
    is_plane = is_broad & (totals > 0.55 * counts[cells])
    frames[cells[is_plane]] = axes[is_plane]
    return frames, local, weights


@njit(cache=True, nogil=True)
def _moments(
    points: Array,
    local: Array,
    starts: Array,
    cells: Array,
    scale: float,
    weights: Array,
    totals: Array,
    means: Array,
    moments: Array,
) -> None:
    """With a `scale`, points are first weighted by how far they lie from their cell's last plane."""
    for c, cell in enumerate(cells):
        total = x = y = z = xx = xy = xz = yy = yz = zz = 0.0
        for i in range(starts[cell], starts[cell + 1]):
            w = weights[i] = 1 / (1 + (local[i, 0] / scale) ** 2) ** 2 if scale else 1.0
            total, x, y, z = total + w, x + w * points[i, 0], y + w * points[i, 1], z + w * points[i, 2]
        x, y, z = x / total, y / total, z / total
        for i in range(starts[cell], starts[cell + 1]):
            w, dx, dy, dz = weights[i] / total, points[i, 0] - x, points[i, 1] - y, points[i, 2] - z
            xx, xy, xz = xx + w * dx * dx, xy + w * dx * dy, xz + w * dx * dz
            yy, yz, zz = yy + w * dy * dy, yz + w * dy * dz, zz + w * dz * dz
        totals[c], means[c, 0], means[c, 1], means[c, 2] = total, x, y, z
        for place, value in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz)):
            moments[c, place // 3, place % 3] = value


@njit(cache=True, nogil=True)
def _in_axes(points: Array, starts: Array, cells: Array, means: Array, axes: Array, local: Array) -> None:
    for c, cell in enumerate(cells):
        for i in range(starts[cell], starts[cell + 1]):
            dx, dy, dz = points[i, 0] - means[c, 0], points[i, 1] - means[c, 1], points[i, 2] - means[c, 2]
            for a in range(3):
                local[i, a] = dx * axes[c, 0, a] + dy * axes[c, 1, a] + dz * axes[c, 2, a]


@njit(cache=True, nogil=True)
def _equations(
    arms: Array,
    places: Array,
    local: Array,
    weights: Array,
    starts: Array,
    frames: Array,
    flat: Array,
    knots: int,
    full: float,
) -> tuple[Array, Array, Array]:
    """The normal equations for fixed planes, and the rows that a plane's own shift and two tilts take from them."""
    hessian, gradient = np.zeros((6 * knots, 6 * knots)), np.zeros(6 * knots)
    shared, row = np.zeros((3 * len(flat), 6 * knots)), np.zeros(12)
    for number, c in enumerate(flat):
        first, last = starts[c], starts[c + 1]
        nx, ny, nz = frames[c, 0, 0], frames[c, 1, 0], frames[c, 2, 0]
        own = weights[first:last] * min(1.0, full / weights[first:last].sum())
        shift = np.sqrt(own.sum())
        tilt = np.sqrt((own * local[first:last, 1] ** 2).sum())
        other_tilt = np.sqrt((own * local[first:last, 2] ** 2).sum())
        for i in range(first, last):
            knot, weight = min(int(places[i]), knots - 2), own[i - first]
            x, y, z = arms[i, 0], arms[i, 1], arms[i, 2]
            for a, value in enumerate((y * nz - z * ny, z * nx - x * nz, x * ny - y * nx, nx, ny, nz)):
                row[a], row[6 + a] = value * (knot + 1 - places[i]), value * (places[i] - knot)
            for a in range(12):
                at, weighted = 6 * knot + a, weight * row[a]
                gradient[at] += weighted * local[i, 0]
                shared[3 * number, at] += weighted / shift
                shared[3 * number + 1, at] += weighted * local[i, 1] / tilt
                shared[3 * number + 2, at] += weighted * local[i, 2] / other_tilt
                for b in range(12):
                    hessian[at, 6 * knot + b] += weighted * row[b]
    return hessian, gradient, shared
