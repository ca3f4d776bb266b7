"""Describes each box of a track from all that frames, events and a LiDAR saw of the object."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.geometry.boxes import areas, clip
from evmill.geometry.cuboids import CUBOID
from evmill.labels.classes import usual_size_m
from evmill.labels.motion.movement import moves_in_pictures
from evmill.labels.objects.cuboids import TrackObservations, fit_cuboids
from evmill.labels.objects.points import ObjectPoints, Viewpoint
from evmill.labels.objects.speeds import lidar_motion
from evmill.labels.table import BOX
from evmill.labels.visibility import truncations

_NEAREST_PERCENTILE = 5
"""An object's distance is this percentile of its points' ranges, since the very nearest point may be a stray one."""
_MOST_BRIDGED_S = 0.7
"""A moving object gets a 3D box without points of its own, if those before and after are at most this far apart."""


@dataclass(frozen=True)
class TrackRecord:
    """The evidence on one track. Each field has one entry for each of its boxes."""

    rows: pd.DataFrame
    """The boxes in order of time, with their `event_support` and `stated_moving`."""
    flow: Array
    """Each box's optical flow, as a `FLOW_DTYPE`."""
    open_shares: Array
    """The share of each box that no nearer box covers."""
    sightings: list[ObjectPoints | None]
    """The LiDAR's points in each box, or None where it has too few."""
    views: list[Viewpoint | None]
    """The camera's pose at each box, or None without a LiDAR or where that has no pose."""

    def described(self, size: Size) -> tuple[dict[str, Array], Array]:
        """Gives the columns that describe each box, and each box's `CUBOID`, which is NaN where there is none.

        What a label file states about `moving` overrules the LiDAR, and the LiDAR overrules the pictures.
        """
        t_us = self.rows["t_us"].to_numpy()
        boxes = self.rows[BOX].to_numpy()
        support = self.rows["event_support"].to_numpy()
        columns = {
            "moving": moves_in_pictures(t_us, boxes, self.flow, support, self.open_shares),
            "truncation": truncations(t_us, boxes, size),
            "distance_m": np.full(len(boxes), np.nan),
            "speed_m_s": np.full(len(boxes), np.nan),
        }
        cuboids = np.full((len(boxes), len(CUBOID)), np.nan)

        if motion := lidar_motion(t_us, self.sightings, self.views):
            columns["moving"] = np.where(motion.is_known, motion.moves, columns["moving"])
            columns["speed_m_s"] = np.where(motion.is_known, motion.speeds_m_s, np.nan)

        if any(self.sightings):
            t_s = (t_us - t_us[0]) / 1e6
            stands = not (columns["speed_m_s"] > 0).any()
            seen = self._observations(t_s, stands)
            columns["distance_m"] = self._distances_m(t_s, seen)
            self._add_cuboids(t_s, seen, size, cuboids, columns["truncation"])

        stated = self.rows["stated_moving"].to_numpy(np.float64)
        columns["moving"] = np.where(np.isnan(stated), columns["moving"], stated > 0)
        return columns, cuboids

    @property
    def _sighted_rows(self) -> list[int]:
        """The rows of the boxes that have LiDAR points."""
        return [row for row, sighting in enumerate(self.sightings) if sighting]

    def _observations(self, t_s: Array, stands: bool) -> TrackObservations:
        """Gathers what is known of the boxes that have LiDAR points."""
        rows = self._sighted_rows
        views = [self.views[row] for row in rows]
        return TrackObservations(
            t_s=t_s[rows],
            sightings=list(filter(None, self.sightings)),
            views=list(filter(None, views)),
            boxes=self.rows[BOX].to_numpy()[rows],
            stands=stands,
            usual_m=usual_size_m(self.rows["label"].mode().iloc[0]),
        )

    def _distances_m(self, t_s: Array, seen: TrackObservations) -> Array:
        """Gives the distance to the object's nearest part. It is interpolated between sightings, and NaN beyond."""
        rows = self._sighted_rows
        distances_m = np.full(len(t_s), np.nan)
        for row, sighting, view in zip(rows, seen.sightings, seen.views, strict=True):
            ranges_m = np.linalg.norm(sighting.points - view.place, axis=1)
            distances_m[row] = np.percentile(ranges_m, _NEAREST_PERCENTILE)
        is_between = _is_between(t_s, seen.t_s)
        distances_m[is_between] = np.interp(t_s[is_between], seen.t_s, distances_m[rows])
        return distances_m

    def _add_cuboids(self, t_s: Array, seen: TrackObservations, size: Size, cuboids: Array, truncation: Array) -> None:
        """Writes the 3D boxes that fit their 2D boxes into `cuboids`, and corrects `truncation` by them."""
        fitted = fit_cuboids(seen)
        if fitted is None:
            return
        track = fitted.interpolated(seen.t_s, t_s)
        boxes = self.rows[BOX].to_numpy()

        is_placed = seen.stands | _is_bridged(t_s, seen.t_s)
        is_placed[self._sighted_rows] = True
        for row in np.flatnonzero(is_placed).tolist():
            view = self.views[row]
            if view is None or not track.fits_box(row, view, boxes[row]):
                continue
            cuboids[row] = track.in_camera(row, view)
            if truncation[row] != 0:
                outline = track.outline(row, view)
                truncation[row] = 1 - areas(clip(outline, size)) / areas(outline)


def _is_between(t_s: Array, sighted_s: Array) -> Array:
    """Tells for each time whether it lies after the first sighting and before the last."""
    return np.asarray((t_s > sighted_s[0]) & (t_s < sighted_s[-1]))


def _is_bridged(t_s: Array, sighted_s: Array) -> Array:
    """Tells for each time whether it lies between two sightings that are near enough to interpolate."""
    after = np.searchsorted(sighted_s, t_s).clip(1, max(len(sighted_s) - 1, 1))
    gaps_s = np.append(np.diff(sighted_s), np.inf)[after - 1]
    return np.asarray(_is_between(t_s, sighted_s) & (gaps_s <= _MOST_BRIDGED_S))
