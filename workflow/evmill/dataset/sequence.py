"""One built sequence, and its samples. Images are decoded only when asked for."""

import json
import operator
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Array, Events
from evmill.artifacts.alignment import Samples
from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Table
from evmill.artifacts.frame_moves import FrameMoves, Shutter
from evmill.artifacts.images import Triplets
from evmill.artifacts.labels import Instances, Labels, UnsharedLabels
from evmill.artifacts.lidar import unpack_motion
from evmill.artifacts.parallax import Parallax
from evmill.artifacts.sensors import FilteredEvents, StoredEvents, Verdicts
from evmill.artifacts.storage.tables import ImageCells, ImageTable, read_table
from evmill.dataset.splits import rows_at
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import pixel_grid
from evmill.inputs.frames import images
from evmill.inputs.lidar import dense_maps
from evmill.json_files import read_json

Stored = TypeVar("Stored", bound=Artifact)
Correction = TypeVar("Correction", Shutter, Parallax)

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

    def __getitem__(self, index: int) -> "Sample":
        row = range(len(self))[operator.index(index)]  # as in a list, it may count from the end or raise IndexError
        frame = int(self._samples["frame"][row])
        t_us = int(self._samples["t_us"][row])
        return Sample(self, row, frame, t_us)

    def __iter__(self) -> Iterator["Sample"]:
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
        return _decoded(png) > 0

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
        if not self._has_table("event_images", length):
            raise EvmillError(f"The sequence {self.name} has no {length} images. See `event_images.windows_ms`.")
        frames = self.table("window_labels", f"frames_{length}")
        boxes = self.table("window_labels", f"boxes_{length}")

        withheld = self._optional_table(UnsharedLabels.name, "withheld")
        if withheld is not None:
            boxes = _without_withheld(boxes, frames, withheld)
        ignored = _ignored_in_windows(self.ignored, frames)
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

    def _has_table(self, step: str, name: str) -> bool:
        """Tells whether a step made a table of this name, fetched or not."""
        if step not in self.folders:
            return False
        file_name = f"{name}.parquet"
        return (self.folders[step] / file_name).exists() or file_name in self.file_names(step)

    def _optional_table(self, step: str, name: str) -> pd.DataFrame | None:
        return self.table(step, name) if self._has_table(step, name) else None

    def _table_about_boxes(self, step: str, file: Table) -> pd.DataFrame:
        """Reads a table about boxes, without the rows of those that are withheld. A missing table comes empty."""
        table = self._optional_table(step, file.name.removesuffix(".parquet"))
        if table is None:
            return self.boxes.iloc[:0].reindex(columns=file.columns)
        return table.merge(self.boxes[["frame", "track_id"]])


@dataclass(frozen=True)
class Windows:
    """Gives event images like a list. In its tables, `frame` is the window's index and `t_us` its middle."""

    stored: ImageCells
    frames: pd.DataFrame
    boxes: pd.DataFrame
    ignored: pd.DataFrame
    """The regions to ignore of each window's nearest sample."""

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, index: int) -> Array:
        row = range(len(self))[index]  # as in a list, it may count from the end or raise IndexError
        return _decoded(self.stored.cell(row, "image"))


@dataclass(frozen=True)
class Sample:
    """Gives the images and labels of one instant, all on one grid. What the sensors cannot give is None."""

    sequence: Sequence
    index: int
    """The row among the sequence's samples."""
    frame: int
    """The frame's index in the raw recording."""
    t_us: int
    """The middle of the exposure, on the event clock."""

    @cached_property
    def rgb(self) -> Array | None:
        """Gives the frame, as uint8 of shape (rows, columns, 3)."""
        return self._triplet_image("rgb")

    @cached_property
    def event_image(self) -> Array | None:
        """Gives uint8 of shape (rows, columns): 255 for a positive event, 0 for a negative one, 128 for none."""
        return self._triplet_image("event_image")

    @cached_property
    def fused(self) -> Array | None:
        """Gives the blend of the frame and the event image, as uint8 of shape (rows, columns, 3)."""
        return self._triplet_image("fused")

    @property
    def mask(self) -> Array:
        """Gives True for the pixels that all of the sequence's cameras see."""
        return self.sequence.mask

    @property
    def boxes(self) -> pd.DataFrame:
        """Gives the sample's rows of `Sequence.boxes`."""
        return at_frame(self.sequence.boxes, self.frame)

    @property
    def ignored(self) -> pd.DataFrame:
        """Gives the regions that are neither object nor background."""
        return at_frame(self.sequence.ignored, self.frame)

    @property
    def boxes_3d(self) -> pd.DataFrame:
        """Gives the sample's rows of `Sequence.boxes_3d`."""
        return at_frame(self.sequence.boxes_3d, self.frame)

    @cached_property
    def instances(self) -> Array | None:
        """Gives each pixel's `track_id` or -1, as int32 of shape (rows, columns)."""
        if Instances.name not in self.sequence.folders:
            return None
        from evmill.labels.masks.coding import painted

        masks = at_frame(self.sequence.masks, self.frame)
        return painted(masks["track_id"], masks["rle"], self.sequence.calibration.grid_size)

    @property
    def labelled(self) -> bool:
        """Tells whether anything looked for objects here. A labelled sample may still have none."""
        return bool(self.sequence.frames["labelled"].iloc[self.index])

    @property
    def flags(self) -> list[str]:
        """Gives the names of the sample's flags, such as `dark`."""
        words = self.sequence.frames["flags"].iloc[self.index]
        return list(words.split())

    @cached_property
    def depth_m(self) -> Array | None:
        """Gives the depth along the optical axis, as float32 of shape (rows, columns). It is NaN where unlabelled."""
        data = self._encoded("depth", "depth")
        return dense_maps.decode_depth(data) if data else None

    @cached_property
    def moving(self) -> Array | None:
        """Gives True where a depth label lies on something that moves, or may. Flow there is the object's, or NaN."""
        if self.depth_m is None:
            return None
        return self._moving_pixels() & ~np.isnan(self.depth_m)

    @cached_property
    def velocity_m_s(self) -> Array | None:
        """Gives the velocity over the ground in the camera's axes, as float32 of shape (rows, columns, 3).

        It is NaN where no object's motion is known.
        """
        if self.depth_m is None or "motion" not in self.sequence.image_table("depth").columns:
            return None
        motion = unpack_motion(self._encoded("depth", "motion"))
        velocity = np.full((*self.depth_m.shape, 3), np.nan, np.float32)
        velocity[self._moving_pixels()] = motion[:, :3]
        has_no_depth = np.isnan(self.depth_m)
        return np.where(has_no_depth[..., None], np.float32("nan"), velocity)

    @cached_property
    def flow_px(self) -> Array | None:
        """Gives the flow to the next sample, as float32 of shape (rows, columns, 2). It is NaN where unlabelled."""
        flow_px, _ = self._flow_and_occlusion("forward")
        return flow_px

    @cached_property
    def backward_flow_px(self) -> Array | None:
        """Gives the flow to the sample before, in the form of `flow_px`."""
        flow_px, _ = self._flow_and_occlusion("backward")
        return flow_px

    @property
    def occluded(self) -> Array | None:
        """Gives True where a pixel with a forward flow is hidden, or out of view, in the next sample."""
        _, occluded = self._flow_and_occlusion("forward")
        return occluded

    @property
    def parallax_px(self) -> Array | None:
        """Gives the moves that undid parallax and a rolling shutter, as (rows, columns, 2), or None if none did.

        `rgb` at x shows the raw frame at `calibration.grid_to_frame(x - parallax_px)`.
        """
        corrections = FrameMoves(self._correction(Shutter), self._correction(Parallax))
        moves_px = next(corrections.moves_px(np.array([self.index])))
        if moves_px is None:
            return None
        return cv2.resize(moves_px, self.sequence.calibration.grid_size)

    def representation(self, name: str) -> Array:
        """Gives one of the `representations` in params.yaml, which is a picture or an array."""
        if not self.sequence._has_table("representations", name):
            raise EvmillError(f"The sequence {self.sequence.name} has no `{name}`. Add it to `representations`.")
        table = self.sequence.image_table("representations", name)
        column = table.columns[-1]
        data = table.cell(self.index, column)
        return _decoded(data) if column == "image" else images.unpack_array(data)

    def _triplet_image(self, column: str) -> Array | None:
        table = self.sequence.image_table("triplets")
        if column not in table.columns:
            return None
        return _decoded(table.cell(self.index, column))

    def _encoded(self, step: str, column: str) -> bytes:
        """Gives the sample's cell of a step's table of images. It is empty if the step did not run, or made none."""
        if step not in self.sequence.folders:
            return b""
        return self.sequence.image_table(step).cell(self.index, column)

    def _moving_pixels(self) -> Array:
        """Gives the stored mask of moving pixels, which may include some that have no depth."""
        return _decoded(self._encoded("depth", "moving")) > 0

    def _flow_and_occlusion(self, direction: str) -> tuple[Array, Array] | tuple[None, None]:
        data = self._encoded("flow", direction)
        if not data:
            return None, None
        return dense_maps.decode_flow(data, dense_maps.KITTI_FLOW_SCALE)

    def _correction(self, kind: type[Correction]) -> Correction | None:
        """Gives the sequence's correction of this class, or None if its step did not run."""
        if kind.name not in self.sequence.folders:
            return None
        self.sequence.file(kind.name, kind.table.name)  # stops if the file is not fetched
        return self.sequence.stored(kind)


def at_frame(table: pd.DataFrame, frame: int) -> pd.DataFrame:
    """Gives the rows of one frame, from a table that is sorted by frame."""
    first, last = table["frame"].searchsorted([frame, frame + 1])
    return table.iloc[first:last]


def _output_names(folder: Path) -> list[str]:
    """Gives the sorted names of the files that a job's stamp lists, or without a stamp those in its folder."""
    paths = sorted(folder.iterdir())
    for path in paths:
        if path.suffix == ".done":
            stamp = json.loads(path.read_bytes())
            return sorted(stamp["outputs"])
    return [path.name for path in paths]


def _without_withheld(boxes: pd.DataFrame, windows: pd.DataFrame, withheld: pd.DataFrame) -> pd.DataFrame:
    """Drops the windows' boxes whose object is withheld in the window's nearest sample."""
    sample_frames = windows["sample"].to_numpy()[boxes["frame"]]
    box_keys = pd.MultiIndex.from_arrays([sample_frames, boxes["track_id"]])
    withheld_keys = pd.MultiIndex.from_frame(withheld[["frame", "track_id"]])
    return boxes[~box_keys.isin(withheld_keys)].reset_index(drop=True)


def _ignored_in_windows(ignored: pd.DataFrame, windows: pd.DataFrame) -> pd.DataFrame:
    """Gives each window the regions to ignore of its nearest sample, under the window's own `frame` and `t_us`."""
    by_sample = ignored.drop(columns="t_us").rename(columns={"frame": "sample"})
    joined = windows[["frame", "t_us", "sample"]].merge(by_sample, on="sample")
    return joined.drop(columns="sample")


def _decoded(data: bytes) -> Array:
    """Decodes a stored image, as (rows, columns) or as RGB of shape (rows, columns, 3)."""
    image = images.decode(data)
    if image is None:
        raise EvmillError("A stored image is damaged. Run `evmill build` or `evmill pull`.")
    if image.ndim == 2:
        return image
    return cv2.cvtColor(image, cv2.COLOR_BGR2RGB)
