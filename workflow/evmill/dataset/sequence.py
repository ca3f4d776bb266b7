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

from evmill.arrays import Array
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


class Sequence:
    """A list of samples. `folders` maps each step that was run to its output."""

    def __init__(
        self,
        name: str,
        folders: Mapping[str, Path],
        tags: Mapping[str, str] | None = None,
        right: "Sequence | None" = None,
    ) -> None:
        self.name, self.folders, self.tags = name, folders, dict(tags or {})
        self.right = right
        """The right-hand view of a stereo sequence."""
        self._image_tables: dict[tuple[str, str], ImageTable] = {}
        self._file_names: dict[str, list[str]] = {}

    def __len__(self) -> int:
        return len(self._samples["frame"])

    def __getitem__(self, index: int) -> "Sample":
        row = range(len(self))[operator.index(index)]
        return Sample(self, row, int(self._samples["frame"][row]), int(self._samples["t_us"][row]))

    def __iter__(self) -> Iterator["Sample"]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"<evmill sequence {self.name!r}: {len(self)} samples>"

    @cached_property
    def calibration(self) -> Calibration:
        calibration = self.stored(Samples).calibration.read()
        if "lidar_calibration" in self.folders:
            calibration = replace(calibration, frame_T_lidar=np.array(self.info("depth")["frame_T_lidar"]))
        # Both sides of a stereo rig see the IMU's calibration, which is to the left camera.
        if "imu_calibration" in self.folders and "@" not in self.name:
            frame_T_imu = self.info("imu_calibration").get("frame_T_imu")
            if frame_T_imu is not None:
                calibration = replace(calibration, frame_T_imu=np.array(frame_T_imu))
        return calibration

    @cached_property
    def frames(self) -> pd.DataFrame:
        """One row a sample: frame, t_us, exposure_us, labelled, reviewed, flags, and gnss_t_us where it is known."""
        verdicts = self.stored(Labels).frames.read()
        return pd.DataFrame(self._samples | verdicts).drop(columns="missing_events", errors="ignore")

    @cached_property
    def splits(self) -> pd.Series:
        """Each sample's split, which is missing for those in none. A right-hand view has that of the same instant."""
        table, t_us = self.table("splits", "splits"), self.frames["t_us"].to_numpy()
        rows = rows_at(t_us, table["t_us"].to_numpy(), t_us)
        return pd.Series(np.append(table["split"].to_numpy(object), [None])[rows], self.frames.index, object)

    @cached_property
    def boxes(self) -> pd.DataFrame:
        """Every object (L-RGB); the rows with `moving` are L-EB. An object has boxes in one split only."""
        unshared = self._optional_table(UnsharedLabels.name, "boxes")
        return pd.DataFrame(self.stored(Labels).boxes.read()) if unshared is None else unshared

    @cached_property
    def boxes_3d(self) -> pd.DataFrame:
        """The 3D boxes that a LiDAR shows, in the grid camera's axes. `frame` and `track_id` lead to the 2D box."""
        return self._of_own_boxes(Labels.name, Labels.boxes_3d)

    @cached_property
    def masks(self) -> pd.DataFrame:
        """Each box's mask as `rle`, COCO's run-length code. It is empty without `labels.masks`."""
        return self._of_own_boxes(Instances.name, Instances.masks)

    @cached_property
    def ignored(self) -> pd.DataFrame:
        """Regions that are neither object nor background. A `label` of "" stands for any class.

        They are crowds, motion without a box, doubtful detections, and objects that are labels in another split.
        """
        places = ((Labels.name, "ignored"), (Labels.name, "unsure"), (UnsharedLabels.name, "withheld"))
        tables = [table for place in places if (table := self._optional_table(*place)) is not None]
        joined = pd.concat([table[list(Labels.ignored.columns)] for table in tables or [self.boxes.iloc[:0]]])
        return joined.sort_values("frame", kind="stable", ignore_index=True)

    @cached_property
    def classes(self) -> list[str]:
        return list(self.info("labels")["classes"])

    @cached_property
    def mask(self) -> Array:
        """True where all of the sequence's cameras see. Outside it, no label does not mean no object."""
        return _pixels(self.stored(Triplets).mask.path.read_bytes()) > 0

    @property
    def imu(self) -> pd.DataFrame | None:
        return self._optional_table("tables", "imu")

    @property
    def gnss(self) -> pd.DataFrame | None:
        return self._optional_table("tables", "gnss")

    def events(self, start_us: int, end_us: int, filtered: bool = True, tracks: bool = False) -> Array:
        """Gives the events of [start, end) in the sensor's raw pixels, with the fields of `evmill.read_events`.

        With `tracks`, each also has the `track_id` of the object on which it lies, or -1.
        """
        events = self.event_store(filtered).window(start_us, end_us)
        if not tracks:
            return events.records()
        if Instances.name not in self.folders:
            raise EvmillError(
                f"The sequence {self.name} has no masks, so its events have no tracks. Set `labels.masks`."
            )
        from numpy.lib.recfunctions import append_fields

        from evmill.labels.masks.event_tracks import event_tracks

        places, size = self._events_on_grid[events.y, events.x], self.calibration.grid_size
        track_ids = event_tracks(events.t, places, self._samples["t_us"], self.boxes, self.masks, size)
        return np.asarray(append_fields(events.records(), "track_id", track_ids, usemask=False))

    def event_store(self, filtered: bool = True) -> Any:
        if "events" not in self.folders:
            raise EvmillError(f"The sequence {self.name} has no events.")
        self.file("events", "events.h5")
        if not filtered:
            return self.stored(StoredEvents).open()
        self.file("filter", "verdicts.h5")
        return FilteredEvents(self.stored(StoredEvents), self.stored(Verdicts)).open()

    def windows(self, window_ms: float) -> "Windows":
        """The image sequence of one of the lengths in `event_images.windows_ms`."""
        name = f"{window_ms:g}ms"
        if not self._has("event_images", name):
            raise EvmillError(f"The sequence {self.name} has no {name} images. See `event_images.windows_ms`.")
        frames = self.table("window_labels", f"frames_{name}")
        boxes = self.table("window_labels", f"boxes_{name}")
        if (withheld := self._optional_table(UnsharedLabels.name, "withheld")) is not None:
            own = pd.MultiIndex.from_arrays([frames["sample"].to_numpy()[boxes["frame"]], boxes["track_id"]])
            boxes = boxes[~own.isin(pd.MultiIndex.from_frame(withheld[["frame", "track_id"]]))].reset_index(drop=True)
        by_sample = self.ignored.drop(columns="t_us").rename(columns={"frame": "sample"})
        ignored = frames[["frame", "t_us", "sample"]].merge(by_sample, on="sample").drop(columns="sample")
        return Windows(self.image_table("event_images", name), frames, boxes, ignored)

    def stored(self, kind: type[Stored]) -> Stored:
        return kind(self.folders[kind.name])

    def file(self, step: str, name: str) -> Path:
        """One that the step made. A clone may have a folder's small files and lack its bulk."""
        path = self.folders[step] / name
        if not path.exists() and name in self.file_names(step):
            raise EvmillError(f"{path} is not fetched. Run `evmill pull {shlex.quote(self.name.partition('@')[0])}`.")
        return path

    def file_names(self, step: str) -> list[str]:
        """Of all that the step made, whether it is fetched or not; none if it did not run."""
        if step not in self.folders:
            return []
        if step not in self._file_names:
            paths = sorted(self.folders[step].iterdir())
            stamps = [json.loads(path.read_bytes()) for path in paths if path.suffix == ".done"]
            self._file_names[step] = sorted(stamps[0]["outputs"]) if stamps else [path.name for path in paths]
        return self._file_names[step]

    def table(self, step: str, name: str) -> pd.DataFrame:
        return pd.DataFrame(read_table(self.file(step, f"{name}.parquet")))

    def info(self, step: str) -> dict[str, Any]:
        return read_json(self.folders[step] / "info.json")

    def image_table(self, step: str, name: str | None = None) -> ImageCells:
        key = step, name or step
        if key not in self._image_tables:
            self._image_tables[key] = ImageTable(self.file(step, f"{key[1]}.parquet"))
        return self._image_tables[key]

    @cached_property
    def _samples(self) -> dict[str, Array]:
        return self.stored(Samples).table.read()

    @cached_property
    def _events_on_grid(self) -> Array:
        """For each pixel of the event sensor, its place on the grid."""
        places = self.calibration.event_to_grid(pixel_grid(self.calibration.base_camera.size))
        return np.nan_to_num(places, nan=-1e6).astype(np.float32)

    def _has(self, step: str, name: str) -> bool:
        if step not in self.folders:
            return False
        return (self.folders[step] / f"{name}.parquet").exists() or f"{name}.parquet" in self.file_names(step)

    def _of_own_boxes(self, step: str, file: Table) -> pd.DataFrame:
        """Reads a table about boxes, without the rows of those that are withheld."""
        table = self._optional_table(step, file.name.removesuffix(".parquet"))
        if table is None:
            return self.boxes.iloc[:0].reindex(columns=file.columns)
        return table.merge(self.boxes[["frame", "track_id"]])

    def _optional_table(self, step: str, name: str) -> pd.DataFrame | None:
        return self.table(step, name) if self._has(step, name) else None


@dataclass(frozen=True)
class Windows:
    """A list of event images. In its tables, `frame` is the window's index and `t_us` its middle."""

    stored: ImageCells
    frames: pd.DataFrame
    boxes: pd.DataFrame
    ignored: pd.DataFrame
    """The regions to ignore of each window's nearest sample."""

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, index: int) -> Array:
        return _pixels(self.stored.cell(range(len(self))[index], "image"))


@dataclass(frozen=True)
class Sample:
    """All of its images share one pixel grid. What the sequence's sensors cannot give is None."""

    sequence: Sequence
    index: int
    frame: int
    """Index in the raw recording."""
    t_us: int
    """Mid-exposure, on the event clock."""

    @cached_property
    def rgb(self) -> Array | None:
        return self._image("rgb")

    @cached_property
    def event_image(self) -> Array | None:
        """uint8 of shape (rows, columns): 255 for a positive event, 0 for a negative one, 128 for none."""
        return self._image("event_image")

    @cached_property
    def fused(self) -> Array | None:
        return self._image("fused")

    @property
    def mask(self) -> Array:
        return self.sequence.mask

    @property
    def boxes(self) -> pd.DataFrame:
        return at_frame(self.sequence.boxes, self.frame)

    @property
    def ignored(self) -> pd.DataFrame:
        """The regions that are neither object nor background."""
        return at_frame(self.sequence.ignored, self.frame)

    @property
    def boxes_3d(self) -> pd.DataFrame:
        return at_frame(self.sequence.boxes_3d, self.frame)

    @cached_property
    def instances(self) -> Array | None:
        """int32: each pixel's `track_id`, or -1."""
        if Instances.name not in self.sequence.folders:
            return None
        from evmill.labels.masks.coding import painted

        masks = at_frame(self.sequence.masks, self.frame)
        return painted(masks["track_id"], masks["rle"], self.sequence.calibration.grid_size)

    @property
    def labelled(self) -> bool:
        """False if nothing looked for objects here, which is not the same as finding none."""
        return bool(self.sequence.frames["labelled"].iloc[self.index])

    @property
    def flags(self) -> list[str]:
        return list(self.sequence.frames["flags"].iloc[self.index].split())

    @cached_property
    def depth_m(self) -> Array | None:
        """float32 along the optical axis, NaN where unlabelled."""
        data = "depth" in self.sequence.folders and self.sequence.image_table("depth").cell(self.index, "depth")
        return dense_maps.decode_depth(data) if data else None

    @cached_property
    def moving(self) -> Array | None:
        """True where a depth label lies on something that moves, or may. Flow there is the object's own, or NaN."""
        return None if self.depth_m is None else self._depth_movers() & ~np.isnan(self.depth_m)

    @cached_property
    def velocity_m_s(self) -> Array | None:
        """float32 (rows, columns, 3) over the ground, in the camera's axes; NaN where no object's motion is known."""
        if self.depth_m is None or "motion" not in self.sequence.image_table("depth").columns:
            return None
        motion = unpack_motion(self.sequence.image_table("depth").cell(self.index, "motion"))
        velocity = np.full((*self.depth_m.shape, 3), np.nan, np.float32)
        velocity[self._depth_movers()] = motion[:, :3]
        return np.where(np.isnan(self.depth_m)[..., None], np.float32("nan"), velocity)

    @cached_property
    def flow_px(self) -> Array | None:
        """float32 (rows, columns, 2) to the next sample, NaN where unlabelled."""
        return self._flow("forward")[0]

    @cached_property
    def backward_flow_px(self) -> Array | None:
        return self._flow("backward")[0]

    @property
    def occluded(self) -> Array | None:
        """True where a pixel with a forward flow is hidden, or out of view, in the next sample."""
        return self._flow("forward")[1]

    @property
    def parallax_px(self) -> Array | None:
        """(rows, columns, 2): `rgb` at x shows the raw frame at `calibration.grid_to_frame(x - parallax_px)`.

        The moves undo parallax and a rolling shutter. They are None if nothing was corrected.
        """
        sequence = self.sequence
        parts: list[Any] = []
        for kind in (Shutter, Parallax):
            parts.append(kind(sequence.folders[kind.name]) if kind.name in sequence.folders else None)
            if parts[-1]:
                sequence.file(kind.name, kind.table.name)
        moves_px = next(FrameMoves(*parts).moves_px(np.array([self.index])))
        return None if moves_px is None else cv2.resize(moves_px, sequence.calibration.grid_size)

    def representation(self, name: str) -> Array:
        """One of the `representations` in params.yaml."""
        if not self.sequence._has("representations", name):
            raise EvmillError(f"The sequence {self.sequence.name} has no `{name}`. Add it to `representations`.")
        table = self.sequence.image_table("representations", name)
        data = table.cell(self.index, table.columns[-1])
        return _pixels(data) if table.columns[-1] == "image" else images.unpack_array(data)

    def _image(self, kind: str) -> Array | None:
        table = self.sequence.image_table("triplets")
        return _pixels(table.cell(self.index, kind)) if kind in table.columns else None

    def _depth_movers(self) -> Array:
        return _pixels(self.sequence.image_table("depth").cell(self.index, "moving")) > 0

    def _flow(self, direction: str) -> tuple[Array, Array] | tuple[None, None]:
        data = "flow" in self.sequence.folders and self.sequence.image_table("flow").cell(self.index, direction)
        return dense_maps.decode_flow(data, dense_maps.KITTI_FLOW_SCALE) if data else (None, None)


def at_frame(table: pd.DataFrame, frame: int) -> pd.DataFrame:
    """Gives the rows of one frame, from a table that is sorted by frame."""
    first, last = table["frame"].searchsorted([frame, frame + 1])
    return table.iloc[first:last]


def _pixels(data: bytes) -> Array:
    image = images.decode(data)
    if image is None:
        raise EvmillError("A stored image is damaged. Run `evmill build` or `evmill pull`.")
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2RGB)
