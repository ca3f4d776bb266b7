"""Makes the detectors' training batches: random crops of short clips, scaled, mirrored, dimmed and with noise."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from evmill.arrays import Array
from evmill.baselines.data import PictureOf, ViewRuns, as_input
from evmill.errors import EvmillError
from evmill.geometry.boxes import areas, centres, clip, corners, map_boxes
from evmill.geometry.transforms import map_points
from evmill.outputs.exports.view import ExportView

_CACHED_PICTURES = 512
"""This many pictures are kept, since making one takes longer than cropping it."""
_ON_OBJECT_SHARE = 0.8
"""This share of the crops is placed on an object. The others lie anywhere, and so teach the background."""
_FOCUS_SHARES = (0.15, 0.85)
"""The chosen place lands between these shares of the crop's side, so that objects are not always in the middle."""
_LOG_SCALES = (-0.35, 0.3)
"""The range of the logarithm of a crop's scale."""
_LOG_GAINS = (-1.8, 0.2)
"""The range of the logarithm of a crop's brightness. Most crops are dimmed, as by night."""
_LOG_TINTS = (-0.2, 0.2)
"""The range of the logarithm of each colour channel's own gain."""
_MOST_NOISE = 0.05
"""At most this share of an event channel's pixels gets a noise event. Most crops get far less."""
_LEAST_SHOWN_SHARE = 0.2
"""An object is a label only if the crop's middle frame shows more than this share of its box."""


@dataclass(frozen=True)
class ClipObjects:
    """The labels of one clip."""

    boxes: Tensor
    """Its shape is (objects, frames, 4), with left, top, right and bottom in pixels."""
    classes: Tensor
    """The number of each object's class."""

    def to(self, device: str) -> "ClipObjects":
        return ClipObjects(self.boxes.to(device), self.classes.to(device))


class Crops(torch.utils.data.Dataset):
    """The batches of a detector's training. Item i depends on the seed and on i alone, so training can resume."""

    def __init__(
        self,
        runs: ViewRuns,
        picture: PictureOf,
        classes: list[str] | None,
        clip_frames: int,
        batch: int,
        side_px: int,
        seed: int,
        colour_channels: int = 0,
        noise_level: int = 0,
    ) -> None:
        """Prepares square crops of every `clip_frames` frames in a row. Without `classes`, all objects are class 0.

        The first `colour_channels` are dimmed at random. The others get noise events of the value `noise_level`.
        """
        self._clips = []
        for view, run in runs:
            for first in range(len(run.frames) - clip_frames + 1):
                self._clips.append((view, run.frames.index[first : first + clip_frames]))
        if not self._clips:
            raise EvmillError(f"The train split has no {clip_frames} labelled frames in a row.")

        self._picture = lru_cache(_CACHED_PICTURES)(picture)
        self._classes = classes
        self._batch = batch
        self._side_px = side_px
        self._seed = seed
        self._colour_channels = colour_channels
        self._noise_level = noise_level

    def __getitem__(self, step: int) -> tuple[Tensor, list[ClipObjects]]:
        rng = np.random.default_rng([self._seed, step])
        crops = [self.crop(rng) for _ in range(self._batch)]
        pictures, objects = zip(*crops, strict=True)
        return as_input(np.stack(pictures)), list(objects)

    def crop(self, rng: np.random.Generator) -> tuple[Array, ClipObjects]:
        """Draws one crop: bytes of shape (frames, side, side, channels), and the objects that it shows."""
        view, rows = self._clips[rng.integers(len(self._clips))]
        boxes, labels = _clip_labels(view, rows)
        crop_H_grid = self._random_placement(view, boxes, rng)

        pictures = [self._warped(self._picture(view, row), crop_H_grid) for row in rows]
        self._degrade(pictures, rng)

        in_crop = map_boxes(lambda points: map_points(crop_H_grid, points), boxes)
        return np.stack(pictures), self._shown_objects(in_crop.reshape(-1, len(rows), 4), labels)

    def _random_placement(self, view: ExportView, boxes: Array, rng: np.random.Generator) -> Array:
        """Draws the 3x3 map from the grid to a crop."""
        if len(boxes) and rng.random() < _ON_OBJECT_SHARE:
            focus_px = centres(boxes[rng.integers(len(boxes))])
        else:
            focus_px = rng.uniform(0, view.size)

        scale = np.exp(rng.uniform(*_LOG_SCALES))
        mirror = rng.choice([-1, 1])
        scales = scale * np.array([mirror, 1])
        focus_in_crop_px = rng.uniform(*_FOCUS_SHARES, 2) * self._side_px

        crop_H_grid = np.diag([*scales, 1.0])
        crop_H_grid[:2, 2] = focus_in_crop_px - scales * focus_px
        return crop_H_grid

    def _warped(self, picture: Array, crop_H_grid: Array) -> Array:
        """Cuts the crop from a picture, three channels at a time."""
        size = self._side_px, self._side_px
        groups = []
        for first in range(0, picture.shape[2], 3):
            groups.append(cv2.warpAffine(picture[..., first : first + 3], crop_H_grid[:2], size))
        return np.dstack(groups)

    def _degrade(self, pictures: list[Array], rng: np.random.Generator) -> None:
        """Dims the colour channels of a clip's pictures and adds noise to their event channels, in place."""
        log_gain = rng.uniform(*_LOG_GAINS)
        log_tints = rng.uniform(*_LOG_TINTS, self._colour_channels)
        gains = np.exp(log_gain + log_tints).astype(np.float32)
        noise_share = _MOST_NOISE * rng.random() ** 3

        for picture in pictures:
            colours = picture[..., : self._colour_channels]
            colours[:] = np.minimum(colours * gains, 255)
            if self._noise_level:
                events = picture[..., self._colour_channels :]
                count = round(noise_share * events.size)
                places = tuple(rng.integers(length, size=count) for length in events.shape)
                events[places] = np.maximum(events[places], self._noise_level)

    def _shown_objects(self, boxes: Array, labels: list[str]) -> ClipObjects:
        """Cuts boxes of shape (objects, frames, 4) to the crop, and keeps the objects that all frames show."""
        within = clip(boxes, (self._side_px, self._side_px))
        middle = boxes.shape[1] // 2
        is_shown_enough = areas(within[:, middle]) > _LEAST_SHOWN_SHARE * areas(boxes[:, middle])
        is_in_all_frames = (within[..., 2:] > 1).all(axis=(1, 2))
        is_shown = is_shown_enough & is_in_all_frames

        classes = np.zeros(len(labels), np.int64)
        if self._classes:
            classes[:] = [self._classes.index(label) for label in labels]
        spans = torch.tensor(corners(within[is_shown]), dtype=torch.float32)
        return ClipObjects(spans, torch.tensor(classes[is_shown]))


def _clip_labels(view: ExportView, rows: pd.Index) -> tuple[Array, list[str]]:
    """Gives the boxes and the classes of the objects in a clip's middle frame.

    The boxes have the shape (objects * frames, 4). Where a frame lacks an object, its middle box stands in.
    """
    frames = []
    for frame in view.frames["frame"][rows]:
        frames.append({box.track_id: box for box in view.boxes_by_frame[frame]})

    boxes = []
    labels = []
    for track_id, middle_box in frames[len(frames) // 2].items():
        labels.append(middle_box.label)
        for box_by_track in frames:
            box = box_by_track.get(track_id, middle_box)
            boxes.append((box.x, box.y, box.w, box.h))
    return np.array(boxes).reshape(-1, 4), labels
