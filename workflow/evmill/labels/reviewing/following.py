"""Follows an object from one drawn box through the frames before or after it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres, clip, iou

_PATTERN_PX = 40
"""A box is matched at this size, the root of its area, which is quick and blurs small changes of shape."""
_REACH = 0.75
"""The object is looked for this many of its sizes around the forecast."""
_SCALES = (1, 0.97, 1.03)
"""The changes of size that are tried from one frame to the next. Keeping it wins a tie."""
_LEAST_MATCH = 0.5
"""A lower correlation, in the frames and in the events, is taken for something else."""
_LEAST_CONTRAST = 3.0
"""A pattern with a lower standard deviation, in grey levels, matches anything."""
_WEAK_IOU = 0.5
"""A detection of any score is of the object, if it overlaps the forecast or the match this much."""
_KNOWN_IOU = 0.7
"""At this overlap the object has run into a track that is labelled already."""
_PATIENCE = 4
"""The search ends after this many frames without the object."""
_LEAST_INSIDE = 0.4
"""It also ends when less of the box than this lies in the picture."""
_RENEWAL = 0.15
"""The share of the pattern that each frame renews. More would let it drift onto the background."""


@dataclass(frozen=True)
class SampleEvidence:
    """What one sample shows, all in the same pixels."""

    frame: int
    pictures: list[Array]
    """Grey pictures: the frame, the pixels that fired, or both."""
    detections: Array
    labelled: Array
    """The boxes that the dataset has here."""


def follow(box: Array, start: SampleEvidence, others: Iterable[SampleEvidence]) -> Iterator[tuple[int, Array, float]]:
    """Gives the frame, the box and a score for each of `others` in which the object is found, until it is lost."""
    shape = np.maximum(np.rint(box[2:] * _PATTERN_PX / np.sqrt(areas(box))), 4).astype(int)
    patterns = [_cut(picture, box, shape) for picture in start.pictures]
    size = start.pictures[0].shape[::-1]
    velocity, missed = np.zeros(2), 0
    for evidence in others:
        forecast = box + np.append(velocity * (missed + 1), [0, 0])
        found, score = max((_match(patterns, evidence.pictures, _scaled(forecast, by)) for by in _SCALES), key=_score)
        overlap = iou((found if score >= _LEAST_MATCH else forecast)[None], evidence.detections)[0]
        if overlap.max(initial=0) >= _WEAK_IOU:
            detection = evidence.detections[overlap.argmax()]
            found = (found + detection) / 2 if score >= _LEAST_MATCH else detection
        elif score < _LEAST_MATCH:
            missed += 1
            if missed >= _PATIENCE:
                return
            continue
        has_left = areas(clip(found, size)) < _LEAST_INSIDE * areas(found)
        if has_left or iou(found[None], evidence.labelled).max(initial=0) >= _KNOWN_IOU:
            return
        velocity = (velocity + (centres(found) - centres(box)) / (missed + 1)) / 2
        box, missed = found, 0
        for pattern, picture in zip(patterns, evidence.pictures, strict=True):
            pattern += _RENEWAL * (_cut(picture, box, shape) - pattern)
        yield evidence.frame, box, float(np.clip(score, 0.05, 0.95))


def _score(match: tuple[Array, float]) -> float:
    return match[1]


def _scaled(box: Array, factor: float | Array) -> Array:
    return np.append(centres(box) - factor * box[2:] / 2, factor * box[2:])


def _cut(picture: Array, box: Array, shape: Array) -> Array:
    """Gives the part of a picture in a box, scaled to a width and a height."""
    sides = np.maximum(np.rint(box[2:]), 1).astype(int)
    part = cv2.getRectSubPix(picture, sides.tolist(), centres(box).tolist(), patchType=cv2.CV_32F)
    return cv2.GaussianBlur(cv2.resize(part, shape.tolist(), interpolation=cv2.INTER_AREA), (0, 0), 0.8)


def _match(patterns: list[Array], pictures: list[Array], forecast: Array) -> tuple[Array, float]:
    """Gives the place near a forecast where the pictures together look most like their patterns, and the best score."""
    shape = np.array(patterns[0].shape[::-1])
    margin = round(_REACH * _PATTERN_PX)
    around = _scaled(forecast, (shape + 2 * margin) / shape)
    responses = [
        cv2.matchTemplate(_cut(picture, around, shape + 2 * margin), pattern, cv2.TM_CCOEFF_NORMED)
        for pattern, picture in zip(patterns, pictures, strict=True)
        if pattern.std() >= _LEAST_CONTRAST
    ]
    if not responses:
        return forecast, 0.0
    x, y = cv2.minMaxLoc(np.sum([np.maximum(response, 0) ** 2 for response in responses], axis=0))[3]
    shift = (np.array([x, y]) - margin) * forecast[2:] / shape
    return forecast + np.append(shift, [0, 0]), max(float(response[y, x]) for response in responses)
