"""Adjusts the path through a window of sweeps until their fused cloud is crisp, with an IMU where there is one.

The unknowns are corrections at knots: poses at even intervals. Each Gauss-Newton step weighs the cloud's planes against
the IMU's readings or, without an IMU, against the smoothness of the path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.lidar.cloud import RawSweep, rays_along
from evmill.lidar.imu.readings import ImuMounting, MountedImu
from evmill.lidar.poses import inertial
from evmill.lidar.poses.inertial import InertialState, smoothness_rows
from evmill.lidar.poses.planes import FusedPoints, NormalEquations, plane_equations


class _Iteration(NamedTuple):
    cell_m: float
    """The side of a cell."""
    scale_m: float
    """The distance from its plane at which a point loses its weight."""


KNOT_US = 25_000
"""The interval between knots, which gives a sweep of 100 ms four of them."""
POSE_US = 5_000
"""The interval between the poses of the adjusted path. Between knots, they follow the gyroscope."""
POSES_PER_KNOT = KNOT_US // POSE_US
JUDGED_AT_M = 10.0
"""A pose error is how far it displaces a point at this range, over one sweep's period."""

_ITERATIONS = (
    _Iteration(2.0, 0.2),
    _Iteration(1.4, 0.1),
    _Iteration(1.0, 0.07),
    _Iteration(1.0, 0.05),
    _Iteration(0.7, 0.04),
    _Iteration(0.8, 0.04),
)
"""They go from coarse to fine, so that the first find planes even in the blurred cloud of a poor guess."""
_LEAST_KNOTS = 4
"""Even one short sweep gets this many knots, so that there are accelerations between them."""
_POINTS_AT_1_M = 150_000
"""An iteration with cells of 1 m uses about this many points. Smaller cells need more, to have as many each."""
_LEAST_POINTS = 80_000
"""No iteration thins its points to fewer than about this many."""
_LEAST_SUPPORT = 0.9
"""Following an IMU must leave this share of the points on planes that the guess had there."""
_MOST_INERTIAL_MISFIT = 3.0
"""An IMU contradicts a path from which it is this many standard deviations away, as a root mean square."""
_ERROR_INFLATION = 3.0
"""The errors of a patch's points are not independent, so the path's are this many times what least squares says."""
_GUESS_STEP_ERROR = 0.05
"""How well the guess is taken to know the step from knot to knot, in metres and radians. It is a weak prior."""
_FIXING_WEIGHT = 1e8
"""The weight that holds the first knot where it is. The cloud alone would let the whole window drift."""


@dataclass(frozen=True)
class AdjustedWindow:
    """The path through one window, and how well it is known."""

    path: Trajectory
    uncertainties_m: Array
    """For each sweep, how uncertain the cloud leaves the motion around it."""
    misfits_m: Array
    """For each sweep, how much further its points lie off the cloud's planes than noise explains."""
    mounting: ImuMounting | None
    """The IMU's mounting as this window refined it, or None if no IMU took part."""
    is_consistent: bool
    """False if an IMU is far from the path, or if following it blurred the cloud."""


class _WindowPoints:
    """All points of a window as they were measured, with the times of the knots and poses that span them."""

    def __init__(self, sweeps: Sequence[RawSweep]) -> None:
        times_us = np.concatenate([sweep.t_us + sweep.delay_us.astype(np.int64) for sweep in sweeps])
        first_us = times_us.min() // KNOT_US * KNOT_US
        knot_count = max((times_us.max() - first_us) // KNOT_US + 2, _LEAST_KNOTS)
        self.knots_us = first_us + KNOT_US * np.arange(knot_count)
        self.poses_us = np.arange(first_us, self.knots_us[-1] + 1, POSE_US)

        self._points = np.concatenate([sweep.points for sweep in sweeps])
        self._knot_times = (times_us - first_us) / KNOT_US
        self._sweep_count = len(sweeps)
        self._sweeps = np.repeat(np.arange(len(sweeps)), [len(sweep.points) for sweep in sweeps])

    def equations(self, poses: Array, iteration: _Iteration) -> NormalEquations:
        """Fuses a share of the points by poses at `poses_us`, and gives the equations of that cloud's planes."""
        wanted = max(_POINTS_AT_1_M / iteration.cell_m**2, _LEAST_POINTS)
        stride = max(round(len(self._points) / wanted), 1)
        knot_times = self._knot_times[::stride]
        arms, origins = rays_along(poses, knot_times * POSES_PER_KNOT, self._points[::stride])
        fused = FusedPoints(arms + origins, arms, knot_times, self._sweeps[::stride])
        return plane_equations(fused, self._sweep_count, len(self.knots_us), iteration.cell_m, iteration.scale_m)

    def sweep_middles(self) -> Array:
        """Gives the median time of each sweep's points, counted in knots."""
        by_sweep = np.split(self._knot_times, np.flatnonzero(np.diff(self._sweeps)) + 1)
        return np.array([np.median(times) for times in by_sweep])


def adjust(
    sweeps: Sequence[RawSweep],
    guess: Trajectory,
    imu: MountedImu | None = None,
    keep_detail: bool = False,
) -> AdjustedWindow:
    """Gives the path by which the sweeps fuse best. It keeps the guess's first pose.

    Without an IMU the path is smooth. With `keep_detail` only its correction is, and the guess's own shaking stays.
    """
    window = _WindowPoints(sweeps)
    poses = guess.at(window.poses_us)
    state = None
    least_support = 0.0
    if imu is not None:
        readings, mounting = imu
        state = InertialState.start(readings, _without_inflation(mounting), window.knots_us, _at_knots(poses))
        least_support = _LEAST_SUPPORT * window.equations(poses, _ITERATIONS[-1]).support

    expected_residuals: Array | int = 0
    if keep_detail:
        expected_residuals = smoothness_rows(_at_knots(poses), KNOT_US / 1e6).residuals
    else:
        poses = _interpolated(_at_knots(poses), window.poses_us, state)

    for iteration in _ITERATIONS:
        planes = window.equations(poses, iteration)
        if state:
            jacobian, residuals = state.rows(window.knots_us, _at_knots(poses))
        else:
            jacobian, residuals = smoothness_rows(_at_knots(poses), KNOT_US / 1e6)
        residuals = residuals - expected_residuals

        hessian, gradient = _joint_equations(planes, jacobian, residuals)
        factor = cho_factor(hessian, check_finite=False)
        step = -cho_solve(factor, gradient, check_finite=False)
        _apply_step(poses, step, window)
        if state:
            state = state.moved(step)
            poses = _interpolated(_at_knots(poses), window.poses_us, state)

    covariance = cho_solve(factor, np.eye(len(step)), check_finite=False) * _ERROR_INFLATION**2
    misfit = np.sqrt(np.mean((residuals + jacobian @ step) ** 2))
    agrees_with_imu = bool(planes.support >= least_support and misfit < _MOST_INERTIAL_MISFIT)
    return AdjustedWindow(
        path=Trajectory(window.poses_us, poses),
        uncertainties_m=_uncertainties_m(covariance, window.sweep_middles(), len(window.knots_us)),
        misfits_m=planes.misfits_m,
        mounting=_with_errors(state.mounting, covariance) if state else None,
        is_consistent=state is None or agrees_with_imu,
    )


def larger_of_both_steps(step_errors: Array) -> Array:
    """Gives each of n sweeps the larger error of the steps to its two neighbours, from the n - 1 steps' errors."""
    padded = np.pad(step_errors, 1)
    return np.asarray(np.maximum(padded[:-1], padded[1:]))


def _at_knots(poses: Array) -> Array:
    return poses[::POSES_PER_KNOT]


def _joint_equations(planes: NormalEquations, jacobian: Array, residuals: Array) -> tuple[Array, Array]:
    """Gives the Hessian and the gradient of the planes, the rows of the motion and the prior together."""
    sparse = csr_array(jacobian)
    hessian = (sparse.T @ sparse).toarray()
    gradient = jacobian.T @ residuals
    size = len(planes.gradient)
    hessian[:size, :size] += planes.hessian + _prior_hessian(size // 6)
    gradient[:size] += planes.gradient
    return hessian, gradient


def _prior_hessian(knot_count: int) -> Array:
    """Gives the prior that fixes the first knot, and leaves a motion that no surface faces as it was guessed."""
    steps = np.diff(np.eye(knot_count), axis=0)
    hessian = np.kron(steps.T @ steps, np.eye(6)) / _GUESS_STEP_ERROR**2
    hessian[:6, :6] += _FIXING_WEIGHT * np.eye(6)
    return hessian


def _apply_step(poses: Array, step: Array, window: _WindowPoints) -> None:
    """Turns and shifts the poses in place, by the knots' corrections with straight lines between them."""
    by_axis = step[: 6 * len(window.knots_us)].reshape(-1, 6).T
    change = np.column_stack([np.interp(window.poses_us, window.knots_us, values) for values in by_axis])
    poses[:, :3, :3] = Rotation.from_rotvec(change[:, :3]).as_matrix() @ poses[:, :3, :3]
    poses[:, :3, 3] += change[:, 3:]


def _interpolated(knots: Array, poses_us: Array, state: InertialState | None) -> Array:
    """Gives the poses at `poses_us` that pass through the knots. The gyroscope shows how the rig turned between."""
    poses = Trajectory(poses_us[::POSES_PER_KNOT], knots).at(poses_us)
    if state is not None:
        turns = state.turns(poses_us).reshape(-1, POSES_PER_KNOT, 3)
        uneven_turns = turns - turns.mean(axis=1, keepdims=True)
        detail = np.cumsum(uneven_turns, axis=1).reshape(-1, 3)
        poses[1:, :3, :3] = poses[1:, :3, :3] @ Rotation.from_rotvec(detail).as_matrix()
    return poses


def _uncertainties_m(covariance: Array, middles: Array, knot_count: int) -> Array:
    """Gives each sweep the larger error of the steps from its middle to its neighbours'. Middles count in knots."""
    knot_shares = (1 - np.abs(middles[:, None] - np.arange(knot_count))).clip(0)
    steps = np.diff(knot_shares, axis=0)
    variances = []
    for axis in range(6):
        unknowns = slice(axis, 6 * knot_count, 6)
        variances.append(((steps @ covariance[unknowns, unknowns]) * steps).sum(axis=1))
    to_square_metres = np.repeat([JUDGED_AT_M**2, 1], 3)
    errors_m = np.sqrt(np.column_stack(variances).clip(0) @ to_square_metres)
    return larger_of_both_steps(errors_m)


def _without_inflation(mounting: ImuMounting) -> ImuMounting:
    """Gives a mounting as a prior: its errors lose the factor that the window's covariance will put on again."""
    return replace(
        mounting,
        rotation_error_rad=mounting.rotation_error_rad / _ERROR_INFLATION,
        offset_error_us=mounting.offset_error_us / _ERROR_INFLATION,
        lever_error_m=mounting.lever_error_m / _ERROR_INFLATION,
    )


def _with_errors(mounting: ImuMounting, covariance: Array) -> ImuMounting:
    """Gives the mounting with the errors that the covariance of all unknowns states for it."""
    rotation_variances = np.linalg.eigvalsh(covariance[inertial.ROTATION, inertial.ROTATION])
    return replace(
        mounting,
        rotation_error_rad=float(np.sqrt(rotation_variances[-1])),
        offset_error_us=float(1e6 * np.sqrt(covariance[inertial.OFFSET, inertial.OFFSET])),
        lever_error_m=np.sqrt(np.diag(covariance)[inertial.LEVER]),
    )
