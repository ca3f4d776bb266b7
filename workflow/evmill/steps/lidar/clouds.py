"""Reads stored sweeps as point clouds."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.lidar import Movers, Poses, Sweeps
from evmill.geometry.trajectory import Trajectory
from evmill.lidar.cloud import Sweep, deskew
from evmill.lidar.depth import Cloud
from evmill.storage.sweep_store import SweepStore


def raw_points(store: SweepStore, index: int) -> tuple[int, Array, Array]:
    *axes, delay_us = store.read(index, "x", "y", "z", "delay_us")
    return int(store.t_us[index]), np.column_stack(axes), delay_us


def deskewed(store: SweepStore, index: int, path: Trajectory) -> Sweep:
    return deskew(*raw_points(store, index), path)


@dataclass(frozen=True)
class Clouds:
    sweeps: Sweeps
    poses: Poses
    movers: Movers


class CloudWindow:
    """The classified sweeps around a time. Only one window of them is held."""

    def __init__(self, clouds: Clouds, sweeps: int) -> None:
        self.raw, self._classified = clouds.sweeps.open(), clouds.movers.open()
        self.path, self._stretches = clouds.poses.trajectory(), clouds.poses.stretches()
        self.period_us = clouds.sweeps.period_us
        self._sweeps, self.cloud = sweeps, lru_cache(sweeps + 2)(self._load)
        self._middles_us = self.raw.t_us + int(np.median(self.raw.read(0, "delay_us")[0]))

    def around(self, t_us: int) -> list[int]:
        """The sweeps to fuse, nearest first; none if the time has no pose, or no sweep within two periods."""
        stretch, ages_us = self.path.stretch(np.array([t_us]))[0], np.abs(self._middles_us - t_us)
        usable = np.flatnonzero((self._stretches == stretch) & (ages_us <= (self._sweeps / 2 + 0.5) * self.period_us))
        if stretch < 0 or not len(usable) or ages_us[usable].min() > 2 * self.period_us:
            return []
        return list(usable[np.argsort(ages_us[usable], kind="stable")][: self._sweeps].tolist())

    def _load(self, index: int) -> Cloud:
        *axes, kinds, gaps_m = self._classified.read(index, "x", "y", "z", "kind", "gap_m")
        t_us, delay_us = int(self.raw.t_us[index]), self.raw.read(index, "delay_us")[0]
        return Cloud(t_us, self.path.at(t_us), np.column_stack(axes), kinds, gaps_m.astype(np.float32), delay_us)
