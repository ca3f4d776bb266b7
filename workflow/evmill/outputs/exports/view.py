"""What an export takes from a sequence: one kind of image, and one set of labels."""

import json
import math
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.artifacts.storage.tables import ImageCells
from evmill.dataset.sequence import Sequence, Windows
from evmill.dataset.splits import rows_at, run_starts
from evmill.errors import Notes
from evmill.geometry.boxes import covered_by
from evmill.inputs.boxes.records import EDGE
from evmill.inputs.frames import images
from evmill.outputs.exports import blanking
from evmill.outputs.exports.index import Summary

_COLUMNS = {"fused": "fused", "event": "event_image", "rgb": "rgb"}
_EVENT_COLUMNS = ("image", "event_image")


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
    first_us: int
    last_us: int


class ExportView:
    def __init__(self, sequence: Sequence, choice: Choice, notes: Notes | None = None) -> None:
        self.sequence, self.choice, self.notes = sequence, choice, notes or Notes()
        self.name, _, side = sequence.name.partition("@")
        self.side = side or "left"

    @property
    def size(self) -> Size:
        return self.sequence.calibration.grid_size

    @cached_property
    def _windows(self) -> Windows:
        assert self.choice.window_ms
        return self.sequence.windows(self.choice.window_ms)

    @cached_property
    def _source(self) -> tuple[ImageCells, str]:
        """The table of images, and its column."""
        if self.choice.window_ms:
            return self._windows.stored, "image"
        table, column = self.sequence.image_table("triplets"), _COLUMNS[self.choice.images]
        return table, column if column in table.columns else table.columns[-1]

    @property
    def image_kind(self) -> str:
        """Gives the kind of image that was chosen, or for a sequence with one camera the kind that it has."""
        return "event" if self._source[1] in _EVENT_COLUMNS else self._source[1]

    @cached_property
    def frames(self) -> pd.DataFrame:
        """All of them. The index is the position in the table of images."""
        if self.choice.window_ms:
            return self._windows.frames
        return self.sequence.frames.assign(sample=self.sequence.frames["frame"])

    @property
    def labelled(self) -> pd.DataFrame:
        """Those that an export holds. In a publication, that includes the ones whose labels are withheld."""
        return self.frames[self.frames["labelled"] | self.frames.get("withheld", False)]

    @cached_property
    def boxes(self) -> pd.DataFrame:
        """With `left` and `top` counted from the image's edge, as most formats do."""
        boxes = self._windows.boxes if self.choice.window_ms else self.sequence.boxes
        return _from_the_edge(boxes[boxes["moving"]] if self.choice.labels == "moving" else boxes)

    @cached_property
    def boxes_by_frame(self) -> dict[int, list[Any]]:
        grouped: dict[int, list[Any]] = {frame: [] for frame in self.frames["frame"].tolist()}
        for box in self.boxes.itertuples(index=False):
            grouped[box.frame].append(box)
        return grouped

    @cached_property
    def masks(self) -> dict[tuple[int, int], str]:
        """The run-length codes by frame and track. Fixed windows have none."""
        masks = self.sequence.masks[:0] if self.choice.window_ms else self.sequence.masks
        return {(mask.frame, mask.track_id): mask.rle for mask in masks.itertuples()}

    @cached_property
    def boxes_3d(self) -> dict[tuple[int, int], Any]:
        """By frame and track. Fixed windows have none."""
        boxes = self.sequence.boxes_3d[:0] if self.choice.window_ms else self.sequence.boxes_3d
        return {(box.frame, box.track_id): box for box in boxes.itertuples()}

    @cached_property
    def regions_by_frame(self) -> dict[int, list[Any]]:
        """Those that are neither object nor background. A fixed window has its nearest sample's."""
        by_sample: dict[int, list[Any]] = {}
        for region in _from_the_edge(self.sequence.ignored).itertuples(index=False):
            by_sample.setdefault(region.frame, []).append(region)
        pairs = zip(self.frames["frame"].tolist(), self.frames["sample"].tolist(), strict=True)
        return {frame: by_sample.get(sample, []) for frame, sample in pairs}

    @cached_property
    def unlabelled_area(self) -> Array | None:
        """True where the camera that the labels came from did not look; None if that is next to nowhere."""
        area = ~blanking.labelled_area(self.sequence)
        return area if blanking.could_hide_objects(area) else None

    @cached_property
    def suffix(self) -> str:
        table, column = self._source
        return images.suffix_of(table.cell(0, column)) if len(table) else ".png"

    def image_name(self, frame: int) -> str:
        return image_stem(self.sequence.name, frame) + self.suffix

    def stored_images(self, frames: pd.DataFrame, column: str | None = None) -> Iterator[bytes]:
        return self._source[0].cells(column or self._source[1], frames.index.tolist())

    def images(self, frames: pd.DataFrame, column: str | None = None, marks_regions: bool = False) -> Iterator[bytes]:
        """For training: blank where there are no labels. A format that `marks_regions` keeps those to be ignored."""
        column = column or self._source[1]
        always = self._unlabelled_in_frames if column == "rgb" else self.unlabelled_area
        for frame, data in zip(frames["frame"].tolist(), self.stored_images(frames, column), strict=True):
            area = always if marks_regions else self.blank_area(frame, always)
            yield data if area is None else blanking.blanked(data, area, column in _EVENT_COLUMNS)
        if always is not None:
            self.notes.remark(f"{always.mean():.0%} of each {column} image is blank, since no label could lie there.")

    def blank_area(self, frame: int, always: Array | None) -> Array | None:
        """`always`, and the frame's regions to ignore but for the labelled objects in them."""
        if not self.regions_by_frame[frame]:
            return always
        regions, objects = (_places(own[frame]) for own in (self.regions_by_frame, self.boxes_by_frame))
        area = covered_by(regions, self.size) & ~covered_by(objects, self.size)
        self.notes.remark("This format cannot mark a region to ignore, so those are blank in its images.")
        return area if always is None else area | always

    @cached_property
    def _unlabelled_in_frames(self) -> Array | None:
        """What the frame camera does not see is black already."""
        if self.unlabelled_area is None:
            return None
        area = self.unlabelled_area & blanking.seen_by_frames(self.sequence.calibration)
        return area if blanking.could_hide_objects(area) else None

    def write_images(self, folder: Path, files: Iterator[bytes]) -> None:
        """`files` are those of the labelled frames."""
        folder.mkdir(parents=True)
        for data, frame in zip(files, self.labelled["frame"].tolist(), strict=True):
            (folder / self.image_name(frame)).write_bytes(data)

    def summary(self) -> Summary:
        """What `Index.split_images` needs."""
        samples = self.sequence.frames
        return {
            "samples": samples["frame"].tolist(),
            "samples_us": samples["t_us"].tolist(),
            "frames": self.labelled["frame"].tolist(),
            "image_samples_us": self._samples_us(self.labelled).tolist(),
            "suffix": self.suffix,
        }

    def _samples_us(self, frames: pd.DataFrame) -> Array:
        samples = self.sequence.frames
        return samples["t_us"].to_numpy()[np.searchsorted(samples["frame"], frames["sample"])]

    def runs(self, max_gap_us: int = 0) -> list[Run]:
        """Of labelled frames. A run goes on over unlabelled ones for up to `max_gap_us`."""
        table = self.sequence.table("splits", "splits")
        rows = rows_at(self._samples_us(self.frames), table["t_us"].to_numpy(), self.sequence.frames["t_us"])
        frames = self.frames[rows >= 0].assign(split=table["split"].to_numpy(object)[rows[rows >= 0]])
        if not max_gap_us:
            frames = frames[frames["labelled"]]
            return self._named(frames, _starts(frames))
        stretches = pd.Series(np.cumsum(_starts(frames)), frames.index)[frames["labelled"]]
        frames = frames[frames["labelled"]]
        return self._named(frames, ((stretches.diff() != 0) | (frames["t_us"].diff() > max_gap_us)).to_numpy())

    def stereo_runs(self) -> list[Run]:
        """Of all samples. Both sides get the left one's runs and clock. `number` is a sample's place in its run."""
        table, samples_us, runs = self.sequence.table("splits", "splits"), self.frames["t_us"].to_numpy(), []
        for run in self._named(table, _starts(table)):
            rows = rows_at(run.frames["t_us"].to_numpy(), samples_us, samples_us)
            frames = self.frames.iloc[rows[rows >= 0]].assign(number=np.flatnonzero(rows >= 0))
            runs.append(Run(run.name, run.split, frames, run.first_us, run.last_us))
        return runs

    def _named(self, frames: pd.DataFrame, starts: Array) -> list[Run]:
        parts = [part for _, part in frames.groupby(np.cumsum(starts))]
        counts, runs = Counter(part["split"].iloc[0] for part in parts), []
        for part in parts:
            split, t_us = part["split"].iloc[0], part["t_us"].tolist()
            name = self.name if counts[split] == 1 else f"{self.name}@{part['frame'].iloc[0]:06d}"
            runs.append(Run(name, split, part, t_us[0], t_us[-1]))
        return runs


def image_stem(view: str, frame: int) -> str:
    """Names an exported image. Tools put all sequences' predictions into one folder, so the name is unique."""
    return f"{view}_{frame:06d}"


def _places(boxes: list[Any]) -> Array:
    return np.array([(box.x, box.y, box.w, box.h) for box in boxes]).reshape(-1, 4)


def _starts(frames: pd.DataFrame) -> Array:
    is_new_split = (frames["split"] != frames["split"].shift()).to_numpy(bool)
    return run_starts(frames["frame"].to_numpy(), frames["t_us"].to_numpy()) | is_new_split


def _from_the_edge(boxes: pd.DataFrame) -> pd.DataFrame:
    return boxes.assign(left=(boxes["x"] + EDGE).round(2), top=(boxes["y"] + EDGE).round(2))


def write(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def link(source: Path, target: Path) -> None:
    """A second name for a file, which takes no space."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        shutil.copyfile(source, target)


def recoded(data: bytes, suffix: str) -> bytes:
    """A stored image in the file type that a layout prescribes."""
    pixels = None if images.suffix_of(data) == suffix else images.decode(data)
    return data if pixels is None else images.encode(pixels, "png" if suffix == ".png" else "jpeg")


def provenance(source: str) -> str:
    return {"corrected": "reviewed", "imported": "imported"}.get(source, "model-labelled")


def attributes_of(box: Any) -> dict[str, Any]:
    """Gives a box's imported attributes, and what is known of its truncation, occlusion, distance and speed."""
    measured = {name: getattr(box, name) for name in ("truncation", "occlusion", "distance_m", "speed_m_s")}
    known = {name: value for name, value in measured.items() if not math.isnan(value)}
    return dict(json.loads(box.attributes or "{}")) | known


def track_classes(boxes: pd.DataFrame) -> dict[str, str]:
    """The class of each track that keeps to one."""
    labels = boxes.groupby("track_id")["label"].unique()
    return {str(track): names[0] for track, names in labels.items() if len(names) == 1}
