"""Simulates a consumer-grade IMU on the driving rig: turned against the camera, late, noisy and biased."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.inputs.events.source import IMU_COLUMNS

FRAME_T_IMU = rigid(Rotation.from_euler("xyz", [93, -4, 88], degrees=True).as_matrix(), (-0.12, 0.08, -0.2))
"""The IMU's pose in the left frame camera, in metres."""
LATE_US = 7_000
"""Each reading is stamped this long after it was taken."""

_PERIOD_US = 5_000
"""The time between readings: 200 Hz."""
_STEP_US = 500
"""Accelerations and turn rates are finite differences of the poses this long before and after a reading."""
_GRAVITY_M_S2 = np.array([0, 0, -9.81])
"""Gravity in the world's axes."""
_NOISE = np.repeat([0.04, 0.003], 3)
"""The standard deviation of each reading's noise: three values in m/s², and three in rad/s."""
_BIAS = np.repeat([0.08, 0.005], 3)
"""The standard deviation of the bias at the start, in the same units."""
_BIAS_WALK = np.repeat([0.002, 0.0001], 3)
"""The standard deviation of the bias's change after one second, in the same units."""


def readings(world_T_frame: Callable[[float], Array], start_us: int, end_us: int, seed: int) -> tuple[Array, Array]:
    """Gives the stamps in µs, and a row of `IMU_COLUMNS` for each. `world_T_frame` gives the rig's pose at a time."""
    times_us = np.arange(start_us, end_us, _PERIOD_US)
    exact = _exact_readings(world_T_frame, times_us)

    rng = np.random.default_rng([seed, 7])
    first_bias = rng.normal(0, _BIAS)
    bias_steps = rng.normal(0, _BIAS_WALK * np.sqrt(_PERIOD_US / 1e6), exact.shape)
    bias = first_bias + bias_steps.cumsum(axis=0)
    noise = rng.normal(0, _NOISE, exact.shape)
    return times_us + LATE_US, exact + bias + noise


def csv_text(stamps_us: Array, values: Array) -> str:
    """Writes readings as CSV with a header."""
    lines = [",".join(["t_us", *IMU_COLUMNS])]
    for t_us, row in zip(stamps_us, values, strict=True):
        cells = ",".join(f"{value:.5f}" for value in row)
        lines.append(f"{t_us},{cells}")
    return "\n".join(lines) + "\n"


def _exact_readings(world_T_frame: Callable[[float], Array], times_us: Array) -> Array:
    """Gives the specific force in m/s² and the turn rate in rad/s, in the IMU's axes, of shape (times, 6)."""

    def world_T_imu(shift_us: int) -> Array:
        return np.array([world_T_frame(t_us + shift_us) for t_us in times_us.tolist()]) @ FRAME_T_IMU

    before = world_T_imu(-_STEP_US)
    now = world_T_imu(0)
    after = world_T_imu(_STEP_US)
    step_s = _STEP_US / 1e6

    acceleration = (before - 2 * now + after)[:, :3, 3] / step_s**2
    force = np.einsum("nji,nj->ni", now[:, :3, :3], acceleration - _GRAVITY_M_S2)
    before_T_after = np.linalg.inv(before) @ after
    turn_rate = Rotation.from_matrix(before_T_after[:, :3, :3]).as_rotvec() / (2 * step_s)
    return np.hstack([force, turn_rate])
