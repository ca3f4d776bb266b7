"""Finds the LiDAR's points that a sequence's `trim` and `mask` hide."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.errors import EvmillError
from evmill.geometry.transforms import inside, move_points
from evmill.steps.lidar.placement import lidar_clock


@dataclass(frozen=True)
class HiddenParts:
    """All that says what is hidden from one side of a rig, and where that side stands."""

    samples: Samples
    trim: Trimmed | None
    events: StoredEvents | None
    frames: Frames | None

    def span_us(self, clock: str) -> tuple[int, int] | None:
        """Gives the times that `trim` keeps, on the LiDAR's clock."""
        if self.trim is None:
            return None
        span_us = np.array(self.trim.span_us)
        is_set = np.abs(span_us) < 2**62
        span_us[is_set] = lidar_clock(self.samples, clock).from_events(span_us[is_set])
        return int(span_us[0]), int(span_us[1])


class MaskedDirections:
    """Tells which points one side's cameras would see in their masked pixels."""

    def __init__(self, cuts: HiddenParts) -> None:
        calibration = cuts.samples.calibration.read()
        cameras = ((cuts.frames, calibration.grid_to_frame), (cuts.events, calibration.grid_to_event))
        self._masks = [(sensor.mask.read(), to_raw) for sensor, to_raw in cameras if sensor and sensor.mask.exists()]
        placed = calibration.grid_camera()
        if not self._masks:
            return
        if placed is None or calibration.frame_T_lidar is None:
            raise EvmillError(
                "To apply `mask` to the LiDAR, the calibration file needs `frame_T_lidar` and the frame camera's `K`. "
                "Add them, or set `lidar: none` in sequence.yaml."
            )
        self._camera = placed[0]
        self._grid_T_lidar = placed[1] @ calibration.frame_T_lidar

    def hides(self, points: Array) -> Array:
        is_hidden = np.zeros(len(points), bool)
        if not self._masks:
            return is_hidden
        on_grid = self._camera.project(move_points(self._grid_T_lidar, points.astype(np.float64)))
        ahead = np.flatnonzero(np.isfinite(on_grid[:, 0]))
        for visible, to_raw in self._masks:
            assert visible is not None
            pixels = to_raw(on_grid[ahead])
            is_in_view = inside(pixels, (visible.shape[1], visible.shape[0]))
            x, y = np.floor(pixels[is_in_view] + 0.5).astype(int).T
            is_hidden[ahead[is_in_view]] |= ~visible[y.clip(0, len(visible) - 1), x.clip(0, visible.shape[1] - 1)]
        return is_hidden
