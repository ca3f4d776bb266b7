"""Adjusts the path through a window of sweeps until their fused cloud is crisp, with an IMU where there is one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.lidar.cloud import RawSweep, rays_along
from evmill.lidar.imu.readings import Imu, ImuMounting
from evmill.lidar.poses import inertial
from evmill.lidar.poses.inertial import Inertial, smoothness_rows
from evmill.lidar.poses.planes import NormalEquations, plane_evidence

KNOT_US = 25_000
POSE_US = 5_000
JUDGED_AT_M = 10.0
"""A pose error is how far it displaces a point at this range, over one sweep's period."""

_SCHEDULE = ((2.0, 0.2), (1.4, 0.1), (1.0, 0.07), (1.0, 0.05), (0.7, 0.04), (0.8, 0.04))
"""For each iteration: the side of a cell, and the distance from its plane at which a point loses its weight."""
_POINTS_AT_1_M = 150_000
"""An iteration with cells of 1 m uses about this many points. Smaller cells need more, to have as many each."""
_LEAST_POINTS = 80_000
"""No iteration thins its points to fewer than about this many."""
_LEAST_SUPPORT = 0.9
_MOST_INERTIAL_MISFIT = 3.0
_CORRELATION = 3.0
"""The errors of a patch's points are not independent, so those of the path are larger than least squares says."""


@dataclass(frozen=True)
class Adjusted:
    path: Trajectory
    uncertainties_m: Array
    """For each sweep, how uncertain the cloud leaves the motion around it."""
    misfits_m: Array
    mounting: ImuMounting | None
    is_consistent: bool
    """False if an IMU is far from the path, or if following it blurred the cloud."""


def adjust(
    sweeps: Sequence[RawSweep],
    guess: Trajectory,
    imu: tuple[Imu, ImuMounting] | None = None,
    keep_detail: bool = False,
) -> Adjusted:
    """The path keeps the guess's first pose. Without an IMU it is smooth, or with `keep_detail` its correction is."""
    times_us = np.concatenate([sweep.t_us + sweep.delay_us.astype(np.int64) for sweep in sweeps])
    numbers = np.repeat(np.arange(len(sweeps)), [len(sweep.points) for sweep in sweeps])
    points = np.concatenate([sweep.points for sweep in sweeps])
    first_us, per_knot = times_us.min() // KNOT_US * KNOT_US, KNOT_US // POSE_US
    knots_us = first_us + KNOT_US * np.arange(max((times_us.max() - first_us) // KNOT_US + 2, 4))
    dense_us = np.arange(first_us, knots_us[-1] + 1, POSE_US)
    poses, state = guess.at(dense_us), None
    if imu is not None:
        state = Inertial.start(imu[0], _as_prior(imu[1]), knots_us, poses[::per_knot])
    if not keep_detail:
        poses = _between_knots(poses[::per_knot], dense_us, state)
    expected = smoothness_rows(poses[::per_knot], KNOT_US / 1e6)[1] if keep_detail else 0
    places, size = (times_us - first_us) / KNOT_US, 6 * len(knots_us)

    def evidence_of(poses: Array, cell_m: float, scale_m: float) -> NormalEquations:
        wanted = _POINTS_AT_1_M / cell_m**2
        stride = max(round(len(points) / max(wanted, _LEAST_POINTS)), 1)
        own_places = places[::stride]
        arms, origins = rays_along(poses, own_places * per_knot, points[::stride])
        return plane_evidence(
            arms + origins, arms, own_places, numbers[::stride], len(sweeps), len(knots_us), cell_m, scale_m
        )

    least_support = _LEAST_SUPPORT * evidence_of(guess.at(dense_us), *_SCHEDULE[-1]).support if state else 0
    for cell_m, scale_m in _SCHEDULE:
        evidence = evidence_of(poses, cell_m, scale_m)
        knots = poses[::per_knot]
        rows, residuals = state.rows(knots_us, knots) if state else smoothness_rows(knots, KNOT_US / 1e6)
        residuals = residuals - expected
        sparse = csr_array(rows)
        hessian, gradient = (sparse.T @ sparse).toarray(), rows.T @ residuals
        hessian[:size, :size] += evidence.hessian + _holding(len(knots_us))
        gradient[:size] += evidence.gradient
        factor = cho_factor(hessian, check_finite=False)
        step = -cho_solve(factor, gradient, check_finite=False)
        change = np.column_stack([np.interp(dense_us, knots_us, step[axis:size:6]) for axis in range(6)])
        poses[:, :3, :3] = Rotation.from_rotvec(change[:, :3]).as_matrix() @ poses[:, :3, :3]
        poses[:, :3, 3] += change[:, 3:]
        if state:
            state = state.moved(step)
            poses = _between_knots(poses[::per_knot], dense_us, state)
    covariance = cho_solve(factor, np.eye(len(step)), check_finite=False) * _CORRELATION**2
    middles = np.array([np.median(own) for own in np.split(places, np.flatnonzero(np.diff(numbers)) + 1)])
    misfit = np.sqrt(np.mean((residuals + rows @ step) ** 2))
    return Adjusted(
        Trajectory(dense_us, poses),
        _step_errors(covariance, middles, len(knots_us)),
        evidence.misfits_m,
        _with_errors(state.mounting, covariance) if state else None,
        state is None or bool(evidence.support >= least_support and misfit < _MOST_INERTIAL_MISFIT),
    )


def _between_knots(knots: Array, dense_us: Array, state: Inertial | None) -> Array:
    """Dense poses through the knots. The gyroscope shows how the rig turned between them."""
    per_knot = KNOT_US // POSE_US
    poses = Trajectory(dense_us[::per_knot], knots).at(dense_us)
    if state is not None:
        turns = state.turns(dense_us).reshape(-1, per_knot, 3)
        detail = np.cumsum(turns - turns.mean(axis=1, keepdims=True), axis=1).reshape(-1, 3)
        poses[1:, :3, :3] = poses[1:, :3, :3] @ Rotation.from_rotvec(detail).as_matrix()
    return poses


def _holding(knots: int) -> Array:
    """Fixes the first knot, and leaves a motion that no surface faces as it was guessed."""
    steps = np.diff(np.eye(knots), axis=0)
    held = np.kron(steps.T @ steps, np.eye(6)) / 0.05**2
    held[:6, :6] += 1e8 * np.eye(6)
    return held


def _step_errors(covariance: Array, middles: Array, knots: int) -> Array:
    """For each sweep, the larger error of the steps from its middle to its neighbours'. Middles count in knots."""
    steps = np.diff((1 - np.abs(middles[:, None] - np.arange(knots))).clip(0), axis=0)
    own = (covariance[axis : 6 * knots : 6, axis : 6 * knots : 6] for axis in range(6))
    variances = np.column_stack([((steps @ part) * steps).sum(axis=1) for part in own])
    errors_m = np.pad(np.sqrt(variances.clip(0) @ np.repeat([JUDGED_AT_M**2, 1], 3)), 1)
    return np.asarray(np.maximum(errors_m[:-1], errors_m[1:]))


def _as_prior(mounting: ImuMounting) -> ImuMounting:
    """Its errors without the allowance that `_with_errors` will add again."""
    names = "rotation_error_rad", "offset_error_us", "lever_error_m"
    return replace(mounting, **{name: getattr(mounting, name) / _CORRELATION for name in names})


def _with_errors(mounting: ImuMounting, covariance: Array) -> ImuMounting:
    return replace(
        mounting,
        rotation_error_rad=float(np.sqrt(np.linalg.eigvalsh(covariance[inertial.ROTATION, inertial.ROTATION])[-1])),
        offset_error_us=float(1e6 * np.sqrt(covariance[inertial.OFFSET, inertial.OFFSET])),
        lever_error_m=np.sqrt(np.diag(covariance)[inertial.LEVER]),
    )
