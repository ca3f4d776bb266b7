"""Gives each event the track of the object that caused it."""

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.labels.masks.coding import decode
from evmill.labels.table import BOX

_EDGE = np.ones((3, 3), np.uint8)
"""Most events lie on an outline, so a mask counts one pixel wider."""
_REACH_PERIODS = 1.0
"""An event gets no track if it is further than this from every sample."""


def event_tracks(
    t_us: Array, places: Array, samples_us: Array, boxes: pd.DataFrame, masks: pd.DataFrame, size: Size
) -> Array:
    """Takes rising times and places on the grid. An event meets the nearest sample's masks, moved with the boxes."""
    tracks = np.full(len(t_us), -1, np.int32)
    if not len(t_us):
        return tracks
    reach_us = round(_REACH_PERIODS * np.median(np.diff(samples_us))) if len(samples_us) > 1 else 0
    middles_us = (samples_us[1:] + samples_us[:-1]) // 2
    starts_us = np.maximum(np.append(0, middles_us), samples_us - reach_us)
    ends_us = np.minimum(np.append(middles_us, 2**62), samples_us + reach_us)
    near = boxes[boxes["t_us"].between(t_us[0] - 3 * reach_us, t_us[-1] + 3 * reach_us)]
    paths = {track: (own["t_us"].to_numpy(), own[BOX].to_numpy()) for track, own in near.groupby("track_id")}
    for mask in masks[masks["t_us"].between(t_us[0] - reach_us, t_us[-1] + reach_us)].itertuples():
        sample = np.searchsorted(samples_us, mask.t_us)
        own = slice(*np.searchsorted(t_us, [starts_us[sample], ends_us[sample]]))
        wider = cv2.dilate(decode(mask.rle, size).view(np.uint8), _EDGE)
        rows = _on_object(t_us[own], places[own], mask.t_us, *paths[mask.track_id], wider)
        tracks[own.start + rows] = mask.track_id
    return tracks


def _on_object(t_us: Array, places: Array, mask_us: int, path_us: Array, path: Array, mask: Array) -> Array:
    """Gives the rows of the events that lie on a mask, once the box's motion since the mask's time is undone."""
    at = int(np.searchsorted(path_us, mask_us))
    box = path[at]
    rows = np.flatnonzero((np.abs(places - box[:2] - box[2:] / 2) < 1.5 * box[2:] + 2).all(axis=1))
    before, after = max(at - 1, 0), min(at + 1, len(path) - 1)
    rate = (path[after] - path[before]) / max(path_us[after] - path_us[before], 1)
    moved = box + rate * (t_us[rows] - mask_us)[:, None]
    x, y = np.rint(box[:2] + (places[rows] - moved[:, :2]) * box[2:] / np.maximum(moved[:, 2:], 1)).astype(int).T
    is_inside = (x >= 0) & (x < mask.shape[1]) & (y >= 0) & (y < mask.shape[0])
    return rows[is_inside][mask[y[is_inside], x[is_inside]] > 0]
