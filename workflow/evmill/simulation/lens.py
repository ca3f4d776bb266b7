"""Bends the painter's pinhole pictures as a camera's lens does."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import pixel_grid, shifting
from evmill.simulation.render import Painter, PinholeView

_OFF_CANVAS_PX = -10
"""A coordinate outside the canvas, for the pixels that no ray reaches. They come out black."""


class Lens:
    """Takes the raw pictures of one camera.

    A barrel lens sees past its undistorted image, so the picture is painted on a wider canvas and then remapped.
    """

    def __init__(self, camera: Camera, painter: Painter) -> None:
        self._camera = camera
        self._painter = painter
        self._last_view: PinholeView | None = None
        if not camera.is_distorted:
            return

        undistorted = camera.undistort(pixel_grid(camera.size))
        corner = np.floor(np.nanmin(undistorted, axis=(0, 1))) - 1
        extent = np.nanmax(undistorted, axis=(0, 1)) - corner
        width, height = np.ceil(extent).astype(int) + 2
        self._canvas_size = int(width), int(height)
        self._canvas_H_view = shifting(*-corner)
        self._canvas_pixels = np.nan_to_num(undistorted - corner, nan=_OFF_CANVAS_PX).astype(np.float32)

    def picture(self, view: PinholeView, t_s: float) -> Array:
        """Gives the raw image of the camera whose undistorted image is `view`, in the painter's four channels."""
        if not self._camera.is_distorted:
            return self._painter.picture(view, t_s)
        if view is not self._last_view:  # the painter keeps its backdrop for as long as it gets the same object
            self._last_view = view
            self._canvas_view = PinholeView(self._canvas_size, self._canvas_H_view @ view.K, view.world_T_camera)
        canvas = self._painter.picture(self._canvas_view, t_s)
        return cv2.remap(canvas, self._canvas_pixels, None, cv2.INTER_LINEAR)
