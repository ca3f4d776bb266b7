"""Turns the flat patches of a fused cloud into normal equations for the path that fused it.

The cloud is cut into cells, and each cell's points should lie on one plane. The planes are not known, so they are
eliminated from the normal equations, which leaves the path alone (Liu and Zhang's BALM, 2021, in continuous time).
The path is given by knots: poses at even intervals.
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
"""A cell with fewer points gets no plane."""
_FITTING_ROUNDS = 4
"""Each plane is fitted this often, every time with less weight on the points far from the last fit."""
_LEAST_BREADTH = 0.08
"""A plane's points must spread over this share of the cell's side both ways. One line of one beam has no normal."""
_MOST_THICKNESS = 0.1
"""The variance along a plane's normal must be under this share of the smaller one within the plane."""
_LEAST_INLIER_SHARE = 0.55
"""The mean weight of a plane's points must exceed this, or the cell holds more than one surface."""
_MOST_PLANES = 2500
"""No more planes than this enter the equations, which bounds their time and memory."""
_FULL_WEIGHT_POINTS = 30.0
"""A patch is not quite a plane, so beyond this many points it does not gain weight."""
_FACING_COSINE = 0.4
"""A plane faces a direction if the cosine between that and its normal exceeds this."""
_LEAST_FACING_PLANES = 3
"""Travel along a direction counts as observed if this many planes face it."""
_MEDIAN_TO_SIGMA = 1.48
"""The standard deviation of normal noise is this many times its median magnitude."""
_LEAST_SCATTER_M = 0.005
"""Points count as at least this noisy, so that a perfect cloud does not get an infinite weight."""
_OUTLIER_M = 0.12
"""In a sweep's misfit, a point counts as no further than this from its plane."""
_NOISE_PERCENTILE = 30
"""The sweep at this percentile of the misfits is taken to show the sensor's noise alone."""
_MOST_NOISE_M = 0.045
"""No more than this is put down to noise, or a window in which every sweep is off would look right."""


@dataclass(frozen=True)
class FusedPoints:
    """The points of several sweeps, brought into world axes by a path."""

    points: Array
    arms: Array
    """The vector from the LiDAR to each point."""
    knot_times: Array
    """Each point's time, counted in knots."""
    sweeps: Array
    """The number of each point's sweep, in rising order."""

    def take(self, rows: Array) -> "FusedPoints":
        """Gives the points in these rows."""
        return FusedPoints(
            self.points.take(rows, axis=0),
            self.arms.take(rows, axis=0),
            self.knot_times.take(rows),
            self.sweeps.take(rows),
        )


@dataclass(frozen=True)
class NormalEquations:
    """Normal equations over six numbers a knot: a turn about the LiDAR and a shift, both in world axes."""

    hessian: Array
    gradient: Array
    support: float
    """The share of the points that lie on a plane."""
    misfits_m: Array
    """For each sweep, how much further its points lie off the planes than noise explains."""


@dataclass(frozen=True)
class _CellPlanes:
    """The plane of each cell, and how each point lies to it."""

    axes: Array
    """(cells, 3, 3): each plane's axes as columns, the normal first. They are zero for a cell that is not flat."""
    local_m: Array
    """(points, 3): each point in the axes of its cell, from the cell's mean."""
    weights: Array
    """Each point's weight: 1 on the plane, falling towards 0 off it."""


def plane_equations(
    fused: FusedPoints, sweep_count: int, knot_count: int, cell_m: float, scale_m: float
) -> NormalEquations:
    """Gives the equations for the step of the knots that brings the points onto the planes of their cells.

    `cell_m` is the side of a cell, and `scale_m` the distance from its plane at which a point loses its weight.
    """
    order, starts = sort_by_group(number_cells(fused.points + _CELL_OFFSET * cell_m, cell_m)[1])
    fused = fused.take(order)
    counts = np.diff(starts)
    planes = _fit_planes(fused, starts, cell_m, scale_m)
    chosen = _choose_planes(planes.axes[:, :, 0])

    hessian, gradient, coupling = _accumulate_equations(
        fused.arms, fused.knot_times, planes.local_m, planes.weights, starts, planes.axes, chosen, knot_count
    )
    hessian = hessian - coupling.T @ coupling
    observed = _observed_projection(planes.axes[chosen, :, 0])
    if observed is not None:
        projection = np.kron(np.eye(knot_count), block_diag(np.eye(3), observed))
        hessian = projection @ hessian @ projection
        gradient = projection @ gradient

    is_used = np.repeat(np.isin(np.arange(len(counts)), chosen), counts)
    distances_m = np.abs(planes.local_m[is_used, 0])
    scatter_m = scale_m
    if is_used.any():
        scatter_m = max(_MEDIAN_TO_SIGMA * float(np.median(distances_m)), _LEAST_SCATTER_M)

    is_in_flat_cell = np.repeat(planes.axes.any(axis=(1, 2)), counts)
    return NormalEquations(
        hessian=hessian / scatter_m**2,
        gradient=gradient / scatter_m**2,
        support=float(planes.weights @ is_in_flat_cell) / len(fused.points),
        misfits_m=_sweep_misfits_m(distances_m, fused.sweeps[is_used], sweep_count),
    )


def _sweep_misfits_m(distances_m: Array, sweeps: Array, sweep_count: int) -> Array:
    """Gives each sweep's root mean square distance from the planes, with the noise of the better sweeps taken off."""
    counts = np.bincount(sweeps, minlength=sweep_count)
    sums = np.bincount(sweeps, np.minimum(distances_m, _OUTLIER_M) ** 2, len(counts))
    mean_squares = sums / np.maximum(counts, 1)
    noise_square = min(np.percentile(mean_squares, _NOISE_PERCENTILE), _MOST_NOISE_M**2)
    return np.sqrt(np.maximum(mean_squares - noise_square, 0))


def _observed_projection(normals: Array) -> Array | None:
    """Gives the 3x3 projection onto the directions that planes face, or None if they face all three.

    None faces along a tunnel. But noise tilts every plane a little, and thousands of tilts would pass for knowledge.
    """
    axes = np.linalg.eigh(normals.T @ normals)[1]
    facing_planes = (np.abs(normals @ axes) > _FACING_COSINE).sum(axis=0)
    is_faced = facing_planes >= _LEAST_FACING_PLANES
    if is_faced.all():
        return None
    return np.asarray(axes[:, is_faced] @ axes[:, is_faced].T)


def _choose_planes(normals: Array) -> Array:
    """Gives the cells to use. Road and walls are thinned first, since the few planes across a street give the speed."""
    flat = np.flatnonzero(normals.any(axis=1))
    if len(flat) <= _MOST_PLANES:
        return flat
    spread = normals[flat].T @ normals[flat] + np.eye(3)
    rarity = np.einsum("ni,ij,nj->n", normals[flat], np.linalg.inv(spread), normals[flat])
    draws = np.random.default_rng(0).random(len(flat))
    kept = np.argsort(draws / rarity)[:_MOST_PLANES]
    return np.sort(flat[kept])


def _fit_planes(fused: FusedPoints, starts: Array, cell_m: float, scale_m: float) -> _CellPlanes:
    """Fits a plane to each cell that several sweeps saw. The points are sorted by cell, and `starts` divides them."""
    counts = np.diff(starts)
    first_sweeps = fused.sweeps[starts[:-1]]
    last_sweeps = fused.sweeps[starts[1:] - 1]
    cells = np.flatnonzero((counts >= _LEAST_POINTS) & (last_sweeps > first_sweeps))

    local_m = np.zeros(fused.points.shape)
    weights = np.ones(len(fused.points))
    totals = np.empty(len(cells))
    means = np.empty((len(cells), 3))
    covariances = np.empty((len(cells), 3, 3))
    for number in range(_FITTING_ROUNDS):
        weighting_m = scale_m if number else 0.0
        _fill_moments(fused.points, local_m, starts, cells, weighting_m, weights, totals, means, covariances)
        variances, axes = np.linalg.eigh(covariances)
        _fill_local(fused.points, starts, cells, means, axes, local_m)

    is_broad = variances[:, 1] > (_LEAST_BREADTH * cell_m) ** 2
    is_thin = variances[:, 0] < _MOST_THICKNESS * variances[:, 1]
    is_plane = is_broad & is_thin & (totals > _LEAST_INLIER_SHARE * counts[cells])
    all_axes = np.zeros((len(counts), 3, 3))
    all_axes[cells[is_plane]] = axes[is_plane]
    return _CellPlanes(all_axes, local_m, weights)


@njit(cache=True, nogil=True)
def _fill_moments(
    points: Array,
    local: Array,
    starts: Array,
    cells: Array,
    scale: float,
    weights: Array,
    totals: Array,
    means: Array,
    covariances: Array,
) -> None:
    """Writes each point's weight, and each cell's total weight, mean and covariance.

    With a `scale` of 0 all points weigh the same. Otherwise they weigh less the further they lie from the last plane.
    """
    for number, cell in enumerate(cells):
        total = x = y = z = 0.0
        for row in range(starts[cell], starts[cell + 1]):
            weight = 1 / (1 + (local[row, 0] / scale) ** 2) ** 2 if scale else 1.0
            weights[row] = weight
            total += weight
            x += weight * points[row, 0]
            y += weight * points[row, 1]
            z += weight * points[row, 2]
        x /= total
        y /= total
        z /= total

        xx = xy = xz = yy = yz = zz = 0.0
        for row in range(starts[cell], starts[cell + 1]):
            share = weights[row] / total
            dx = points[row, 0] - x
            dy = points[row, 1] - y
            dz = points[row, 2] - z
            xx += share * dx * dx
            xy += share * dx * dy
            xz += share * dx * dz
            yy += share * dy * dy
            yz += share * dy * dz
            zz += share * dz * dz

        totals[number] = total
        for axis, value in enumerate((x, y, z)):
            means[number, axis] = value
        for entry, value in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz)):
            covariances[number, entry // 3, entry % 3] = value


@njit(cache=True, nogil=True)
def _fill_local(points: Array, starts: Array, cells: Array, means: Array, axes: Array, local: Array) -> None:
    """Writes each point's coordinates in the axes of its cell."""
    for number, cell in enumerate(cells):
        for row in range(starts[cell], starts[cell + 1]):
            dx = points[row, 0] - means[number, 0]
            dy = points[row, 1] - means[number, 1]
            dz = points[row, 2] - means[number, 2]
            for axis in range(3):
                local[row, axis] = dx * axes[number, 0, axis] + dy * axes[number, 1, axis] + dz * axes[number, 2, axis]


@njit(cache=True, nogil=True)
def _accumulate_equations(
    arms: Array,
    knot_times: Array,
    local: Array,
    weights: Array,
    starts: Array,
    axes: Array,
    cells: Array,
    knot_count: int,
) -> tuple[Array, Array, Array]:
    """Gives the Hessian and the gradient for fixed planes, and how the knots are coupled to the planes.

    The coupling has three rows a plane, for its own shift and two tilts. Taking its square off the Hessian frees them.
    """
    hessian = np.zeros((6 * knot_count, 6 * knot_count))
    gradient = np.zeros(6 * knot_count)
    coupling = np.zeros((3 * len(cells), 6 * knot_count))
    jacobian = np.zeros(12)  # of one point's distance from its plane, by the knots before and after it
    for number, cell in enumerate(cells):
        first = starts[cell]
        end = starts[cell + 1]
        nx = axes[cell, 0, 0]
        ny = axes[cell, 1, 0]
        nz = axes[cell, 2, 0]
        capped = weights[first:end] * min(1.0, _FULL_WEIGHT_POINTS / weights[first:end].sum())
        shift_norm = np.sqrt(capped.sum())
        tilt_norm = np.sqrt((capped * local[first:end, 1] ** 2).sum())
        other_tilt_norm = np.sqrt((capped * local[first:end, 2] ** 2).sum())

        for row in range(first, end):
            knot = min(int(knot_times[row]), knot_count - 2)
            weight = capped[row - first]
            x = arms[row, 0]
            y = arms[row, 1]
            z = arms[row, 2]
            slopes = (y * nz - z * ny, z * nx - x * nz, x * ny - y * nx, nx, ny, nz)
            for entry, slope in enumerate(slopes):
                jacobian[entry] = slope * (knot + 1 - knot_times[row])
                jacobian[6 + entry] = slope * (knot_times[row] - knot)

            for entry in range(12):
                unknown = 6 * knot + entry
                weighted = weight * jacobian[entry]
                gradient[unknown] += weighted * local[row, 0]
                coupling[3 * number, unknown] += weighted / shift_norm
                coupling[3 * number + 1, unknown] += weighted * local[row, 1] / tilt_norm
                coupling[3 * number + 2, unknown] += weighted * local[row, 2] / other_tilt_norm
                for other in range(12):
                    hessian[unknown, 6 * knot + other] += weighted * jacobian[other]
    return hessian, gradient, coupling
