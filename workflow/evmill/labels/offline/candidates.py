"""Detections as the offline labeller sees them: steadied against the camera's motion, and with their colours."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres, corners, iou, overlaps, pixel_slices
from evmill.geometry.optical_flow import NOISE_PX, corners_by_tile, track
from evmill.geometry.warp import shrink
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.table import BOX, rows_by_frame

_STRIPES, _LEVELS = 3, 4
_STEADYING_SIDE = 384
_INSIDE = 0.8


@dataclass(frozen=True)
class Footage:
    """What there is to look at beside the boxes. The labeller does without whatever is None."""

    pictures: Callable[[Array], Iterable[Array]] | None = None
    """The BGR images, on the grid, of rising frame numbers."""
    velocity: Callable[[Array, int], Array | None] | None = None
    """Pixels a second of what a box holds at a time, where its events tell."""
    to_frame: Callable[[Array], Array] | None = None
    """Takes boxes from the grid to the raw frame."""


@dataclass(frozen=True)
class Candidates:
    """One row for each detection, in the order of frames."""

    step: Array
    """The frame's place among those that were examined."""
    boxes: Array
    """Less the camera's `shifts`."""
    scores: Array
    classes: Array
    is_classless: Array
    """Found by its motion alone, so its score says nothing of what it is."""
    colours: Array
    """Unit vectors, or zeros where there is no picture."""
    times_us: Array
    """By step, like `shifts`."""
    shifts: Array

    @cached_property
    def is_steady(self) -> bool:
        """Whether the camera stands, but for a shake now and then."""
        return bool(np.diff(self.shifts, axis=0).any(axis=1).sum() <= len(self.shifts) / 3)

    @cached_property
    def gaps_s(self) -> Array:
        """The time that each step stands for."""
        return np.gradient(self.times_us) / 1e6 if len(self.times_us) > 1 else np.full(1, np.inf)

    def seconds(self, rows: Array | int) -> Array:
        return np.asarray((self.times_us[self.step[rows]] - self.times_us[0]) / 1e6)

    def rows_at(self, step: int) -> Array:
        return np.arange(*np.searchsorted(self.step, [step, step + 1]))


def candidates_of(detections: pd.DataFrame, frames: Array, times_us: Array, footage: Footage) -> Candidates:
    """`frames` are those that the detector examined."""
    boxes, step = detections[BOX].to_numpy(copy=True), np.searchsorted(frames, detections["frame"])
    colours, shifts = np.zeros((len(boxes), _STRIPES * _LEVELS**3), np.float16), np.zeros((len(frames), 2))
    if footage.pictures and len(boxes):
        rows_of, previous = rows_by_frame(detections), None
        for index, picture in enumerate(footage.pictures(frames)):
            rows = rows_of.get(int(frames[index]), np.empty(0, int))
            for row in rows:
                colours[row] = _colours(picture, boxes[row])
            grey = cv2.cvtColor(shrink(picture, _STEADYING_SIDE), cv2.COLOR_BGR2GRAY)
            scale = picture.shape[1] / grey.shape[1]
            if previous is not None and len(rows):
                shifts[index] = -scale * _shift(grey, previous, boxes[rows] / scale)
            previous = grey
    shifts = shifts.cumsum(axis=0)
    boxes[:, :2] -= shifts[step]
    classes = pd.factorize(detections["label"])[0]
    scores, is_classless = detections["confidence"].to_numpy(), (detections["label"] == CLASSLESS).to_numpy()
    return Candidates(step, boxes, scores, classes, is_classless, colours, times_us, shifts)


def is_redundant(found: Candidates) -> Array:
    """Boxes that are a part of a better one of their class, or that lie around it and are much the same."""
    redundant = np.zeros(len(found.scores), bool)
    for step in np.unique(found.step).tolist():
        rows = found.rows_at(step)
        rows = rows[np.argsort(-found.scores[rows], kind="stable")]
        boxes, scores = found.boxes[rows], found.scores[rows]
        inside = overlaps(boxes, boxes) / np.maximum(areas(boxes), 1e-9)[:, None]
        is_much_weaker = scores[:, None] < 0.75 * scores
        explained = (np.maximum(inside, inside.T) > _INSIDE) & (is_much_weaker | (iou(boxes, boxes) > 0.5))
        explained &= found.classes[rows][:, None] == found.classes[rows]
        for rank, row in enumerate(rows):
            redundant[row] = (explained[rank, :rank] & ~redundant[rows[:rank]]).any()
    return redundant


def _colours(picture: Array, box: Array) -> Array:
    """Root histograms of three stripes down the box's middle, so that a dot product is their Bhattacharyya overlap."""
    part = picture[pixel_slices(np.concatenate([centres(box) - box[2:] * [0.3, 0.45], box[2:] * [0.6, 0.9]]))]
    if not part.size:
        return np.zeros(_STRIPES * _LEVELS**3)
    lab = cv2.cvtColor(cv2.resize(part, (8, 8 * _STRIPES), interpolation=cv2.INTER_LINEAR), cv2.COLOR_BGR2LAB)
    # Each pixel is shared between its two nearest levels, so that a slight change of light changes little.
    levels = np.clip((lab.reshape(_STRIPES, -1, 3) - [20.0, 104, 104]) / [60, 16, 16], 0, _LEVELS - 1)
    shares = np.maximum(1 - np.abs(levels[..., None] - np.arange(_LEVELS)), 0)
    pairs = (shares[:, :, 0, :, None] * shares[:, :, 1, None]).reshape(_STRIPES, -1, _LEVELS**2)
    counts = (pairs.swapaxes(1, 2) @ shares[:, :, 2]).ravel()
    return np.asarray(np.sqrt(counts / counts.sum()))


def _shift(grey: Array, other: Array, boxes: Array) -> Array:
    """How far the scenery lies from here in the other picture."""
    if min(grey.shape) < 32:
        return np.zeros(2)
    points, spans = corners_by_tile(grey), corners(boxes)[:, None]
    points = points[~((points >= spans[..., :2]) & (points <= spans[..., 2:])).all(axis=-1).any(axis=0)]
    flows, is_tracked = track(grey, other, points)
    if is_tracked.sum() < 30:
        return np.zeros(2)
    shift = np.median(flows[is_tracked], axis=0)
    return shift if np.linalg.norm(shift) > NOISE_PX / 2 else np.zeros(2)
