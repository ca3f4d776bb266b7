"""Bends the painter's pinhole pictures as a camera's lens does."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import pixel_grid, shifting
from evmill.simulation.render import Painter, PinholeView


class Lens:
    """A barrel lens sees past its undistorted image, so the picture is painted on a wider canvas."""

    def __init__(self, camera: Camera, painter: Painter) -> None:
        self._camera, self._painter = camera, painter
        self._canvas: tuple[PinholeView, PinholeView] | None = None
        if camera.is_distorted:
            straight = camera.undistort(pixel_grid(camera.size))
            corner = np.floor(np.nanmin(straight, axis=(0, 1))) - 1
            width, height = np.ceil(np.nanmax(straight, axis=(0, 1)) - corner).astype(int) + 2
            self._size, self._canvas_H_view = (int(width), int(height)), shifting(*-corner)
            self._map = np.nan_to_num(straight - corner, nan=-10).astype(np.float32)

    def picture(self, view: PinholeView, t_s: float) -> Array:
        """The raw image of the camera whose undistorted image is `view`. Pixels that no ray reaches are black."""
        if not self._camera.is_distorted:
            return self._painter.picture(view, t_s)
        if self._canvas is None or self._canvas[0] is not view:  # the painter keeps the backdrop of an unchanged view
            self._canvas = view, PinholeView(self._size, self._canvas_H_view @ view.K, view.world_T_camera)
        return cv2.remap(self._painter.picture(self._canvas[1], t_s), self._map, None, cv2.INTER_LINEAR)
