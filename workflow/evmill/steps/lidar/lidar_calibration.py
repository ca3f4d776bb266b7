"""Refines `frame_T_lidar` and the LiDAR's clock against frames and events, or keeps them where that brings no gain."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import LidarCalibration
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.events.representations import counts
from evmill.geometry.transforms import move_points
from evmill.geometry.warp import EventWarp, FrameWarp, grey
from evmill.lidar.edges import Sighting
from evmill.lidar.objects.movers import DOUBTFUL
from evmill.lidar.refine import refine
from evmill.steps.lidar.clouds import Clouds, CloudWindow
from evmill.steps.lidar.placement import PlacingSettings, on_lidar_clock, place_lidar
from evmill.steps.pictures import frame_drawers
from evmill.steps.scopes import Sequence

_SIGHTINGS = 24
_REACH_US = 5_000
"""Events count, and the camera's motion is measured, this long before and after a sample."""


class Settings(PlacingSettings):
    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        source = sequence.manifest.lidar
        return cls.taking(source) if source and sequence.params.lidar.refine else None


@step(Sequence, version=3, shared_by=lambda sequence: sequence.rig.sources[0])
def lidar_calibration(
    clouds: Clouds,
    samples: Samples,
    frames: RawFrames | None,
    events: FilteredEvents | None,
    settings: Settings,
    out: LidarCalibration,
    task: Task,
) -> None:
    window, times_us = CloudWindow(clouds, 1), on_lidar_clock(samples, settings, None)
    placement = place_lidar(samples.calibration.read(), window.raw, None, settings, task)
    by_sweep = {near[0]: row for row, t_us in enumerate(times_us.tolist()) if (near := window.around(t_us))}
    chosen = list(by_sweep.items())[:: len(by_sweep) // (_SIGHTINGS + 1) + 1]
    rows, sightings = np.array([row for _, row in chosen], int), []
    for (index, row), pictures in zip(chosen, _pictures(samples, frames, events, rows), strict=True):
        around_us = times_us[row] + np.array([-_REACH_US, 0, _REACH_US])
        before, now, after = placement.grid_T_lidar @ np.linalg.inv(window.path.at(around_us))
        motion = before @ np.linalg.inv(after)
        twist = np.append(Rotation.from_matrix(motion[:3, :3]).as_rotvec(), motion[:3, 3]) * 1e6 / (2 * _REACH_US)
        cloud, intensity = window.cloud(index), window.raw.read(index, "intensity")[0]
        ages_s = (times_us[row] - cloud.t_us - cloud.delay_us.astype(np.int64)) / 1e6
        points = move_points(now @ cloud.world_T_sweep, cloud.points + cloud.movers.velocities_m_s * ages_s[:, None])
        velocities = cloud.movers.velocities_m_s @ (now @ cloud.world_T_sweep)[:3, :3].T
        kept = cloud.movers.kinds != DOUBTFUL
        sightings.append(Sighting(points[kept], intensity[kept], *pictures, twist, velocities[kept]))
    result = refine(sightings, placement.K)
    # Stated on the LiDAR's side, one correction serves both cameras of a stereo rig.
    correction = np.eye(4)
    if result.angle_deg:
        correction = np.linalg.inv(placement.grid_T_lidar) @ result.turn @ placement.grid_T_lidar
        task.notes.mended(
            f"The LiDAR was turned by {result.angle_deg:.2f} degrees, and the cameras' times on its clock moved by "
            f"{result.offset_us / 1000:.1f} ms; edge agreement rose from {result.score_before:.2f} to "
            f"{result.score_after:.2f}."
        )
    else:
        task.notes.remark(
            f"No turn of the LiDAR clearly improves its edge agreement of {result.score_before:.2f}; it is kept."
        )
    scores = {name: getattr(result, name) for name in ("angle_deg", "offset_us", "score_before", "score_after")}
    out.info.write(scores | {"lidar_correction": correction, "frame_T_lidar": placement.frame_T_lidar @ correction})


def _pictures(
    samples: Samples, frames: RawFrames | None, events: FilteredEvents | None, rows: Array
) -> Iterator[tuple[Array | None, Array | None]]:
    """The grey frame, and the number of events at each pixel."""
    table, calibration = samples.table.read(), samples.calibration.read()
    drawers = frame_drawers(frames, table["frame"][rows], FrameWarp(calibration), None) if frames else None
    store, warp = events.open() if events else None, EventWarp(calibration)
    for t_us in table["t_us"][rows].tolist():
        activity = None
        if store is not None:
            both = counts(store.window(t_us - _REACH_US, t_us + _REACH_US), store.size)
            activity = warp(both.sum(axis=0).astype(np.float32))
        yield grey(next(drawers)().on_grid) if drawers else None, activity
