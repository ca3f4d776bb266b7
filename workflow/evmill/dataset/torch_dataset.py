"""A PyTorch dataset over `open_dataset`. Needs the `models` extra."""

from collections.abc import Sequence as Names
from typing import Any

import numpy as np
import torch

from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sample
from evmill.dataset.splits import run_starts
from evmill.errors import EvmillError

_OWN_FIELDS = ("rgb", "event_image", "fused", "depth_m", "flow_px")


class SampleDataset(torch.utils.data.Dataset):
    """Items are dicts: `sequence`, `frame`, `t_us`, one channels-first tensor per field, and the objects' `boxes`
    (left, top, width, height), `classes` and `track_ids`.

    With `clip`, an item is that many consecutive samples: tensors gain a first axis, and the rest become lists.
    A clip never spans a missing, unlabelled or excluded frame, or two splits.
    """

    def __init__(
        self,
        dataset: Dataset,
        split: str,
        fields: Names[str] = ("rgb", "event_image"),
        labels: str | None = "all",
        clip: int | None = None,
    ) -> None:
        """`fields` may name representations. `labels` is `all`, `moving`, or None to take unlabelled samples too."""
        if labels not in ("all", "moving", None) or (clip is not None and clip < 1):
            raise ValueError("labels must be 'all', 'moving' or None, and clip at least 1")
        self.classes, self._fields, self._labels, self._clip = dataset.classes, tuple(fields), labels, clip
        self._sequences, self.items = {}, list[tuple[str, int]]()
        for name, rows in dataset.splits[dataset.splits["split"] == split].groupby("sequence"):
            sequence = self._sequences[name] = dataset.sequence(name)
            frames, length = sequence.frames, clip or 1
            usable = frames["frame"].isin(rows["frame"]).to_numpy() & (frames["labelled"].to_numpy() | (labels is None))
            usable[-1] &= "flow_px" not in fields
            runs = np.cumsum(~usable | run_starts(frames["frame"].to_numpy(), frames["t_us"].to_numpy()))
            firsts = np.arange(max(len(frames) - length + 1, 0))
            self.items += [
                (name, int(row)) for row in firsts[usable[firsts] & (runs[firsts] == runs[firsts + length - 1])]
            ]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> dict[str, Any]:
        name, first = self.items[index]
        items = [self._item(self._sequences[name][first + step]) for step in range(self._clip or 1)]
        return {**(collate(items) if self._clip else items[0]), "sequence": name}

    def _item(self, sample: Sample) -> dict[str, Any]:
        item: dict[str, Any] = {"frame": sample.frame, "t_us": sample.t_us}
        for field in self._fields:
            array = getattr(sample, field) if field in _OWN_FIELDS else sample.representation(field)
            if array is None:
                raise EvmillError(f"The sequence {sample.sequence.name} has no {field}.")
            is_picture = array.ndim == 3 and (field in _OWN_FIELDS or (array.dtype == np.uint8 and array.shape[2] == 3))
            array = array[None] if array.ndim == 2 else array.transpose(2, 0, 1) if is_picture else array
            item[field] = torch.from_numpy(np.array(array, np.int32 if array.dtype == np.uint16 else None, order="C"))
        boxes = sample.boxes[sample.boxes["moving"]] if self._labels == "moving" else sample.boxes
        item["boxes"] = torch.tensor(boxes[["x", "y", "w", "h"]].to_numpy(), dtype=torch.float32)
        item["classes"] = torch.tensor([self.classes.index(label) for label in boxes["label"]], dtype=torch.int64)
        return item | {"track_ids": torch.tensor(boxes["track_id"].tolist(), dtype=torch.int64)}


def collate(items: list[dict[str, Any]]) -> dict[str, Any]:
    """For a DataLoader's `collate_fn`: stacks the images, and leaves the objects as lists."""
    ragged = ("sequence", "frame", "t_us", "boxes", "classes", "track_ids")
    return {key: (list if key in ragged else torch.stack)([item[key] for item in items]) for key in items[0]}
