"""Opens a folder that `evmill publish` wrote, in place and with the interface of a built dataset."""

import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.storage.event_store import EventStore
from evmill.artifacts.storage.tables import ImageCells
from evmill.dataset.exact_csv import read_exact_csv
from evmill.dataset.published_files import ArchivedFiles, HubFiles, ViewFiles
from evmill.dataset.reader import Dataset
from evmill.dataset.revision import inner_path
from evmill.dataset.sequence import Sequence
from evmill.dataset.windows import Windows
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.calibration_file import read_calibration
from evmill.inputs.frames.images import decode
from evmill.json_files import read_json
from evmill.layout import PUBLISHED_INDEX

DESCRIPTION = "view.json"
"""The file that lists a view's files, and says under which names its images are published."""
_STEP_OF_FILE = {"events.h5": "events", "masks.parquet": "instances", "imu.csv": "tables", "gnss.csv": "tables"}
"""A view that has one of these files has the results of that step."""
_OPTIONAL_TABLES = {("labels", "boxes_3d"), ("instances", "masks"), ("tables", "imu"), ("tables", "gnss")}
"""The step and the name of each table that a published view may have or lack."""
_NO_IMAGES = {"series": "", "kind": "", "columns": {}}
"""The description of a table of images that was not published."""


class PublishedDataset(Dataset):
    """Gives the sequences, classes and splits of a publication, in either of its layouts."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._index = read_json(root / PUBLISHED_INDEX)
        self.sequences = list(self._index["sequences"])
        self.classes = self._index["classes"]
        self.missing = {}
        self.withheld = self._index["withheld"]

    @cached_property
    def splits(self) -> pd.DataFrame:
        return pd.read_parquet(self._root / "splits.parquet")

    def _open_sequence(self, name: str, entry: dict[str, Any]) -> Sequence:
        inner_path(name)  # refuses a name that would lead out of an export, which makes a folder of it
        tags = entry["tags"]
        right = None
        if entry["is_stereo"]:
            right = PublishedSequence(f"{name}@right", self._view_files(name, entry, "right"), tags)
        return PublishedSequence(name, self._view_files(name, entry, ""), tags, right)

    def _view_files(self, name: str, entry: dict[str, Any], subfolder: str) -> ViewFiles:
        """Gives the files of one view of a sequence. Those of the left view lie in no subfolder."""
        if "folder" in entry:
            folder = PurePosixPath(entry["folder"], subfolder)
            return HubFiles(self._root, folder.as_posix())
        folder = PurePosixPath(name, subfolder)
        return ArchivedFiles(self._root, folder.as_posix(), entry["archives"])


class PublishedSequence(Sequence):
    """Reads one view of a publication. Its `folders` name the steps whose results it has, but hold no paths."""

    def __init__(self, name: str, files: ViewFiles, tags: Mapping[str, str], right: Sequence | None = None) -> None:
        self._files = files
        with files.open("labels", DESCRIPTION) as file:
            self._description = json.load(file)
        self._published_images: dict[str, ImageCells] = {}
        folders = dict.fromkeys(_steps_in(self._description), Path())
        super().__init__(name, folders, tags, right)

    @cached_property
    def calibration(self) -> Calibration:
        with tempfile.TemporaryDirectory() as folder, self._open("calibration.yaml") as file:
            copy = Path(folder, "calibration.yaml")
            copy.write_bytes(file.read())
            return read_calibration(copy)

    @cached_property
    def frames(self) -> pd.DataFrame:
        return self._read_table("samples.parquet").drop(columns="split")

    @cached_property
    def boxes(self) -> pd.DataFrame:
        return self._read_table("boxes.parquet")

    @cached_property
    def ignored(self) -> pd.DataFrame:
        return self._read_table("ignored.parquet")

    @cached_property
    def mask(self) -> Array:
        with self._open("mask.png") as file:
            return np.asarray(decode(file.read())) > 0

    def event_store(self, filtered: bool = True) -> Any:
        self._require_events()
        events = self._open("events.h5")
        verdicts = self._open("verdicts.h5") if filtered else None
        return EventStore(events, verdicts)

    def windows(self, window_ms: float) -> Windows:
        """Gives the event images of one length of window.

        A layout may leave out the windows that are in no split, so the others are numbered afresh.
        """
        length = f"{window_ms:g}ms"
        if not self.has_table("event_images", length):
            raise EvmillError(f"The sequence {self.name} has no {length} images.")
        frames = self._read_table(f"windows_{length}/windows.parquet")
        boxes = self._read_table(f"windows_{length}/boxes.parquet")
        ignored = self._read_table(f"windows_{length}/ignored.parquet")

        published_numbers = frames["frame"]
        return Windows(
            stored=self.image_table("event_images", length),
            frames=_renumbered(frames, published_numbers).drop(columns="split"),
            boxes=_renumbered(boxes, published_numbers),
            ignored=_renumbered(ignored, published_numbers),
        )

    def table(self, step: str, name: str) -> pd.DataFrame:
        if step == "splits":
            samples = self._read_table("samples.parquet")
            return samples[["frame", "t_us", "split"]].dropna()
        if step == "tables":
            return self._read_table(f"{name}.csv")
        return self._read_table(f"{name}.parquet")

    def info(self, step: str) -> dict[str, Any]:
        return dict(self._description[step])

    def image_table(self, step: str, name: str | None = None) -> ImageCells:
        source = f"{step}/{name or step}"
        if source not in self._published_images:
            self._published_images[source] = self._open_images(source)
        return self._published_images[source]

    @cached_property
    def _samples(self) -> dict[str, Array]:
        return {"frame": self.frames["frame"].to_numpy(), "t_us": self.frames["t_us"].to_numpy()}

    def has_table(self, step: str, name: str) -> bool:
        if f"{step}/{name}" in self._description["images"]:
            return True
        files = self._description["files"]
        is_published = f"{name}.parquet" in files or f"{name}.csv" in files
        return is_published and (step, name) in _OPTIONAL_TABLES

    def _open_images(self, source: str) -> ImageCells:
        """Opens the images that a build has in the table `source`, which is written as "step/name"."""
        description = self._description["images"].get(source, _NO_IMAGES)
        series = description["series"]
        rows = self._read_table(f"{series}/windows.parquet") if series else self.frames
        return _PublishedImages(
            files=self._files,
            kind=description["kind"],
            series=series,
            published_as=description["columns"],
            frames=rows["frame"].tolist(),
            columns=list(description["columns"]),
        )

    def _open(self, name: str) -> IO[bytes]:
        kind = self._description["files"][name]
        return self._files.open(kind, name)

    def _read_table(self, name: str) -> pd.DataFrame:
        with self._open(name) as file:
            if name.endswith(".csv"):
                return read_exact_csv(file)
            return pd.read_parquet(file)


@dataclass
class _PublishedImages:
    """Gives a publication's images by the rows and the columns of the table in which a build has them."""

    files: ViewFiles
    kind: str
    """The kind of archive that holds them."""
    series: str
    """The folder of the windows that they show, or "" if they show samples."""
    published_as: Mapping[str, str]
    """Each column's name in the publication."""
    frames: list[int]
    """The number of each row's frame or window."""
    columns: list[str]

    def __len__(self) -> int:
        return len(self.frames)

    def cell(self, row: int, column: str) -> bytes:
        return self.files.image(self.kind, self.series, self.published_as[column], row, self.frames[row])

    def cells(self, column: str, rows: Iterable[int] | None = None) -> Iterator[bytes]:
        if rows is None:
            rows = range(len(self))
        return (self.cell(row, column) for row in rows)


def _steps_in(description: dict[str, Any]) -> list[str]:
    """Gives the steps whose results a published view has. A step may be named more than once."""
    steps = ["labels", "summary"]
    for source in description["images"]:
        step, _, _ = source.partition("/")
        steps.append(step)
    for file_name, step in _STEP_OF_FILE.items():
        if file_name in description["files"]:
            steps.append(step)
    return steps


def _renumbered(table: pd.DataFrame, numbers: pd.Series) -> pd.DataFrame:
    """Replaces each `frame` of a table with its position among the ascending `numbers`."""
    return table.assign(frame=numbers.searchsorted(table["frame"]))
