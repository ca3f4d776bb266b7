"""Finds the LiDAR points of each 2D box in one sample."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import corners
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import move_points
from evmill.labels.classes import usual_size_m
from evmill.labels.visibility import cut_sides, far_to_near
from evmill.lidar.cells import one_per_cell
from evmill.lidar.depth import Cloud
from evmill.lidar.objects.clusters import cluster
from evmill.lidar.objects.kinds import DOUBTFUL, GROUND, MOVING, STILL
from evmill.lidar.upright import levelling

LEAST_POINTS = 5
_BOX_MARGIN = 0.04
"""Points count this far outside a box, as a share of its sides, for the error of both."""
_HEIGHT_SPREAD = 0.22
"""The standard deviation of the logarithm of a class's heights."""
_ANY_HEIGHT_M = 1.8
_ANY_HEIGHT_SPREAD = 0.6
"""For a class of unknown size."""
_LEAST_FIT = 0.08
"""A cluster's fit is the share of the box that it spans, times how likely the height is that the box has there."""
_GROUND_REACH_M = 2.5
_CELL_M = 0.06
"""Points are thinned to one in each cube of this side."""


@dataclass(frozen=True)
class Viewpoint:
    """The camera at one sample. The level axes are the world's, turned so that z points up."""

    camera: Camera
    grid_T_level: Array

    @property
    def place(self) -> Array:
        return np.linalg.inv(self.grid_T_level)[:3, 3]

    def project(self, points: Array) -> Array:
        return self.camera.project(move_points(self.grid_T_level, points))


@dataclass(frozen=True)
class ObjectPoints:
    """One object's points at one sample, in level axes."""

    points: Array
    ground_m: float
    """The height of the ground beside it, or NaN."""
    kinds: Array
    """How many of its points are still, in doubt and moving."""
    velocity_m_s: Array
    """The median of its moving points, or NaN."""


class SweepInView:
    """The points of a sweep as a sample's camera sees them. Those that move are carried to the sample's time."""

    def __init__(self, cloud: Cloud, t_us: int, view: Viewpoint, level_R_world: Array) -> None:
        level_R_sweep = level_R_world @ cloud.world_T_sweep[:3, :3]
        ahead = view.grid_T_level[2, :3] @ level_R_sweep
        rows = np.flatnonzero(cloud.points @ ahead.astype(np.float32) > -_GROUND_REACH_M)
        ages_s = (t_us - cloud.t_us - cloud.delay_us[rows].astype(np.int64)) / 1e6
        self.view, self._step_rad, self._kinds = view, cloud.step_rad, cloud.movers.kinds[rows]
        self._velocities = cloud.movers.velocities_m_s[rows] @ level_R_sweep.T
        self._points = cloud.points[rows] @ level_R_sweep.T + level_R_world @ cloud.world_T_sweep[:3, 3]
        self._points += self._velocities * ages_s[:, None]
        self._ground = self._points[self._kinds == GROUND][::3]
        self._upright = np.flatnonzero(self._kinds != GROUND)
        self._pixels = view.project(self._points[self._upright])

    def sightings(self, boxes: Array, labels: list[str]) -> list[ObjectPoints | None]:
        """Nearer boxes choose first, so that a hidden object does not get the points of what hides it."""
        is_free = np.isfinite(self._pixels[:, 0])
        found: list[ObjectPoints | None] = [None] * len(boxes)
        for row in far_to_near(boxes)[::-1].tolist():
            free = np.flatnonzero(is_free & self._within(boxes[row]))
            own = free[self._object_among(free, boxes[row], usual_size_m(labels[row]))]
            if len(own) >= LEAST_POINTS:
                is_free[own] = False
                found[row] = self._sighting(self._upright[own])
        return found

    def _within(self, box: Array) -> Array:
        """A box at the picture's edge reaches on beyond it, since the LiDAR sees more than the camera."""
        is_cut = cut_sides(box[None], self.view.camera.size)[0]
        margins = np.tile(box[2:], 2) * np.where(is_cut, 2, _BOX_MARGIN) + 1
        left, top, right, bottom = corners(box) + margins * [-1, -1, 1, 1]
        x, y = self._pixels.T
        return np.asarray((x >= left) & (x <= right) & (y >= top) & (y <= bottom))

    def _object_among(self, rows: Array, box: Array, usual_m: Array | None) -> Array:
        """Tells which points are the cluster that fits the box best, or a piece that beams have cut from it."""
        points = self._points[self._upright[rows]] - self.view.place
        clusters = cluster(points, self._step_rad)
        sizes = np.bincount(clusters)
        large = np.flatnonzero(sizes >= LEAST_POINTS)
        fits = [self._fit(self._pixels[rows[clusters == own]], points[clusters == own], box, usual_m) for own in large]
        if max(fits, default=0) < _LEAST_FIT:
            return np.zeros(len(rows), bool)
        is_own = clusters == large[np.argmax(fits)]
        ranges_m = np.linalg.norm(points[:, :2], axis=1)
        near_m = ranges_m[is_own].min()
        depth_m = 1.0 if usual_m is None else float(np.hypot(*usual_m[:2]))
        is_astray = (ranges_m < near_m - 0.3) | (ranges_m > near_m + 0.8 * depth_m)
        is_piece = np.bincount(clusters, is_astray | ~self._in_box(rows, box)) <= 0.1 * sizes
        return np.asarray((is_own & (ranges_m < near_m + 1.5 * depth_m)) | is_piece[clusters])

    def _in_box(self, rows: Array, box: Array) -> Array:
        inner = corners(box) + np.tile(box[2:], 2) * _BOX_MARGIN * np.array([2, 0, -2, 1])
        return np.asarray(((self._pixels[rows] >= inner[:2]) & (self._pixels[rows] <= inner[2:])).all(axis=1))

    def _fit(self, pixels: Array, points: Array, box: Array, usual_m: Array | None) -> float:
        spans = corners(box)
        shown = np.minimum(pixels.max(axis=0), spans[2:]) - np.maximum(pixels.min(axis=0), spans[:2])
        across, down = np.clip(shown / box[2:], 0.01, 1)
        nearest = points[np.argsort(np.linalg.norm(points[:, :2], axis=1))[len(points) // 10]] + self.view.place
        metre_px = np.linalg.norm(np.diff(self.view.project(np.array([nearest, nearest + np.eye(3)[2]])), axis=0))
        height_m, spread = (_ANY_HEIGHT_M, _ANY_HEIGHT_SPREAD) if usual_m is None else (usual_m[2], _HEIGHT_SPREAD)
        excess = np.log(box[3] / np.nan_to_num(metre_px, nan=1e-3) / height_m)
        if cut_sides(box[None], self.view.camera.size)[0, 1::2].any():
            excess = max(excess, 0)
        return float(across * np.sqrt(down) / (1 + (excess / spread) ** 2 / 4) ** 2)

    def _sighting(self, rows: Array) -> ObjectPoints:
        points, kinds = self._points[rows], self._kinds[rows]
        low, high = points[:, :2].min(axis=0) - _GROUND_REACH_M, points[:, :2].max(axis=0) + _GROUND_REACH_M
        beside = self._ground[((self._ground[:, :2] > low) & (self._ground[:, :2] < high)).all(axis=1), 2]
        moving = self._velocities[rows[kinds == MOVING]]
        return ObjectPoints(
            points[one_per_cell(points - points[0], _CELL_M)],
            float(np.percentile(beside, 30)) if len(beside) >= 3 else np.nan,
            np.bincount(kinds, minlength=MOVING + 1)[[STILL, DOUBTFUL, MOVING]],
            np.median(moving, axis=0) if len(moving) >= max(LEAST_POINTS, 0.25 * len(rows)) else np.full(3, np.nan),
        )


def level_axes(world_up: Array) -> Array:
    """Gives the rotation from the world's axes to level ones."""
    return levelling(world_up / np.linalg.norm(world_up))
