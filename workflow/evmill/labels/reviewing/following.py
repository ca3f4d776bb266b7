"""Follows an object from one drawn box through the frames before or after it, by template matching."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.boxes import areas, centres, clip, iou

_TEMPLATE_PX = 40
"""A box is matched at this size, the root of its area, which is quick and blurs small changes of shape."""
_MIN_TEMPLATE_SIDE_PX = 4
"""Even a very thin box keeps this many pixels across, so that there is something to match."""
_BLUR_PX = 0.8
"""The standard deviation of the blur on templates and pictures, which damps their noise."""
_SEARCH_SIZES = 0.75
"""The object is looked for this many of its sizes around the forecast."""
_SCALES = (1, 0.97, 1.03)
"""The changes of size that are tried from one frame to the next. Keeping it wins a tie."""
_MIN_CORRELATION = 0.5
"""A lower correlation, in the frames and in the events, is taken for something else."""
_MIN_CONTRAST = 3.0
"""A template with a lower standard deviation, in grey levels, matches anything."""
_DETECTION_IOU = 0.5
"""A detection of any score is of the object, if it overlaps the forecast or the match this much."""
_LABELLED_IOU = 0.7
"""At this overlap the object has run into a track that is labelled already."""
_PATIENCE = 4
"""The search ends after this many frames without the object."""
_MIN_SHARE_INSIDE = 0.4
"""It also ends when less of the box than this lies in the picture."""
_RENEWAL = 0.15
"""The share of the template that each frame renews. More would let it drift onto the background."""
_SCORE_RANGE = (0.05, 0.95)
"""A followed box's score is its correlation, held within this range, since it is neither worthless nor certain."""


@dataclass(frozen=True)
class SampleEvidence:
    """The pictures and boxes of one sample, all in the same pixels."""

    frame: int
    pictures: list[Array]
    """Grey pictures: the frame, the pixels that fired, or both."""
    detections: Array
    """The detector's boxes of any score, of shape (n, 4)."""
    labelled: Array
    """The boxes that the dataset has here."""


class _TemplateMatch(NamedTuple):
    box: Array
    correlation: float


def follow(box: Array, start: SampleEvidence, others: Iterable[SampleEvidence]) -> Iterator[tuple[int, Array, float]]:
    """Gives the frame, the box and a score for each of `others` in which the object is found, until it is lost.

    `box` is the object's left, top, width and height in `start`.
    """
    scaled_sides = box[2:] * _TEMPLATE_PX / np.sqrt(areas(box))
    template_size = np.maximum(np.rint(scaled_sides), _MIN_TEMPLATE_SIDE_PX).astype(int)
    templates = [_crop(picture, box, template_size) for picture in start.pictures]
    picture_size = start.pictures[0].shape[::-1]
    velocity = np.zeros(2)  # in pixels for each frame
    missed = 0

    for evidence in others:
        frames_passed = missed + 1
        forecast = _shifted(box, velocity * frames_passed)
        matches = [_match(templates, evidence.pictures, _scaled(forecast, factor)) for factor in _SCALES]
        best = max(matches, key=lambda match: match.correlation)
        found = _combine(best, forecast, evidence.detections)
        if found is None:
            missed += 1
            if missed >= _PATIENCE:
                return
            continue
        if _has_left(found, picture_size) or _is_labelled(found, evidence.labelled):
            return

        latest_velocity = (centres(found) - centres(box)) / frames_passed
        velocity = (velocity + latest_velocity) / 2
        box = found
        missed = 0
        for template, picture in zip(templates, evidence.pictures, strict=True):
            template += _RENEWAL * (_crop(picture, box, template_size) - template)
        yield evidence.frame, box, float(np.clip(best.correlation, *_SCORE_RANGE))


def _combine(match: _TemplateMatch, forecast: Array, detections: Array) -> Array | None:
    """Gives the object's box from a good match, an overlapping detection, or the mean of both. Neither gives None."""
    is_good = match.correlation >= _MIN_CORRELATION
    expected = match.box if is_good else forecast
    overlaps = iou(expected[None], detections)[0]
    if overlaps.max(initial=0) >= _DETECTION_IOU:
        detection = detections[overlaps.argmax()]
        return (match.box + detection) / 2 if is_good else detection
    return match.box if is_good else None


def _has_left(box: Array, picture_size: Size) -> bool:
    return bool(areas(clip(box, picture_size)) < _MIN_SHARE_INSIDE * areas(box))


def _is_labelled(box: Array, labelled: Array) -> bool:
    return bool(iou(box[None], labelled).max(initial=0) >= _LABELLED_IOU)


def _shifted(box: Array, shift_px: Array) -> Array:
    return box + np.append(shift_px, [0, 0])


def _scaled(box: Array, factor: float | Array) -> Array:
    """Scales a box about its centre, by one factor or by one for each axis."""
    sides = factor * box[2:]
    return np.append(centres(box) - sides / 2, sides)


def _crop(picture: Array, box: Array, size: Array) -> Array:
    """Gives the part of a picture in a box as float32, scaled to a width and a height, and slightly blurred."""
    sides = np.maximum(np.rint(box[2:]), 1).astype(int)
    part = cv2.getRectSubPix(picture, sides.tolist(), centres(box).tolist(), patchType=cv2.CV_32F)
    scaled = cv2.resize(part, size.tolist(), interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(scaled, (0, 0), _BLUR_PX)


def _match(templates: list[Array], pictures: list[Array], forecast: Array) -> _TemplateMatch:
    """Finds the place near a forecast where the pictures together look most like their templates.

    Its correlation is that of the picture that agrees best there.
    """
    template_size = np.array(templates[0].shape[::-1])
    margin_px = round(_SEARCH_SIZES * _TEMPLATE_PX)
    search_size = template_size + 2 * margin_px
    search_box = _scaled(forecast, search_size / template_size)
    responses = []
    for template, picture in zip(templates, pictures, strict=True):
        if template.std() >= _MIN_CONTRAST:
            searched = _crop(picture, search_box, search_size)
            responses.append(cv2.matchTemplate(searched, template, cv2.TM_CCOEFF_NORMED))
    if not responses:
        return _TemplateMatch(forecast, 0.0)

    agreement = np.sum([np.maximum(response, 0) ** 2 for response in responses], axis=0)
    _, _, _, (x, y) = cv2.minMaxLoc(agreement)
    shift_px = (np.array([x, y]) - margin_px) * forecast[2:] / template_size
    correlation = max(float(response[y, x]) for response in responses)
    return _TemplateMatch(_shifted(forecast, shift_px), correlation)
