"""How a rig's sensors relate to each other, and to the pixel grid that all of a sample's images share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import map_points, rigid


@dataclass(frozen=True, eq=False)
class Rectification:
    """The grid of one side of a stereo rig."""

    size: Size
    K: Array
    grid_H_base: Array
    grid_T_frame: Array
    baseline_m: float


@dataclass(frozen=True, eq=False)
class Calibration:
    """One event camera and one frame camera, either of which may be absent.

    The base camera is the event camera, or the frame camera where there is none. The grid is the base camera's
    undistorted image, rectified if the rig is stereo. A lens that was only fitted against the other camera's is not
    known by itself, so the grid keeps it.
    """

    frame_camera: Camera | None = None
    event_camera: Camera | None = None
    event_H_frame: Array | None = None
    """Undistorted frame pixels to undistorted event pixels."""
    event_T_frame: Array | None = None
    frame_T_lidar: Array | None = None
    frame_T_imu: Array | None = None
    right: "Calibration | None" = None
    right_T_left: Array | None = None
    """Between the frame cameras, or the event cameras where there are no frame cameras."""
    rectification: Rectification | None = None
    time_offset_us: int = 0
    """Event time = frame time + offset, at the first frame."""
    drift_ppm: float = 0.0
    verdict: dict[str, Any] = field(default_factory=dict)
    """Where the calibration came from, and how good it is."""
    imu_offset_us: int | None = None
    """The base camera's time = IMU time + offset; None where the calibration does not say."""

    @property
    def base_camera(self) -> Camera:
        camera = self.event_camera or self.frame_camera
        assert camera is not None, "a calibration has at least one camera"
        return camera

    @property
    def grid_size(self) -> Size:
        return self.rectification.size if self.rectification else self.base_camera.size

    @property
    def grid_name(self) -> str:
        state = "undistorted" if self.base_camera.is_distorted and not self._keeps_lens else "raw"
        return f"{'rectified' if self.rectification else state} {'event' if self.event_camera else 'frame'} camera"

    @property
    def _keeps_lens(self) -> bool:
        return self.base_camera.is_nominal and not (self.frame_camera and self.frame_camera.has_intrinsics)

    @property
    def grid_H_base(self) -> Array:
        return self.rectification.grid_H_base if self.rectification else np.eye(3)

    @property
    def grid_H_frame(self) -> Array:
        return self.grid_H_base if self.event_H_frame is None else self.grid_H_base @ self.event_H_frame

    def grid_to_event(self, pixels: Array) -> Array:
        """Grid pixels to the event sensor's raw pixels."""
        if self._keeps_lens:
            return pixels
        return self.base_camera.distort(map_points(np.linalg.inv(self.grid_H_base), pixels))

    def event_to_grid(self, pixels: Array) -> Array:
        if self._keeps_lens:
            return pixels
        return map_points(self.grid_H_base, self.base_camera.undistort(pixels))

    def grid_to_frame(self, pixels: Array) -> Array:
        """Grid pixels to the frame camera's raw pixels."""
        assert self.frame_camera is not None
        straight = self.base_camera.undistort(pixels) if self._keeps_lens else pixels
        return self.frame_camera.distort(map_points(np.linalg.inv(self.grid_H_frame), straight))

    def frame_to_grid(self, pixels: Array) -> Array:
        assert self.frame_camera is not None
        straight = map_points(self.grid_H_frame, self.frame_camera.undistort(pixels))
        return self.base_camera.distort(straight) if self._keeps_lens else straight

    def epipole(self) -> Array | None:
        """The frame camera's centre in homogeneous grid pixels, times metres; None unless the baseline is known."""
        if self.event_T_frame is None or self.event_camera is None or not self.event_camera.has_intrinsics:
            return None
        pinhole = self.grid_pinhole()
        assert pinhole is not None
        return pinhole[0] @ pinhole[1][:3, 3]

    def grid_pinhole(self) -> tuple[Array, Array] | None:
        """K and `grid_T_frame` of the pinhole camera whose image is the grid; None without intrinsics."""
        if self.rectification:
            return self.rectification.K, self.rectification.grid_T_frame
        base, is_placed = self.base_camera, self.event_T_frame is not None or self.event_H_frame is None
        if base.K is not None and not base.is_nominal and is_placed:
            return base.K, np.eye(4) if self.event_T_frame is None else self.event_T_frame
        if self.frame_camera is None or self.frame_camera.K is None or self.frame_camera.is_nominal:
            return None
        # A homography turns the frame camera about its own centre: split that into intrinsics and rotation.
        flip = np.eye(3)[::-1]
        q, r = np.linalg.qr((flip @ self.grid_H_frame @ self.frame_camera.K).T)
        K, rotation = flip @ r.T @ flip, flip @ q.T
        signs = np.diag(np.sign(np.diag(K)))
        return K @ signs / abs(K[2, 2]), rigid(signs @ rotation)


def homography_at_infinity(frame_camera: Camera, event_camera: Camera, event_T_frame: Array) -> Array:
    """`event_H_frame` for distant objects. A baseline leaves parallax on near ones."""
    assert frame_camera.K is not None and event_camera.K is not None
    event_H_frame = event_camera.K @ event_T_frame[:3, :3] @ np.linalg.inv(frame_camera.K)
    return event_H_frame / abs(event_H_frame[2, 2])
