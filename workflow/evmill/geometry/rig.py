"""How a rig's sensors relate to each other, and to the pixel grid that all of a sample's images share."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry import lenses
from evmill.geometry.camera import Camera
from evmill.geometry.orientation import Orientation
from evmill.geometry.transforms import homogeneous, in_front, map_points, rigid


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
    undistorted image, the right way round, and rectified if the rig is stereo. The grid keeps a lens that is too wide
    to undo, and one that was only fitted against the other camera's.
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
    orientation: Orientation = field(default_factory=Orientation)
    """What is done to the base camera's picture to put it the right way round. A rectification includes it."""
    is_wide: bool = False
    """Undistorting would lose much of the base camera's view."""

    @property
    def base_camera(self) -> Camera:
        camera = self.event_camera or self.frame_camera
        assert camera is not None, "a calibration has at least one camera"
        return camera

    @property
    def grid_size(self) -> Size:
        return self.rectification.size if self.rectification else self.orientation.size(self.base_camera.size)

    @property
    def grid_name(self) -> str:
        state = "undistorted" if self.base_camera.is_distorted and not self.keeps_lens else "raw"
        name = f"{'rectified' if self.rectification else state} {'event' if self.event_camera else 'frame'} camera"
        return f"{name}, {self.orientation}" if self.orientation else name

    @property
    def grid_is_raw(self) -> bool:
        """Whether each pixel of the grid is the base camera's raw pixel in the same place."""
        is_undistorted = self.base_camera.is_distorted and not self.keeps_lens
        return not (is_undistorted or self.rectification or self.orientation)

    @property
    def keeps_lens(self) -> bool:
        """Whether the grid shows the base camera's picture with its distortion."""
        is_unknown = self.base_camera.is_nominal and not (self.frame_camera and self.frame_camera.has_intrinsics)
        return self.is_wide or is_unknown

    @property
    def grid_H_base(self) -> Array:
        """From the base camera's undistorted pixels, or from its raw ones if the grid keeps the lens."""
        return self.rectification.grid_H_base if self.rectification else self.orientation.matrix(self.base_camera.size)

    @property
    def base_H_frame(self) -> Array:
        return np.eye(3) if self.event_H_frame is None else self.event_H_frame

    @property
    def grid_H_frame(self) -> Array:
        return self.grid_H_base @ self.base_H_frame

    def grid_to_event(self, pixels: Array) -> Array:
        """Gives the event sensor's raw pixels for pixels of the grid."""
        places = map_points(np.linalg.inv(self.grid_H_base), pixels)
        return places if self.keeps_lens else self.base_camera.distort(places)

    def event_to_grid(self, pixels: Array) -> Array:
        """Gives the grid's pixels for raw pixels of the event sensor."""
        return map_points(self.grid_H_base, pixels if self.keeps_lens else self.base_camera.undistort(pixels))

    def grid_to_frame(self, pixels: Array) -> Array:
        """Gives the frame camera's raw pixels for pixels of the grid."""
        assert self.frame_camera is not None
        lifted = homogeneous(pixels) @ np.linalg.inv(self.grid_H_base).T
        if self.keeps_lens:
            lifted = self.base_camera.lift(in_front(lifted))
        return self.frame_camera.lower(lifted @ np.linalg.inv(self.base_H_frame).T)

    def frame_to_grid(self, pixels: Array) -> Array:
        """Gives the grid's pixels for raw pixels of the frame camera."""
        assert self.frame_camera is not None
        lifted = self.frame_camera.lift(pixels) @ self.base_H_frame.T
        if self.keeps_lens:
            lifted = homogeneous(self.base_camera.lower(lifted))
        return in_front(lifted @ self.grid_H_base.T)

    def epipole(self) -> Array | None:
        """Gives the frame camera's centre in homogeneous grid pixels, times metres, or None without a baseline."""
        if self.event_T_frame is None or self.event_camera is None or not self.event_camera.has_intrinsics:
            return None
        placed = self.grid_camera()
        assert placed is not None
        camera, grid_T_frame = placed
        return camera.K @ grid_T_frame[:3, 3]

    def grid_pinhole(self) -> tuple[Array, Array] | None:
        """Gives K and `grid_T_frame` of the pinhole camera whose image is the grid, or None if there is none."""
        placed = self.grid_camera()
        if placed is None or placed[0].K is None or placed[0].is_distorted:
            return None
        return placed[0].K, placed[1]

    def grid_camera(self) -> tuple[Camera, Array] | None:
        """Gives the camera whose raw image is the grid, and `grid_T_frame`. Without intrinsics it gives None."""
        if self.rectification:
            return Camera(self.grid_size, self.rectification.K), self.rectification.grid_T_frame
        base_T_frame = self._base_T_frame()
        if base_T_frame is not None:
            base = self.base_camera
            K, rotation = _split(self.grid_H_base @ base.K)
            if not self.is_wide:
                return Camera(self.grid_size, K), rigid(rotation) @ base_T_frame
            coefficients = lenses.turned(base.model, base.coefficients, rotation[:2, :2])
            return replace(base, size=self.grid_size, K=K, coefficients=coefficients), rigid(rotation) @ base_T_frame
        if self.frame_camera is None or not self.frame_camera.has_intrinsics:
            return None
        # A homography turns the frame camera about its own centre.
        K, rotation = _split(self.grid_H_frame @ self.frame_camera.K)
        return Camera(self.grid_size, K), rigid(rotation)

    def _base_T_frame(self) -> Array | None:
        """Gives the base camera's pose, if it has intrinsics and they are to be used."""
        base = self.base_camera
        if base.K is None or base.is_nominal:
            return None
        if self.event_T_frame is not None:
            return self.event_T_frame
        if self.event_H_frame is None:
            return np.eye(4)
        if self.is_wide and self.frame_camera and self.frame_camera.K is not None and not self.frame_camera.is_nominal:
            left, _, right = np.linalg.svd(np.linalg.inv(base.K) @ self.event_H_frame @ self.frame_camera.K)
            return rigid(left @ right)
        return None


def _split(projection: Array) -> tuple[Array, Array]:
    """Splits a 3x3 projection into K and a rotation. If the projection mirrors, K's first entry is negative."""
    if not projection[np.tril_indices(3, -1)].any() and (np.diag(projection) > 0).all():
        return projection / projection[2, 2], np.eye(3)
    reverse = np.eye(3)[::-1]
    q, r = np.linalg.qr((reverse @ projection).T)
    K = reverse @ r.T @ reverse
    signs = np.sign(np.diag(K))
    signs[0] *= np.sign(np.linalg.det(projection))
    return K * signs / abs(K[2, 2]), signs[:, None] * (reverse @ q.T)


def homography_at_infinity(frame_camera: Camera, event_camera: Camera, event_T_frame: Array) -> Array:
    """`event_H_frame` for distant objects. A baseline leaves parallax on near ones."""
    assert frame_camera.K is not None and event_camera.K is not None
    event_H_frame = event_camera.K @ event_T_frame[:3, :3] @ np.linalg.inv(frame_camera.K)
    return event_H_frame / abs(event_H_frame[2, 2])
