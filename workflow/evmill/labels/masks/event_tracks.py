"""Gives each event the track of the object that caused it."""

from dataclasses import dataclass

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import NEVER_US, Array, Size
from evmill.labels.masks.coding import decode
from evmill.labels.table import BOX

_ONE_PIXEL_AROUND = np.ones((3, 3), np.uint8)
"""Most events lie on an outline, so a mask counts one pixel wider."""
_SEARCH_SIDES = 1.5
"""Only the events within this many of a box's sides from its centre are tested, which bounds the work."""


@dataclass(frozen=True)
class _BoxPath:
    """The boxes of one track, in order of time."""

    t_us: Array
    boxes: Array

    def box_and_rate(self, t_us: int) -> tuple[Array, Array]:
        """Gives the box at one of the track's times, and its change in a microsecond, from its two neighbours."""
        row = int(np.searchsorted(self.t_us, t_us))
        before = max(row - 1, 0)
        after = min(row + 1, len(self.boxes) - 1)
        span_us = max(self.t_us[after] - self.t_us[before], 1)
        return self.boxes[row], (self.boxes[after] - self.boxes[before]) / span_us


def event_tracks(
    t_us: Array, places: Array, samples_us: Array, boxes: pd.DataFrame, masks: pd.DataFrame, size: Size
) -> Array:
    """Gives each event's track id, or -1. The events come as rising times, and as places on the grid.

    An event is tested against the nearest sample's masks, which move with their boxes to the event's time. One that is
    more than a period from every sample gets no track.
    """
    tracks = np.full(len(t_us), -1, np.int32)
    if not len(t_us):
        return tracks

    period_us = round(np.median(np.diff(samples_us))) if len(samples_us) > 1 else 0
    halfway_us = (samples_us[1:] + samples_us[:-1]) // 2
    starts_us = np.maximum(np.append(0, halfway_us), samples_us - period_us)
    ends_us = np.minimum(np.append(halfway_us, NEVER_US), samples_us + period_us)

    # Boxes are taken from further around, since a box's rate of change needs its neighbours.
    masks = _around(masks, t_us, period_us)
    paths = {}
    for track_id, track in _around(boxes, t_us, 3 * period_us).groupby("track_id"):
        paths[track_id] = _BoxPath(track["t_us"].to_numpy(), track[BOX].to_numpy())

    for mask in masks.itertuples():
        sample = np.searchsorted(samples_us, mask.t_us)
        first, end = np.searchsorted(t_us, [starts_us[sample], ends_us[sample]])
        wider = cv2.dilate(decode(mask.rle, size).view(np.uint8), _ONE_PIXEL_AROUND)
        rows = _rows_on_mask(t_us[first:end], places[first:end], wider, mask.t_us, paths[mask.track_id])
        tracks[first + rows] = mask.track_id
    return tracks


def _around(table: pd.DataFrame, t_us: Array, reach_us: int) -> pd.DataFrame:
    """Gives the rows of a table from `reach_us` before the first of the times to `reach_us` after the last."""
    return table[table["t_us"].between(t_us[0] - reach_us, t_us[-1] + reach_us)]


def _rows_on_mask(t_us: Array, places: Array, mask: Array, mask_us: int, path: _BoxPath) -> Array:
    """Gives the rows of the events that lie on a mask, once the box's motion since the mask's time is undone."""
    box, rate = path.box_and_rate(mask_us)
    corner = box[:2]
    sides = box[2:]
    is_near = np.abs(places - corner - sides / 2) < _SEARCH_SIDES * sides + 2
    rows = np.flatnonzero(is_near.all(axis=1))

    moved = box + rate * (t_us[rows] - mask_us)[:, None]
    in_box = (places[rows] - moved[:, :2]) * sides / np.maximum(moved[:, 2:], 1)
    x, y = np.rint(corner + in_box).astype(int).T

    height, width = mask.shape
    is_inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    is_on_mask = mask[y[is_inside], x[is_inside]] > 0
    return rows[is_inside][is_on_mask]
