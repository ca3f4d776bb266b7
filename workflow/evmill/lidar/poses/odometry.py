"""Finds poses from the sweeps themselves: first by KISS-ICP, and then by a polish from each sweep to the next."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import move_points, rigid
from evmill.lidar.cells import one_per_cell
from evmill.lidar.cloud import RawSweep, Sweep
from evmill.lidar.point_grid import PointGrid
from evmill.lidar.poses.agreement import best_shift, upright_points
from evmill.threads import in_threads

_RANGE_M = 100
"""KISS-ICP leaves out further points, which are too sparse to be matched."""
_VOXEL_M = 0.625
"""The side of KISS-ICP's voxels. Its default of 1 m leaves too few of them in a yard."""
_POINTS_PER_VOXEL = 10
"""Its map keeps this many points in a voxel. The default of 20 takes half as long again, and the polish ends alike."""
_SETTLED_M = 0.002
"""KISS-ICP stops at a step this small. The polish is more exact than its further steps would be."""
_LEAST_GAIN = 1.02
"""A further shift is taken if it fits this many times as well."""
_SURFACE_CELL_M = 0.25
"""The surface that the polish matches against has one point in each cell of this side."""
_PROBE_CELL_M = 0.7
"""The polish matches one point in each cell of this side."""
_LEAST_POINTS = 100
"""With fewer probes, a step is left as it is."""
_PATCH_POINTS = 10
"""A probe's plane is fitted to this many of the nearest points."""
_PATCH_REACH_M = 2.0
"""They must lie within this reach, or they would span several surfaces."""
_PARTNER_M = 1.0
"""The nearest of them must lie within this."""
_MOST_THICKNESS = 0.15
"""A patch is flat if its variance along the normal is under this share of the smaller one within it."""
_LEAST_BREADTH = 0.05
"""That one must exceed this share of the larger. A patch that is one line of one beam has no normal."""
_POLISH_SCALES_M = np.geomspace(0.15, 0.025, 12)
"""In each round of the polish, a probe this far from its plane has half of its weight."""


def estimate_poses(sweeps: Iterable[RawSweep]) -> Iterator[tuple[int, Array]]:
    """Runs KISS-ICP. Gives the time of each sweep's last point, and the LiDAR's pose then."""
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    config = KISSConfig()
    config.data.max_range = _RANGE_M
    config.mapping.voxel_size = _VOXEL_M
    config.mapping.max_points_per_voxel = _POINTS_PER_VOXEL
    config.registration.convergence_criterion = _SETTLED_M
    config.registration.max_num_threads = 1  # the order of a parallel sum would change the last digits
    odometry = KissICP(config)

    last_us = interval_us = 0
    for number, (t_us, points, delay_us) in enumerate(sweeps):
        # It starts from standing still, and in a street it would take a dozen sweeps to catch up with a moving rig.
        if number == 0:
            first = upright_points(points)
        elif number == 1:
            odometry.last_delta = rigid(np.eye(3), best_shift(first, upright_points(points))[0])

        # Where sweeps are missing, the last motion is taken to have gone on.
        periods = round((t_us - last_us) / interval_us) if number > 1 else 1
        if periods > 1:
            odometry.last_pose = odometry.last_pose @ np.linalg.matrix_power(odometry.last_delta, periods - 1)
        else:
            interval_us = t_us - last_us

        odometry.register_frame(points.astype(np.float64), _phases(delay_us))
        last_us = t_us
        yield t_us + int(delay_us.max()), np.array(odometry.last_pose)


def _phases(delay_us: Array) -> Array:
    """Gives the points' times from 0 to 1, or none if they are all equal. KISS-ICP aborts the process on those."""
    length_us = np.ptp(delay_us)
    return (delay_us - delay_us.min()) / length_us if length_us else np.empty(0)


def polished_path(sweeps: Iterable[Sweep], end_us: int, threads: int) -> Trajectory:
    """Gives poses at the sweeps' stamps, and at `end_us` as if the last step went on."""
    times_us: list[int] = []

    def with_upright() -> Iterator[tuple[Sweep, Array]]:
        for sweep in sweeps:
            times_us.append(sweep.t_us)
            yield sweep, upright_points(sweep.points)

    poses = [np.eye(4)]
    step = np.eye(4)
    for step in in_threads(lambda pair: _polished_step(*pair[0], *pair[1]), pairwise(with_upright()), threads):
        poses.append(poses[-1] @ step)
    if len(times_us) > 1 and end_us > times_us[-1]:
        share = (end_us - times_us[-1]) / (times_us[-1] - times_us[-2])
        turn = Rotation.from_rotvec(share * Rotation.from_matrix(step[:3, :3]).as_rotvec())
        poses.append(poses[-1] @ rigid(turn.as_matrix(), share * step[:3, 3]))
        times_us.append(end_us)
    return Trajectory(np.array(times_us), np.array(poses))


def _polished_step(earlier: Sweep, earlier_upright: Array, later: Sweep, later_upright: Array) -> Array:
    """Gives `earlier_T_later`, refined point to plane.

    KISS-ICP matches point to point, so the rings that beams draw on the road, and traffic that keeps pace, both pull
    it towards standing still. Distances along normals ignore the rings, and a narrowing kernel lets go of the traffic.
    """
    earlier_T_later = np.linalg.inv(earlier.world_T_sweep) @ later.world_T_sweep
    shift_m, gain = best_shift(earlier_upright, move_points(earlier_T_later, later_upright))
    if gain > _LEAST_GAIN:
        earlier_T_later[:3, 3] += shift_m
    surface = earlier.points[one_per_cell(earlier.points, _SURFACE_CELL_M)]
    probes = later.points[one_per_cell(later.points, _PROBE_CELL_M)].astype(np.float64)
    if min(len(surface), len(probes)) < _LEAST_POINTS:
        return earlier_T_later

    rows, normals, anchors = _planes_near(surface, move_points(earlier_T_later, probes))
    probes = probes[rows]
    for scale_m in _POLISH_SCALES_M:
        moved = move_points(earlier_T_later, probes)
        gaps_m = np.einsum("ni,ni->n", moved - anchors, normals)
        weights = 1 / (1 + (gaps_m / scale_m) ** 2)
        design = np.hstack([np.cross(moved, normals), normals]) * weights[:, None]
        # The damping leaves a direction that no surface faces as it was.
        step = -np.linalg.solve(design.T @ design + np.eye(6), design.T @ (gaps_m * weights))
        earlier_T_later = rigid(Rotation.from_rotvec(step[:3]).as_matrix(), step[3:]) @ earlier_T_later
    return earlier_T_later


def _planes_near(surface: Array, places: Array) -> tuple[Array, Array, Array]:
    """Gives the rows of the places at which the surface is flat, and there its normal and its nearest point."""
    around = PointGrid(surface, 2 * _SURFACE_CELL_M).around(places, _PATCH_POINTS, _PATCH_REACH_M)
    is_near = np.linalg.norm(surface[around[:, 0]] - places, axis=1) < _PARTNER_M
    rows = np.flatnonzero(is_near & (around[:, -1] >= 0))
    patches = surface.take(around[rows], axis=0)
    centred = patches - np.einsum("nki->ni", patches)[:, None] / _PATCH_POINTS
    spreads, axes = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)
    is_thin = spreads[:, 0] < _MOST_THICKNESS * spreads[:, 1]
    is_broad = spreads[:, 1] > _LEAST_BREADTH * spreads[:, 2]
    is_flat = is_thin & is_broad
    return rows[is_flat], axes[is_flat, :, 0], patches[is_flat, 0]
