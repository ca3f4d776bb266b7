"""A sweep, with the motion of its own sensor undone."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid

_SLICE_US = 500


class RawSweep(NamedTuple):
    t_us: int
    points: Array
    """Each in the LiDAR's pose at its own time."""
    delay_us: Array


@dataclass(frozen=True)
class Sweep:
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
    world_T_sweep = path.at(t_us)
    if not delay_us.any():
        return Sweep(t_us, world_T_sweep, points, np.zeros_like(points), delay_us)
    first = int(delay_us.min()) // _SLICE_US
    slices = delay_us // _SLICE_US - first
    times_us = t_us + (first + np.arange(int(slices.max()) + 1)) * _SLICE_US + _SLICE_US // 2
    sweep_T_lidar = (np.linalg.inv(world_T_sweep) @ path.at(times_us)).astype(np.float32)
    origins = sweep_T_lidar[:, :3, 3][slices]
    moved = np.einsum("nij,nj->ni", sweep_T_lidar[:, :3, :3][slices], points) + origins
    return Sweep(t_us, world_T_sweep, moved, origins, delay_us)


def one_per_cell(points: Array, side_m: float) -> Array:
    """The rows of one point from each cell, without which the nearest wall would outvote all else."""
    cells = np.floor(points / side_m).astype(np.int64) @ np.array([1 << 36, 1 << 18, 1])
    return np.unique(cells, return_index=True)[1]
