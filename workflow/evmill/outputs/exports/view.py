"""Gives an export what it takes from a sequence: one kind of image, one set of labels, and the runs of frames."""

import os
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.artifacts.storage.tables import ImageCells
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import rows_at, run_starts
from evmill.dataset.windows import Windows
from evmill.errors import Notes
from evmill.geometry.boxes import covered_by
from evmill.inputs.boxes.records import EDGE
from evmill.inputs.frames import images
from evmill.outputs.exports import blanking
from evmill.outputs.exports.index import ExportSummary
from evmill.outputs.view_names import is_right, sequence_of
from evmill.threads import in_threads

_COLUMN_OF_KIND = {"fused": "fused", "event": "event_image", "rgb": "rgb"}
"""The column of the triplets' table for each kind of image that an export can choose."""
_EVENT_COLUMNS = ("image", "event_image")
"""The columns that hold event images, in the table of fixed windows and in that of the triplets."""

BoxRow = Any
"""A row of `ExportView.boxes` or of the regions to ignore, as a named tuple."""


@dataclass(frozen=True)
class Choice:
    """Holds one entry of `exports` in params.yaml."""

    format: str
    images: str = "fused"
    labels: str = "all"
    window_ms: float | None = None
    """If this is set, the export holds event images of fixed windows in place of the samples."""


@dataclass(frozen=True)
class Run:
    """Holds consecutive frames of one split, which layouts for video treat as a sequence of their own."""

    name: str
    """The sequence's name. If it has several runs in this split, `@` and the run's first frame follow."""
    split: str
    frames: pd.DataFrame
    first_us: int
    last_us: int


class ExportView:
    """Shows one view of a sequence with the images and the labels that an export has chosen."""

    def __init__(self, sequence: Sequence, choice: Choice, notes: Notes | None = None, threads: int = 1) -> None:
        self.sequence = sequence
        self.choice = choice
        self.notes = notes or Notes()
        self._threads = threads
        self.name = sequence_of(sequence.name)
        self.side = "right" if is_right(sequence.name) else "left"

    @property
    def size(self) -> Size:
        return self.sequence.calibration.grid_size

    @property
    def image_kind(self) -> str:
        """Gives the kind of image that was chosen, or for a sequence with one camera the kind that it has."""
        return "event" if self._column in _EVENT_COLUMNS else self._column

    @cached_property
    def suffix(self) -> str:
        """Gives the file suffix of the stored images."""
        if not len(self._image_table):
            return ".png"
        return images.suffix_of(self._image_table.cell(0, self._column))

    @cached_property
    def frames(self) -> pd.DataFrame:
        """Gives all samples or windows, indexed by their rows in the table of images.

        The column `sample` has the frame of each one's nearest sample.
        """
        if self.choice.window_ms:
            return self._windows.frames
        return self.sequence.frames.assign(sample=self.sequence.frames["frame"])

    @property
    def labelled(self) -> pd.DataFrame:
        """Gives the frames that an export holds. In a publication, that includes those whose labels are withheld."""
        return self.frames[self.frames["labelled"] | self.frames.get("withheld", False)]

    @cached_property
    def boxes(self) -> pd.DataFrame:
        """Gives the chosen boxes, with `left` and `top` counted from the image's edge, as most formats do."""
        boxes = self._windows.boxes if self.choice.window_ms else self.sequence.boxes
        if self.choice.labels == "moving":
            boxes = boxes[boxes["moving"]]
        return _from_the_edge(boxes)

    def boxes_in(self, frames: pd.DataFrame) -> pd.DataFrame:
        """Gives the chosen boxes of these frames."""
        return self.boxes[self.boxes["frame"].isin(frames["frame"])]

    @cached_property
    def boxes_by_frame(self) -> dict[int, list[BoxRow]]:
        """Gives the chosen boxes of every frame, and an empty list for one that has none."""
        grouped: dict[int, list[BoxRow]] = {frame: [] for frame in self.frames["frame"].tolist()}
        for box in self.boxes.itertuples(index=False):
            grouped[box.frame].append(box)
        return grouped

    @cached_property
    def regions_by_frame(self) -> dict[int, list[BoxRow]]:
        """Gives every frame's regions that are neither object nor background. A window has its nearest sample's."""
        by_sample: dict[int, list[BoxRow]] = {}
        for region in _from_the_edge(self.sequence.ignored).itertuples(index=False):
            by_sample.setdefault(region.frame, []).append(region)
        pairs = zip(self.frames["frame"].tolist(), self.frames["sample"].tolist(), strict=True)
        return {frame: by_sample.get(sample, []) for frame, sample in pairs}

    @cached_property
    def masks(self) -> dict[tuple[int, int], str]:
        """Gives the masks' run-length codes by frame and track. Fixed windows have none."""
        if self.choice.window_ms:
            return {}
        return {(mask.frame, mask.track_id): mask.rle for mask in self.sequence.masks.itertuples()}

    @cached_property
    def boxes_3d(self) -> dict[tuple[int, int], Any]:
        """Gives the 3D boxes by frame and track. Fixed windows have none."""
        if self.choice.window_ms:
            return {}
        return {(box.frame, box.track_id): box for box in self.sequence.boxes_3d.itertuples()}

    @cached_property
    def unlabelled_area(self) -> Array | None:
        """Marks the grid's pixels that the labelled camera does not see, or gives None if those are next to none."""
        area = ~blanking.labelled_area(self.sequence)
        return area if blanking.could_hide_objects(area) else None

    def blank_area(self, frame: int, always: Array | None) -> Array | None:
        """Marks the pixels to blank in a frame: `always`, and its regions to ignore but for the objects in them."""
        if not self.regions_by_frame[frame]:
            return always
        in_regions = covered_by(_as_array(self.regions_by_frame[frame]), self.size)
        in_objects = covered_by(_as_array(self.boxes_by_frame[frame]), self.size)
        area = in_regions & ~in_objects
        self.notes.remark("This format cannot mark a region to ignore, so those are blank in its images.")
        return area if always is None else area | always

    def image_name(self, frame: int) -> str:
        return image_stem(self.sequence.name, frame) + self.suffix

    def stored_images(self, frames: pd.DataFrame, column: str | None = None) -> Iterator[bytes]:
        """Gives these frames' image files as they are stored: those of the chosen kind, or those of `column`."""
        return self._image_table.cells(column or self._column, frames.index.tolist())

    def images(self, frames: pd.DataFrame, column: str | None = None, marks_regions: bool = False) -> Iterator[bytes]:
        """Gives these frames' image files for training, which are blank wherever nothing was labelled.

        A format that `marks_regions` to be ignored keeps the picture in those.
        """
        column = column or self._column
        always = self._unlabelled_in_frames if column == "rgb" else self.unlabelled_area
        areas = (always if marks_regions else self.blank_area(frame, always) for frame in frames["frame"].tolist())

        def blanked(data_and_area: tuple[bytes, Array | None]) -> bytes:
            data, area = data_and_area
            return data if area is None else blanking.blanked(data, area, is_event_image=column in _EVENT_COLUMNS)

        yield from in_threads(blanked, zip(self.stored_images(frames, column), areas, strict=True), self._threads)
        if always is not None:
            self.notes.remark(f"{always.mean():.0%} of each {column} image is blank, since no label could lie there.")

    def write_images(self, folder: Path, files: Iterator[bytes]) -> None:
        """Writes one file for each of the `labelled` frames into a new folder."""
        folder.mkdir(parents=True)
        for data, frame in zip(files, self.labelled["frame"].tolist(), strict=True):
            (folder / self.image_name(frame)).write_bytes(data)

    def summary(self) -> ExportSummary:
        """Gives what `Index.split_images` needs to put the labelled frames' images into their splits."""
        samples = self.sequence.frames
        return {
            "samples": samples["frame"].tolist(),
            "samples_us": samples["t_us"].tolist(),
            "frames": self.labelled["frame"].tolist(),
            "image_samples_us": self._sample_times_us(self.labelled).tolist(),
            "suffix": self.suffix,
        }

    def runs(self, max_gap_us: int = 0) -> list[Run]:
        """Divides the labelled frames that are in a split into runs.

        A run goes on over unlabelled frames for up to `max_gap_us`, but never over a missing one.
        """
        frames = self._frames_with_splits()
        labelled = frames[frames["labelled"]]
        if not max_gap_us:
            return self._as_runs(labelled, _run_starts(labelled))

        unbroken_part = pd.Series(np.cumsum(_run_starts(frames)), frames.index)
        starts_part = unbroken_part[frames["labelled"]].diff() != 0
        follows_gap = labelled["t_us"].diff() > max_gap_us
        return self._as_runs(labelled, (starts_part | follows_gap).to_numpy())

    def stereo_runs(self) -> list[Run]:
        """Divides all samples that are in a split into runs. Both sides of a rig get the left one's runs and clock.

        The column `number` has each sample's place in the left side's run.
        """
        left_samples = self.sequence.table("splits", "splits")
        samples_us = self.frames["t_us"].to_numpy()
        runs = []
        for left_run in self._as_runs(left_samples, _run_starts(left_samples)):
            rows = rows_at(left_run.frames["t_us"].to_numpy(), samples_us, samples_us)
            is_found = rows >= 0
            frames = self.frames.iloc[rows[is_found]].assign(number=np.flatnonzero(is_found))
            runs.append(replace(left_run, frames=frames))
        return runs

    @cached_property
    def _windows(self) -> Windows:
        assert self.choice.window_ms
        return self.sequence.windows(self.choice.window_ms)

    @cached_property
    def _image_table(self) -> ImageCells:
        return self._windows.stored if self.choice.window_ms else self.sequence.image_table("triplets")

    @cached_property
    def _column(self) -> str:
        """Gives the chosen kind's column in the table of images, or the last one if the sequence lacks that kind."""
        if self.choice.window_ms:
            return "image"
        chosen = _COLUMN_OF_KIND[self.choice.images]
        columns = self._image_table.columns
        return chosen if chosen in columns else columns[-1]

    @cached_property
    def _unlabelled_in_frames(self) -> Array | None:
        """Gives the part of the unlabelled area that the frame camera sees. The rest of a frame is black already."""
        if self.unlabelled_area is None:
            return None
        area = self.unlabelled_area & blanking.seen_by_frames(self.sequence.calibration)
        return area if blanking.could_hide_objects(area) else None

    def _sample_times_us(self, frames: pd.DataFrame) -> Array:
        """Gives the instant of each frame's nearest sample."""
        samples = self.sequence.frames
        rows = np.searchsorted(samples["frame"], frames["sample"])
        return samples["t_us"].to_numpy()[rows]

    def _frames_with_splits(self) -> pd.DataFrame:
        """Gives the frames that are in a split, with the column `split`."""
        table = self.sequence.table("splits", "splits")
        rows = rows_at(self._sample_times_us(self.frames), table["t_us"].to_numpy(), self.sequence.frames["t_us"])
        has_split = rows >= 0
        splits = table["split"].to_numpy(object)
        return self.frames[has_split].assign(split=splits[rows[has_split]])

    def _as_runs(self, frames: pd.DataFrame, is_start: Array) -> list[Run]:
        """Cuts frames before each one that is a start, and names the parts."""
        parts = [part for _, part in frames.groupby(np.cumsum(is_start))]
        runs_in_split = Counter(part["split"].iloc[0] for part in parts)
        runs = []
        for part in parts:
            split = part["split"].iloc[0]
            name = self.name if runs_in_split[split] == 1 else run_name(self.name, part)
            t_us = part["t_us"].tolist()
            runs.append(Run(name, split, part, t_us[0], t_us[-1]))
        return runs


def image_stem(view: str, frame: int) -> str:
    """Names an exported image. Tools put all sequences' predictions into one folder, so the name is unique."""
    return f"{view}_{frame:06d}"


def run_name(sequence: str, frames: pd.DataFrame) -> str:
    """Names one of a sequence's several runs by its first frame."""
    return f"{sequence}@{frames['frame'].iloc[0]:06d}"


def write(path: Path, content: str | bytes) -> None:
    """Writes a file, and makes its folder. Text is written as UTF-8."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def link(source: Path, target: Path) -> None:
    """Gives a file a second name, which takes no space. Where that is not possible, it copies the file."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        shutil.copyfile(source, target)


def recoded(data: bytes, suffix: str) -> bytes:
    """Converts a stored image to the file type that a layout prescribes, which is `.png` or `.jpg`."""
    if images.suffix_of(data) == suffix:
        return data
    pixels = images.decode(data)
    if pixels is None:
        return data
    return images.encode(pixels, "png" if suffix == ".png" else "jpeg")


def _as_array(boxes: list[BoxRow]) -> Array:
    """Gives x, y, w and h of each box, in the shape (N, 4)."""
    return np.array([(box.x, box.y, box.w, box.h) for box in boxes]).reshape(-1, 4)


def _run_starts(frames: pd.DataFrame) -> Array:
    """Marks the first frame, and each that follows a missing one or one of another split."""
    is_new_split = (frames["split"] != frames["split"].shift()).to_numpy(bool)
    return run_starts(frames["frame"].to_numpy(), frames["t_us"].to_numpy()) | is_new_split


def _from_the_edge(boxes: pd.DataFrame) -> pd.DataFrame:
    """Adds `left` and `top`, which count from the image's edge and not from the first pixel's centre."""
    return boxes.assign(left=(boxes["x"] + EDGE).round(2), top=(boxes["y"] + EDGE).round(2))
