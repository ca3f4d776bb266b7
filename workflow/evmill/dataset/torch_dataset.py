"""A PyTorch dataset over `open_dataset`. Needs the `models` extra."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from evmill.arrays import Array, Size
from evmill.dataset.box_arrays import BoxArrays
from evmill.dataset.reader import Dataset
from evmill.dataset.resizing import resize_boxes, resize_flow, resize_picture, resize_planes
from evmill.dataset.sample import Sample
from evmill.dataset.selection import Names, Selection, as_names, check_names, unbroken_runs
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.events.representations import NO_EVENT
from evmill.geometry.boxes import covered_by

_PICTURES = ("rgb", "fused")
_FLOWS = ("flow_px", "backward_flow_px")
_DENSE_LABELS = (*_FLOWS, "depth_m", "occluded", "moving", "velocity_m_s", "instances")
_SAMPLE_FIELDS = (*_PICTURES, *_DENSE_LABELS, "event_image", "mask")
"""The fields that are attributes of a `Sample`."""
_BOX_FIELDS = ("ignored", "boxes_3d")
"""The fields that are rows of boxes. A field that is in neither list names a representation."""
_PLAIN_KEYS = ("sequence", "frame", "t_us", "is_first")
"""The keys of an item whose values are no tensors."""
_OBJECT_KEYS = ("boxes", "boxes_3d", "ignored", "classes", "track_ids")
"""The keys of an item whose tensors have a row for each object, and so cannot be stacked."""


class SampleDataset(torch.utils.data.Dataset):
    """Gives a dataset's samples as dicts of tensors.

    An item has `sequence`, `frame`, `t_us`, one channels-first tensor for each field, and the objects' `boxes`
    (left, top, width, height), `classes` and `track_ids`.

    Regions to ignore are blank in its pictures. With `ignored` among the fields they stay, and it has their boxes.
    The field `boxes_3d` has each box's centre, length, width, height and yaw, which are NaN where it has none.

    With `clip`, an item is that many consecutive samples: tensors gain a first axis, and the rest become lists.
    A clip never spans two splits, or a frame that is missing, unlabelled, excluded or filtered out.
    """

    def __init__(
        self,
        dataset: Dataset,
        split: Names,
        fields: Names = ("rgb", "event_image"),
        labels: str | None = "all",
        clip: int | None = None,
        *,
        stride: int = 1,
        size: Size | None = None,
        sequences: Names | None = None,
        tags: Mapping[str, Names] | None = None,
        classes: Names | None = None,
        keep_empty: bool = True,
        flags: Names = (),
        without_flags: Names = (),
        sources: Names | None = None,
    ) -> None:
        """Chooses the samples of one split or several.

        `fields` may name representations. `labels` is `all`, `moving`, or None to take unlabelled samples too.

        `stride` is the step between items, in samples, and `size` their width and height. `classes` keeps the boxes
        of those classes, numbered in that order. The other arguments choose samples: `sources` takes those whose
        boxes all come from these, and `keep_empty=False` those that have a box.
        """
        _check_options(labels, clip, stride, size)
        self.classes = dataset.classes if classes is None else list(as_names(classes))
        check_names("class", self.classes, dataset.classes)
        self.clip = clip
        self.stride = stride
        self.items: list[tuple[str, int]] = []
        """Each item's sequence, and the row of its first sample."""
        self.runs: list[range] = []
        """The items of each unbroken stretch of samples."""

        self._needs_labels = labels is not None
        self._fields = as_names(fields)
        self._size = None if size is None else (int(size[0]), int(size[1]))
        self._sequences: dict[str, Sequence] = {}
        self._box_arrays: dict[str, BoxArrays] = {}

        selection = Selection(
            splits=as_names(split),
            needs_labels=self._needs_labels,
            sequences=None if sequences is None else as_names(sequences),
            tags={key: as_names(values) for key, values in (tags or {}).items()},
            flags=as_names(flags),
            without_flags=as_names(without_flags),
            sources=None if sources is None else as_names(sources),
        )
        for sequence, usable in selection.usable(dataset):
            self._add_sequence(sequence, usable, only_moving=labels == "moving", keep_empty=keep_empty)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: "int | StreamStep") -> dict[str, Any]:
        if isinstance(index, StreamStep):
            return self[index.item] | {"is_first": index.is_first}

        name, first_row = self.items[index]
        sequence = self._sequences[name]
        if self.clip:
            rows = range(first_row, first_row + self.clip)
            item = collate([self._item(sequence[row]) for row in rows])
        else:
            item = self._item(sequence[first_row])
        item["sequence"] = name
        return item

    def _add_sequence(self, sequence: Sequence, usable: Array, only_moving: bool, keep_empty: bool) -> None:
        """Adds the items of a sequence's usable samples. It clears `usable` for those that lack what is asked for."""
        arrays = BoxArrays.of(sequence, self.classes, only_moving)
        self._sequences[sequence.name] = sequence
        self._box_arrays[sequence.name] = arrays

        if not keep_empty:
            usable &= arrays.ends > arrays.starts
        # The last sample has no flow to a next one, and the first has none to a previous one.
        if "flow_px" in self._fields or "occluded" in self._fields:
            usable[-1] = False
        if "backward_flow_px" in self._fields:
            usable[0] = False

        for rows in unbroken_runs(sequence, usable):
            self._add_run(sequence.name, rows)

    def _add_run(self, name: str, rows: range) -> None:
        """Adds the items that fit into one unbroken stretch of a sequence's samples."""
        last_start = rows.stop - (self.clip or 1)
        first_rows = range(rows.start, last_start + 1, self.stride)
        if first_rows:
            first_item = len(self.items)
            self.items += [(name, row) for row in first_rows]
            self.runs.append(range(first_item, len(self.items)))

    def _item(self, sample: Sample) -> dict[str, Any]:
        """Gives one sample's fields and objects as tensors."""
        arrays = self._box_arrays[sample.sequence.name]
        grid_size = sample.sequence.calibration.grid_size
        rows = arrays.rows_of(sample.index)
        boxes = arrays.boxes[rows]
        ignored = arrays.ignored_in(sample.index)

        blank = None
        if len(ignored) and self._needs_labels and "ignored" not in self._fields:
            blank = covered_by(ignored, grid_size) & ~covered_by(boxes, grid_size)

        item: dict[str, Any] = {"frame": sample.frame, "t_us": sample.t_us}
        for field in self._fields:
            if field not in _BOX_FIELDS:
                item[field] = _planes_tensor(self._planes(sample, field, blank))

        item["boxes"] = self._boxes_tensor(boxes, grid_size)
        if "ignored" in self._fields:
            item["ignored"] = self._boxes_tensor(ignored, grid_size)
        if "boxes_3d" in self._fields:
            item["boxes_3d"] = torch.tensor(arrays.boxes_3d[rows])
        item["classes"] = torch.tensor(arrays.classes[rows])
        item["track_ids"] = torch.tensor(arrays.track_ids[rows])
        return item

    def _boxes_tensor(self, boxes: Array, grid_size: Size) -> torch.Tensor:
        """Turns boxes on the grid into a float32 tensor, at the size that was asked for."""
        if self._size:
            boxes = resize_boxes(boxes, grid_size, self._size)
        return torch.tensor(boxes, dtype=torch.float32)

    def _planes(self, sample: Sample, field: str, blank: Array | None) -> Array:
        """Gives a field with its channels first, at the size that was asked for. No picture shows what is `blank`."""
        array = getattr(sample, field) if field in _SAMPLE_FIELDS else sample.representation(field)
        if array is None:
            raise EvmillError(
                f"The sequence {sample.sequence.name} has no {field}. Choose others with `sequences` or `tags`."
            )
        is_picture = field in _PICTURES
        if blank is not None and field not in _DENSE_LABELS:
            array = _blanked(array, blank, is_frame=is_picture)
        if self._size and is_picture:
            array = resize_picture(array, self._size)

        width, height = sample.sequence.calibration.grid_size
        if array.ndim == 2:
            array = array[None]
        elif field in _SAMPLE_FIELDS or _is_colour_image(array, height, width):
            array = array.transpose(2, 0, 1)

        if self._size is None or is_picture:
            return array
        if field in _FLOWS:
            return resize_flow(array, self._size)
        return resize_planes(array, self._size)


def _check_options(labels: str | None, clip: int | None, stride: int, size: Size | None) -> None:
    is_bad_clip = clip is not None and clip < 1
    if labels not in ("all", "moving", None) or is_bad_clip:
        raise ValueError("labels must be 'all', 'moving' or None, and clip at least 1")
    is_bad_size = size is not None and (len(size) != 2 or min(size) < 1)
    if stride < 1 or is_bad_size:
        raise ValueError("stride must be at least 1, and size a width and a height in pixels")


def _planes_tensor(planes: Array) -> torch.Tensor:
    """Copies an array into a contiguous tensor. uint16, which PyTorch hardly supports, becomes int32."""
    dtype = np.int32 if planes.dtype == np.uint16 else None
    return torch.from_numpy(np.array(planes, dtype, order="C"))


def _is_colour_image(array: Array, height: int, width: int) -> bool:
    return array.dtype == np.uint8 and array.shape == (height, width, 3)


def _blanked(array: Array, area: Array, is_frame: bool) -> Array:
    """Gives a copy in which an area is black in a frame, and free of events in a picture or a tensor of events."""
    height, width = area.shape
    blanked = array.copy()
    if _is_colour_image(array, height, width):
        blanked[area] = 0 if is_frame else 255
    elif array.dtype == np.uint8 and array.ndim == 2:
        blanked[..., area] = NO_EVENT
    else:
        blanked[..., area] = 0
    return blanked


@dataclass(frozen=True)
class StreamStep:
    """Holds an item's index, and whether a network's state must be reset before it."""

    item: int
    is_first: bool


class Streams(torch.utils.data.Sampler):
    """Serves as a DataLoader's `batch_sampler` for recurrent networks.

    Each place in a batch goes on where it was in the batch before.
    Items gain `is_first`, which is true where a place starts on another stretch. An epoch gives each item once, and
    its last batch may lack the last places. With a `seed`, the stretches come in a new order in each epoch.
    """

    def __init__(self, clips: SampleDataset, batch_size: int, seed: int | None = None) -> None:
        if clips.stride != (clips.clip or 1):
            raise ValueError(f"Streams need clips that follow each other: give `stride={clips.clip or 1}`.")
        if batch_size < 1:
            raise ValueError("batch_size must be at least 1")
        self._runs = clips.runs
        self._item_count = len(clips)
        self._batch_size = batch_size
        self._random = None if seed is None else np.random.default_rng(seed)

    def __len__(self) -> int:
        return math.ceil(self._item_count / self._batch_size)

    def __iter__(self) -> Iterator[list[StreamStep]]:
        streams = self._divided(self._epoch_steps())
        for position in range(len(self)):
            yield [stream[position] for stream in streams if position < len(stream)]

    def _epoch_steps(self) -> list[StreamStep]:
        """Gives every item once, stretch by stretch."""
        runs = self._runs
        if self._random is not None:
            runs = [runs[number] for number in self._random.permutation(len(runs))]

        steps = []
        for run in runs:
            for item in run:
                steps.append(StreamStep(item, is_first=item == run.start))
        return steps

    def _divided(self, steps: list[StreamStep]) -> list[list[StreamStep]]:
        """Cuts an epoch's steps into one stream for each place in a batch. The longer streams come first."""
        streams = []
        for positions in np.array_split(np.arange(len(steps)), self._batch_size):
            if len(positions):
                stream = steps[positions[0] : positions[-1] + 1]
                stream[0] = StreamStep(stream[0].item, is_first=True)
                streams.append(stream)
        return streams


def collate(items: list[dict[str, Any]]) -> dict[str, Any]:
    """Stacks the items' images, and leaves their objects as lists. It is meant for a DataLoader's `collate_fn`."""
    batch: dict[str, Any] = {}
    for key in items[0]:
        values = [item[key] for item in items]
        if key in _PLAIN_KEYS:
            batch[key] = values
        elif key in _OBJECT_KEYS:
            batch[key] = SmallTensors(values)
        elif len({value.shape for value in values}) > 1:
            raise EvmillError(f"This batch has `{key}` in several sizes. Give SampleDataset a `size`.")
        else:
            batch[key] = torch.utils.data.default_collate(values)  # in a worker, it stacks into shared memory
    return batch


class SmallTensors(list[Any]):
    """Holds small tensors, or lists of them, which a worker sends as plain arrays.

    PyTorch would give each tensor shared memory of its own, and that takes longer than decoding a frame.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = [value.numpy() if torch.is_tensor(value) else value for value in self]
        return _as_tensors, (arrays,)


def _as_tensors(values: list[Any]) -> list[Any]:
    """Turns the arrays that a worker sent back into tensors."""
    return [torch.from_numpy(value) if isinstance(value, np.ndarray) else value for value in values]
