"""Holds what a LiDAR and a camera saw at one instant, and chooses such instants from a sequence."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import inside

REACH_US = 5_000
"""Events count, and the camera's motion is measured, this long before and after an instant."""

_LEAST_TRAVEL_M = 0.3
"""A revisit must lie this far from its sighting. Nearer, the two frames match however the LiDAR is turned."""
_BEST_TRAVEL_M = 1.5
"""The frame that lies nearest to this distance is taken. Much further off, the two show different things."""
_MOST_REVISIT_US = 1_500_000
"""A revisit is looked for this long before and after its sighting."""


@dataclass(frozen=True)
class Revisit:
    """Another frame of the same scene, taken a little way off."""

    grey: Array
    other_T_own: Array
    """From the camera's pose at the sighting to that at this frame, by the stated mounting."""


@dataclass(frozen=True)
class Sighting:
    """A sweep, with the frame and the events of the same instant."""

    points: Array
    """Where they are at the instant, in the camera's frame by the stated mounting."""
    intensity: Array
    grey: Array | None
    activity: Array | None = None
    """The number of events at each pixel, in a few milliseconds around the instant."""
    twist: Array = field(default_factory=lambda: np.zeros(6))
    """The camera's turn in radians and travel in metres in a second, in its own axes."""
    velocities: Array | None = None
    """The points' velocities in metres a second, if some move."""
    revisit: Revisit | None = None


def evenly_spread(count: int, most: int) -> list[int]:
    """Gives up to `most` of the numbers below `count`, evenly spread from the first to the last."""
    places = np.linspace(0, count - 1, min(count, most)).astype(int)
    return list(np.unique(places).tolist())


def revisiting_row(row: int, times_us: Array, path: Trajectory) -> int:
    """Gives the row of the time at which the rig is a good distance away, or `row` itself if it hardly moves."""
    rows = np.flatnonzero(np.abs(times_us - times_us[row]) <= _MOST_REVISIT_US)
    own_stretch = path.stretch(times_us[row : row + 1])[0]
    rows = rows[path.stretch(times_us[rows]) == own_stretch]

    places_m = path.at(times_us[rows])[:, :3, 3]
    travels_m = np.linalg.norm(places_m - places_m[rows == row], axis=1)
    best = np.argmin(np.abs(np.log(travels_m / _BEST_TRAVEL_M + 1e-9)))
    return int(rows[best]) if travels_m[best] >= _LEAST_TRAVEL_M else row


def camera_twist(path: Trajectory, camera_T_lidar: Array, t_us: int) -> Array:
    """Gives the camera's turn in radians and travel in metres in a second, in its own axes, from the LiDAR's path."""
    ends_us = t_us + np.array([-REACH_US, REACH_US])
    before_T_world, after_T_world = camera_T_lidar @ np.linalg.inv(path.at(ends_us))
    before_T_after = before_T_world @ np.linalg.inv(after_T_world)
    turn_rad = Rotation.from_matrix(before_T_after[:3, :3]).as_rotvec()
    return np.append(turn_rad, before_T_after[:3, 3]) * 1e6 / (2 * REACH_US)


def lands_on(mask: Array, pixels: Array) -> Array:
    """Tells for each of (n, 2) pixels whether it lies on a True pixel of the mask."""
    lands = inside(pixels, mask.shape[::-1])
    x, y = np.floor(pixels[lands] + 0.5).astype(int).T
    lands[lands] = mask[y, x]
    return lands
