"""Undoes the motion within each sweep, and tells its points apart: ground, still, moving or in doubt."""

from functools import lru_cache

import numpy as np

from evmill.artifacts.lidar import Movers, Poses, Sweeps
from evmill.artifacts.storage.sweep_store import SweepWriter
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.lidar.cloud import deskew
from evmill.lidar.objects.kinds import DOUBTFUL, MOVING, STILL
from evmill.lidar.objects.movers import companions, find_movers
from evmill.lidar.objects.scan import Scan
from evmill.lidar.upright import levelling
from evmill.steps.lidar.clouds import raw_points
from evmill.steps.scopes import Sequence
from evmill.threads import in_threads


@step(Sequence, version=6)
def movers(sweeps: Sweeps, poses: Poses, out: Movers, task: Task) -> None:
    store, period_us = sweeps.open(), sweeps.period_us
    path, stretches = poses.trajectory(), poses.stretches()
    ups = poses.ups()

    @lru_cache(1_200_000 // period_us + 8)
    def scan(index: int) -> Scan:
        return Scan(deskew(*raw_points(store, index), path).turned(levelling(ups[index])))

    counts, steps_rad, alone = np.zeros(MOVING + 1, np.int64), [], 0
    works = (
        (scan(index), [scan(other) for other in companions(index, stretches, period_us)]) for index in range(len(store))
    )
    judged = in_threads(lambda work: (*work, find_movers(*work)), works, task.threads)
    with SweepWriter(out.points.path) as writer:
        for index, (own, others, found) in enumerate(task.counting(judged, len(store))):
            if not others and stretches[index] >= 0 and len(store) > 1:
                found.kinds[found.kinds == STILL] = DOUBTFUL
                alone += 1
            columns = dict(zip("xyz", (own.sweep.points @ own.sweep.sweep_R_lidar).T, strict=True))
            brief = dict(zip(("vx", "vy", "vz"), (found.velocities_m_s @ own.sweep.sweep_R_lidar).T, strict=True))
            brief |= {"gap_m": own.rays.gaps_m, "error_m_s": found.errors_m_s}
            columns |= {name: values.astype(np.float16) for name, values in brief.items()}
            writer.add(own.sweep.t_us, **columns, kind=found.kinds)
            counts += np.bincount(found.kinds, minlength=len(counts))
            steps_rad.append(own.rays.step_rad)
    if len(store) == 1:
        task.notes.unchecked("There is one sweep, and none to compare it with, so its moving points count as still.")
    if alone:
        task.notes.omitted(
            f"{alone:,} sweeps have no other to compare with, so whatever stands on the ground may move. It gets "
            "no flow, and depth only within `lidar.moving_age_ms` of a frame."
        )
    out.info.write(
        {
            "moving_points": int(counts[DOUBTFUL:].sum()),
            "followed_points": int(counts[MOVING]),
            "step_deg": round(float(np.degrees(np.median(steps_rad))), 4),
        }
    )
