"""The labelled runs of a split, and random crops of them for training."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
import torch

from evmill.arrays import Array
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.geometry import boxes as geometry
from evmill.geometry.transforms import map_points
from evmill.outputs.exports.view import Choice, ExportView, Run

Picture = Callable[[ExportView, int], Array]
"""A network's input for one row of a view: uint8 of shape (rows, columns, channels)."""

CAMERAS = {"both": ("event", "frame"), "rgb": ("frame",), "events": ("event",)}
"""That each modality needs."""
_MOST_NOISE = 0.05
"""The share of an event channel's pixels."""


def sequences_of(dataset: Dataset, split: str, cameras: tuple[str, ...]) -> list[Sequence]:
    """Refuses, before any training, a split that cannot serve."""
    names = dataset.splits["sequence"][dataset.splits["split"] == split].unique()
    if not len(names):
        raise EvmillError(f"The {split} split is empty. Add sequences, or see `splits` in params.yaml.")
    sequences = [dataset.sequence(name) for name in names]
    usable = [s for s in sequences if all(getattr(s.calibration, f"{camera}_camera") for camera in cameras)]
    if not usable:
        raise EvmillError(
            f"This baseline needs {' and '.join(cameras)} cameras, and no sequence of the {split} split has that."
        )
    return usable


def labelled_runs(
    dataset: Dataset, choice: Choice, split: str, cameras: tuple[str, ...]
) -> list[tuple[ExportView, Run]]:
    usable = sequences_of(dataset, split, cameras)
    runs = [
        (view, run) for view in (ExportView(s, choice) for s in usable) for run in view.runs() if run.split == split
    ]
    if not any(view.boxes["frame"].isin(run.frames["frame"]).any() for view, run in runs):
        kind = "moving " if choice.labels == "moving" else ""
        raise EvmillError(f"The {split} split has no {kind}boxes. See `labels` in params.yaml, and the report.")
    return runs


def blanked(picture: Array, view: ExportView, row: int) -> Array:
    """Nothing shows where no label could lie, or an object there would be learnt as background, and scored as false."""
    area = view.blank_area(int(view.frames["frame"].iloc[row]), view.unlabelled_area)
    return picture if area is None else picture * ~area[..., None]


@dataclass(frozen=True)
class Objects:
    """Of one clip: those that all of its frames show."""

    boxes: Any
    """(objects, frames, 4) as left, top, right, bottom."""
    classes: Any

    def to(self, device: str) -> "Objects":
        return Objects(self.boxes.to(device), self.classes.to(device))


class Crops(torch.utils.data.Dataset):
    """Item i is the batch of training step i. It depends on the seed and on i alone, so training can resume."""

    def __init__(
        self,
        runs: list[tuple[ExportView, Run]],
        picture: Picture,
        classes: list[str] | None,
        clip: int,
        batch: int,
        side: int,
        seed: int,
        colour_channels: int = 0,
        speck: int = 0,
    ) -> None:
        """As by night, the first `colour_channels` are dimmed at random, and the others get noise events of the
        value `speck`."""
        self._colour_channels, self._speck = colour_channels, speck
        self._clips = [
            (view, run.frames.index[i : i + clip]) for view, run in runs for i in range(len(run.frames) - clip + 1)
        ]
        if not self._clips:
            raise EvmillError(f"The train split has no {clip} labelled frames in a row.")
        self._picture, self._classes, self._batch, self._side, self._seed = (
            lru_cache(512)(picture),
            classes,
            batch,
            side,
            seed,
        )

    def __getitem__(self, step: int) -> tuple[Any, list[Objects]]:
        rng = np.random.default_rng([self._seed, step])
        pictures, objects = zip(*(self.crop(rng) for _ in range(self._batch)), strict=True)
        return as_input(np.stack(pictures)), list(objects)

    def crop(self, rng: np.random.Generator) -> tuple[Array, Objects]:
        view, rows = self._clips[rng.integers(len(self._clips))]
        frames = [{box.track_id: box for box in view.boxes_by_frame[frame]} for frame in view.frames["frame"][rows]]
        middle = frames[len(frames) // 2]
        tracks = [[shown.get(number, box) for shown in frames] for number, box in middle.items()]
        boxes = np.array([[(box.x, box.y, box.w, box.h) for box in track] for track in tracks]).reshape(-1, 4)
        focus = (
            geometry.centres(boxes[rng.integers(len(boxes))])
            if len(boxes) and rng.random() < 0.8
            else rng.uniform(0, view.size)
        )
        scales = np.exp(rng.uniform(-0.35, 0.3)) * np.array([rng.choice([-1, 1]), 1])
        crop_H_grid = np.diag([*scales, 1.0])
        crop_H_grid[:2, 2] = rng.uniform(0.15, 0.85, 2) * self._side - scales * focus
        pictures = [self._warped(self._picture(view, row), crop_H_grid) for row in rows]
        gains = np.exp(rng.uniform(-1.8, 0.2) + rng.uniform(-0.2, 0.2, self._colour_channels))
        noise = _MOST_NOISE * rng.random() ** 3
        for picture in pictures:
            picture[..., : len(gains)] = np.minimum(picture[..., : len(gains)] * gains.astype(np.float32), 255)
            if self._speck:
                events = picture[..., len(gains) :]
                specks = tuple(rng.integers(length, size=round(noise * events.size)) for length in events.shape)
                events[specks] = np.maximum(events[specks], self._speck)
        whole = geometry.map_boxes(lambda points: map_points(crop_H_grid, points), boxes).reshape(-1, len(rows), 4)
        within = geometry.clip(whole, (self._side, self._side))
        is_seen = (geometry.areas(within) > 0.2 * geometry.areas(whole))[:, len(rows) // 2] & (within[..., 2:] > 1).all(
            axis=(1, 2)
        )
        classes = np.array(
            [self._classes.index(box.label) if self._classes else 0 for box in middle.values()], np.int64
        )
        return np.stack(pictures), Objects(
            torch.tensor(geometry.corners(within[is_seen]), dtype=torch.float32), torch.tensor(classes[is_seen])
        )

    def _warped(self, picture: Array, crop_H_grid: Array) -> Array:
        size = self._side, self._side
        groups = [cv2.warpAffine(picture[..., i : i + 3], crop_H_grid[:2], size) for i in range(0, picture.shape[2], 3)]
        return np.dstack(groups)


def as_input(pictures: Array) -> Any:
    """(batch, frames, rows, columns, channels) bytes to channels-first floats, padded to a multiple of 32."""
    tensor = torch.from_numpy(pictures).permute(0, 1, 4, 2, 3).float() / 255
    return torch.nn.functional.pad(tensor, (0, -tensor.shape[-1] % 32, 0, -tensor.shape[-2] % 32))
