"""What an export takes from a sequence: one kind of image, and one set of labels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import run_starts
from evmill.formats.boxes.box_files import EDGE
from evmill.formats.frames import images
from evmill.storage.tables import ImageTable

_COLUMNS = {"fused": "fused", "event": "event_image", "rgb": "rgb"}


@dataclass(frozen=True)
class Choice:
    """One entry of `exports` in params.yaml."""

    format: str
    images: str = "fused"
    labels: str = "all"
    window_ms: float | None = None


@dataclass(frozen=True)
class Run:
    """Consecutive frames of one split, which layouts for video treat as a sequence of their own."""

    name: str
    split: str
    frames: pd.DataFrame


class View:
    def __init__(self, sequence: Sequence, choice: Choice) -> None:
        self.sequence, self.choice = sequence, choice
        self.name, _, side = sequence.name.partition("@")
        self.side = side or "left"

    @property
    def size(self) -> Size:
        return self.sequence.calibration.grid_size

    @property
    def is_possible(self) -> bool:
        return self.choice.window_ms is None or self.sequence.calibration.event_camera is not None

    @cached_property
    def _source(self) -> tuple[ImageTable, str, pd.DataFrame, pd.DataFrame]:
        sequence = self.sequence
        if self.choice.window_ms:
            windows = sequence.windows(self.choice.window_ms)
            return windows.stored, "image", windows.frames, windows.boxes
        table, column = sequence.image_table("triplets"), _COLUMNS[self.choice.images]
        frames = sequence.frames.assign(sample=sequence.frames["frame"])
        return table, column if column in table.columns else table.columns[-1], frames, sequence.boxes

    @property
    def image_kind(self) -> str:
        """A sequence with one camera gives the kind of image that it has."""
        return {"image": "event", "event_image": "event"}.get(self._source[1], self._source[1])

    @property
    def frames(self) -> pd.DataFrame:
        """All of them. The index is the position in the table of images."""
        return self._source[2]

    @property
    def labelled(self) -> pd.DataFrame:
        return self.frames[self.frames["labelled"]]

    @cached_property
    def boxes(self) -> pd.DataFrame:
        """With `left` and `top` counted from the image's edge, as most formats do."""
        boxes = self._source[3]
        boxes = boxes[boxes["moving"]] if self.choice.labels == "moving" else boxes
        return boxes.assign(left=(boxes["x"] + EDGE).round(2), top=(boxes["y"] + EDGE).round(2))

    @cached_property
    def boxes_by_frame(self) -> dict[int, list[Any]]:
        grouped: dict[int, list[Any]] = {frame: [] for frame in self.frames["frame"].tolist()}
        for box in self.boxes.itertuples(index=False):
            grouped[box.frame].append(box)
        return grouped

    @cached_property
    def suffix(self) -> str:
        table, column = self._source[:2]
        return images.suffix_of(table.cell(0, column)) if len(table) else ".png"

    def image_name(self, frame: int) -> str:
        return f"{frame:06d}{self.suffix}"

    def images(self, frames: pd.DataFrame, column: str | None = None) -> Iterator[bytes]:
        return self._source[0].cells(column or self._source[1], frames.index.tolist())

    def write_images(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        for frame, data in zip(self.labelled["frame"].tolist(), self.images(self.labelled), strict=True):
            (folder / self.image_name(frame)).write_bytes(data)

    def splits(self, table: pd.DataFrame) -> pd.Series:
        """Each frame's split, from the left sequence's rows of frame and split; NaN for none."""
        return self.frames["sample"].map(table.set_index("frame")["split"])

    def runs(self, needs_labels: bool = True) -> list[Run]:
        splits = self.splits(self.sequence.table("splits", "splits"))
        frames = self.frames.assign(split=splits)[splits.notna() & (self.frames["labelled"] | (not needs_labels))]
        numbers: Array = frames["frame"].to_numpy()
        starts = (
            run_starts(numbers, frames["t_us"].to_numpy()) | (frames["split"] != frames["split"].shift()).to_numpy()
        )
        parts = [part for _, part in frames.groupby(np.cumsum(starts))]
        firsts = [(part["split"].iloc[0], part["frame"].iloc[0]) for part in parts]
        is_alone = [sum(other == split for other, _ in firsts) == 1 for split, _ in firsts]
        return [
            Run(self.name if alone else f"{self.name}@{frame:06d}", split, part)
            for (split, frame), part, alone in zip(firsts, parts, is_alone, strict=True)
        ]


def write(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def recoded(data: bytes, suffix: str) -> bytes:
    """A stored image in the file type that a layout prescribes."""
    pixels = None if images.suffix_of(data) == suffix else images.decode(data)
    return data if pixels is None else images.encode(pixels, "png" if suffix == ".png" else "jpeg")


def provenance(source: str) -> str:
    return {"corrected": "reviewed", "imported": "imported"}.get(source, "model-labelled")


def views_with_splits(dataset: Any, choice: Choice) -> Iterator[tuple[View, pd.DataFrame]]:
    """Each view of the dataset, with those of its labelled frames that have a split."""
    tables = dict(list(dataset.splits.groupby("sequence")))
    for view in (View(sequence, choice) for sequence in dataset.views()):
        if view.is_possible and view.name in tables:
            frames = view.frames.assign(split=view.splits(tables[view.name]))
            yield view, frames[frames["labelled"]].dropna(subset="split")
