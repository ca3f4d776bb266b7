"""A sensor's path: poses at known times, and between them."""

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array


class Trajectory:
    def __init__(self, t_us: Array, world_T_sensor: Array, breaks: Array | None = None) -> None:
        """`breaks` marks the intervals between poses that cannot be trusted. Long ones count as such too."""
        self.t_us, self.poses = t_us, world_T_sensor
        intervals_us = np.diff(t_us)
        self.breaks: Array = (
            intervals_us > max(3.5 * np.median(intervals_us), 150_000) if len(intervals_us) else intervals_us > 0
        )
        self.breaks = self.breaks if breaks is None else self.breaks | breaks
        rotations = Rotation.from_matrix(world_T_sensor[:, :3, :3])
        self._turns = (rotations[:-1].inv() * rotations[1:]).as_rotvec() if len(t_us) > 1 else np.zeros((1, 3))
        self._stretch_of_pose = np.concatenate([[0], np.cumsum(self.breaks)])

    def at(self, t_us: Array | int) -> Array:
        """Poses at any times. Outside the span they are extrapolated, which is good for part of a sweep at most."""
        times = np.atleast_1d(t_us)
        first = np.clip(np.searchsorted(self.t_us, times, "right") - 1, 0, max(len(self.t_us) - 2, 0))
        second = np.minimum(first + 1, len(self.t_us) - 1)
        share = ((times - self.t_us[first]) / np.maximum(self.t_us[second] - self.t_us[first], 1))[:, None]
        poses = self.poses[first].copy()
        poses[:, :3, :3] = poses[:, :3, :3] @ Rotation.from_rotvec(share * self._turns[first]).as_matrix()
        poses[:, :3, 3] += share * (self.poses[second, :3, 3] - poses[:, :3, 3])
        return poses if np.ndim(t_us) else poses[0]

    def between(self, start_us: int, end_us: int) -> "Trajectory":
        """Gives the part within [start, end), with a pose at each end that the path reaches. There must be some."""
        ends_us = np.array([start_us, end_us - 1])
        t_us = np.union1d(
            self.t_us[(self.t_us >= start_us) & (self.t_us < end_us)], ends_us[self.stretch(ends_us) >= 0]
        )
        return Trajectory(t_us, self.at(t_us), np.diff(self.stretch(t_us)) != 0)

    def stretch(self, t_us: Array, slack_us: int = 0) -> Array:
        """The number of the unbroken part of the path that holds each time; -1 for a time in none."""
        before = np.searchsorted(self.t_us, t_us + slack_us, "right") - 1
        after = np.searchsorted(self.t_us, t_us - slack_us, "left")
        is_within = (before >= 0) & (after < len(self.t_us))
        ours, theirs = (self._stretch_of_pose[np.clip(i, 0, len(self.t_us) - 1)] for i in (before, after))
        return np.where(is_within & (ours == theirs), ours, -1)
