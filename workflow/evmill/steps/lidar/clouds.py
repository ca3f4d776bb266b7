"""Reads stored sweeps as point clouds."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from evmill.artifacts.lidar import Movers, Poses, Sweeps
from evmill.artifacts.storage.sweep_store import SweepStore
from evmill.engine.task import Task
from evmill.lidar.cloud import RawSweep
from evmill.lidar.depth import Cloud
from evmill.lidar.objects.kinds import Classified
from evmill.lidar.poses.path import Drive


def raw_points(store: SweepStore, index: int) -> RawSweep:
    *axes, delay_us = store.read(index, "x", "y", "z", "delay_us")
    return RawSweep(int(store.t_us[index]), np.column_stack(axes), delay_us)


def open_drive(sweeps: Sweeps, task: Task) -> Drive:
    store = sweeps.open()

    def read(index: int) -> RawSweep:
        task.progress(index / len(store))
        return raw_points(store, index)

    delays_us = (store.read(index, "delay_us")[0] for index in range(len(store)))
    first_us, last_us = np.array([(delay_us.min(), delay_us.max()) for delay_us in delays_us], np.int64).T
    return Drive(read, store.t_us + first_us, store.t_us + last_us, sweeps.period_us)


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
        self._step_rad = float(np.radians(clouds.movers.info.read()["step_deg"]))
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
        *axes, kinds = self._classified.read(index, "x", "y", "z", "kind")
        brief = self._classified.read(index, "vx", "vy", "vz", "error_m_s", "gap_m")
        *velocity, errors_m_s, gaps_m = (column.astype(np.float32) for column in brief)
        t_us, delay_us = int(self.raw.t_us[index]), self.raw.read(index, "delay_us")[0]
        movers = Classified(kinds, np.column_stack(velocity), errors_m_s)
        return Cloud(t_us, self.path.at(t_us), np.column_stack(axes), delay_us, movers, gaps_m, self._step_rad)
