"""Poses from the sweeps themselves, by KISS-ICP, and a check of any poses against the sweeps."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.transforms import move_points, rigid
from evmill.lidar.cloud import Sweep
from evmill.lidar.ground import on_ground

_FIT_M = 0.3


def estimate_poses(sweeps: Iterable[tuple[int, Array, Array]], max_range_m: float) -> Iterator[tuple[int, Array]]:
    """From each sweep's time, points and delays. KISS-ICP's pose holds for the sweep's last point."""
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    config = KISSConfig()
    config.data.max_range, config.mapping.voxel_size = max_range_m, max_range_m / 160
    config.registration.max_num_threads = 1  # the order of a parallel sum would change the last digits
    odometry = KissICP(config)
    last_us = interval_us = 0
    for number, (t_us, points, delay_us) in enumerate(sweeps):
        if number > 1 and (periods := round((t_us - last_us) / interval_us)) > 1:
            odometry.last_pose = odometry.last_pose @ np.linalg.matrix_power(odometry.last_delta, periods - 1)
        else:
            interval_us = t_us - last_us
        # It aborts the process if all point times are equal.
        phases = (delay_us - delay_us.min()) / np.ptp(delay_us) if np.ptp(delay_us) else np.empty(0)
        odometry.register_frame(points.astype(np.float64), phases)
        last_us = t_us
        yield t_us + int(delay_us.max()), np.array(odometry.last_pose)


def polished_step(earlier: Sweep, later: Sweep) -> Array:
    """`earlier_T_later`, refined point to plane.

    KISS-ICP matches point to point, so the rings that beams draw on the road, and traffic that keeps pace, both pull
    it towards standing still. Distances along normals ignore the rings, and a narrowing kernel lets go of the traffic.
    """
    earlier_T_later = np.linalg.inv(earlier.world_T_sweep) @ later.world_T_sweep
    surface, probes = _thinned(earlier.points, 0.25), _thinned(later.points, 0.7).astype(np.float64)
    if min(len(surface), len(probes)) < 100:
        return earlier_T_later
    tree = KDTree(surface, balanced_tree=False)
    distances_m, around = tree.query(move_points(earlier_T_later, probes), 10)
    patches = surface[around] - surface[around].mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(patches.transpose(0, 2, 1) @ patches)
    # A patch that is one line of one beam has no normal.
    is_flat = (spreads[:, 0] < 0.15 * spreads[:, 1]) & (spreads[:, 1] > 0.05 * spreads[:, 2]) & (distances_m[:, 0] < 1)
    probes, normals, anchors = probes[is_flat], axes[is_flat, :, 0], surface[around[is_flat, 0]]
    for scale_m in np.geomspace(0.15, 0.025, 12):
        moved = move_points(earlier_T_later, probes)
        gaps_m = ((moved - anchors) * normals).sum(axis=1)
        design = np.hstack([np.cross(moved, normals), normals]) / (1 + (gaps_m / scale_m) ** 2)[:, None]
        # The damping leaves a direction that no surface faces as it was.
        step = -np.linalg.solve(design.T @ design + np.eye(6), design.T @ (gaps_m / (1 + (gaps_m / scale_m) ** 2)))
        earlier_T_later = rigid(Rotation.from_rotvec(step[:3]).as_matrix(), step[3:]) @ earlier_T_later
    return earlier_T_later


def _thinned(points: Array, side_m: float) -> Array:
    """One point from each cell, or the nearest wall would outvote all else."""
    cells = np.floor(points / side_m).astype(np.int64) @ np.array([1 << 36, 1 << 18, 1])
    return points[np.unique(cells, return_index=True)[1]]


def agreement(earlier: Sweep, later: Sweep) -> float:
    """The share of one sweep's upright structure that the other has in the same place; NaN if there is too little."""
    ours, theirs = (s.points[~on_ground(s.points) & (np.linalg.norm(s.points, axis=1) < 50)] for s in (later, earlier))
    if min(len(ours), len(theirs)) < 100:
        return float("nan")
    probes = move_points(np.linalg.inv(earlier.world_T_sweep) @ later.world_T_sweep, _thinned(ours, 1))
    distances_m = KDTree(theirs[:: len(theirs) // 40_000 + 1], balanced_tree=False).query(
        probes, distance_upper_bound=2
    )[0]
    return float((distances_m < _FIT_M + 0.008 * np.linalg.norm(probes, axis=1)).mean())
