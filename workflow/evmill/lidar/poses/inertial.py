"""What an IMU, or mere inertia, says about a path: rows of a least-squares problem over its knots.

A knot has six unknowns, a turn about the LiDAR and a shift in world axes. The IMU's own come after the knots'.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.lidar.imu.readings import GRAVITY_M_S2, Imu, ImuMounting

UNKNOWNS = 16
RATE_BIAS, FORCE_BIAS, GRAVITY, ROTATION, LEVER = (slice(at - UNKNOWNS, at - UNKNOWNS + 3) for at in range(0, 15, 3))
OFFSET = -1

# Densities of noise, per root hertz. They are a few times a MEMS IMU's, since a vehicle also vibrates.
_RATE_NOISE, _FORCE_NOISE = 6e-4, 0.015
_RATE_BIAS_RAD_S, _FORCE_BIAS_M_S2 = 0.03, 0.3
_TURNING_RAD_S2, _SPEEDING_M_S2 = 3.0, 3.0
"""The accelerations that are expected where no IMU measures them."""


def smoothness_rows(poses: Array, step_s: float) -> tuple[Array, Array]:
    """Rows and residuals, in standard deviations, that hold the accelerations between the knots' poses down."""
    turns = Rotation.from_matrix(poses[1:, :3, :3] @ poses[:-1, :3, :3].transpose(0, 2, 1)).as_rotvec()
    changes = np.diff(np.hstack([turns, np.diff(poses[:, :3, 3], axis=0)]), axis=0)
    weights = 1 / (np.repeat([_TURNING_RAD_S2, _SPEEDING_M_S2], 3) * step_s**2)
    return np.kron(np.diff(np.eye(len(poses)), 2, axis=0), np.diag(weights)), (changes * weights).ravel()


@dataclass(frozen=True)
class Inertial:
    """An IMU and what is estimated about it within one window. Biases are in the LiDAR's axes."""

    imu: Imu
    prior: ImuMounting
    mounting: ImuMounting
    rate_bias: Array
    force_bias: Array
    gravity: Array

    @staticmethod
    def start(imu: Imu, mounting: ImuMounting, t_us: Array, poses: Array) -> "Inertial":
        state = Inertial(imu, mounting, mounting, np.zeros(3), np.zeros(3), np.zeros(3))
        up = np.einsum("nij,nj->i", poses[:-1, :3, :3], state._forces(t_us[:-1], t_us[1:]))
        return replace(state, gravity=-GRAVITY_M_S2 * up / np.linalg.norm(up))

    def turns(self, t_us: Array) -> Array:
        """The LiDAR's turn from each time to the next, as rotation vectors in its own axes."""
        stamps_us = t_us - self.mounting.offset_us
        own = self.imu.turns(stamps_us[:-1], stamps_us[1:]) @ self.mounting.sensor_T_imu[:3, :3].T
        return np.asarray(own - self.rate_bias * np.diff(t_us)[:, None] / 1e6)

    def rows(self, t_us: Array, poses: Array) -> tuple[Array, Array]:
        """Rows and residuals in standard deviations, for evenly spaced knots."""
        parts = [self._rate_rows(t_us, poses), self._force_rows(t_us, poses), self._prior_rows(len(t_us))]
        rows, residuals = zip(*parts, strict=True)
        return np.vstack(rows), np.concatenate(residuals)

    def moved(self, step: Array) -> "Inertial":
        lidar_T_imu = self.mounting.sensor_T_imu
        rotation = Rotation.from_rotvec(step[ROTATION]).as_matrix() @ lidar_T_imu[:3, :3]
        mounting = replace(
            self.mounting,
            sensor_T_imu=rigid(rotation, lidar_T_imu[:3, 3] + step[LEVER]),
            offset_us=self.mounting.offset_us + 1e6 * step[OFFSET],
        )
        biases = self.rate_bias + step[RATE_BIAS], self.force_bias + step[FORCE_BIAS]
        return Inertial(self.imu, self.prior, mounting, *biases, self.gravity + step[GRAVITY])

    def _forces(self, start_us: Array, end_us: Array) -> Array:
        offset_us = self.mounting.offset_us
        own = self.imu.mean_force(start_us - offset_us, end_us - offset_us)
        return np.asarray(own @ self.mounting.sensor_T_imu[:3, :3].T - self.force_bias)

    def _rate_rows(self, t_us: Array, poses: Array) -> tuple[Array, Array]:
        count, step_s, to_own = len(t_us) - 1, (t_us[1] - t_us[0]) / 1e6, poses[:, :3, :3].transpose(0, 2, 1)
        felt = self.turns(t_us)
        residuals = Rotation.from_matrix(to_own[:-1] @ poses[1:, :3, :3]).as_rotvec() - felt
        rows = np.zeros((count, 3, 6 * len(t_us) + UNKNOWNS))
        for k in range(count):
            rows[k, :, 6 * k : 6 * k + 3], rows[k, :, 6 * k + 6 : 6 * k + 9] = -to_own[k], to_own[k]
        rows[:, :, RATE_BIAS] = np.eye(3) * step_s
        # The readings' noise must not pass for motion that shows the mounting, so slopes come from smoothed ones.
        rows[:, :, ROTATION] = _cross(_smoothed(felt))
        rows[:, :, OFFSET] = np.gradient(_smoothed(felt), axis=0) / step_s
        return _weighted(rows, residuals, _RATE_NOISE * np.sqrt(step_s))

    def _force_rows(self, t_us: Array, poses: Array) -> tuple[Array, Array]:
        count, step_us, to_world = len(t_us) - 2, t_us[1] - t_us[0], poses[:, :3, :3]
        step_s, levers = step_us / 1e6, to_world @ self.mounting.sensor_T_imu[:3, 3]
        # A second difference weighs the acceleration by a triangle, here made of nested boxes.
        reaches_us = step_us * (np.arange(4) + 0.5) / 4
        own = sum(self._forces(t_us[1:-1] - r, t_us[1:-1] + r) * r for r in reaches_us) / reaches_us.sum()
        felt = np.einsum("nij,nj->ni", to_world[1:-1], own)
        residuals = np.diff(poses[:, :3, 3] + levers, 2, axis=0) / step_s**2 - felt - self.gravity
        rows, swings = np.zeros((count, 3, 6 * len(t_us) + UNKNOWNS)), -_cross(levers)
        for k in range(count):
            for at, weight in zip(range(k, k + 3), np.array([1, -2, 1]) / step_s**2, strict=True):
                rows[k, :, 6 * at : 6 * at + 6] = weight * np.hstack([swings[at], np.eye(3)])
            rows[k, :, 6 * k + 6 : 6 * k + 9] += _cross(felt[k])
        rows[:, :, FORCE_BIAS], rows[:, :, GRAVITY] = to_world[1:-1], -np.eye(3)
        rows[:, :, ROTATION] = to_world[1:-1] @ _cross(_smoothed(own))
        rows[:, :, LEVER] = np.diff(to_world, 2, axis=0) / step_s**2
        return _weighted(rows, residuals, _FORCE_NOISE / np.sqrt(step_s))

    def _prior_rows(self, knots: int) -> tuple[Array, Array]:
        now, prior = self.mounting, self.prior
        values, errors = np.zeros(UNKNOWNS), np.ones(UNKNOWNS)
        values[RATE_BIAS], errors[RATE_BIAS] = self.rate_bias, _RATE_BIAS_RAD_S
        values[FORCE_BIAS], errors[FORCE_BIAS] = self.force_bias, _FORCE_BIAS_M_S2
        values[GRAVITY] = self.gravity * (1 - GRAVITY_M_S2 / np.linalg.norm(self.gravity))
        values[ROTATION] = Rotation.from_matrix(now.sensor_T_imu[:3, :3] @ prior.sensor_T_imu[:3, :3].T).as_rotvec()
        errors[ROTATION] = np.clip(prior.rotation_error_rad, 1e-3, 1)
        values[LEVER] = (now.sensor_T_imu - prior.sensor_T_imu)[:3, 3]
        errors[LEVER] = np.clip(prior.lever_error_m, 0.005, 1)
        values[OFFSET] = (now.offset_us - prior.offset_us) / 1e6
        errors[OFFSET] = np.clip(prior.offset_error_us / 1e6, 1e-4, 0.1)
        return np.hstack([np.zeros((UNKNOWNS, 6 * knots)), np.diag(1 / errors)]), values / errors


def _weighted(rows: Array, residuals: Array, noise: float) -> tuple[Array, Array]:
    return rows.reshape(-1, rows.shape[-1]) / noise, residuals.ravel() / noise


def _smoothed(values: Array) -> Array:
    padded = np.pad(values, ((1, 1), (0, 0)), "edge")
    return np.asarray((padded[:-2] + 2 * values + padded[2:]) / 4)


def _cross(vectors: Array) -> Array:
    """The matrices that take the cross product with each vector."""
    return np.cross(np.eye(3), vectors[..., None, :])
