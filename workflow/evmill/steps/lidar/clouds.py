"""Reads stored sweeps as point clouds."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from evmill.artifacts.lidar import Movers, Poses, Sweeps
from evmill.artifacts.storage.sweep_store import SweepStore
from evmill.engine.task import Task
from evmill.lidar.cloud import RawSweep
from evmill.lidar.depth import ClassifiedSweep
from evmill.lidar.objects.kinds import PointKinds
from evmill.lidar.poses.path import Drive

_MOST_AGE_PERIODS = 2
"""A time gets sweeps only if the nearest lies within this many periods. Otherwise the LiDAR has a gap there."""


def raw_points(store: SweepStore, index: int) -> RawSweep:
    """Reads one sweep as it was measured."""
    *axes, delay_us = store.read(index, "x", "y", "z", "delay_us")
    return RawSweep(int(store.t_us[index]), np.column_stack(axes), delay_us)


def open_drive(sweeps: Sweeps, task: Task) -> Drive:
    """Opens the sweeps as a drive. Reading one of them also reports the task's progress."""
    store = sweeps.open()
    first_delays_us = np.empty(len(store), np.int64)
    last_delays_us = np.empty(len(store), np.int64)
    for index in range(len(store)):
        delay_us = store.read(index, "delay_us")[0]
        first_delays_us[index] = delay_us.min()
        last_delays_us[index] = delay_us.max()

    def read(index: int) -> RawSweep:
        task.progress(index / len(store))
        return raw_points(store, index)

    return Drive(read, store.t_us + first_delays_us, store.t_us + last_delays_us, sweeps.period_us)


@dataclass(frozen=True)
class CloudInputs:
    """The inputs of a step that reads classified sweeps."""

    sweeps: Sweeps
    poses: Poses
    movers: Movers


class CloudWindow:
    """The classified sweeps around a time. Only one window of them is held in memory."""

    def __init__(self, clouds: CloudInputs, sweeps: int) -> None:
        """Opens the clouds, for windows of this many sweeps."""
        self.raw = clouds.sweeps.open()
        self.path = clouds.poses.trajectory()
        self.period_us = clouds.sweeps.period_us
        self.cloud = lru_cache(sweeps + 2)(self._load)
        """Gives the cloud of the sweep with an index."""

        self._sweeps = sweeps
        self._classified = clouds.movers.open()
        self._stretches = clouds.poses.stretches()
        self._step_rad = float(np.radians(clouds.movers.info.read()["step_deg"]))
        delay_us = self.raw.read(0, "delay_us")[0]
        self._middles_us = self.raw.t_us + int(np.median(delay_us))

    def around(self, t_us: int) -> list[int]:
        """Gives the sweeps to fuse, nearest first. There are none if the time has no pose, or no sweep near it."""
        stretch = self.path.stretch(np.array([t_us]))[0]
        ages_us = np.abs(self._middles_us - t_us)
        reach_us = (self._sweeps / 2 + 0.5) * self.period_us
        usable = np.flatnonzero((self._stretches == stretch) & (ages_us <= reach_us))
        if stretch < 0 or not len(usable) or ages_us[usable].min() > _MOST_AGE_PERIODS * self.period_us:
            return []
        nearest_first = usable[np.argsort(ages_us[usable], kind="stable")]
        return list(nearest_first[: self._sweeps].tolist())

    def _load(self, index: int) -> ClassifiedSweep:
        *axes, kinds = self._classified.read(index, "x", "y", "z", "kind")
        half_floats = self._classified.read(index, "vx", "vy", "vz", "error_m_s", "gap_m")
        *velocity, errors_m_s, gaps_m = (column.astype(np.float32) for column in half_floats)
        t_us = int(self.raw.t_us[index])
        return ClassifiedSweep(
            t_us=t_us,
            world_T_sweep=self.path.at(t_us),
            points=np.column_stack(axes),
            delay_us=self.raw.read(index, "delay_us")[0],
            movers=PointKinds(kinds, np.column_stack(velocity), errors_m_s),
            gaps_m=gaps_m,
            step_rad=self._step_rad,
        )
