"""Holds a sweep, and undoes the motion that its own sensor made while measuring it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid

_KNOT_US = 1000
"""Within a sweep, poses are looked up this far apart and blended between."""


class RawSweep(NamedTuple):
    """A sweep as it was measured."""

    t_us: int
    points: Array
    """(n, 3) metres, each in the LiDAR's pose at its own time."""
    delay_us: Array
    """Each point's time since `t_us`."""


@dataclass(frozen=True)
class Sweep:
    """A sweep whose points are all in one pose of the LiDAR."""

    t_us: int
    world_T_sweep: Array
    """The LiDAR's pose at `t_us`."""
    points: Array
    """float32 metres in that pose. Each is where it was at its own time."""
    origins: Array
    """Where the LiDAR was when it measured each point."""
    delay_us: Array
    sweep_R_lidar: Array = field(default_factory=lambda: np.eye(3, dtype=np.float32))
    """From the axes in which the LiDAR spins to those of the points."""

    def turned(self, rotation: Array) -> "Sweep":
        """Gives the same sweep in axes that a rotation leads to."""
        if (rotation == np.eye(3)).all():
            return self
        turn = rotation.astype(np.float32)
        return replace(
            self,
            world_T_sweep=self.world_T_sweep @ rigid(rotation.T),
            points=self.points @ turn.T,
            origins=self.origins @ turn.T,
            sweep_R_lidar=turn @ self.sweep_R_lidar,
        )


def deskew(t_us: int, points: Array, delay_us: Array, path: Trajectory) -> Sweep:
    """Brings each point from the LiDAR's pose at the point's own time into its pose at `t_us`."""
    world_T_sweep = path.at(t_us)
    if not delay_us.any():
        return Sweep(t_us, world_T_sweep, points, np.zeros_like(points), delay_us)
    knots_us = np.arange(int(delay_us.min()), int(delay_us.max()) + _KNOT_US + 1, _KNOT_US)
    sweep_T_lidar = np.linalg.inv(world_T_sweep) @ path.at(t_us + knots_us)
    rays, origins = rays_along(sweep_T_lidar, (delay_us - knots_us[0]) / _KNOT_US, points)
    return Sweep(t_us, world_T_sweep, (rays + origins).astype(np.float32), origins.astype(np.float32), delay_us)


def rays_along(poses: Array, places: Array, points: Array) -> tuple[Array, Array]:
    """Gives each point's ray from the LiDAR, and where the LiDAR was, both in the poses' outer frame.

    `places` are the points' times, counted in poses. The poses must lie so close that their matrices can be blended.
    """
    return _rays_along(
        np.ascontiguousarray(poses), np.ascontiguousarray(places), np.ascontiguousarray(points, np.float32)
    )


def lengths(vectors: Array) -> Array:
    """Gives the length of each row, several times as fast as `np.linalg.norm` does."""
    return np.asarray(np.sqrt(np.einsum("ni,ni->n", vectors, vectors)))


@njit(cache=True, nogil=True)
def _rays_along(poses: Array, places: Array, points: Array) -> tuple[Array, Array]:
    rays = np.empty(points.shape)
    origins = np.empty(points.shape)
    for row in range(len(points)):
        before = min(int(places[row]), len(poses) - 2)
        share = places[row] - before
        for axis in range(3):
            early = late = 0.0
            for inner in range(3):
                early += poses[before, axis, inner] * points[row, inner]
                late += poses[before + 1, axis, inner] * points[row, inner]
            rays[row, axis] = (1 - share) * early + share * late
            origins[row, axis] = (1 - share) * poses[before, axis, 3] + share * poses[before + 1, axis, 3]
    return rays, origins
