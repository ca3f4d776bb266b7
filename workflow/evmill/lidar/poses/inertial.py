"""Turns an IMU's readings, or mere inertia, into rows of a least-squares problem over the knots of a path.

A knot has six unknowns: a turn about the LiDAR and a shift, in world axes. The IMU's own come after all the knots'.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.lidar.imu.readings import GRAVITY_M_S2, Imu, ImuMounting

_IMU_UNKNOWNS = 16
"""The slices below name them, counted from the end of all unknowns."""
_RATE_BIAS = slice(-16, -13)
_FORCE_BIAS = slice(-13, -10)
_GRAVITY = slice(-10, -7)
ROTATION = slice(-7, -4)
LEVER = slice(-4, -1)
OFFSET = -1

_RATE_NOISE = 6e-4
"""The gyroscope's noise in rad/s per root hertz. It is a few times a MEMS IMU's, since a vehicle also vibrates."""
_FORCE_NOISE = 0.015
"""The accelerometer's noise in m/s² per root hertz, with the same allowance."""
_RATE_BIAS_RAD_S = 0.03
"""The bias that a gyroscope is expected to have, as a standard deviation."""
_FORCE_BIAS_M_S2 = 0.3
"""The bias that an accelerometer is expected to have, as a standard deviation."""
_TURNING_RAD_S2 = 3.0
"""The angular acceleration that is expected where no IMU measures it."""
_SPEEDING_M_S2 = 3.0
"""The acceleration that is expected where no IMU measures it."""
_ROTATION_ERRORS_RAD = (1e-3, 1)
"""The least and the largest error of a prior rotation. One of zero or infinity would make the equations singular."""
_LEVER_ERRORS_M = (0.005, 1)
"""The same bounds for a prior lever arm."""
_OFFSET_ERRORS_S = (1e-4, 0.1)
"""The same bounds for a prior time offset."""


class LinearRows(NamedTuple):
    """Rows of a linearised least-squares problem, in standard deviations."""

    jacobian: Array
    """(rows, unknowns)."""
    residuals: Array


def smoothness_rows(poses: Array, step_s: float) -> LinearRows:
    """Gives the rows that keep the accelerations small, between knots that lie `step_s` apart."""
    rotations = poses[:, :3, :3]
    turns = Rotation.from_matrix(rotations[1:] @ rotations[:-1].transpose(0, 2, 1)).as_rotvec()
    shifts = np.diff(poses[:, :3, 3], axis=0)
    changes = np.diff(np.hstack([turns, shifts]), axis=0)
    weights = 1 / (np.repeat([_TURNING_RAD_S2, _SPEEDING_M_S2], 3) * step_s**2)
    second_difference = np.diff(np.eye(len(poses)), 2, axis=0)
    return LinearRows(np.kron(second_difference, np.diag(weights)), (changes * weights).ravel())


@dataclass(frozen=True)
class InertialState:
    """An IMU and what is estimated about it within one window."""

    imu: Imu
    prior: ImuMounting
    mounting: ImuMounting
    rate_bias: Array
    """In rad/s, in the LiDAR's axes."""
    force_bias: Array
    """In m/s², in the LiDAR's axes."""
    gravity: Array
    """In m/s², in world axes."""

    @staticmethod
    def start(imu: Imu, mounting: ImuMounting, t_us: Array, poses: Array) -> "InertialState":
        """Gives a first state: no biases, and gravity against the mean force along the poses."""
        state = InertialState(imu, mounting, mounting, np.zeros(3), np.zeros(3), np.zeros(3))
        forces = state._forces(t_us[:-1], t_us[1:])
        up = np.einsum("nij,nj->i", poses[:-1, :3, :3], forces)
        return replace(state, gravity=-GRAVITY_M_S2 * up / np.linalg.norm(up))

    def turns(self, t_us: Array) -> Array:
        """Gives the LiDAR's turn from each time to the next by the gyroscope, as rotation vectors in its own axes."""
        stamps_us = t_us - self.mounting.offset_us
        measured = self.imu.turns(stamps_us[:-1], stamps_us[1:]) @ self._lidar_R_imu.T
        return np.asarray(measured - self.rate_bias * np.diff(t_us)[:, None] / 1e6)

    def rows(self, t_us: Array, poses: Array) -> LinearRows:
        """Gives the rows of gyroscope, accelerometer and priors, for evenly spaced knots with these times and poses."""
        parts = [self._rate_rows(t_us, poses), self._force_rows(t_us, poses), self._prior_rows(len(t_us))]
        jacobians, residuals = zip(*parts, strict=True)
        return LinearRows(np.vstack(jacobians), np.concatenate(residuals))

    def moved(self, step: Array) -> "InertialState":
        """Gives the state after a step of all unknowns."""
        rotation = Rotation.from_rotvec(step[ROTATION]).as_matrix() @ self._lidar_R_imu
        mounting = replace(
            self.mounting,
            sensor_T_imu=rigid(rotation, self._lever_m + step[LEVER]),
            offset_us=self.mounting.offset_us + 1e6 * step[OFFSET],
        )
        return replace(
            self,
            mounting=mounting,
            rate_bias=self.rate_bias + step[_RATE_BIAS],
            force_bias=self.force_bias + step[_FORCE_BIAS],
            gravity=self.gravity + step[_GRAVITY],
        )

    @property
    def _lidar_R_imu(self) -> Array:
        return self.mounting.sensor_T_imu[:3, :3]

    @property
    def _lever_m(self) -> Array:
        return self.mounting.sensor_T_imu[:3, 3]

    def _forces(self, start_us: Array, end_us: Array) -> Array:
        """Gives the mean specific force in each interval, in the LiDAR's axes and without the bias."""
        offset_us = self.mounting.offset_us
        measured = self.imu.mean_force(start_us - offset_us, end_us - offset_us)
        return np.asarray(measured @ self._lidar_R_imu.T - self.force_bias)

    def _rate_rows(self, t_us: Array, poses: Array) -> LinearRows:
        """Compares the turn from each knot to the next with the gyroscope's."""
        step_s = (t_us[1] - t_us[0]) / 1e6
        world_R_lidar = poses[:, :3, :3]
        lidar_R_world = world_R_lidar.transpose(0, 2, 1)
        measured = self.turns(t_us)
        residuals = Rotation.from_matrix(lidar_R_world[:-1] @ world_R_lidar[1:]).as_rotvec() - measured

        jacobian = np.zeros((len(residuals), 3, 6 * len(t_us) + _IMU_UNKNOWNS))
        for knot, block in enumerate(jacobian):
            block[:, _turn_of(knot)] = -lidar_R_world[knot]
            block[:, _turn_of(knot + 1)] = lidar_R_world[knot]
        jacobian[:, :, _RATE_BIAS] = np.eye(3) * step_s
        # The readings' noise must not pass for motion that shows the mounting, so slopes come from smoothed ones.
        smoothed = _smoothed(measured)
        jacobian[:, :, ROTATION] = _cross_matrices(smoothed)
        jacobian[:, :, OFFSET] = np.gradient(smoothed, axis=0) / step_s
        return _weighted(jacobian, residuals, _RATE_NOISE * np.sqrt(step_s))

    def _force_rows(self, t_us: Array, poses: Array) -> LinearRows:
        """Compares the IMU's acceleration at each inner knot with the accelerometer's."""
        step_us = t_us[1] - t_us[0]
        step_s = step_us / 1e6
        world_R_lidar = poses[:, :3, :3]
        levers_m = world_R_lidar @ self._lever_m
        measured = self._forces_around(t_us[1:-1], step_us)
        in_world = np.einsum("nij,nj->ni", world_R_lidar[1:-1], measured)
        accelerations = np.diff(poses[:, :3, 3] + levers_m, 2, axis=0) / step_s**2
        residuals = accelerations - in_world - self.gravity

        jacobian = np.zeros((len(residuals), 3, 6 * len(t_us) + _IMU_UNKNOWNS))
        swings = -_cross_matrices(levers_m)  # how a turn of each knot moves the IMU
        second_difference = np.array([1, -2, 1]) / step_s**2
        for first, block in enumerate(jacobian):
            for knot, weight in enumerate(second_difference, start=first):
                block[:, 6 * knot : 6 * knot + 6] = weight * np.hstack([swings[knot], np.eye(3)])
            block[:, _turn_of(first + 1)] += _cross_matrices(in_world[first])
        jacobian[:, :, _FORCE_BIAS] = world_R_lidar[1:-1]
        jacobian[:, :, _GRAVITY] = -np.eye(3)
        jacobian[:, :, ROTATION] = world_R_lidar[1:-1] @ _cross_matrices(_smoothed(measured))
        jacobian[:, :, LEVER] = np.diff(world_R_lidar, 2, axis=0) / step_s**2
        return _weighted(jacobian, residuals, _FORCE_NOISE / np.sqrt(step_s))

    def _forces_around(self, t_us: Array, step_us: int) -> Array:
        """Gives the mean force around each time, weighted as a second difference weighs it: by a triangle.

        The triangle is made of four nested boxes.
        """
        reaches_us = step_us * (np.arange(4) + 0.5) / 4
        total = sum(self._forces(t_us - reach_us, t_us + reach_us) * reach_us for reach_us in reaches_us)
        return np.asarray(total / reaches_us.sum())

    def _prior_rows(self, knot_count: int) -> LinearRows:
        """Holds the biases near zero, gravity at its strength, and the mounting near its prior."""
        prior = self.prior
        values = np.zeros(_IMU_UNKNOWNS)
        values[_RATE_BIAS] = self.rate_bias
        values[_FORCE_BIAS] = self.force_bias
        values[_GRAVITY] = self.gravity * (1 - GRAVITY_M_S2 / np.linalg.norm(self.gravity))
        values[ROTATION] = Rotation.from_matrix(self._lidar_R_imu @ prior.sensor_T_imu[:3, :3].T).as_rotvec()
        values[LEVER] = self._lever_m - prior.sensor_T_imu[:3, 3]
        values[OFFSET] = (self.mounting.offset_us - prior.offset_us) / 1e6

        errors = np.ones(_IMU_UNKNOWNS)
        errors[_RATE_BIAS] = _RATE_BIAS_RAD_S
        errors[_FORCE_BIAS] = _FORCE_BIAS_M_S2
        errors[ROTATION] = np.clip(prior.rotation_error_rad, *_ROTATION_ERRORS_RAD)
        errors[LEVER] = np.clip(prior.lever_error_m, *_LEVER_ERRORS_M)
        errors[OFFSET] = np.clip(prior.offset_error_us / 1e6, *_OFFSET_ERRORS_S)

        by_knots = np.zeros((_IMU_UNKNOWNS, 6 * knot_count))
        return LinearRows(np.hstack([by_knots, np.diag(1 / errors)]), values / errors)


def _turn_of(knot: int) -> slice:
    """Gives the place of a knot's turn among the unknowns."""
    return slice(6 * knot, 6 * knot + 3)


def _weighted(jacobian: Array, residuals: Array, noise: float) -> LinearRows:
    """Flattens blocks of three rows, and puts them in units of the noise."""
    return LinearRows(jacobian.reshape(-1, jacobian.shape[-1]) / noise, residuals.ravel() / noise)


def _smoothed(values: Array) -> Array:
    """Averages each row with its two neighbours, by the weights 1, 2, 1."""
    padded = np.pad(values, ((1, 1), (0, 0)), "edge")
    return np.asarray((padded[:-2] + 2 * values + padded[2:]) / 4)


def _cross_matrices(vectors: Array) -> Array:
    """Gives the 3x3 matrices that take the cross product with each vector."""
    return np.cross(np.eye(3), vectors[..., None, :])
