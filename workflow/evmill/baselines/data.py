"""Chooses the data of a split that a baseline can use, and turns pictures into a network's input."""

from collections.abc import Callable

import cv2
import numpy as np
import torch
from torch import Tensor

from evmill.arrays import Array
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.outputs.exports.view import Choice, ExportView, Run

PictureOf = Callable[[ExportView, int], Array]
"""Gives a network's input for one row of a view: uint8 of shape (rows, columns, channels)."""
ViewRuns = list[tuple[ExportView, Run]]
"""Runs of consecutive frames, each with the view that it is from."""

CAMERAS = {"both": ("event", "frame"), "rgb": ("frame",), "events": ("event",)}
"""The cameras that each modality needs."""
COARSEST_STRIDE = 32
"""The detectors halve an image five times, so its sides in pixels must be multiples of this."""


def sequences_of(dataset: Dataset, split: str, cameras: tuple[str, ...]) -> list[Sequence]:
    """Gives the sequences of a split that have these cameras. It raises an error, before any training, if none has."""
    names = dataset.splits["sequence"][dataset.splits["split"] == split].unique()
    if not len(names):
        raise EvmillError(f"The {split} split is empty. Add sequences, or see `splits` in params.yaml.")

    usable = []
    for name in names:
        sequence = dataset.sequence(name)
        if all(getattr(sequence.calibration, f"{camera}_camera") for camera in cameras):
            usable.append(sequence)
    if not usable:
        raise EvmillError(
            f"This baseline needs {' and '.join(cameras)} cameras, and no sequence of the {split} split has that."
        )
    return usable


def labelled_runs(dataset: Dataset, choice: Choice, split: str, cameras: tuple[str, ...]) -> ViewRuns:
    """Gives the runs of labelled frames in a split. It raises an error if none of them has a box."""
    runs = []
    for sequence in sequences_of(dataset, split, cameras):
        view = ExportView(sequence, choice)
        runs += [(view, run) for run in view.runs() if run.split == split]

    if not any(_has_boxes(view, run) for view, run in runs):
        kind = "moving " if choice.labels == "moving" else ""
        raise EvmillError(f"The {split} split has no {kind}boxes. See `labels` in params.yaml, and the report.")
    return runs


def blanked(picture: Array, view: ExportView, row: int) -> Array:
    """Sets a picture to zero where no label could lie.

    Otherwise an object there would be learnt as background, and its detection would be scored as false.
    """
    frame = int(view.frames["frame"].iloc[row])
    area = view.blank_area(frame, view.unlabelled_area)
    if area is None:
        return picture
    return picture * ~area[..., None]


def decoded(data: bytes) -> Array:
    """Gives the BGR picture of an encoded image."""
    return cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR)


def as_input(pictures: Array) -> Tensor:
    """Turns bytes of shape (clips, frames, rows, columns, channels) into floats from 0 to 1, for a detector.

    The result has the shape (clips, frames, channels, rows, columns), and is padded at the right and the bottom.
    """
    tensor = torch.from_numpy(pictures).permute(0, 1, 4, 2, 3).float() / 255
    rows, columns = tensor.shape[-2:]
    return torch.nn.functional.pad(tensor, (0, -columns % COARSEST_STRIDE, 0, -rows % COARSEST_STRIDE))


def _has_boxes(view: ExportView, run: Run) -> bool:
    """Tells whether any frame of a run has a box."""
    return bool(view.boxes["frame"].isin(run.frames["frame"]).any())
