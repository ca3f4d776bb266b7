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
    """The grid of one side of a stereo rig, on which a point has the same row as on the other side's."""

    size: Size
    K: Array
    grid_H_base: Array
    """From the base camera's undistorted pixels to the grid's."""
    grid_T_frame: Array
    """From the frame camera's axes to those of the rectified camera."""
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
    """The right side of a stereo rig, whose left side this is."""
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
    """The flip and turn that put the base camera's picture upright. A rectification includes it."""
    is_wide: bool = False
    """Undistorting would lose much of the base camera's view."""

    @property
    def base_camera(self) -> Camera:
        """Gives the event camera, or the frame camera where there is none."""
        camera = self.event_camera or self.frame_camera
        assert camera is not None, "a calibration has at least one camera"
        return camera

    @property
    def grid_size(self) -> Size:
        """Gives the width and height of the grid."""
        if self.rectification:
            return self.rectification.size
        return self.orientation.size(self.base_camera.size)

    @property
    def grid_name(self) -> str:
        """Describes the grid in words, such as "undistorted event camera, turned by 90 degrees"."""
        if self.rectification:
            state = "rectified"
        elif self._undoes_lens:
            state = "undistorted"
        else:
            state = "raw"
        camera = "event" if self.event_camera else "frame"
        name = f"{state} {camera} camera"
        return f"{name}, {self.orientation}" if self.orientation else name

    @property
    def grid_is_raw(self) -> bool:
        """Tells whether each pixel of the grid is the base camera's raw pixel in the same place."""
        return not (self._undoes_lens or self.rectification or self.orientation)

    @property
    def keeps_lens(self) -> bool:
        """Tells whether the grid shows the base camera's picture with its distortion."""
        frame_lens_is_known = self.frame_camera is not None and self.frame_camera.has_intrinsics
        is_only_relative = self.base_camera.is_nominal and not frame_lens_is_known
        return self.is_wide or is_only_relative

    @property
    def _undoes_lens(self) -> bool:
        return self.base_camera.is_distorted and not self.keeps_lens

    @property
    def grid_H_base(self) -> Array:
        """Gives the homography from the base camera's undistorted pixels, or raw ones if the grid keeps the lens."""
        if self.rectification:
            return self.rectification.grid_H_base
        return self.orientation.matrix(self.base_camera.size)

    @property
    def base_H_frame(self) -> Array:
        """Gives the homography between the undistorted images, which is the identity for a rig of one camera."""
        return np.eye(3) if self.event_H_frame is None else self.event_H_frame

    @property
    def grid_H_frame(self) -> Array:
        """Gives the homography from undistorted frame pixels to the grid. It leaves out a lens that the grid keeps."""
        return self.grid_H_base @ self.base_H_frame

    def grid_to_event(self, pixels: Array) -> Array:
        """Gives the event sensor's raw pixels for pixels of the grid."""
        places = map_points(np.linalg.inv(self.grid_H_base), pixels)
        return places if self.keeps_lens else self.base_camera.distort(places)

    def event_to_grid(self, pixels: Array) -> Array:
        """Gives the grid's pixels for raw pixels of the event sensor."""
        places = pixels if self.keeps_lens else self.base_camera.undistort(pixels)
        return map_points(self.grid_H_base, places)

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
        if placed is None:
            return None
        camera, grid_T_frame = placed
        if camera.K is None or camera.is_distorted:
            return None
        return camera.K, grid_T_frame

    def grid_camera(self) -> tuple[Camera, Array] | None:
        """Gives the camera whose raw image is the grid, and `grid_T_frame`. Without intrinsics it gives None."""
        if self.rectification:
            return Camera(self.grid_size, self.rectification.K), self.rectification.grid_T_frame

        base_T_frame = self._base_T_frame()
        if base_T_frame is not None:
            camera, grid_T_base = self._oriented_base_camera()
            return camera, grid_T_base @ base_T_frame

        if self.frame_camera is None or not self.frame_camera.has_intrinsics:
            return None
        # A homography turns the frame camera about its own centre.
        K, rotation = _split_projection(self.grid_H_frame @ self.frame_camera.K)
        return Camera(self.grid_size, K), rigid(rotation)

    def _oriented_base_camera(self) -> tuple[Camera, Array]:
        """Gives the base camera as the grid shows it, and `grid_T_base`. It keeps its lens only if that is wide."""
        base = self.base_camera
        K, rotation = _split_projection(self.grid_H_base @ base.K)
        if not self.is_wide:
            return Camera(self.grid_size, K), rigid(rotation)
        coefficients = lenses.turned(base.model, base.coefficients, rotation[:2, :2])
        return replace(base, size=self.grid_size, K=K, coefficients=coefficients), rigid(rotation)

    def _base_T_frame(self) -> Array | None:
        """Gives the base camera's pose, if it has intrinsics and they are to be used."""
        base = self.base_camera
        if base.K is None or base.is_nominal:
            return None
        if self.event_T_frame is not None:
            return self.event_T_frame
        if self.event_H_frame is None:
            return np.eye(4)
        if self.is_wide and self.frame_camera and self.frame_camera.has_intrinsics:
            assert self.frame_camera.K is not None
            # The pose is the rotation that comes nearest to the homography.
            left, _, right = np.linalg.svd(np.linalg.inv(base.K) @ self.event_H_frame @ self.frame_camera.K)
            return rigid(left @ right)
        return None


def _split_projection(projection: Array) -> tuple[Array, Array]:
    """Splits a 3x3 projection into K and a rotation. If the projection mirrors, K's first entry is negative."""
    is_upper_triangular = not projection[np.tril_indices(3, -1)].any()
    if is_upper_triangular and (np.diag(projection) > 0).all():
        return projection / projection[2, 2], np.eye(3)

    # An RQ decomposition is a QR decomposition with the rows and columns reversed.
    reverse = np.eye(3)[::-1]
    q, r = np.linalg.qr((reverse @ projection).T)
    K = reverse @ r.T @ reverse
    rotation = reverse @ q.T

    signs = np.sign(np.diag(K))
    signs[0] *= np.sign(np.linalg.det(projection))
    return K * signs / abs(K[2, 2]), signs[:, None] * rotation


def homography_at_infinity(frame_camera: Camera, event_camera: Camera, event_T_frame: Array) -> Array:
    """Gives `event_H_frame` for distant objects. A baseline leaves parallax on near ones."""
    assert frame_camera.K is not None and event_camera.K is not None
    event_H_frame = event_camera.K @ event_T_frame[:3, :3] @ np.linalg.inv(frame_camera.K)
    return event_H_frame / abs(event_H_frame[2, 2])
