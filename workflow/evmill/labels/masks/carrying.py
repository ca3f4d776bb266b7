"""Carries masks from the frames that a network saw to those between, along each box's track."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import pixel_slices
from evmill.geometry.optical_flow import dense_flow
from evmill.geometry.transforms import pixel_grid
from evmill.geometry.warp import grey
from evmill.labels.masks.segmenters import Segmenter
from evmill.labels.table import BOX
from evmill.labels.visibility import far_to_near

_KEY_SPAN_US = 200_000
"""The network sees a frame this often. In that time a walker takes less than half a step."""
_PATCH_PX = 96
_MARGIN = 0.12
"""A box and this share of it on each side are scaled to a square patch, in which the flow is found."""
_LEAST_PIXELS = 4


@dataclass(frozen=True)
class _Outline:
    """An object in a key frame, as patches."""

    t_us: int
    grey: Array
    depths_px: Array
    """How far each pixel lies inside the mask; negative outside."""


def key_rows(t_us: Array, rows_by_track: list[Array]) -> Array:
    """Chooses the samples for the network: one in each span, and more so that each track has one."""
    spans = (t_us - t_us[0]) // _KEY_SPAN_US
    is_key = np.diff(spans, prepend=-1) > 0
    is_key[-1] = True
    for rows in sorted(rows_by_track, key=len):
        if not is_key[rows].any():
            is_key[rows[len(rows) // 2]] = True
    return np.flatnonzero(is_key)


def masks_of(
    boxes: pd.DataFrame, t_us: Array, keys: Array, picture: Callable[[int], Array], segmenter: Segmenter
) -> Iterator[tuple[int, list[tuple[int, Array]]]]:
    """Gives each sample that has boxes, with the track and the mask of each. `boxes` has each one's sample as `row`."""
    by_row = {int(row): own for row, own in boxes.groupby("row")}

    def outlined(row: int) -> tuple[dict[int, Array], dict[int, _Outline]]:
        if row not in by_row:
            return {}, {}
        bgr, places = picture(row), by_row[row][BOX].to_numpy()
        found = zip(by_row[row]["track_id"].tolist(), places, segmenter.outlines(bgr, places), strict=True)
        kept = [(track, box, mask) for track, box, mask in found if mask is not None and mask.any()]
        outlines = {track: _outline(int(t_us[row]), grey(bgr), box, mask) for track, box, mask in kept}
        return {track: mask for track, _, mask in kept}, outlines

    masks, earlier = outlined(keys[0])
    for start, end in pairwise([*keys.tolist(), keys[-1] + 1]):
        next_masks, later = outlined(end)
        for row in (row for row in range(start, end) if row in by_row):
            own, image = by_row[row], grey(picture(row))
            ready = masks if row == start else {}
            for track, box in zip(own["track_id"].tolist(), own[BOX].to_numpy(), strict=True):
                sources = [outlines[track] for outlines in (earlier, later) if track in outlines]
                if track not in ready and sources:
                    ready[track] = _carried(sources, int(t_us[row]), image, box)
            yield row, _without_overlaps(own, ready)
        masks, earlier = next_masks, earlier | later
        earlier = {track: own for track, own in earlier.items() if t_us[start] - own.t_us <= 5 * _KEY_SPAN_US}


def _patch_H_image(box: Array) -> Array:
    scale = _PATCH_PX / (box[2:] * (1 + 2 * _MARGIN))
    corner = box[:2] - _MARGIN * box[2:]
    return np.column_stack([np.diag(scale), -corner * scale - 0.5])


def _patch(image: Array, box: Array) -> Array:
    return cv2.warpAffine(image, _patch_H_image(box), (_PATCH_PX, _PATCH_PX), borderMode=cv2.BORDER_REPLICATE)


def _outline(t_us: int, image: Array, box: Array, mask: Array) -> _Outline:
    inside, outside = (cv2.distanceTransform(own.view(np.uint8), cv2.DIST_L2, 3) for own in (mask, ~mask))
    return _Outline(t_us, _patch(image, box), _patch(inside - outside, box))


def _carried(sources: list[_Outline], t_us: int, image: Array, box: Array) -> Array:
    """Blends the outlines before and after, each bent by the optical flow. The nearer in time weighs more."""
    patch, places = _patch(image, box), pixel_grid((_PATCH_PX, _PATCH_PX)).astype(np.float32)
    depths_px = np.zeros(patch.shape, np.float32)
    for source in sources:
        there = places + dense_flow(patch, source.grey)
        bent = cv2.remap(source.depths_px, there, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        depths_px += bent / (abs(t_us - source.t_us) + 1)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return np.asarray(cv2.warpAffine(depths_px, _patch_H_image(box), image.shape[::-1], flags=flags) > 0)


def _without_overlaps(boxes: pd.DataFrame, masks: dict[int, Array]) -> list[tuple[int, Array]]:
    """Cuts each mask to its box. A pixel that two masks claim goes to the nearer object."""
    places, tracks = boxes[BOX].to_numpy(), boxes["track_id"].tolist()
    is_free, kept = np.ones_like(next(iter(masks.values()), np.empty(0)), bool), []
    for row in far_to_near(places, boxes["distance_m"].to_numpy())[::-1].tolist():
        if tracks[row] in masks:
            window, own = pixel_slices(places[row] + [-1, -1, 2, 2]), np.zeros_like(is_free)
            own[window] = masks[tracks[row]][window] & is_free[window]
            is_free[window] &= ~own[window]
            if np.count_nonzero(own[window]) >= _LEAST_PIXELS:
                kept.append((tracks[row], own))
    return kept[::-1]
