"""Holds an IMU's readings, and integrates them between any two times."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array

GRAVITY_M_S2 = 9.81
"""The strength of gravity, which a resting accelerometer reads."""

_LONGEST_GAP_US = 50_000
"""Between two readings that lie further apart, the motion counts as unknown."""
_SLACK_US = 1_000_000
"""Readings are kept this long before and after a span, so that a fit can shift it in time."""
_LEAST_FORCE_G = 0.7
"""An accelerometer whose median reading is under this many times gravity is not in m/s²."""
_MOST_FORCE_G = 1.5
"""Nor is one whose median reading is over this many times gravity."""


@dataclass(frozen=True)
class ImuMounting:
    """The pose and the clock of an IMU against another sensor's. The errors are standard deviations."""

    sensor_T_imu: Array
    offset_us: float = 0.0
    """The sensor's time is the IMU's stamp plus this."""
    rotation_error_rad: float = 0.0
    offset_error_us: float = 0.0
    lever_error_m: Array = field(default_factory=lambda: np.zeros(3))
    """Along each of the sensor's axes."""

    @property
    def rotation_error_deg(self) -> float:
        return float(np.degrees(self.rotation_error_rad))


class Imu:
    """The readings of an accelerometer and a gyroscope, each (n, 3) in the IMU's own axes, in the order of time."""

    def __init__(self, t_us: Array, force_m_s2: Array, rate_rad_s: Array) -> None:
        """Leaves out the rows that have a NaN or a repeated stamp."""
        is_finite = np.isfinite(force_m_s2).all(axis=1) & np.isfinite(rate_rad_s).all(axis=1)
        kept = np.flatnonzero(is_finite)
        kept = kept[np.unique(t_us[kept], return_index=True)[1]]
        self.t_us = t_us[kept]
        self.force_m_s2 = force_m_s2[kept]
        self.rate_rad_s = rate_rad_s[kept]

    def covers(self, start_us: Array, end_us: Array) -> Array:
        """Tells for each interval whether there are readings all through it."""
        count = len(self.t_us)
        if count < 2:
            return np.zeros(np.shape(start_us), bool)
        gaps_so_far = np.concatenate([[0], np.cumsum(np.diff(self.t_us) > _LONGEST_GAP_US)])
        before = np.searchsorted(self.t_us, start_us, "right") - 1
        after = np.searchsorted(self.t_us, end_us)
        is_within = (before >= 0) & (after < count)
        is_unbroken = gaps_so_far[before.clip(0)] == gaps_so_far[after.clip(max=count - 1)]
        return np.asarray(is_within & is_unbroken)

    def covers_span(self, start_us: float, end_us: float) -> bool:
        """Tells whether there are readings all through one interval."""
        return bool(self.covers(np.array([start_us]), np.array([end_us]))[0])

    def between(self, start_us: float, end_us: float) -> "Imu":
        """Gives the readings within an interval, and two more on each side."""
        first, end = np.searchsorted(self.t_us, [start_us, end_us])
        rows = slice(max(first - 2, 0), end + 2)
        return Imu(self.t_us[rows], self.force_m_s2[rows], self.rate_rad_s[rows])

    def around(self, start_us: float, end_us: float) -> "Imu":
        """Gives the readings within an interval, and for a second on each side."""
        return self.between(start_us - _SLACK_US, end_us + _SLACK_US)

    def mean_force(self, start_us: Array, end_us: Array) -> Array:
        """Gives the accelerometer's mean in each interval, in m/s²."""
        return self._mean(self.force_m_s2, start_us, end_us)

    def mean_rate(self, start_us: Array, end_us: Array) -> Array:
        """Gives the gyroscope's mean in each interval, in rad/s."""
        return self._mean(self.rate_rad_s, start_us, end_us)

    def turns(self, start_us: Array, end_us: Array, pieces: int = 4) -> Array:
        """Gives `start_R_end` of each interval as a rotation vector, by chaining the mean turns of its pieces."""
        edges_us = np.linspace(start_us, end_us, pieces + 1)
        piece_s = (end_us - start_us)[:, None] / pieces / 1e6
        turn = Rotation.identity(len(start_us))
        for piece in range(pieces):
            rates = self.mean_rate(edges_us[piece], edges_us[piece + 1])
            turn = turn * Rotation.from_rotvec(rates * piece_s)
        return np.asarray(turn.as_rotvec())

    def _mean(self, values: Array, start_us: Array, end_us: Array) -> Array:
        """Gives the exact mean in each interval, of readings that are joined by straight lines."""
        steps_us = np.diff(self.t_us)[:, None]
        areas = (values[1:] + values[:-1]) / 2 * steps_us
        sums = np.vstack([np.zeros(3), np.cumsum(areas, axis=0)])

        def integral(t_us: Array) -> Array:
            row = np.clip(np.searchsorted(self.t_us, t_us) - 1, 0, len(self.t_us) - 2)
            since_us = (t_us - self.t_us[row])[:, None]
            share = np.clip(since_us / steps_us[row], 0, 1)
            mean_since = values[row] + share / 2 * (values[row + 1] - values[row])
            return np.asarray(sums[row] + since_us * mean_since)

        lengths_us = (end_us - start_us)[:, None]
        return np.asarray((integral(end_us) - integral(start_us)) / lengths_us)


MountedImu = tuple[Imu, ImuMounting]
"""An IMU's readings, and how it sits against the LiDAR."""


def unit_fault(imu: Imu) -> str | None:
    """Says why the readings cannot be in SI units, if that shows without another sensor."""
    force = float(np.median(np.linalg.norm(imu.force_m_s2, axis=1)))
    if not _LEAST_FORCE_G * GRAVITY_M_S2 < force < _MOST_FORCE_G * GRAVITY_M_S2:
        return f"its accelerometer reads {force:.3g} where gravity is {GRAVITY_M_S2} m/s²"
    return None
