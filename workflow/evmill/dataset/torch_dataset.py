"""A PyTorch dataset over `open_dataset`. Needs the `models` extra."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from evmill.arrays import Array, Size
from evmill.dataset.reader import Dataset
from evmill.dataset.resizing import resize_boxes, resize_flow, resize_picture, resize_planes
from evmill.dataset.selection import Names, Selection, check_names, listed, unbroken_runs
from evmill.dataset.sequence import Sample, Sequence
from evmill.errors import EvmillError
from evmill.events.representations import NO_EVENT
from evmill.geometry.boxes import covered_by
from evmill.geometry.cuboids import CUBOID

_PICTURES = ("rgb", "fused")
_FLOWS = ("flow_px", "backward_flow_px")
_DENSE_LABELS = (*_FLOWS, "depth_m", "occluded", "moving", "velocity_m_s", "instances")
_OWN_FIELDS = (*_PICTURES, *_DENSE_LABELS, "event_image", "mask")
_PLAIN_KEYS = ("sequence", "frame", "t_us", "is_first")
_OBJECT_KEYS = ("boxes", "boxes_3d", "ignored", "classes", "track_ids")


class SampleDataset(torch.utils.data.Dataset):
    """Items are dicts: `sequence`, `frame`, `t_us`, one channels-first tensor per field, and the objects' `boxes`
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
        """`fields` may name representations. `labels` is `all`, `moving`, or None to take unlabelled samples too.

        `stride` is the step between items, in samples, and `size` their width and height. `classes` keeps the boxes
        of those classes, numbered in that order. The other arguments choose samples: `sources` takes those whose
        boxes all come from these, and `keep_empty=False` those that have a box.
        """
        if labels not in ("all", "moving", None) or (clip is not None and clip < 1):
            raise ValueError("labels must be 'all', 'moving' or None, and clip at least 1")
        if stride < 1 or (size is not None and (len(size) != 2 or min(size) < 1)):
            raise ValueError("stride must be at least 1, and size a width and a height in pixels")
        self.classes = dataset.classes if classes is None else list(listed(classes))
        check_names("class", self.classes, dataset.classes)
        self.clip, self.stride = clip, stride
        self._has_labels = labels is not None
        self._fields, self._size = listed(fields), None if size is None else (int(size[0]), int(size[1]))
        selection = Selection(
            splits=listed(split),
            needs_labels=labels is not None,
            sequences=None if sequences is None else listed(sequences),
            tags={key: listed(values) for key, values in (tags or {}).items()},
            flags=listed(flags),
            without_flags=listed(without_flags),
            sources=None if sources is None else listed(sources),
        )
        self._sequences: dict[str, Sequence] = {}
        self._objects: dict[str, _Objects] = {}
        self.items: list[tuple[str, int]] = []
        """Each one's sequence, and the row of its first sample."""
        self.runs: list[range] = []
        """The items of each unbroken stretch of samples."""
        for sequence, usable in selection.usable(dataset):
            objects = _Objects.of(sequence, self.classes, only_moving=labels == "moving")
            self._sequences[sequence.name], self._objects[sequence.name] = sequence, objects
            if not keep_empty:
                usable &= objects.ends > objects.starts
            if "flow_px" in self._fields or "occluded" in self._fields:
                usable[-1] = False
            if "backward_flow_px" in self._fields:
                usable[0] = False
            for rows in unbroken_runs(sequence, usable):
                self._add_run(sequence.name, rows)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: "int | StreamStep") -> dict[str, Any]:
        if isinstance(index, StreamStep):
            return self[index.item] | {"is_first": index.is_first}
        name, first = self.items[index]
        items = [self._item(self._sequences[name][first + step]) for step in range(self.clip or 1)]
        return {**(collate(items) if self.clip else items[0]), "sequence": name}

    def _add_run(self, name: str, rows: range) -> None:
        firsts = range(rows.start, rows.stop - (self.clip or 1) + 1, self.stride)
        if firsts:
            self.runs.append(range(len(self.items), len(self.items) + len(firsts)))
            self.items += [(name, row) for row in firsts]

    def _item(self, sample: Sample) -> dict[str, Any]:
        item: dict[str, Any] = {"frame": sample.frame, "t_us": sample.t_us}
        objects, grid_size = self._objects[sample.sequence.name], sample.sequence.calibration.grid_size
        rows = slice(objects.starts[sample.index], objects.ends[sample.index])
        boxes = {"boxes": objects.boxes[rows]}
        ignored = objects.ignored[objects.ignored_starts[sample.index] : objects.ignored_starts[sample.index + 1]]
        blank = None
        if "ignored" in self._fields:
            boxes["ignored"] = ignored
        elif len(ignored) and self._has_labels:
            blank = covered_by(ignored, grid_size) & ~covered_by(boxes["boxes"], grid_size)
        for field in (field for field in self._fields if field not in ("ignored", "boxes_3d")):
            planes = self._planes(sample, field, blank)
            item[field] = torch.from_numpy(np.array(planes, np.int32 if planes.dtype == np.uint16 else None, order="C"))
        for name, own in boxes.items():
            item[name] = torch.tensor(
                resize_boxes(own, grid_size, self._size) if self._size else own, dtype=torch.float32
            )
        if "boxes_3d" in self._fields:
            item["boxes_3d"] = torch.tensor(objects.boxes_3d[rows])
        item["classes"] = torch.tensor(objects.classes[rows])
        item["track_ids"] = torch.tensor(objects.track_ids[rows])
        return item

    def _planes(self, sample: Sample, field: str, blank: Array | None) -> Array:
        """Gives a field with its channels first, at the size that was asked for. Nothing shows in `blank`."""
        array = getattr(sample, field) if field in _OWN_FIELDS else sample.representation(field)
        if array is None:
            raise EvmillError(
                f"The sequence {sample.sequence.name} has no {field}. Choose others with `sequences` or `tags`."
            )
        if blank is not None and field not in _DENSE_LABELS:
            array = _blanked(array, blank, is_frame=field in _PICTURES)
        if self._size and field in _PICTURES:
            array = resize_picture(array, self._size)
        width, height = sample.sequence.calibration.grid_size
        if array.ndim == 2:
            array = array[None]
        elif field in _OWN_FIELDS or (array.dtype == np.uint8 and array.shape == (height, width, 3)):
            array = array.transpose(2, 0, 1)
        if self._size is None or field in _PICTURES:
            return array
        return resize_flow(array, self._size) if field in _FLOWS else resize_planes(array, self._size)


def _blanked(array: Array, area: Array, is_frame: bool) -> Array:
    """Makes an area black in a frame, and free of events in a picture or a tensor of events."""
    blanked = array.copy()
    if array.dtype == np.uint8 and array.shape == (*area.shape, 3):
        blanked[area] = 0 if is_frame else 255
    else:
        blanked[..., area] = NO_EVENT if array.dtype == np.uint8 and array.ndim == 2 else 0
    return blanked


@dataclass(frozen=True)
class _Objects:
    """A sequence's boxes as arrays, since slicing a data frame takes longer than decoding a small image."""

    boxes: Array
    boxes_3d: Array
    classes: Array
    track_ids: Array
    starts: Array
    ends: Array
    ignored: Array
    ignored_starts: Array

    @classmethod
    def of(cls, sequence: Sequence, classes: list[str], only_moving: bool) -> "_Objects":
        table = sequence.boxes[sequence.boxes["label"].isin(classes)]
        if only_moving:
            table = table[table["moving"]]
        frames, own_frames = sequence.frames["frame"].to_numpy(), table["frame"].to_numpy()
        keys = ["frame", "track_id"]
        placed = sequence.boxes_3d.set_index(keys)
        return cls(
            boxes=table[["x", "y", "w", "h"]].to_numpy(np.float64),
            boxes_3d=placed.reindex(pd.MultiIndex.from_frame(table[keys]))[CUBOID[:7]].to_numpy(np.float32),
            classes=np.array([classes.index(label) for label in table["label"]], np.int64),
            track_ids=table["track_id"].to_numpy(np.int64),
            starts=np.searchsorted(own_frames, frames, "left"),
            ends=np.searchsorted(own_frames, frames, "right"),
            ignored=sequence.ignored[["x", "y", "w", "h"]].to_numpy(np.float64),
            ignored_starts=np.searchsorted(sequence.ignored["frame"], np.append(frames, frames[-1] + 1)),
        )


@dataclass(frozen=True)
class StreamStep:
    """An item's index, and whether a network's state must be reset before it."""

    item: int
    is_first: bool


class Streams(torch.utils.data.Sampler):
    """A DataLoader's `batch_sampler` for recurrent networks: each place in a batch goes on where it was in the last.

    Items gain `is_first`, which is true where a place starts on another stretch. An epoch gives each item once, and
    its last batch may lack the last places. With a `seed`, the stretches come in a new order in each epoch.
    """

    def __init__(self, clips: SampleDataset, batch_size: int, seed: int | None = None) -> None:
        if clips.stride != (clips.clip or 1):
            raise ValueError(f"Streams need clips that follow each other: give `stride={clips.clip or 1}`.")
        if batch_size < 1:
            raise ValueError("batch_size must be at least 1")
        self._runs, self._count, self._batch_size = clips.runs, len(clips), batch_size
        self._random = None if seed is None else np.random.default_rng(seed)

    def __len__(self) -> int:
        return -(-self._count // self._batch_size)

    def __iter__(self) -> Iterator[list[StreamStep]]:
        order = range(len(self._runs)) if self._random is None else self._random.permutation(len(self._runs))
        steps = [StreamStep(item, item == self._runs[run].start) for run in order for item in self._runs[run]]
        lanes = [lane for lane in np.array_split(np.arange(len(steps)), self._batch_size) if len(lane)]
        for lane in lanes:
            steps[lane[0]] = StreamStep(steps[lane[0]].item, True)
        for position in range(len(self)):
            yield [steps[lane[position]] for lane in lanes if position < len(lane)]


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
    """A list of small tensors, or of such lists, which a worker sends as plain arrays.

    PyTorch would give each tensor shared memory of its own, and that takes longer than decoding a frame.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _as_tensors, ([value.numpy() if torch.is_tensor(value) else value for value in self],)


def _as_tensors(values: list[Any]) -> list[Any]:
    return [torch.from_numpy(value) if isinstance(value, np.ndarray) else value for value in values]
