"""Gives the LiDAR's sweeps, the camera's poses and the 3D boxes as Rerun's entities, in the world's axes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import rerun as rr

from evmill.arrays import Array
from evmill.artifacts.lidar import Depth, Poses, Sweeps, poses_in
from evmill.calibration.clocks.pulses import Clock
from evmill.dataset.sequence import Sequence
from evmill.geometry.cuboids import EDGES, corners_of
from evmill.outputs.colours import depth_colours

TO_RERUN_PX = 0.5
"""Rerun's pixels have their corner on integers, and evmill's their centre, so this is added to x and y."""
_MOST_POINTS = 60_000
"""A sweep of more points is thinned evenly, to keep the recording small."""
_PATH_COLOUR = (255, 255, 255)  # RGB
_CUBOID_COLOUR = (255, 220, 0)  # RGB

Entities = Iterator[tuple[str, Any]]
"""The items to log in Rerun, each under its entity's path."""


class Scene:
    """Shows a sequence that has depth and poses in three dimensions.

    Positions count from the path's start, since Rerun's 32-bit numbers cannot hold a map's coordinates.
    """

    def __init__(self, sequence: Sequence) -> None:
        self._sequence = sequence
        self._cameras = sequence.stored(Depth).cameras.read()
        self._world_T_grid = np.linalg.inv(poses_in(self._cameras))
        self._lidar_path = sequence.stored(Poses).trajectory()
        self._origin_m = self._lidar_path.poses[0, :3, 3]
        self.warnings: list[str] = []

    def static_entities(self) -> Entities:
        """Gives what does not change with time: the axes, the LiDAR's path and the camera's lens."""
        yield "world", rr.ViewCoordinates.RIGHT_HAND_Z_UP

        positions_m = self._lidar_path.poses[:, :3, 3] - self._origin_m
        unbroken_parts = np.split(positions_m, np.flatnonzero(self._lidar_path.breaks) + 1)
        yield "world/path", rr.LineStrips3D(unbroken_parts, colors=_PATH_COLOUR)

        K = np.array(self._sequence.info("depth")["K"])
        K[:2, 2] += TO_RERUN_PX
        size = self._sequence.calibration.grid_size
        yield "world/pose/camera", rr.Pinhole(image_from_camera=K, resolution=size, image_plane_distance=2)

    def sample_entities(self, row: int) -> Entities:
        """Gives a sample's pose and its 3D boxes, or nothing if it has no pose."""
        if self._cameras["stretch"][row] < 0:
            return
        world_T_grid = self._world_T_grid[row]
        position_m = world_T_grid[:3, 3] - self._origin_m
        yield "world/pose", rr.Transform3D(translation=position_m, mat3x3=world_T_grid[:3, :3])

        edges_m = []
        for box in self._sequence[row].boxes_3d.itertuples():
            corners_m = corners_of(box)
            edges_m += [corners_m[list(edge)] for edge in EDGES]
        yield "world/pose/boxes", rr.LineStrips3D(edges_m, colors=_CUBOID_COLOUR)

    def sweeps(self, rows: range) -> Iterator[tuple[int, Entities]]:
        """Gives each sweep that has a pose and lies among these samples, with its time on the event clock."""
        if "sweeps" not in self._sequence.folders:
            self.warnings.append("This dataset's index lists no LiDAR sweeps. A new `evmill build` adds them.")
            return
        self._sequence.file("sweeps", Sweeps.points.name)  # a remote dataset fetches the file here
        stored = self._sequence.stored(Sweeps)
        store = stored.open()

        samples_us = self._sequence.frames["t_us"].to_numpy()
        lidar_us = self._on_lidar_clock(samples_us)
        offsets_us = np.interp(store.t_us, lidar_us, samples_us - lidar_us)
        sweeps_us = store.t_us + np.rint(offsets_us).astype(np.int64)

        start_us = samples_us[rows[0]] - stored.period_us
        end_us = samples_us[rows[-1]]
        is_in_span = (sweeps_us >= start_us) & (sweeps_us <= end_us)
        has_pose = self._sequence.stored(Poses).stretches() >= 0
        for index in np.flatnonzero(is_in_span & has_pose).tolist():
            yield int(sweeps_us[index]), self._points(store, index)

    def _points(self, store: Any, index: int) -> Entities:
        """Gives a sweep's points, each placed by the pose at its own instant, and coloured by its range."""
        x, y, z, delay_us = store.read(index, "x", "y", "z", "delay_us")
        stride = len(delay_us) // _MOST_POINTS + 1
        points_m = np.column_stack([x, y, z])[::stride]
        points_us = int(store.t_us[index]) + delay_us[::stride].astype(np.int64)

        world_T_lidar = self._lidar_path.at(points_us)
        rotated_m = np.einsum("nij,nj->ni", world_T_lidar[:, :3, :3], points_m)
        in_world_m = rotated_m + world_T_lidar[:, :3, 3] - self._origin_m

        ranges_m = np.linalg.norm(points_m, axis=1)
        colours = depth_colours(ranges_m[:, None])[:, 0]
        yield "world/lidar", rr.Points3D(in_world_m, colors=np.ascontiguousarray(colours))

    def _on_lidar_clock(self, samples_us: Array) -> Array:
        """Gives the samples' instants on the LiDAR's clock.

        If the build did not store them, it takes that clock which puts the LiDAR where the cameras' poses have it.
        """
        if "lidar_t_us" in self._cameras:
            return self._cameras["lidar_t_us"]

        calibration = self._sequence.calibration
        grid_camera = calibration.grid_camera()
        assert grid_camera is not None and calibration.frame_T_lidar is not None, "depth needs both"
        _, grid_T_frame = grid_camera
        world_T_lidar = self._world_T_grid @ grid_T_frame @ calibration.frame_T_lidar

        def mean_error_m(lidar_us: Array) -> float:
            positions_m = self._lidar_path.at(lidar_us)[:, :3, 3]
            return float(np.abs(positions_m - world_T_lidar[:, :3, 3]).mean())

        timing = self._sequence.info("samples")
        event_clock = Clock()
        frame_clock = Clock(**timing["clock"])
        gnss_clock = Clock(**(timing.get("gnss") or {}))
        candidates = [clock.from_events(samples_us) for clock in (event_clock, frame_clock, gnss_clock)]
        return min(candidates, key=mean_error_m)
