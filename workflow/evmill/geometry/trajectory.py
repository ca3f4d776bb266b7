"""A sensor's path: poses at known times, and between them."""

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array

_BREAK_INTERVALS = 3.5
"""A gap of more than this many usual intervals breaks the path, so two lost poses in a row are still bridged."""
_LEAST_BREAK_US = 150_000
"""A gap up to this long never breaks the path, however fast the poses usually come."""


class Trajectory:
    """Poses `world_T_sensor` of shape (count, 4, 4), at rising times.

    `breaks` marks the intervals between poses that cannot be trusted. Long ones count as such too. The breaks cut the
    path into stretches.
    """

    def __init__(self, t_us: Array, world_T_sensor: Array, breaks: Array | None = None) -> None:
        self.t_us = t_us
        self.poses = world_T_sensor
        self.breaks: Array = _long_gaps(t_us) if breaks is None else _long_gaps(t_us) | breaks
        self._stretch_of_pose = np.concatenate([[0], np.cumsum(self.breaks)])
        self._turns = _turns_between(world_T_sensor)

    def at(self, t_us: Array | int) -> Array:
        """Interpolates the poses at any times. One time gives one 4x4 pose.

        Outside the span they are extrapolated, which is good for part of a sweep at most.
        """
        times_us = np.atleast_1d(t_us)
        last = len(self.t_us) - 1
        before = np.searchsorted(self.t_us, times_us, "right") - 1
        before = np.clip(before, 0, max(last - 1, 0))
        after = np.minimum(before + 1, last)

        intervals_us = np.maximum(self.t_us[after] - self.t_us[before], 1)
        share = ((times_us - self.t_us[before]) / intervals_us)[:, None]
        turns = Rotation.from_rotvec(share * self._turns[before]).as_matrix()

        poses = self.poses[before].copy()
        poses[:, :3, :3] = poses[:, :3, :3] @ turns
        travel_m = self.poses[after, :3, 3] - poses[:, :3, 3]
        poses[:, :3, 3] += share * travel_m
        return poses if np.ndim(t_us) else poses[0]

    def between(self, start_us: int, end_us: int) -> "Trajectory":
        """Gives the part within [start, end), with a pose at each end that the path reaches. There must be some."""
        is_within = (self.t_us >= start_us) & (self.t_us < end_us)
        ends_us = np.array([start_us, end_us - 1])
        is_reached = self.stretch(ends_us) >= 0
        t_us = np.union1d(self.t_us[is_within], ends_us[is_reached])
        return Trajectory(t_us, self.at(t_us), np.diff(self.stretch(t_us)) != 0)

    def stretch(self, t_us: Array, slack_us: int = 0) -> Array:
        """Gives the number of the stretch that holds each time, or -1 for a time in none.

        A time may lie up to `slack_us` beyond the end of its stretch.
        """
        last = len(self.t_us) - 1
        before = np.searchsorted(self.t_us, t_us + slack_us, "right") - 1
        after = np.searchsorted(self.t_us, t_us - slack_us, "left")
        is_within = (before >= 0) & (after <= last)

        stretch_before = self._stretch_of_pose[np.clip(before, 0, last)]
        stretch_after = self._stretch_of_pose[np.clip(after, 0, last)]
        return np.where(is_within & (stretch_before == stretch_after), stretch_before, -1)


def _long_gaps(t_us: Array) -> Array:
    """Tells for each interval between the times whether it is too long to interpolate across."""
    intervals_us = np.diff(t_us)
    if not len(intervals_us):
        return np.empty(0, bool)
    return intervals_us > max(_BREAK_INTERVALS * np.median(intervals_us), _LEAST_BREAK_US)


def _turns_between(poses: Array) -> Array:
    """Gives the rotation vector from each pose to the next, in the former's axes. A single pose gives one of zeros."""
    rotations = Rotation.from_matrix(poses[:, :3, :3])
    if len(poses) < 2:
        return np.zeros((1, 3))
    return (rotations[:-1].inv() * rotations[1:]).as_rotvec()
