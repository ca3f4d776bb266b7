"""The LiDAR's sweeps and the camera's poses, in the world's axes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import rerun as rr

from evmill.arrays import Array
from evmill.artifacts.lidar import Depth, Poses, Sweeps, poses_in
from evmill.calibration.pulses import Clock
from evmill.dataset.sequence import Sequence
from evmill.geometry.cuboids import EDGES, corners_of
from evmill.outputs.colours import depth_colours

_MOST_POINTS = 60_000
"""Of a sweep; more are thinned evenly."""


class Scene:
    """Positions count from the path's start, since Rerun's 32-bit numbers cannot hold a map's coordinates."""

    def __init__(self, sequence: Sequence) -> None:
        self._sequence, self._cameras = sequence, sequence.stored(Depth).cameras.read()
        self._world_T_grid = np.linalg.inv(poses_in(self._cameras))
        self._path = sequence.stored(Poses).trajectory()
        self._origin_m = self._path.poses[0, :3, 3]
        self.warnings: list[str] = []

    def fixed(self) -> Iterator[tuple[str, Any]]:
        yield "world", rr.ViewCoordinates.RIGHT_HAND_Z_UP
        stretches = np.split(self._path.poses[:, :3, 3] - self._origin_m, np.flatnonzero(self._path.breaks) + 1)
        yield "world/path", rr.LineStrips3D(stretches, colors=(255, 255, 255))
        K, size = np.array(self._sequence.info("depth")["K"]), self._sequence.calibration.grid_size
        K[:2, 2] += 0.5  # Rerun's pixels have their corner on integers
        yield "world/pose/camera", rr.Pinhole(image_from_camera=K, resolution=size, image_plane_distance=2)

    def at(self, row: int) -> Iterator[tuple[str, Any]]:
        if self._cameras["stretch"][row] >= 0:
            pose = self._world_T_grid[row]
            yield "world/pose", rr.Transform3D(translation=pose[:3, 3] - self._origin_m, mat3x3=pose[:3, :3])
            boxes = list(self._sequence[row].boxes_3d.itertuples())
            edges = [corners_of(box)[list(edge)] for box in boxes for edge in EDGES]
            yield "world/pose/boxes", rr.LineStrips3D(edges, colors=(255, 220, 0))

    def sweeps(self, rows: range) -> Iterator[tuple[int, Iterator[tuple[str, Any]]]]:
        """Those that have a pose, each at its time on the event clock."""
        if "sweeps" not in self._sequence.folders:
            self.warnings.append("This dataset's index lists no LiDAR sweeps. A new `evmill build` adds them.")
            return
        self._sequence.file("sweeps", Sweeps.points.name)
        stored, t_us = self._sequence.stored(Sweeps), self._sequence.frames["t_us"].to_numpy()
        store, lidar_us = stored.open(), self._on_lidar_clock(t_us)
        on_event_clock = store.t_us + np.rint(np.interp(store.t_us, lidar_us, t_us - lidar_us)).astype(np.int64)
        is_shown = (on_event_clock >= t_us[rows[0]] - stored.period_us) & (on_event_clock <= t_us[rows[-1]])
        for index in np.flatnonzero(is_shown & (self._sequence.stored(Poses).stretches() >= 0)).tolist():
            yield int(on_event_clock[index]), self._points(store, index)

    def _points(self, store: Any, index: int) -> Iterator[tuple[str, Any]]:
        *axes, delay_us = store.read(index, "x", "y", "z", "delay_us")
        kept = slice(None, None, len(delay_us) // _MOST_POINTS + 1)
        points_m = np.column_stack(axes)[kept]
        poses = self._path.at(int(store.t_us[index]) + delay_us[kept].astype(np.int64))
        in_world_m = np.einsum("nij,nj->ni", poses[:, :3, :3], points_m) + poses[:, :3, 3] - self._origin_m
        colours = depth_colours(np.linalg.norm(points_m, axis=1)[:, None])[:, 0]
        yield "world/lidar", rr.Points3D(in_world_m, colors=np.ascontiguousarray(colours))

    def _on_lidar_clock(self, t_us: Array) -> Array:
        """Where the build did not store it: by the clock that puts the LiDAR where the cameras' poses have it."""
        if "lidar_t_us" in self._cameras:
            return self._cameras["lidar_t_us"]
        timing, calibration = self._sequence.info("samples"), self._sequence.calibration
        placed = calibration.grid_camera()
        assert placed is not None and calibration.frame_T_lidar is not None, "depth needs both"
        places_m = (self._world_T_grid @ placed[1] @ calibration.frame_T_lidar)[:, :3, 3]
        clocks = Clock(), Clock(**timing["clock"]), Clock(**timing.get("gnss") or {})
        candidates = [clock.from_events(t_us) for clock in clocks]
        return min(candidates, key=lambda own: np.abs(self._path.at(own)[:, :3, 3] - places_m).mean())
