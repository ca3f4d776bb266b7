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
from evmill.dataset.published_files import ArchivedFiles, HubFiles, ViewFiles
from evmill.dataset.reader import Dataset
from evmill.dataset.revision import inner_path
from evmill.dataset.sequence import Sequence, Windows
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.calibration_file import read_calibration
from evmill.inputs.frames.images import decode
from evmill.json_files import read_json
from evmill.layout import PUBLISHED_INDEX

DESCRIPTION = "view.json"
"""Lists a view's files, and says under which names its images are published."""
_STEPS = {"events.h5": "events", "masks.parquet": "instances", "imu.csv": "tables", "gnss.csv": "tables"}
_TABLES = {("labels", "boxes_3d"), ("instances", "masks"), ("tables", "imu"), ("tables", "gnss")}


class PublishedDataset(Dataset):
    def __init__(self, root: Path) -> None:
        self._root, self._index = root, read_json(root / PUBLISHED_INDEX)
        self.sequences, self.classes, self.missing = list(self._index["sequences"]), self._index["classes"], {}
        self.withheld = self._index["withheld"]

    @cached_property
    def splits(self) -> pd.DataFrame:
        return pd.read_parquet(self._root / "splits.parquet")

    def _opened(self, name: str, entry: dict[str, Any]) -> Sequence:
        def files(side: str) -> ViewFiles:
            if "folder" in entry:
                return HubFiles(self._root, PurePosixPath(entry["folder"], side).as_posix())
            return ArchivedFiles(self._root, PurePosixPath(name, side).as_posix(), entry["archives"])

        inner_path(name)  # an export makes a folder of it
        right = PublishedSequence(f"{name}@right", files("right"), entry["tags"]) if entry["is_stereo"] else None
        return PublishedSequence(name, files(""), entry["tags"], right)


class PublishedSequence(Sequence):
    """Its `folders` name the steps whose results it has, and lead nowhere."""

    def __init__(self, name: str, files: ViewFiles, tags: Mapping[str, str], right: Sequence | None = None) -> None:
        self._files = files
        with files.open("labels", DESCRIPTION) as file:
            self._about = json.load(file)
        steps = [source.partition("/")[0] for source in self._about["images"]]
        steps += [step for name, step in _STEPS.items() if name in self._about["files"]]
        super().__init__(name, dict.fromkeys(["labels", "summary", *steps], Path()), tags, right)

    @cached_property
    def calibration(self) -> Calibration:
        with tempfile.TemporaryDirectory() as folder, self._open("calibration.yaml") as file:
            Path(folder, "calibration.yaml").write_bytes(file.read())
            return read_calibration(Path(folder, "calibration.yaml"))

    @cached_property
    def frames(self) -> pd.DataFrame:
        return self._table("samples.parquet").drop(columns="split")

    @cached_property
    def boxes(self) -> pd.DataFrame:
        return self._table("boxes.parquet")

    @cached_property
    def ignored(self) -> pd.DataFrame:
        return self._table("ignored.parquet")

    @cached_property
    def mask(self) -> Array:
        with self._open("mask.png") as file:
            return np.asarray(decode(file.read())) > 0

    def event_store(self, filtered: bool = True) -> Any:
        if "events" not in self.folders:
            raise EvmillError(f"The sequence {self.name} has no events.")
        return EventStore(self._open("events.h5"), self._open("verdicts.h5") if filtered else None)

    def windows(self, window_ms: float) -> Windows:
        """A layout may leave out the windows that are in no split, so the others are numbered afresh."""
        length = f"{window_ms:g}ms"
        if not self._has("event_images", length):
            raise EvmillError(f"The sequence {self.name} has no {length} images.")
        tables = [self._table(f"windows_{length}/{name}.parquet") for name in ("windows", "boxes", "ignored")]
        frames, boxes, ignored = (own.assign(frame=tables[0]["frame"].searchsorted(own["frame"])) for own in tables)
        return Windows(self.image_table("event_images", length), frames.drop(columns="split"), boxes, ignored)

    def table(self, step: str, name: str) -> pd.DataFrame:
        if step == "splits":
            return self._table("samples.parquet")[["frame", "t_us", "split"]].dropna()
        return self._table(f"{name}.csv" if step == "tables" else f"{name}.parquet")

    def info(self, step: str) -> dict[str, Any]:
        return dict(self._about[step])

    def image_table(self, step: str, name: str | None = None) -> ImageCells:
        source = f"{step}/{name or step}"
        if source not in self._images:
            about = self._about["images"].get(source, {"series": "", "kind": "", "columns": {}})
            frames = self._table(f"{about['series']}/windows.parquet") if about["series"] else self.frames
            place = about["kind"], about["series"], about["columns"]
            self._images[source] = _Images(self._files, *place, frames["frame"].tolist(), list(about["columns"]))
        return self._images[source]

    @cached_property
    def _images(self) -> dict[str, ImageCells]:
        return {}

    @cached_property
    def _samples(self) -> dict[str, Array]:
        return {name: self.frames[name].to_numpy() for name in ("frame", "t_us")}

    def _has(self, step: str, name: str) -> bool:
        is_listed = not {f"{name}.parquet", f"{name}.csv"}.isdisjoint(self._about["files"])
        return f"{step}/{name}" in self._about["images"] or ((step, name) in _TABLES and is_listed)

    def _open(self, name: str) -> IO[bytes]:
        return self._files.open(self._about["files"][name], name)

    def _table(self, name: str) -> pd.DataFrame:
        with self._open(name) as file:
            return pd.read_csv(file, float_precision="round_trip") if name.endswith(".csv") else pd.read_parquet(file)


@dataclass
class _Images:
    """The images of one stored table, as the publication has them."""

    files: ViewFiles
    kind: str
    series: str
    published_as: Mapping[str, str]
    frames: list[int]
    columns: list[str]

    def __len__(self) -> int:
        return len(self.frames)

    def cell(self, row: int, column: str) -> bytes:
        return self.files.image(self.kind, self.series, self.published_as[column], row, self.frames[row])

    def cells(self, column: str, rows: Iterable[int] | None = None) -> Iterator[bytes]:
        return (self.cell(row, column) for row in (range(len(self)) if rows is None else rows))
