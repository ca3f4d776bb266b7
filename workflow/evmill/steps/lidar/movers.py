"""Undoes the motion within each sweep, and tells its points apart: ground, still or moving."""

from functools import lru_cache

import numpy as np

from evmill.artifacts.lidar import Movers, Poses, Sweeps
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.lidar.movers import MOVING, Scan, classify
from evmill.steps.lidar.clouds import deskewed
from evmill.steps.scopes import Sequence
from evmill.storage.sweep_store import SweepWriter

_LAGS_US = (100_000, 300_000, 600_000)
"""A short lag catches fast objects while they are in view, and a long one slow objects."""


@step(Sequence, version=1)
def movers(sweeps: Sweeps, poses: Poses, out: Movers, task: Task) -> None:
    store, period_us = sweeps.open(), sweeps.period_us
    path, stretches = poses.trajectory(), poses.stretches()
    lags = sorted({sign * max(round(lag_us / period_us), 1) for lag_us in _LAGS_US for sign in (-1, 1)})
    scan = lru_cache(2 * lags[-1] + 8)(lambda index: Scan(deskewed(store, index, path)))
    moving = alone = 0
    with SweepWriter(out.points.path) as writer:
        for index in task.counting(range(len(store)), len(store)):
            peers = np.flatnonzero(stretches == stretches[index])
            others = {int(np.clip(index + lag, peers[0], peers[-1])) for lag in lags} & set(peers.tolist()) - {index}
            others = others if stretches[index] >= 0 else set()
            kinds, own = classify(scan(index), [scan(other) for other in sorted(others)]), scan(index)
            axes = dict(zip("xyz", own.sweep.points.T, strict=True))
            writer.add(own.sweep.t_us, **axes, kind=kinds, gap_m=own.gaps_m.astype(np.float16))
            moving, alone = moving + int((kinds == MOVING).sum()), alone + (not others and stretches[index] >= 0)
    if alone:
        task.notes.warn(f"{alone:,} sweeps have no other to compare with, so their moving points count as still.")
    out.info.write({"moving_points": moving})
