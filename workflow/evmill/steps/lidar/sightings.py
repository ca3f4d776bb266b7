"""Gathers instants at which a sequence's LiDAR and its cameras can be compared."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.frame_moves import FrameMoves, Shutter
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.events.representations import counts
from evmill.geometry.transforms import inside, move_points
from evmill.geometry.warp import EventWarp, FrameWarp, grey
from evmill.lidar.mounting.sightings import Revisit, Sighting
from evmill.lidar.objects.kinds import DOUBTFUL
from evmill.steps.lidar.clouds import CloudWindow
from evmill.steps.lidar.placement import Placement
from evmill.steps.pictures import frame_drawers

_SIGHTINGS = 16
_REACH_US = 5_000
"""Events count, and the camera's motion is measured, this long before and after a sample."""
_TRAVEL_M = 0.3, 1.5
"""The least and the best distance to the frame that revisits a sighting."""
_MOST_REVISIT_US = 1_500_000


@dataclass(frozen=True)
class CameraInputs:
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
        found = {}
        for row, t_us in zip(rows.tolist(), self.samples.table.read()["t_us"][rows].tolist(), strict=True):
            both = counts(store.window(t_us - _REACH_US, t_us + _REACH_US), store.size)
            found[row] = warp(both.sum(axis=0).astype(np.float32))
        return found

    def seen(self) -> Array:
        """Gives True for the pixels of the grid that show something."""
        calibration = self.samples.calibration.read()
        return (FrameWarp(calibration) if self.frames else EventWarp(calibration)).seen & self.samples.visible()


def sightings_of(
    window: CloudWindow, times_us: Array, placement: Placement, cameras: CameraInputs
) -> Iterator[Sighting]:
    """Gives sightings from all through a sequence. `times_us` are the samples', on the LiDAR's clock."""
    chosen = _sweep_by_row(window, times_us)
    grid_T_world = placement.grid_T_lidar @ np.linalg.inv(window.path.at(times_us))
    revisits = {row: _revisiting_row(row, times_us, window) for row in chosen}
    greys = cameras.greys(np.unique(np.array([*chosen, *revisits.values()], int)))
    activities = cameras.activities(np.array(list(chosen), int))
    seen = cameras.seen()
    for row, index in chosen.items():
        cloud = window.cloud(index)
        grid_T_sweep = grid_T_world[row] @ cloud.world_T_sweep
        ages_s = (times_us[row] - cloud.t_us - cloud.delay_us.astype(np.int64)) / 1e6
        points = move_points(grid_T_sweep, cloud.points + cloud.movers.velocities_m_s * ages_s[:, None])
        kept = (cloud.movers.kinds != DOUBTFUL) & _lands_on(seen, placement.camera.project(points))
        other = revisits[row]
        revisit = None
        if other != row and greys:
            revisit = Revisit(greys[other], grid_T_world[other] @ np.linalg.inv(grid_T_world[row]))
        yield Sighting(
            points[kept],
            window.raw.read(index, "intensity")[0][kept],
            greys.get(row),
            activities.get(row),
            _twist(window, placement, times_us[row]),
            cloud.movers.velocities_m_s[kept] @ grid_T_sweep[:3, :3].T,
            revisit,
        )


def _sweep_by_row(window: CloudWindow, times_us: Array) -> dict[int, int]:
    """Chooses samples that are spread over the sequence, and gives the nearest sweep of each."""
    by_sweep = {}
    for row in np.unique(np.linspace(0, len(times_us) - 1, 4 * _SIGHTINGS).astype(int)).tolist():
        if near := window.around(int(times_us[row])):
            by_sweep[near[0]] = row
    pairs = [(row, index) for index, row in by_sweep.items()]
    return dict(
        pairs[place] for place in np.unique(np.linspace(0, len(pairs) - 1, min(len(pairs), _SIGHTINGS)).astype(int))
    )


def _revisiting_row(row: int, times_us: Array, window: CloudWindow) -> int:
    """Gives the sample that lies a good distance from one, or that one itself if the rig hardly moves."""
    rows = np.flatnonzero(np.abs(times_us - times_us[row]) <= _MOST_REVISIT_US)
    rows = rows[window.path.stretch(times_us[rows]) == window.path.stretch(times_us[row : row + 1])[0]]
    places_m = window.path.at(times_us[rows])[:, :3, 3]
    travels_m = np.linalg.norm(places_m - places_m[rows == row], axis=1)
    least_m, best_m = _TRAVEL_M
    best = np.argmin(np.abs(np.log(travels_m / best_m + 1e-9)))
    return int(rows[best]) if travels_m[best] >= least_m else row


def _twist(window: CloudWindow, placement: Placement, t_us: int) -> Array:
    before, after = placement.grid_T_lidar @ np.linalg.inv(window.path.at(t_us + np.array([-_REACH_US, _REACH_US])))
    motion = before @ np.linalg.inv(after)
    return np.append(Rotation.from_matrix(motion[:3, :3]).as_rotvec(), motion[:3, 3]) * 1e6 / (2 * _REACH_US)


def _lands_on(seen: Array, pixels: Array) -> Array:
    is_inside = inside(pixels, seen.shape[::-1])
    x, y = np.floor(pixels[is_inside] + 0.5).astype(int).T
    is_inside[is_inside] = seen[y, x]
    return is_inside
