"""What an IMU measured, integrated between any two times."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array

GRAVITY_M_S2 = 9.81
_LONGEST_GAP_US = 50_000


@dataclass(frozen=True)
class ImuMounting:
    """How an IMU sits against another sensor, and how well that is known. The errors are standard deviations."""

    sensor_T_imu: Array
    offset_us: float = 0.0
    """The sensor's time is the IMU's stamp plus this."""
    rotation_error_rad: float = 0.0
    offset_error_us: float = 0.0
    lever_error_m: Array = field(default_factory=lambda: np.zeros(3))
    """Along each of the sensor's axes."""


class Imu:
    def __init__(self, t_us: Array, force_m_s2: Array, rate_rad_s: Array) -> None:
        """Rows with a NaN or a repeated stamp are left out."""
        kept = np.flatnonzero(np.isfinite(force_m_s2).all(axis=1) & np.isfinite(rate_rad_s).all(axis=1))
        kept = kept[np.unique(t_us[kept], return_index=True)[1]]
        self.t_us, self.force_m_s2, self.rate_rad_s = t_us[kept], force_m_s2[kept], rate_rad_s[kept]

    def covers(self, start_us: Array, end_us: Array) -> Array:
        """Whether there are readings all through each interval."""
        if len(self.t_us) < 2:
            return np.zeros(np.shape(start_us), bool)
        gaps = np.concatenate([[0], np.cumsum(np.diff(self.t_us) > _LONGEST_GAP_US)])
        first, last = np.searchsorted(self.t_us, start_us, "right") - 1, np.searchsorted(self.t_us, end_us)
        is_within = (first >= 0) & (last < len(gaps))
        return np.asarray(is_within & (gaps[first.clip(0)] == gaps[last.clip(max=len(gaps) - 1)]))

    def between(self, start_us: float, end_us: float) -> "Imu":
        first, last = np.searchsorted(self.t_us, [start_us, end_us])
        rows = slice(max(first - 2, 0), last + 2)
        return Imu(self.t_us[rows], self.force_m_s2[rows], self.rate_rad_s[rows])

    def mean_force(self, start_us: Array, end_us: Array) -> Array:
        return self._mean(self.force_m_s2, start_us, end_us)

    def mean_rate(self, start_us: Array, end_us: Array) -> Array:
        return self._mean(self.rate_rad_s, start_us, end_us)

    def turns(self, start_us: Array, end_us: Array, pieces: int = 4) -> Array:
        """`start_R_end` of each interval as a rotation vector."""
        edges_us = np.linspace(start_us, end_us, pieces + 1)
        piece_s = (end_us - start_us)[:, None] / pieces / 1e6
        turn = Rotation.identity(len(start_us))
        for piece in range(pieces):
            turn = turn * Rotation.from_rotvec(self.mean_rate(edges_us[piece], edges_us[piece + 1]) * piece_s)
        return np.asarray(turn.as_rotvec())

    def _mean(self, values: Array, start_us: Array, end_us: Array) -> Array:
        """Exact for readings that are joined by straight lines."""
        steps_us = np.diff(self.t_us)[:, None]
        sums = np.vstack([np.zeros(3), np.cumsum((values[1:] + values[:-1]) / 2 * steps_us, axis=0)])

        def integral(t_us: Array) -> Array:
            row = np.clip(np.searchsorted(self.t_us, t_us) - 1, 0, len(self.t_us) - 2)
            since_us = (t_us - self.t_us[row])[:, None]
            share = np.clip(since_us / steps_us[row], 0, 1)
            return np.asarray(sums[row] + since_us * (values[row] + share / 2 * (values[row + 1] - values[row])))

        return np.asarray((integral(end_us) - integral(start_us)) / (end_us - start_us)[:, None])


def unit_fault(imu: Imu) -> str | None:
    """Why the readings cannot be in m/s² and rad/s, if that shows without another sensor."""
    force = float(np.median(np.linalg.norm(imu.force_m_s2, axis=1)))
    if not 0.7 * GRAVITY_M_S2 < force < 1.5 * GRAVITY_M_S2:
        return f"its accelerometer reads {force:.3g} where gravity is {GRAVITY_M_S2} m/s²"
    return None
