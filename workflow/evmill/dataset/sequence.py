"""One built sequence, with its tables and events. Images are decoded only when asked for."""

import json
import operator
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from evmill.arrays import Array, Events
from evmill.artifacts.alignment import Samples
from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Table
from evmill.artifacts.images import Triplets
from evmill.artifacts.labels import Instances, Labels, UnsharedLabels
from evmill.artifacts.sensors import FilteredEvents, StoredEvents, Verdicts
from evmill.artifacts.storage.tables import ImageCells, ImageTable, read_table
from evmill.dataset.sample import Sample, decoded
from evmill.dataset.splits import rows_at
from evmill.dataset.windows import Windows, ignored_in_windows, without_withheld
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import pixel_grid
from evmill.json_files import read_json

Stored = TypeVar("Stored", bound=Artifact)


_IGNORED_TABLES = ((Labels.name, "ignored"), (Labels.name, "unsure"), (UnsharedLabels.name, "withheld"))
"""The step and the name of each table that may hold regions to ignore."""
_OFF_GRID_PX = -1e6
"""The coordinate that a sensor pixel gets if it has no place on the grid. No box or mask reaches that far."""


class Sequence:
    """Gives one view's samples like a list, and its tables and events. `folders` maps each step run to its output."""

    def __init__(
        self,
        name: str,
        folders: Mapping[str, Path],
        tags: Mapping[str, str] | None = None,
        right: "Sequence | None" = None,
    ) -> None:
        self.name = name
        self.folders = folders
        self.tags = dict(tags or {})
        self.right = right
        """The right-hand view of a stereo sequence."""
        self._image_tables: dict[tuple[str, str], ImageTable] = {}
        self._file_names: dict[str, list[str]] = {}

    def __len__(self) -> int:
        return len(self._samples["frame"])

    def __getitem__(self, index: int) -> Sample:
        row = range(len(self))[operator.index(index)]  # as in a list, it may count from the end or raise IndexError
        frame = int(self._samples["frame"][row])
        t_us = int(self._samples["t_us"][row])
        return Sample(self, row, frame, t_us)

    def __iter__(self) -> Iterator[Sample]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"<evmill sequence {self.name!r}: {len(self)} samples>"

    @cached_property
    def calibration(self) -> Calibration:
        """Gives the view's calibration, with the poses of the LiDAR and the IMU that the build measured."""
        calibration = self.stored(Samples).calibration.read()
        if "lidar_calibration" in self.folders:
            frame_T_lidar = self.info("depth")["frame_T_lidar"]
            calibration = replace(calibration, frame_T_lidar=np.array(frame_T_lidar))

        # Both sides of a stereo rig see the IMU's calibration, which is to the left camera.
        is_left = "@" not in self.name
        if "imu_calibration" in self.folders and is_left:
            frame_T_imu = self.info("imu_calibration").get("frame_T_imu")
            if frame_T_imu is not None:
                calibration = replace(calibration, frame_T_imu=np.array(frame_T_imu))
        return calibration

    @cached_property
    def frames(self) -> pd.DataFrame:
        """Gives a row for each sample: frame, t_us, exposure_us, labelled, reviewed, flags, and gnss_t_us if known."""
        label_columns = self.stored(Labels).frames.read()
        table = pd.DataFrame(self._samples | label_columns)
        return table.drop(columns="missing_events", errors="ignore")

    @cached_property
    def splits(self) -> pd.Series:
        """Gives each sample's split, or None if it is in none. A right-hand view has that of the same instant."""
        table = self.table("splits", "splits")
        t_us = self.frames["t_us"].to_numpy()
        rows = rows_at(t_us, table["t_us"].to_numpy(), samples_us=t_us)
        names = np.append(table["split"].to_numpy(object), [None])  # the row -1 then gives None
        return pd.Series(names[rows], self.frames.index, object)

    @cached_property
    def boxes(self) -> pd.DataFrame:
        """Gives the boxes of every object (L-RGB); those with `moving` are L-EB. An object has boxes in one split."""
        unshared = self._optional_table(UnsharedLabels.name, "boxes")
        if unshared is not None:
            return unshared
        return pd.DataFrame(self.stored(Labels).boxes.read())

    @cached_property
    def boxes_3d(self) -> pd.DataFrame:
        """Gives the 3D boxes that a LiDAR shows, in the grid camera's axes. `frame` and `track_id` name the 2D box."""
        return self._table_about_boxes(Labels.name, Labels.boxes_3d)

    @cached_property
    def masks(self) -> pd.DataFrame:
        """Gives each box's mask as `rle`, COCO's run-length code. The table is empty without `labels.masks`."""
        return self._table_about_boxes(Instances.name, Instances.masks)

    @cached_property
    def ignored(self) -> pd.DataFrame:
        """Gives the regions that are neither object nor background. A `label` of "" stands for any class.

        They are crowds, motion without a box, doubtful detections, and objects that are labels in another split.
        """
        columns = list(Labels.ignored.columns)
        tables = []
        for step, name in _IGNORED_TABLES:
            table = self._optional_table(step, name)
            if table is not None:
                tables.append(table[columns])
        if not tables:
            tables.append(self.boxes.iloc[:0][columns])  # no rows, but the right types
        return pd.concat(tables).sort_values("frame", kind="stable", ignore_index=True)

    @cached_property
    def classes(self) -> list[str]:
        return list(self.info("labels")["classes"])

    @cached_property
    def mask(self) -> Array:
        """Gives True for the grid pixels that all cameras see. Elsewhere, no label does not mean no object."""
        png = self.stored(Triplets).mask.path.read_bytes()
        return decoded(png) > 0

    @property
    def imu(self) -> pd.DataFrame | None:
        """Gives the IMU's readings, with `t_us` on the event clock, or None if there are none."""
        return self._optional_table("tables", "imu")

    @property
    def gnss(self) -> pd.DataFrame | None:
        """Gives the GNSS's readings, with `t_us` on the event clock, or None if there are none."""
        return self._optional_table("tables", "gnss")

    def events(self, start_us: int, end_us: int, filtered: bool = True, tracks: bool = False) -> Array:
        """Gives the events of [start, end) in the sensor's raw pixels, with the fields of `evmill.read_events`.

        With `tracks`, each also has the `track_id` of the object on which it lies, or -1.
        """
        events = self.event_store(filtered).window(start_us, end_us)
        if tracks:
            return self._records_with_tracks(events)
        return events.records()

    def event_store(self, filtered: bool = True) -> Any:
        """Opens the sequence's events as an `EventStore`. With `filtered`, it leaves out what the filters removed."""
        self._require_events()
        self.file("events", "events.h5")  # stops if the file is not fetched
        if not filtered:
            return self.stored(StoredEvents).open()
        self.file("filter", "verdicts.h5")
        return FilteredEvents(self.stored(StoredEvents), self.stored(Verdicts)).open()

    def windows(self, window_ms: float) -> "Windows":
        """Gives the event images of one of the lengths in `event_images.windows_ms`, with their labels."""
        length = f"{window_ms:g}ms"
        if not self.has_table("event_images", length):
            raise EvmillError(f"The sequence {self.name} has no {length} images. See `event_images.windows_ms`.")
        frames = self.table("window_labels", f"frames_{length}")
        boxes = self.table("window_labels", f"boxes_{length}")

        withheld = self._optional_table(UnsharedLabels.name, "withheld")
        if withheld is not None:
            boxes = without_withheld(boxes, frames, withheld)
        ignored = ignored_in_windows(self.ignored, frames)
        return Windows(self.image_table("event_images", length), frames, boxes, ignored)

    def stored(self, kind: type[Stored]) -> Stored:
        """Gives the sequence's artifact of this class."""
        return kind(self.folders[kind.name])

    def file(self, step: str, name: str) -> Path:
        """Gives the path of one of a step's files, and stops if the step made it but it is not fetched.

        A clone may have a folder's small files and lack its large ones.
        """
        path = self.folders[step] / name
        if not path.exists() and name in self.file_names(step):
            sequence_name, _, _ = self.name.partition("@")
            raise EvmillError(f"{path} is not fetched. Run `evmill pull {shlex.quote(sequence_name)}`.")
        return path

    def file_names(self, step: str) -> list[str]:
        """Gives the names of all files that a step made, fetched or not. A step that did not run has none."""
        if step not in self.folders:
            return []
        if step not in self._file_names:
            self._file_names[step] = _output_names(self.folders[step])
        return self._file_names[step]

    def has_table(self, step: str, name: str) -> bool:
        """Tells whether a step made a table of this name, fetched or not."""
        if step not in self.folders:
            return False
        file_name = f"{name}.parquet"
        return (self.folders[step] / file_name).exists() or file_name in self.file_names(step)

    def table(self, step: str, name: str) -> pd.DataFrame:
        """Reads one of a step's tables. `name` has no suffix."""
        path = self.file(step, f"{name}.parquet")
        return pd.DataFrame(read_table(path))

    def info(self, step: str) -> dict[str, Any]:
        """Reads a step's info.json."""
        return read_json(self.folders[step] / "info.json")

    def image_table(self, step: str, name: str | None = None) -> ImageCells:
        """Opens one of a step's tables of encoded images. By default, it is the one that is named like the step."""
        name = name or step
        if (step, name) not in self._image_tables:
            path = self.file(step, f"{name}.parquet")
            self._image_tables[step, name] = ImageTable(path)
        return self._image_tables[step, name]

    @cached_property
    def _samples(self) -> dict[str, Array]:
        """Gives the samples' columns, of which `frame` and `t_us` are always there."""
        return self.stored(Samples).table.read()

    @cached_property
    def _sensor_to_grid_px(self) -> Array:
        """Gives the x and y on the grid of each pixel of the event sensor, as (rows, columns, 2)."""
        sensor_px = pixel_grid(self.calibration.base_camera.size)
        grid_px = self.calibration.event_to_grid(sensor_px)
        return np.nan_to_num(grid_px, nan=_OFF_GRID_PX).astype(np.float32)

    def _require_events(self) -> None:
        if "events" not in self.folders:
            raise EvmillError(f"The sequence {self.name} has no events.")

    def _records_with_tracks(self, events: Events) -> Array:
        """Gives events as a structured array, with the `track_id` of the mask on which each lies, or -1."""
        if Instances.name not in self.folders:
            raise EvmillError(
                f"The sequence {self.name} has no masks, so its events have no tracks. Set `labels.masks`."
            )
        from numpy.lib.recfunctions import append_fields

        from evmill.labels.masks.event_tracks import event_tracks

        grid_px = self._sensor_to_grid_px[events.y, events.x]
        samples_us = self._samples["t_us"]
        track_ids = event_tracks(events.t, grid_px, samples_us, self.boxes, self.masks, self.calibration.grid_size)
        return np.asarray(append_fields(events.records(), "track_id", track_ids, usemask=False))

    def _optional_table(self, step: str, name: str) -> pd.DataFrame | None:
        return self.table(step, name) if self.has_table(step, name) else None

    def _table_about_boxes(self, step: str, file: Table) -> pd.DataFrame:
        """Reads a table about boxes, without the rows of those that are withheld. A missing table comes empty."""
        table = self._optional_table(step, file.name.removesuffix(".parquet"))
        if table is None:
            return self.boxes.iloc[:0].reindex(columns=file.columns)
        return table.merge(self.boxes[["frame", "track_id"]])


def _output_names(folder: Path) -> list[str]:
    """Gives the sorted names of the files that a job's stamp lists, or without a stamp those in its folder."""
    paths = sorted(folder.iterdir())
    for path in paths:
        if path.suffix == ".done":
            stamp = json.loads(path.read_bytes())
            return sorted(stamp["outputs"])
    return [path.name for path in paths]
