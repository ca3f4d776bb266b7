"""A consumer-grade IMU on the driving rig: turned against the camera, late, noisy and biased."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.inputs.events.source import IMU_COLUMNS

FRAME_T_IMU = rigid(Rotation.from_euler("xyz", [93, -4, 88], degrees=True).as_matrix(), (-0.12, 0.08, -0.2))
LATE_US = 7_000
"""Each reading is stamped this long after it was taken."""

_PERIOD_US = 5_000
_STEP_US = 500
_GRAVITY_M_S2 = np.array([0, 0, -9.81])
_NOISE = np.repeat([0.04, 0.003], 3)
_BIAS = np.repeat([0.08, 0.005], 3)
_BIAS_WALK = np.repeat([0.002, 0.0001], 3)
"""In m/s² and rad/s: of one reading, at the start, and after one second."""


def readings(world_T_frame: Callable[[float], Array], start_us: int, end_us: int, seed: int) -> tuple[Array, Array]:
    """The stamps, and a row of `IMU_COLUMNS` for each."""
    times_us, step_s = np.arange(start_us, end_us, _PERIOD_US), _STEP_US / 1e6
    before, now, after = (
        np.array([world_T_frame(t_us + shift_us) for t_us in times_us.tolist()]) @ FRAME_T_IMU
        for shift_us in (-_STEP_US, 0, _STEP_US)
    )
    acceleration = (before - 2 * now + after)[:, :3, 3] / step_s**2
    force = np.einsum("nji,nj->ni", now[:, :3, :3], acceleration - _GRAVITY_M_S2)
    rate = Rotation.from_matrix((np.linalg.inv(before) @ after)[:, :3, :3]).as_rotvec() / (2 * step_s)
    rng, shape = np.random.default_rng([seed, 7]), (len(times_us), 6)
    bias = rng.normal(0, _BIAS) + rng.normal(0, _BIAS_WALK * np.sqrt(_PERIOD_US / 1e6), shape).cumsum(axis=0)
    return times_us + LATE_US, np.hstack([force, rate]) + bias + rng.normal(0, _NOISE, shape)


def csv_text(stamps_us: Array, values: Array) -> str:
    rows = (f"{t_us}," + ",".join(f"{value:.5f}" for value in row) for t_us, row in zip(stamps_us, values, strict=True))
    return "\n".join([",".join(["t_us", *IMU_COLUMNS]), *rows, ""])
