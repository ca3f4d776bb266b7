"""Finds the LiDAR's points that a camera would see in its masked pixels."""

from collections.abc import Callable

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import inside, move_points


class MaskedDirections:
    """The directions that the masks of one side of a rig hide.

    A mask is True for each raw pixel that stays, or None for a camera without one.
    """

    def __init__(self, calibration: Calibration, frame_mask: Array | None, event_mask: Array | None) -> None:
        placed = calibration.grid_camera()
        if placed is None or calibration.frame_T_lidar is None:
            raise EvmillError(
                "To apply `mask` to the LiDAR, the calibration file needs `frame_T_lidar` and the frame camera's `K`. "
                "Add them, or set `lidar: none` in sequence.yaml."
            )
        self._camera, grid_T_frame = placed
        self._grid_T_lidar = grid_T_frame @ calibration.frame_T_lidar

        self._masks: list[tuple[Array, Callable[[Array], Array]]] = []
        if frame_mask is not None:
            self._masks.append((frame_mask, calibration.grid_to_frame))
        if event_mask is not None:
            self._masks.append((event_mask, calibration.grid_to_event))

    def hides(self, points: Array) -> Array:
        """Gives True for each hidden one of (N, 3) points, in metres in the LiDAR's frame."""
        on_grid = self._camera.project(move_points(self._grid_T_lidar, points.astype(np.float64)))
        ahead = np.flatnonzero(np.isfinite(on_grid[:, 0]))

        is_hidden = np.zeros(len(points), bool)
        for visible, grid_to_raw in self._masks:
            is_hidden[ahead] |= _is_masked(grid_to_raw(on_grid[ahead]), visible)
        return is_hidden


def _is_masked(pixels: Array, visible: Array) -> Array:
    """Gives True for each of (N, 2) places whose nearest pixel is hidden. A place outside the image is not."""
    height, width = visible.shape
    is_in_view = inside(pixels, (width, height))
    x, y = np.floor(pixels[is_in_view] + 0.5).astype(int).T

    is_masked = np.zeros(len(pixels), bool)
    is_masked[is_in_view] = ~visible[y.clip(0, height - 1), x.clip(0, width - 1)]
    return is_masked
