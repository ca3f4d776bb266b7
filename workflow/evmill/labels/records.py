"""One record for each track, to which frames, events and a LiDAR add what they saw. It says what the object does."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.geometry.boxes import areas, clip
from evmill.geometry.cuboids import CUBOID, level_directions
from evmill.geometry.transforms import move_points
from evmill.labels.classes import usual_size_m
from evmill.labels.movement import moves_in_pictures, pooled
from evmill.labels.objects.cuboids import Cuboids, TrackObservations, fit_cuboids, is_shown
from evmill.labels.objects.points import ObjectPoints, Viewpoint
from evmill.labels.smoothing import local_lines
from evmill.labels.table import BOX
from evmill.labels.visibility import truncations

_TELLING_POINTS = 12
"""With fewer points, a sweep cannot show that an object moves, and would call it still."""
_TELLING_RANGE_M = 45.0
"""Further off, the beams lie too far apart to show that a place has been left."""
_POOL_US = 400_000
"""The sweeps this near in time vote together, which outlasts one bad sweep and still follows a stop."""
_LIDAR_REACH_US = 2_000_000
"""The LiDAR decides for the boxes this near in time to one that it saw well."""
_SLOWEST_M_S = 0.5
"""A slower drift of an object's points comes from the changing view of it."""
_SPEED_S = 0.25
"""The standard deviation of the smoothing of speeds."""
_BRIDGED_S = 0.35
"""A moving object gets a 3D box without points of its own, if it has some this near before and after."""


@dataclass(frozen=True)
class TrackRecord:
    rows: pd.DataFrame
    """Its boxes in order of time, with their `event_support` and `stated_moving`."""
    flow: Array
    open_shares: Array
    """From the frames: each box's optical flow, and how much of it no nearer box covers."""
    sightings: list[ObjectPoints | None]
    views: list[Viewpoint | None]
    """From the LiDAR. Both are None where there is none, or where it has no pose."""

    def described(self, size: Size) -> tuple[dict[str, Array], Array]:
        """Gives the columns that describe each box, and each box's `CUBOID`, which is NaN where there is none."""
        t_us, boxes = self.rows["t_us"].to_numpy(), self.rows[BOX].to_numpy()
        count = len(t_us)
        moving = moves_in_pictures(t_us, boxes, self.flow, self.rows["event_support"].to_numpy(), self.open_shares)
        columns = {"moving": moving, "truncation": truncations(t_us, boxes, size)}
        columns |= {"distance_m": np.full(count, np.nan), "speed_m_s": np.full(count, np.nan)}
        cuboids = np.full((count, len(CUBOID)), np.nan)
        if self._sighted:
            self._add_motion(columns)
            self._add_shape(columns, cuboids, size)
        stated = self.rows["stated_moving"].to_numpy(np.float64)
        columns["moving"] = np.where(np.isnan(stated), columns["moving"], stated > 0)
        return columns, cuboids

    @property
    def _sighted(self) -> dict[int, ObjectPoints]:
        return {row: sighting for row, sighting in enumerate(self.sightings) if sighting}

    def _tells_motion(self, row: int, sighting: ObjectPoints) -> bool:
        view = self.views[row]
        is_near = view is not None and np.linalg.norm(sighting.points[0] - view.place) <= _TELLING_RANGE_M
        return bool(is_near and sighting.kinds.sum() >= _TELLING_POINTS)

    def _add_motion(self, columns: dict[str, Array]) -> None:
        """Lets the LiDAR overrule the pictures, where it has enough points."""
        telling = {row: own for row, own in self._sighted.items() if self._tells_motion(row, own)}
        if not telling:
            return
        all_us = self.rows["t_us"].to_numpy()
        t_us = all_us[list(telling)]
        still, doubtful, moving = np.array([own.kinds / own.kinds.sum() for own in telling.values()]).T
        middles = np.array([np.median(own.points[:, :2], axis=0) for own in telling.values()])
        drift_m_s = _slopes((t_us - t_us[0]) / 1e6, middles)
        followed_m_s = np.array([np.linalg.norm(own.velocity_m_s) for own in telling.values()])
        # Points in doubt have moved, or were hidden before. The drift of the whole object tells which.
        votes = 2 * moving + np.where(drift_m_s > _SLOWEST_M_S, 1.5, -0.3) * doubtful - still * (1 - moving)
        moves = pooled(t_us, votes, _POOL_US, whole_share=0.1) > 0
        speeds_m_s = np.where(np.isnan(followed_m_s), drift_m_s, followed_m_s)
        weights = np.where(np.isnan(followed_m_s), 0.05, 1)
        speeds_m_s = local_lines(t_us / 1e6, speeds_m_s[:, None], weights, _SPEED_S)[:, 0].clip(0) * moves
        nearest = np.rint(np.interp(all_us, t_us, np.arange(len(t_us)))).astype(int)
        is_known = np.abs(all_us - t_us[nearest]) <= _LIDAR_REACH_US
        columns["moving"] = np.where(is_known, moves[nearest], columns["moving"])
        columns["speed_m_s"] = np.where(is_known, speeds_m_s[nearest], np.nan)

    def _add_shape(self, columns: dict[str, Array], cuboids: Array, size: Size) -> None:
        rows, sightings = list(self._sighted), list(self._sighted.values())
        t_s = (self.rows["t_us"].to_numpy() - self.rows["t_us"].iloc[0]) / 1e6
        boxes = self.rows[BOX].to_numpy()
        views = [view for row in rows if (view := self.views[row])]
        for row, sighting, view in zip(rows, sightings, views, strict=True):
            columns["distance_m"][row] = np.percentile(np.linalg.norm(sighting.points - view.place, axis=1), 5)
        is_between = (t_s > t_s[rows[0]]) & (t_s < t_s[rows[-1]])
        columns["distance_m"][is_between] = np.interp(t_s[is_between], t_s[rows], columns["distance_m"][rows])

        stands = not (columns["speed_m_s"] > 0).any()
        usual_m = usual_size_m(self.rows["label"].mode().iloc[0])
        fitted = fit_cuboids(TrackObservations(t_s[rows], sightings, views, boxes[rows], stands, usual_m))
        if fitted is None:
            return
        centres_m = np.column_stack([np.interp(t_s, t_s[rows], axis) for axis in fitted.centres_m.T])
        whole = Cuboids(centres_m, fitted.size_m, np.interp(t_s, t_s[rows], fitted.headings_rad))
        after = np.searchsorted(t_s[rows], t_s).clip(1, max(len(rows) - 1, 1))
        gaps_s = np.append(np.diff(t_s[rows]), np.inf)[after - 1]
        is_placed = stands | (is_between & (gaps_s <= 2 * _BRIDGED_S)) | np.isin(np.arange(len(t_s)), rows)
        for row in np.flatnonzero(is_placed).tolist():
            if (view := self.views[row]) and is_shown(whole, row, view, boxes[row]):
                cuboids[row] = _in_camera(whole, row, view)
                outline = whole.outline(row, view)
                if columns["truncation"][row] != 0:
                    columns["truncation"][row] = 1 - areas(clip(outline, size)) / areas(outline)


def _slopes(t_s: Array, places: Array) -> Array:
    """Gives the speed of a smoothed path."""
    if len(t_s) < 2:
        return np.zeros(len(t_s))
    steady = local_lines(t_s, places, np.ones(len(t_s)), 2 * _SPEED_S)
    return np.linalg.norm(np.gradient(steady, t_s, axis=0), axis=1)


def _in_camera(cuboids: Cuboids, row: int, view: Viewpoint) -> Array:
    """Gives a `CUBOID`. The yaw turns about the downward axis from the camera's right, like KITTI's `rotation_y`."""
    turn, heading_rad = view.grid_T_level[:3, :3], cuboids.headings_rad[row]
    up = turn[:, 2]
    right, ahead = level_directions(up)
    heading = turn @ [np.cos(heading_rad), np.sin(heading_rad), 0]
    centre = move_points(view.grid_T_level, cuboids.centres_m[row : row + 1])[0]
    return np.array([*centre, *cuboids.size_m, np.arctan2(-heading @ ahead, heading @ right), *up])
