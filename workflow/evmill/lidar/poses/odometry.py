"""Poses from the sweeps themselves, by KISS-ICP, and a check of any poses against the sweeps."""

from collections.abc import Iterable, Iterator

import cv2
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import move_points, rigid
from evmill.lidar.cloud import Sweep, one_per_cell
from evmill.lidar.ground import on_ground

_FIT_M = 0.3
_PLAN_CELL_M, _PLAN_CELLS = 0.2, 512
_MOST_SHIFT_M = 5.0
_LEAST_GAIN = 1.02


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
        # It starts from standing still, and in a street it would take a dozen sweeps to catch up with a moving rig.
        if number == 0:
            first = points
        elif number == 1:
            odometry.last_delta = rigid(np.eye(3), best_shift(first, points, np.eye(4))[0])
        if number > 1 and (periods := round((t_us - last_us) / interval_us)) > 1:
            odometry.last_pose = odometry.last_pose @ np.linalg.matrix_power(odometry.last_delta, periods - 1)
        else:
            interval_us = t_us - last_us
        # It aborts the process if all point times are equal.
        phases = (delay_us - delay_us.min()) / np.ptp(delay_us) if np.ptp(delay_us) else np.empty(0)
        odometry.register_frame(points.astype(np.float64), phases)
        last_us = t_us
        yield t_us + int(delay_us.max()), np.array(odometry.last_pose)


def best_shift(earlier: Array, later: Array, earlier_T_later: Array) -> tuple[Array, float]:
    """The further shift of the later points that fits best as seen from above, and how many times better it fits.

    Walls along a street fit whatever the speed, and hide a wrong one from ICP. A search over all shifts is not misled.
    """
    plans = _plan(earlier[~on_ground(earlier)]), _plan(move_points(earlier_T_later, later[~on_ground(later)]))
    reach = round(_MOST_SHIFT_M / _PLAN_CELL_M)
    scores = cv2.matchTemplate(np.pad(plans[0], reach), plans[1], cv2.TM_CCORR)
    scores[reach, reach] += 1e-3  # with nothing upright, no shift
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    unshifted = scores[reach - 1 : reach + 2, reach - 1 : reach + 2].max()
    return np.array([column - reach, row - reach, 0]) * _PLAN_CELL_M, float((scores.max() + 1) / (unshifted + 1))


def _plan(points: Array) -> Array:
    plan, cells = np.zeros((_PLAN_CELLS,) * 2, np.float32), np.floor(points[:, :2] / _PLAN_CELL_M) + _PLAN_CELLS // 2
    columns, rows = cells[((cells >= 0) & (cells < _PLAN_CELLS)).all(axis=1)].astype(int).T
    plan[rows, columns] = 1
    return cv2.GaussianBlur(plan, (0, 0), 0.7)


def polished_path(sweeps: Iterable[Sweep], end_us: int) -> Trajectory:
    """Poses at the sweeps' stamps, and at `end_us` as if the last step went on."""
    times_us, poses, last, step = list[int](), [np.eye(4)], None, np.eye(4)
    for sweep in sweeps:
        if last is not None:
            step = _polished_step(last, sweep)
            poses.append(poses[-1] @ step)
        times_us.append(sweep.t_us)
        last = sweep
    if len(times_us) > 1 and end_us > times_us[-1]:
        share = (end_us - times_us[-1]) / (times_us[-1] - times_us[-2])
        turn = Rotation.from_rotvec(share * Rotation.from_matrix(step[:3, :3]).as_rotvec())
        poses.append(poses[-1] @ rigid(turn.as_matrix(), share * step[:3, 3]))
        times_us.append(end_us)
    return Trajectory(np.array(times_us), np.array(poses))


def _polished_step(earlier: Sweep, later: Sweep) -> Array:
    """`earlier_T_later`, refined point to plane.

    KISS-ICP matches point to point, so the rings that beams draw on the road, and traffic that keeps pace, both pull
    it towards standing still. Distances along normals ignore the rings, and a narrowing kernel lets go of the traffic.
    """
    earlier_T_later = np.linalg.inv(earlier.world_T_sweep) @ later.world_T_sweep
    shift_m, gain = best_shift(earlier.points, later.points, earlier_T_later)
    earlier_T_later[:3, 3] += shift_m * (gain > _LEAST_GAIN)
    surface = earlier.points[one_per_cell(earlier.points, 0.25)]
    probes = later.points[one_per_cell(later.points, 0.7)].astype(np.float64)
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


def agreement(earlier: Sweep, later: Sweep) -> float:
    """The share of one sweep's upright structure that the other has in the same place; NaN if there is too little."""
    ours, theirs = (s.points[~on_ground(s.points) & (np.linalg.norm(s.points, axis=1) < 50)] for s in (later, earlier))
    if min(len(ours), len(theirs)) < 100:
        return float("nan")
    probes = move_points(np.linalg.inv(earlier.world_T_sweep) @ later.world_T_sweep, ours[one_per_cell(ours, 1)])
    distances_m = KDTree(theirs[:: len(theirs) // 40_000 + 1], balanced_tree=False).query(
        probes, distance_upper_bound=2
    )[0]
    return float((distances_m < _FIT_M + 0.008 * np.linalg.norm(probes, axis=1)).mean())
