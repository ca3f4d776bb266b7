"""Undoes the motion within each sweep, and tells its points apart: ground, still, moving or in doubt."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.lidar import Movers, Poses, Sweeps
from evmill.artifacts.storage.sweep_store import SweepStore, SweepWriter
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.lidar.cloud import deskew
from evmill.lidar.objects.kinds import DOUBTFUL, MOVING, STILL, PointKinds
from evmill.lidar.objects.movers import LAGS_US, companions, find_movers
from evmill.lidar.objects.scan import Scan
from evmill.lidar.upright import levelling
from evmill.steps.lidar.clouds import raw_points
from evmill.steps.scopes import Sequence
from evmill.threads import in_threads

_SPARE_SCANS = 8
"""The cache holds the scans within the longest lag each way, and this many more, so that none is made twice."""


class _ScanGroup(NamedTuple):
    """A sweep, and those that it is compared with."""

    own: Scan
    others: list[Scan]


@step(Sequence, version=6)
def movers(sweeps: Sweeps, poses: Poses, out: Movers, task: Task) -> None:
    """Writes each sweep's points in one pose, with their kinds and velocities."""
    store = sweeps.open()
    stretches = poses.stretches()
    groups = _scan_groups(store, poses, sweeps.period_us)
    results = in_threads(lambda group: (group, find_movers(group.own, group.others)), groups, task.threads)

    counts_by_kind = np.zeros(MOVING + 1, np.int64)
    steps_rad = []
    lone_sweeps = 0
    with SweepWriter(out.points.path) as writer:
        for index, (group, found) in enumerate(task.counting(results, len(store))):
            if not group.others and stretches[index] >= 0 and len(store) > 1:
                found.kinds[found.kinds == STILL] = DOUBTFUL
                lone_sweeps += 1
            writer.add(group.own.sweep.t_us, **_columns(group.own, found))
            counts_by_kind += np.bincount(found.kinds, minlength=len(counts_by_kind))
            steps_rad.append(group.own.rays.step_rad)

    if len(store) == 1:
        task.notes.unchecked("There is one sweep, and none to compare it with, so its moving points count as still.")
    if lone_sweeps:
        task.notes.omitted(
            f"{lone_sweeps:,} sweeps have no other to compare with, so whatever stands on the ground may move. It gets "
            "no flow, and depth only within `lidar.moving_age_ms` of a frame."
        )
    out.info.write(
        {
            "moving_points": int(counts_by_kind[DOUBTFUL:].sum()),
            "followed_points": int(counts_by_kind[MOVING]),
            "step_deg": round(float(np.degrees(np.median(steps_rad))), 4),
        }
    )


def _scan_groups(store: SweepStore, poses: Poses, period_us: int) -> Iterator[_ScanGroup]:
    """Reads each sweep with its companions, deskewed and in level axes."""
    path = poses.trajectory()
    stretches = poses.stretches()
    ups = poses.ups()

    @lru_cache(2 * max(LAGS_US) // period_us + _SPARE_SCANS)
    def scan(index: int) -> Scan:
        sweep = deskew(*raw_points(store, index), path)
        return Scan(sweep.turned(levelling(ups[index])))

    for index in range(len(store)):
        others = companions(index, stretches, period_us)
        yield _ScanGroup(scan(index), [scan(other) for other in others])


def _columns(scan: Scan, found: PointKinds) -> dict[str, Array]:
    """Gives the columns that are stored of a sweep, turned back into the LiDAR's own axes."""
    x, y, z = (scan.sweep.points @ scan.sweep.sweep_R_lidar).T
    vx, vy, vz = (found.velocities_m_s @ scan.sweep.sweep_R_lidar).T
    return {
        "x": x,
        "y": y,
        "z": z,
        "vx": vx.astype(np.float16),
        "vy": vy.astype(np.float16),
        "vz": vz.astype(np.float16),
        "gap_m": scan.rays.gaps_m.astype(np.float16),
        "error_m_s": found.errors_m_s.astype(np.float16),
        "kind": found.kinds,
    }
