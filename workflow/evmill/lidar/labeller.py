"""Labels the frames of one view with depth, within the pixels that may have a label."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.warp import resized_mask
from evmill.lidar.depth import ClassifiedSweep, DepthMap, DepthRules, label_depth


class DepthLabeller:
    """Makes depth maps for the rows of a table of samples. Each method takes a row's clouds, the nearest first."""

    def __init__(
        self, camera: Camera, times_us: Array, camera_T_world: Array, rules: DepthRules, seen: Array, visible: Array
    ) -> None:
        """Takes each sample's time and pose. `seen` is False outside the sensor, and `visible` under a mask."""
        self.camera = camera
        self.times_us = times_us
        self._camera_T_world = camera_T_world
        self._rules = rules
        self._visible = visible
        self._blank_places = np.flatnonzero(~seen | ~visible)

    def fused(self, row: int, clouds: Sequence[ClassifiedSweep]) -> DepthMap:
        """Gives the labels of all the sweeps together."""
        return self._label(row, clouds, self._rules)

    def nearest_alone(self, row: int, clouds: Sequence[ClassifiedSweep]) -> DepthMap:
        """Gives the plain projection of the nearest sweep, with no point removed for moving or for being hidden."""
        return self._label(row, clouds[:1], replace(self._rules, drop_moving=False, drop_hidden=False))

    def without_nearest(self, row: int, clouds: Sequence[ClassifiedSweep]) -> DepthMap:
        """Gives the labels of the other sweeps, in which no point that is in doubt counts as fresh."""
        return self._label(row, clouds[1:], replace(self._rules, moving_age_us=-1))

    def _label(self, row: int, clouds: Sequence[ClassifiedSweep], rules: DepthRules) -> DepthMap:
        result = label_depth(clouds, int(self.times_us[row]), self.camera, self._camera_T_world[row], rules)
        result.depth_m.put(self._blank_places, np.nan)
        return result if self._visible.all() else _without_masked(result, self._visible)


def _without_masked(result: DepthMap, visible: Array) -> DepthMap:
    """Clears what the sweeps from before and after a sample show under its mask."""
    visible_cells = resized_mask(visible, result.front_m.shape[::-1])
    return replace(
        result,
        moving=result.moving & visible,
        motion_m_s=result.motion_m_s[visible[result.moving]],
        front_m=np.where(visible_cells, result.front_m, np.float32("inf")),
    )
