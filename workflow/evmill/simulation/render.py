"""Draws a street: smooth-edged pictures for the sensors, and exact depth and bodies for the truth."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array, Size
from evmill.simulation.mesh import BLUE, GLOW, GRAIN, GREEN, MAINS, OPACITY, RED, SOLID
from evmill.simulation.rasteriser import grain_texture, measure_faces, paint_faces
from evmill.simulation.street import LAMP_SPACING_M, LAMP_X_M, Faces, Street

_DAY_SKY = (0.66, 0.8, 0.95, 0)
"""The sky by day, in a picture's four channels."""
_NIGHT_SKY = (0.02, 0.03, 0.06, 0)
"""The sky at night."""


@dataclass(frozen=True, eq=False)
class PinholeView:
    """A camera without distortion, at one pose."""

    size: Size
    K: Array
    world_T_camera: Array

    @property
    def eye(self) -> Array:
        """The camera's position in the world."""
        return self.world_T_camera[:3, 3]


class Painter:
    """Draws one street. It keeps the last view's backdrop, which a camera that stands still needs only once."""

    def __init__(self, street: Street) -> None:
        self._street = street
        self._last_view: PinholeView | None = None

    def picture(self, view: PinholeView, t_s: float) -> Array:
        """Gives four float32 channels in 0..1: red, green, blue, and the part of their mean that flickers."""
        if view is not self._last_view:
            sky = _NIGHT_SKY if self._street.night else _DAY_SKY
            width, height = view.size
            self._backdrop = np.tile(np.array(sky, np.float32), (height, width, 1))
            self._paint(self._backdrop, self._street.backdrop(view.eye), view)
            self._last_view = view
        image = self._backdrop.copy()
        self._paint(image, self._street.foreground(t_s, view.eye), view)
        return image

    def truth(self, view: PinholeView, t_s: float) -> tuple[Array, Array]:
        """Gives each pixel's depth in metres along the optical axis (inf for sky), and its body's index (or -1)."""
        faces = self._street.faces(t_s, view.eye)
        is_solid = faces.looks[:, SOLID] > 0
        depth_m = np.full(view.size[::-1], np.inf, np.float32)
        owners = np.full(view.size[::-1], -1, np.int32)
        measure_faces(depth_m, owners, _in_camera(faces.corners[is_solid], view), faces.owners[is_solid], view.K)
        return depth_m, owners

    def _paint(self, image: Array, faces: Faces, view: PinholeView) -> None:
        """Paints faces over an image, in place."""
        paint_faces(
            image,
            _in_camera(faces.corners, view),
            np.ascontiguousarray(faces.looks[:, [RED, GREEN, BLUE, OPACITY, GRAIN, GLOW, MAINS]]),
            faces.origins,
            view.K,
            np.ascontiguousarray(view.world_T_camera),
            grain_texture(),
            self._street.night,
            (LAMP_X_M, LAMP_SPACING_M),
        )


def _in_camera(corners: Array, view: PinholeView) -> Array:
    """Moves corners of shape (..., 3) from the world's axes into a camera's."""
    points = (corners.reshape(-1, 3) - view.eye) @ view.world_T_camera[:3, :3]
    return points.reshape(corners.shape)
