"""Gathers instants at which a sequence's LiDAR and its cameras can be compared."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.frame_moves import FrameMoves, Shutter
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.events.representations import counts
from evmill.geometry.transforms import move_points
from evmill.geometry.warp import EventWarp, FrameWarp, grey
from evmill.lidar.mounting.sightings import (
    REACH_US,
    Revisit,
    Sighting,
    camera_twist,
    evenly_spread,
    lands_on,
    revisiting_row,
)
from evmill.lidar.objects.kinds import DOUBTFUL
from evmill.steps.lidar.clouds import CloudWindow
from evmill.steps.lidar.placement import Placement
from evmill.steps.pictures import frame_drawers

_MOST_SIGHTINGS = 16
"""No more instants than this are compared, which bounds the check's time and memory."""
_TRIED_SAMPLES = 4 * _MOST_SIGHTINGS
"""They are chosen from this many samples, since some have no sweep and others share one."""


@dataclass(frozen=True)
class CameraInputs:
    """The inputs that show what the cameras saw."""

    samples: Samples
    frames: RawFrames | None
    shutter: Shutter | None
    events: FilteredEvents | None

    def greys(self, rows: Array) -> dict[int, Array]:
        """Gives the grey frames of rising rows on the grid, or nothing without frames."""
        if self.frames is None:
            return {}
        numbers = self.samples.table.read()["frame"][rows]
        moves_px = FrameMoves(self.shutter, None).moves_px(rows)
        drawers = frame_drawers(self.frames, numbers, FrameWarp(self.samples.calibration.read()), moves_px)
        return {row: grey(draw().on_grid) for row, draw in zip(rows.tolist(), drawers, strict=True)}

    def activities(self, rows: Array) -> dict[int, Array]:
        """Gives the number of events at each pixel of the grid around some samples, or nothing without events."""
        if self.events is None:
            return {}
        store = self.events.open()
        warp = EventWarp(self.samples.calibration.read())
        times_us = self.samples.table.read()["t_us"]
        found = {}
        for row in rows.tolist():
            t_us = int(times_us[row])
            by_polarity = counts(store.window(t_us - REACH_US, t_us + REACH_US), store.size)
            found[row] = warp(by_polarity.sum(axis=0).astype(np.float32))
        return found

    def seen(self) -> Array:
        """Gives True for the pixels of the grid that show something."""
        calibration = self.samples.calibration.read()
        warp = FrameWarp(calibration) if self.frames else EventWarp(calibration)
        return warp.seen & self.samples.visible()


def sightings_of(
    window: CloudWindow, times_us: Array, placement: Placement, cameras: CameraInputs
) -> Iterator[Sighting]:
    """Gives sightings from all through a sequence. `times_us` are the samples', on the LiDAR's clock."""
    sweep_by_row = _sweep_by_row(window, times_us)
    revisit_by_row = {row: revisiting_row(row, times_us, window.path) for row in sweep_by_row}
    shown_rows = np.array([*sweep_by_row, *revisit_by_row.values()], int)
    greys = cameras.greys(np.unique(shown_rows))
    activities = cameras.activities(np.array(list(sweep_by_row), int))
    seen = cameras.seen()
    grid_T_world = placement.grid_T_lidar @ np.linalg.inv(window.path.at(times_us))

    for row, index in sweep_by_row.items():
        cloud = window.cloud(index)
        grid_T_sweep = grid_T_world[row] @ cloud.world_T_sweep
        ages_s = (times_us[row] - cloud.t_us - cloud.delay_us.astype(np.int64)) / 1e6
        points = move_points(grid_T_sweep, cloud.points + cloud.movers.velocities_m_s * ages_s[:, None])
        is_kept = (cloud.movers.kinds != DOUBTFUL) & lands_on(seen, placement.camera.project(points))

        other = revisit_by_row[row]
        revisit = None
        if other != row and greys:
            revisit = Revisit(greys[other], grid_T_world[other] @ np.linalg.inv(grid_T_world[row]))
        yield Sighting(
            points=points[is_kept],
            intensity=window.raw.read(index, "intensity")[0][is_kept],
            grey=greys.get(row),
            activity=activities.get(row),
            twist=camera_twist(window.path, placement.grid_T_lidar, times_us[row]),
            velocities=cloud.movers.velocities_m_s[is_kept] @ grid_T_sweep[:3, :3].T,
            revisit=revisit,
        )


def _sweep_by_row(window: CloudWindow, times_us: Array) -> dict[int, int]:
    """Chooses samples that are spread over the sequence, and gives the nearest sweep of each. None has it twice."""
    row_by_sweep = {}
    for row in evenly_spread(len(times_us), _TRIED_SAMPLES):
        if near := window.around(int(times_us[row])):
            row_by_sweep[near[0]] = row

    sweeps = list(row_by_sweep)
    chosen = [sweeps[place] for place in evenly_spread(len(sweeps), _MOST_SIGHTINGS)]
    return {row_by_sweep[index]: index for index in chosen}
