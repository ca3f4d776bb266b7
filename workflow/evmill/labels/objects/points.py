"""Finds the LiDAR points of each 2D box in one sample.

The level axes are the world's, turned so that z points up.
"""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import corners
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import move_points
from evmill.labels.classes import usual_size_m
from evmill.labels.visibility import cut_sides, far_to_near
from evmill.lidar.cells import one_per_cell
from evmill.lidar.depth import ClassifiedSweep
from evmill.lidar.objects.clusters import cluster
from evmill.lidar.objects.kinds import DOUBTFUL, GROUND, MOVING, STILL
from evmill.lidar.upright import levelling

_LEAST_POINTS = 5
"""Fewer points than this may be noise, and make no object."""
_BOX_MARGIN = 0.04
"""Points count this far outside a box, as a share of its sides, for the error of both."""
_CUT_MARGIN = 2
"""A box that the picture's edge cuts reaches this many times its side beyond it, since the LiDAR sees further round."""
_HEIGHT_SPREAD = 0.22
"""The standard deviation of the logarithm of a class's heights."""
_ANY_HEIGHT_M = 1.8
"""The height that is expected in a class of unknown size."""
_ANY_HEIGHT_SPREAD = 0.6
"""The standard deviation of the logarithm of the heights in a class of unknown size."""
_ANY_DIAGONAL_M = 1.0
"""The diagonal of the footprint that is expected in a class of unknown size."""
_LEAST_FIT = 0.08
"""If no cluster has this fit, from 0 to 1, the box holds only background or what stands before the object."""
_MOST_DEPTH = 1.5
"""Points further than this many diagonals behind an object's nearest one belong to something that touches it."""
_PIECE_AHEAD_M = 0.3
"""Another cluster may be a piece of the object if it starts at most this far before it."""
_PIECE_DEPTH = 0.8
"""A piece also ends at most this many diagonals behind the object's nearest point."""
_MOST_STRAY_SHARE = 0.1
"""A piece has at most this share of its points outside those bounds or outside the box."""
_GROUND_REACH_M = 2.5
"""The ground's height under an object is taken from the points this near to it."""
_LEAST_GROUND_POINTS = 3
"""With fewer points beside an object, the ground's height is not known."""
_GROUND_PERCENTILE = 30
"""The ground's height is this percentile of those points' heights, since low things may pass for ground."""
_LEAST_MOVING_SHARE = 0.25
"""An object has a velocity only if this share of its points moves."""
_CELL_M = 0.06
"""An object's points are thinned to one in each cube of this side."""


@dataclass(frozen=True)
class Viewpoint:
    """The grid's camera at one sample."""

    camera: Camera
    grid_T_level: Array

    @property
    def place(self) -> Array:
        """The camera's position in level axes, in metres."""
        return np.linalg.inv(self.grid_T_level)[:3, 3]

    def project(self, points: Array) -> Array:
        """Gives the pixels on the grid of points in level axes."""
        return self.camera.project(move_points(self.grid_T_level, points))


@dataclass(frozen=True)
class ObjectPoints:
    """One object's points at one sample, in level axes. This is called a sighting."""

    points: Array
    ground_m: float
    """The height of the ground beside it, or NaN."""
    kind_counts: Array
    """How many of its points are still, in doubt and moving."""
    velocity_m_s: Array
    """The median velocity of its moving points, or NaN."""

    @property
    def middle_m(self) -> Array:
        """The median x and y of its points."""
        return np.asarray(np.median(self.points[:, :2], axis=0))


class SweepInView:
    """The points of a sweep as a sample's camera sees them. Those that move are carried to the sample's time."""

    def __init__(self, cloud: ClassifiedSweep, t_us: int, view: Viewpoint, level_R_world: Array) -> None:
        self.view = view
        self._step_rad = cloud.step_rad

        level_R_sweep = level_R_world @ cloud.world_T_sweep[:3, :3]
        sweep_origin_m = level_R_world @ cloud.world_T_sweep[:3, 3]
        ahead = view.grid_T_level[2, :3] @ level_R_sweep
        rows = np.flatnonzero(cloud.points @ ahead.astype(np.float32) > -_GROUND_REACH_M)
        ages_s = (t_us - cloud.t_us - cloud.delay_us[rows].astype(np.int64)) / 1e6

        self._kinds = cloud.movers.kinds[rows]
        self._velocities_m_s = cloud.movers.velocities_m_s[rows] @ level_R_sweep.T
        self._points = cloud.points[rows] @ level_R_sweep.T + sweep_origin_m
        self._points += self._velocities_m_s * ages_s[:, None]
        self._ground = self._points[self._kinds == GROUND][::3]

        # Only the points above the ground are projected. `_pixels` has one row for each of `_raised_rows`.
        self._raised_rows = np.flatnonzero(self._kinds != GROUND)
        self._pixels = view.project(self._points[self._raised_rows])

    def sightings(self, boxes: Array, labels: list[str]) -> list[ObjectPoints | None]:
        """Gives the points of each box's object, or None where it has too few.

        Nearer boxes choose first, so that a hidden object does not get the points of what hides it.
        """
        is_free = np.isfinite(self._pixels[:, 0])
        sightings: list[ObjectPoints | None] = [None] * len(boxes)
        for row in far_to_near(boxes)[::-1].tolist():
            in_box = np.flatnonzero(is_free & self._is_near_box(boxes[row]))
            on_object = in_box[self._is_on_object(in_box, boxes[row], usual_size_m(labels[row]))]
            if len(on_object) >= _LEAST_POINTS:
                is_free[on_object] = False
                sightings[row] = self._sighting(self._raised_rows[on_object])
        return sightings

    def _cut_sides(self, box: Array) -> Array:
        """Tells whether a box's left, top, right and bottom lie at the picture's edge."""
        return np.asarray(cut_sides(box[None], self.view.camera.size)[0])

    def _is_near_box(self, box: Array) -> Array:
        """Tells for each projected point whether it lies in the box or its margin."""
        margin_shares = np.where(self._cut_sides(box), _CUT_MARGIN, _BOX_MARGIN)
        margins_px = np.tile(box[2:], 2) * margin_shares + 1
        left, top, right, bottom = corners(box) + margins_px * [-1, -1, 1, 1]
        x, y = self._pixels.T
        return np.asarray((x >= left) & (x <= right) & (y >= top) & (y <= bottom))

    def _is_on_object(self, rows: Array, box: Array, usual_m: Array | None) -> Array:
        """Tells for these rows of `_pixels` whether each point belongs to the boxed object.

        The object is the cluster that fits the box best, with the pieces that the gaps between beams have cut from it.
        """
        pixels = self._pixels[rows]
        offsets_m = self._points[self._raised_rows[rows]] - self.view.place
        clusters = cluster(offsets_m, self._step_rad)
        sizes = np.bincount(clusters)

        candidates = np.flatnonzero(sizes >= _LEAST_POINTS)
        fits = []
        for candidate in candidates:
            is_member = clusters == candidate
            fits.append(self._fit(pixels[is_member], offsets_m[is_member], box, usual_m))
        if max(fits, default=0) < _LEAST_FIT:
            return np.zeros(len(rows), bool)
        is_best = clusters == candidates[np.argmax(fits)]

        ranges_m = np.linalg.norm(offsets_m[:, :2], axis=1)
        front_m = ranges_m[is_best].min()
        diagonal_m = _ANY_DIAGONAL_M if usual_m is None else float(np.hypot(*usual_m[:2]))
        is_body = is_best & (ranges_m < front_m + _MOST_DEPTH * diagonal_m)

        is_ahead = ranges_m < front_m - _PIECE_AHEAD_M
        is_behind = ranges_m > front_m + _PIECE_DEPTH * diagonal_m
        is_stray = is_ahead | is_behind | ~_is_well_inside(pixels, box)
        is_piece = np.bincount(clusters, is_stray) <= _MOST_STRAY_SHARE * sizes
        return np.asarray(is_body | is_piece[clusters])

    def _fit(self, pixels: Array, offsets_m: Array, box: Array, usual_m: Array | None) -> float:
        """Rates from 0 to 1 how well a cluster fits a box. `offsets_m` are its points, counted from the camera.

        The fit is the share of the box that the cluster spans, times how likely the box's height is at that distance.
        """
        spans = corners(box)
        top_left = np.maximum(pixels.min(axis=0), spans[:2])
        bottom_right = np.minimum(pixels.max(axis=0), spans[2:])
        width_share, height_share = np.clip((bottom_right - top_left) / box[2:], 0.01, 1)

        if usual_m is None:
            usual_height_m = _ANY_HEIGHT_M
            spread = _ANY_HEIGHT_SPREAD
        else:
            usual_height_m = usual_m[2]
            spread = _HEIGHT_SPREAD
        log_excess = np.log(box[3] / self._pixels_per_metre(offsets_m) / usual_height_m)
        _, is_top_cut, _, is_bottom_cut = self._cut_sides(box)
        if is_top_cut or is_bottom_cut:  # such a box may well be too low for its class
            log_excess = max(log_excess, 0)

        surprise = (1 + (log_excess / spread) ** 2 / 4) ** 2
        return float(width_share * np.sqrt(height_share) / surprise)

    def _pixels_per_metre(self, offsets_m: Array) -> Array:
        """Gives how long an upright metre is in the picture, at the front of a cluster."""
        by_range = np.argsort(np.linalg.norm(offsets_m[:, :2], axis=1))
        front = offsets_m[by_range[len(offsets_m) // 10]] + self.view.place
        ends_px = self.view.project(np.array([front, front + np.array([0.0, 0.0, 1.0])]))
        return np.nan_to_num(np.linalg.norm(np.diff(ends_px, axis=0)), nan=1e-3)

    def _sighting(self, rows: Array) -> ObjectPoints:
        """Sums up the object that these rows of `_points` belong to."""
        points = self._points[rows]
        kinds = self._kinds[rows]

        velocities_m_s = self._velocities_m_s[rows[kinds == MOVING]]
        velocity_m_s = np.full(3, np.nan)
        if len(velocities_m_s) >= max(_LEAST_POINTS, _LEAST_MOVING_SHARE * len(rows)):
            velocity_m_s = np.median(velocities_m_s, axis=0)

        return ObjectPoints(
            points=points[one_per_cell(points - points[0], _CELL_M)],
            ground_m=self._ground_beside_m(points),
            kind_counts=np.bincount(kinds, minlength=MOVING + 1)[[STILL, DOUBTFUL, MOVING]],
            velocity_m_s=velocity_m_s,
        )

    def _ground_beside_m(self, points: Array) -> float:
        """Gives the height of the ground around some points, or NaN if too little of it is seen."""
        low_m = points[:, :2].min(axis=0) - _GROUND_REACH_M
        high_m = points[:, :2].max(axis=0) + _GROUND_REACH_M
        places_m = self._ground[:, :2]
        is_beside = ((places_m > low_m) & (places_m < high_m)).all(axis=1)
        heights_m = self._ground[is_beside, 2]
        if len(heights_m) < _LEAST_GROUND_POINTS:
            return np.nan
        return float(np.percentile(heights_m, _GROUND_PERCENTILE))


def level_axes(world_up: Array) -> Array:
    """Gives the rotation from the world's axes to level ones."""
    return levelling(world_up / np.linalg.norm(world_up))


def _is_well_inside(pixels: Array, box: Array) -> Array:
    """Tells for each pixel whether it lies in the box and clear of its left and right, where neighbours stand."""
    inner = corners(box) + np.tile(box[2:], 2) * _BOX_MARGIN * np.array([2, 0, -2, 1])
    return np.asarray(((pixels >= inner[:2]) & (pixels <= inner[2:])).all(axis=1))
