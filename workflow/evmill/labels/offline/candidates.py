"""Detections as the offline labeller sees them: steadied against the camera's motion, and with their colours.

A candidate is one detection. A step is the position of a frame among those that the detector examined.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import areas, corners, iou, overlaps
from evmill.geometry.optical_flow import NOISE_PX, corners_by_tile, track
from evmill.geometry.warp import shrink
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.offline.colours import COLOUR_BINS, colour_vector
from evmill.labels.table import BOX, rows_by_frame
from evmill.threads import in_threads

_STEADYING_SIDE_PX = 384
"""Pictures are shrunk to this side to measure the camera's shift, which bounds the work."""
_LEAST_SIDE_PX = 32
"""A picture with a shorter side has too little background to follow."""
_LEAST_POINTS = 30
"""With fewer tracked points in the background, the camera is taken not to have shifted."""
_INSIDE_SHARE = 0.8
"""A box is inside another if more than this share of it is."""
_WEAKER_SHARE = 0.75
"""A box inside or around another is redundant if it has under this share of that one's score."""
_SAME_IOU = 0.5
"""It is also redundant if the two overlap by more than this."""

Track = Array
"""The rows of one object's candidates, in order of time."""


@dataclass(frozen=True)
class Footage:
    """The labeller's access to frames and events. It does without whatever is None."""

    pictures: Callable[[Array], Iterable[Array]] | None = None
    """Gives the BGR images, on the grid, of rising frame numbers."""
    velocity: Callable[[Array, int], Array | None] | None = None
    """Gives the velocity in pixels a second of what a box holds at a time, or None where its events do not tell."""
    to_frame: Callable[[Array], Array] | None = None
    """Takes boxes from the grid to the raw frame."""
    threads: int = 1
    """The number of pictures that may be worked on at once."""


@dataclass(frozen=True)
class Candidates:
    """All detections of a sequence, in the order of frames. The last two fields have a row for each step instead."""

    step: Array
    boxes: Array
    """The camera's `shifts_px` have been taken from them."""
    scores: Array
    classes: Array
    """Each class is a number."""
    is_classless: Array
    """It is True for a box that was found by its motion alone, whose score says nothing of what it is."""
    colours: Array
    """Each is a `colour_vector`, or zeros where there is no picture."""
    times_us: Array
    shifts_px: Array
    """How far the background has moved in the picture since the first step."""

    @cached_property
    def is_steady(self) -> bool:
        """Tells whether the camera stands: it may shake, but in no more than a third of the steps."""
        has_shifted = np.diff(self.shifts_px, axis=0).any(axis=1)
        return bool(has_shifted.sum() <= len(self.shifts_px) / 3)

    @cached_property
    def durations_s(self) -> Array:
        """The time that each step stands for."""
        if len(self.times_us) < 2:
            return np.full(1, np.inf)
        return np.gradient(self.times_us) / 1e6

    def seconds(self, rows: Array | int) -> Array:
        """Gives the times of candidates, counted from the first step."""
        return np.asarray((self.times_us[self.step[rows]] - self.times_us[0]) / 1e6)

    def rows_at(self, step: int) -> Array:
        """Gives the rows of one step's candidates."""
        first, end = np.searchsorted(self.step, [step, step + 1])
        return np.arange(first, end)

    def best_first(self, tracks: list[Track]) -> list[Track]:
        """Sorts tracks by the sum of their scores, the highest first."""
        return sorted(tracks, key=lambda rows: -self.scores[rows].sum())


class _SmallPicture(NamedTuple):
    """A frame, shrunk for measuring the camera's shift, with its boxes in the same pixels."""

    grey: Array
    scale: float
    """The frame's pixels to one of its own."""
    boxes: Array


def candidates_of(detections: pd.DataFrame, frames: Array, times_us: Array, footage: Footage) -> Candidates:
    """Makes the candidates from a table of detections. `frames` and `times_us` are those that the detector examined."""
    boxes = detections[BOX].to_numpy(copy=True)
    colours = np.zeros((len(boxes), COLOUR_BINS), np.float16)
    moves_px = np.zeros((len(frames), 2))

    if footage.pictures and len(boxes):
        rows_of = rows_by_frame(detections)

        def describe(frame_and_picture: tuple[int, Array]) -> _SmallPicture:
            frame, picture = frame_and_picture
            rows = rows_of.get(frame, np.empty(0, int))
            for row in rows:
                colours[row] = colour_vector(picture, boxes[row])
            grey = cv2.cvtColor(shrink(picture, _STEADYING_SIDE_PX), cv2.COLOR_BGR2GRAY)
            scale = picture.shape[1] / grey.shape[1]
            return _SmallPicture(grey, scale, boxes[rows] / scale)

        pictures = zip(frames.tolist(), footage.pictures(frames), strict=False)
        small = in_threads(describe, pictures, footage.threads)
        for step, move_px in enumerate(in_threads(_move_px, pairwise(small), footage.threads), start=1):
            moves_px[step] = move_px

    steps = np.searchsorted(frames, detections["frame"])
    shifts_px = moves_px.cumsum(axis=0)
    boxes[:, :2] -= shifts_px[steps]
    return Candidates(
        step=steps,
        boxes=boxes,
        scores=detections["confidence"].to_numpy(),
        classes=pd.factorize(detections["label"])[0],
        is_classless=(detections["label"] == CLASSLESS).to_numpy(),
        colours=colours,
        times_us=times_us,
        shifts_px=shifts_px,
    )


def is_redundant(found: Candidates) -> Array:
    """Tells for each candidate whether it is a part of a better box of its class, or a looser box around one."""
    redundant = np.zeros(len(found.scores), bool)
    for step in np.unique(found.step).tolist():
        rows = found.rows_at(step)
        rows = rows[np.argsort(-found.scores[rows], kind="stable")]
        is_explained_by = _is_explained_by(found.boxes[rows], found.scores[rows], found.classes[rows])
        for rank, row in enumerate(rows):
            is_better_kept = ~redundant[rows[:rank]]
            redundant[row] = (is_explained_by[rank, :rank] & is_better_kept).any()
    return redundant


def _is_explained_by(boxes: Array, scores: Array, classes: Array) -> Array:
    """Tells at [i, j] whether box i of a frame would be redundant beside a better box j."""
    inside_shares = overlaps(boxes, boxes) / np.maximum(areas(boxes), 1e-9)[:, None]
    is_nested = np.maximum(inside_shares, inside_shares.T) > _INSIDE_SHARE
    is_much_weaker = scores[:, None] < _WEAKER_SHARE * scores
    is_much_the_same = iou(boxes, boxes) > _SAME_IOU
    is_same_class = classes[:, None] == classes
    return np.asarray(is_same_class & is_nested & (is_much_weaker | is_much_the_same))


def _move_px(pair: tuple[_SmallPicture, _SmallPicture]) -> Array:
    """Gives how far the background moves from one frame to the next, or zero if the later one has no boxes."""
    earlier, later = pair
    if not len(later.boxes):
        return np.zeros(2)
    return -later.scale * _background_shift_px(later.grey, earlier.grey, later.boxes)


def _background_shift_px(grey: Array, other: Array, boxes: Array) -> Array:
    """Gives the median flow of what lies outside the boxes, from one picture to another. It is zero if in doubt."""
    if min(grey.shape) < _LEAST_SIDE_PX:
        return np.zeros(2)
    points = corners_by_tile(grey)
    spans = corners(boxes)[:, None]
    is_in_box = ((points >= spans[..., :2]) & (points <= spans[..., 2:])).all(axis=-1)

    flows_px, is_tracked = track(grey, other, points[~is_in_box.any(axis=0)])
    if is_tracked.sum() < _LEAST_POINTS:
        return np.zeros(2)
    shift_px = np.median(flows_px[is_tracked], axis=0)
    return shift_px if np.linalg.norm(shift_px) > NOISE_PX / 2 else np.zeros(2)
