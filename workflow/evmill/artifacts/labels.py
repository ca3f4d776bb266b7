"""Boxes: as a detector found them, and as the dataset gives them."""

from collections.abc import Iterable, Sequence

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Json, Table
from evmill.geometry.cuboids import CUBOID

Found = tuple[Array, Array, Sequence[str]]
"""One frame's boxes, scores and class names."""


class Detections(Artifact):
    """In raw frame pixels, under the detector's own class names."""

    is_private = False
    boxes = Table("detections.parquet", "frame", "x", "y", "w", "h", "confidence", "name")
    examined = Table("examined.parquet", "frame")
    info = Json("info.json", "names")

    def write(
        self,
        frames: Array,
        results: Iterable[Found | None],
        names: Iterable[str] | None = None,
        stride: int | None = None,
    ) -> int:
        """A result of None is a frame that was skipped or could not be judged. Returns how many of those there were."""
        examined, rows, labels = [], [np.empty((0, 6))], list[str]()
        for frame, found in zip(frames.tolist(), results, strict=True):
            if found is not None:
                boxes, scores, classes = found
                examined.append(frame)
                rows.append(np.column_stack([np.full(len(boxes), frame), boxes, scores]))
                labels += classes
        table = dict(zip(self.boxes.columns[:6], np.concatenate(rows).T, strict=True))
        self.boxes.write(table | {"frame": table["frame"].astype(np.int64), "name": np.array(labels, str)})
        self.examined.write({"frame": np.array(examined, np.int64)})
        self.info.write({"names": sorted(set(labels)) if names is None else list(names), "stride": stride})
        return len(frames) - len(examined)


class EventDetections(Detections):
    """On the grid."""

    name = "event_detections"


class Labels(Artifact):
    is_private = False
    boxes = Table("boxes.parquet", "frame", "t_us", "track_id", "label", "x", "y", "w", "h", "confidence", "moving")
    boxes_3d = Table("boxes_3d.parquet", "frame", "t_us", "track_id", "label", *CUBOID)
    """It is there only if the sequence has a LiDAR."""
    frames = Table("frames.parquet", "frame", "t_us", "labelled", "reviewed", "flags")
    info = Json("info.json", "classes")
    proposals = Table("proposals.parquet", *boxes.columns)
    """The boxes before any correction, for `evmill review open`."""
    ignored = Table("ignored.parquet", "frame", "t_us", "label", "x", "y", "w", "h")
    """Regions that are neither object nor background. It is there only if there are any."""
    unsure = Table("unsure.parquet", *ignored.columns)
    """More such regions, which no person drew: motion without a box, and doubtful detections."""


class Instances(Artifact):
    """Each box's mask on the grid, in COCO's run-length code. A frame's rows go from far to near."""

    is_private = False
    masks = Table("masks.parquet", "frame", "t_us", "track_id", "rle")
    info = Json("info.json", "key_frames", "masks")


class UnsharedLabels(Artifact):
    """The labels of a sequence that is divided by time. It has tables only if an object lies in several splits."""

    is_private = False
    boxes = Table("boxes.parquet", *Labels.boxes.columns)
    """All but the withheld ones."""
    withheld = Table("withheld.parquet", "track_id", *Labels.ignored.columns)
    info = Json("info.json", "withheld")


class WindowLabels(Artifact):
    """Labels of the event image sequences. `frame` is a window's index, and `t_us` its middle."""

    is_private = False

    def boxes(self, window_ms: float) -> Table:
        return Table(f"boxes_{window_ms:g}ms.parquet", *Labels.boxes.columns).within(self)

    def frames(self, window_ms: float) -> Table:
        return Table(f"frames_{window_ms:g}ms.parquet", "frame", "t_us", "labelled", "sample", "flags").within(self)
