"""Carries masks along each box's track, from the key frames that a network saw to the frames between."""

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
_MOST_AGE_US = 5 * _KEY_SPAN_US
"""Where the network misses an object in later key frames, its last mask is forgotten after this time."""
_PATCH_PX = 96
"""Each box is scaled to a square patch of this side, in which the flow is found."""
_PATCH_MARGIN = 0.12
"""A patch also shows this share of the box on each side, since the object may reach past its box."""
_LEAST_PIXELS = 4
"""A mask with fewer pixels left has no shape, and is dropped."""


@dataclass(frozen=True)
class _KeyPatch:
    """An object in a key frame, scaled to a patch."""

    t_us: int
    grey: Array
    inside_px: Array
    """How far each pixel lies inside the mask, in the frame's pixels. It is negative outside."""


def key_rows(t_us: Array, rows_by_track: list[Array]) -> Array:
    """Chooses the samples for the network: one in each span, the last, and more so that each track has one."""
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
    """Gives the row of each sample that has boxes, with the track id and the mask of each of its objects.

    `boxes` has each box's sample as `row`, `keys` are from `key_rows`, and `picture` gives a row's BGR image.
    """
    boxes_by_row = {int(row): group for row, group in boxes.groupby("row")}

    def segment(row: int) -> tuple[dict[int, Array], dict[int, _KeyPatch]]:
        if row not in boxes_by_row:
            return {}, {}
        return _segment(boxes_by_row[row], int(t_us[row]), picture(row), segmenter)

    key_masks, earlier = segment(keys[0])
    for key, next_key in pairwise([*keys.tolist(), keys[-1] + 1]):
        next_key_masks, later = segment(next_key)
        for row in range(key, next_key):
            if row not in boxes_by_row:
                continue
            masks = key_masks if row == key else {}
            _add_carried_masks(masks, boxes_by_row[row], int(t_us[row]), grey(picture(row)), [earlier, later])
            yield row, _without_overlaps(boxes_by_row[row], masks)

        key_masks = next_key_masks
        latest = earlier | later
        earlier = {track: patch for track, patch in latest.items() if t_us[key] - patch.t_us <= _MOST_AGE_US}


def _segment(
    boxes: pd.DataFrame, t_us: int, bgr: Array, segmenter: Segmenter
) -> tuple[dict[int, Array], dict[int, _KeyPatch]]:
    """Runs the network on a key frame. Gives the mask and the patch of each object that it finds, by track id."""
    places = boxes[BOX].to_numpy()
    outlines = segmenter.outlines(bgr, places)
    image = grey(bgr)
    masks = {}
    patches = {}
    for track, box, mask in zip(boxes["track_id"].tolist(), places, outlines, strict=True):
        if mask is not None and mask.any():
            masks[track] = mask
            patches[track] = _KeyPatch(t_us, _patch(image, box), _patch(_signed_distance_px(mask), box))
    return masks, patches


def _add_carried_masks(
    masks: dict[int, Array], boxes: pd.DataFrame, t_us: int, image: Array, key_frames: list[dict[int, _KeyPatch]]
) -> None:
    """Adds to `masks` one for each box that has none yet, if its track has a patch in any of the key frames."""
    for track, box in zip(boxes["track_id"].tolist(), boxes[BOX].to_numpy(), strict=True):
        sources = [patches[track] for patches in key_frames if track in patches]
        if track not in masks and sources:
            masks[track] = _carried(sources, t_us, image, box)


def _signed_distance_px(mask: Array) -> Array:
    """Gives each pixel's distance to a mask's edge: positive inside, and negative outside."""
    inside_px = cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, 3)
    outside_px = cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 3)
    return inside_px - outside_px


def _patch_H_image(box: Array) -> Array:
    """Gives the 2x3 affine map from the image's pixels to those of a box's patch."""
    scale = _PATCH_PX / (box[2:] * (1 + 2 * _PATCH_MARGIN))
    corner = box[:2] - _PATCH_MARGIN * box[2:]
    return np.column_stack([np.diag(scale), -corner * scale - 0.5])


def _patch(image: Array, box: Array) -> Array:
    """Cuts a box's patch from an image."""
    return cv2.warpAffine(image, _patch_H_image(box), (_PATCH_PX, _PATCH_PX), borderMode=cv2.BORDER_REPLICATE)


def _carried(sources: list[_KeyPatch], t_us: int, image: Array, box: Array) -> Array:
    """Gives a box's mask by blending the key frames' masks, each warped by the optical flow.

    The key frame that is nearer in time weighs more.
    """
    patch = _patch(image, box)
    pixels = pixel_grid((_PATCH_PX, _PATCH_PX)).astype(np.float32)
    blend = np.zeros(patch.shape, np.float32)
    for source in sources:
        in_source = pixels + dense_flow(patch, source.grey)
        warped = cv2.remap(source.inside_px, in_source, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        blend += warped / (abs(t_us - source.t_us) + 1)

    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    in_image = cv2.warpAffine(blend, _patch_H_image(box), image.shape[::-1], flags=flags)
    return np.asarray(in_image > 0)


def _without_overlaps(boxes: pd.DataFrame, masks: dict[int, Array]) -> list[tuple[int, Array]]:
    """Cuts each mask to its box, and gives a pixel that two masks claim to the nearer. The furthest comes first."""
    if not masks:
        return []
    places = boxes[BOX].to_numpy()
    tracks = boxes["track_id"].tolist()
    near_to_far = far_to_near(places, boxes["distance_m"].to_numpy())[::-1]

    is_free = np.ones_like(next(iter(masks.values())), bool)
    kept = []
    for row in near_to_far.tolist():
        track = tracks[row]
        if track not in masks:
            continue
        window = pixel_slices(places[row] + [-1, -1, 2, 2])
        mask = np.zeros_like(is_free)
        mask[window] = masks[track][window] & is_free[window]
        is_free[window] &= ~mask[window]
        if np.count_nonzero(mask[window]) >= _LEAST_PIXELS:
            kept.append((track, mask))
    return kept[::-1]
