"""The results that hold boxes: as a detector found them, and as the dataset gives them."""

from collections.abc import Iterable

import numpy as np

from evmill.arrays import Array, Found
from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Json, Table
from evmill.geometry.cuboids import CUBOID


class Detections(Artifact):
    """Holds a detector's boxes in raw frame pixels, under the detector's own class names."""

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
        """Writes one result for each of the frames, and gives the number of frames that were not examined.

        A result of None stands for a frame that was skipped or could not be judged. `names` are the classes that the
        detector knows, by default those that it found.
        """
        number_columns = ("frame", "x", "y", "w", "h", "confidence")
        examined = []
        rows = [np.empty((0, len(number_columns)))]
        labels: list[str] = []
        for frame, found in zip(frames.tolist(), results, strict=True):
            if found is None:
                continue
            boxes, scores, classes = found
            frame_column = np.full(len(boxes), frame)
            examined.append(frame)
            rows.append(np.column_stack([frame_column, boxes, scores]))
            labels += classes

        table = dict(zip(number_columns, np.concatenate(rows).T, strict=True))
        table["frame"] = table["frame"].astype(np.int64)
        table["name"] = np.array(labels, str)
        if names is None:
            names = sorted(set(labels))

        self.boxes.write(table)
        self.examined.write({"frame": np.array(examined, np.int64)})
        self.info.write({"names": list(names), "stride": stride})
        return len(frames) - len(examined)


class DetectorScale(Artifact):
    """Holds the resolution at which a network looks at the frames of all of a rig's sequences."""

    is_private = False
    info = Json("info.json", "scale")
    """The `scale` has the `side` of the input and the number of `tiles`. It is None if the frames could not tell."""


class EventDetections(Detections):
    """Holds the boxes that a detector found in the events, in pixels of the grid."""

    name = "event_detections"


class Labels(Artifact):
    """Holds a view's tracked boxes on the grid, its regions to ignore, and each sample's flags."""

    is_private = False
    boxes = Table("boxes.parquet", "frame", "t_us", "track_id", "label", "x", "y", "w", "h", "confidence", "moving")
    boxes_3d = Table("boxes_3d.parquet", "frame", "t_us", "track_id", "label", *CUBOID)
    """The 3D boxes. The file exists only if the sequence has a LiDAR."""
    frames = Table("frames.parquet", "frame", "t_us", "labelled", "reviewed", "flags")
    info = Json("info.json", "classes")
    proposals = Table("proposals.parquet", *boxes.columns)
    """The boxes before any correction, for `evmill review open`."""
    ignored = Table("ignored.parquet", "frame", "t_us", "label", "x", "y", "w", "h")
    """Regions that are neither object nor background. The file exists only if there are any."""
    unsure = Table("unsure.parquet", *ignored.columns)
    """More such regions, which no person drew: motion without a box, and doubtful detections."""


class Instances(Artifact):
    """Holds each box's mask on the grid, in COCO's run-length code. A frame's rows go from far to near."""

    is_private = False
    masks = Table("masks.parquet", "frame", "t_us", "track_id", "rle")
    info = Json("info.json", "key_frames", "masks")


class UnsharedLabels(Artifact):
    """Holds the labels of a sequence that is divided by time, such that no object is a label in two splits.

    It has tables only if an object lies in several splits.
    """

    is_private = False
    boxes = Table("boxes.parquet", *Labels.boxes.columns)
    """All boxes but the withheld ones."""
    withheld = Table("withheld.parquet", "track_id", *Labels.ignored.columns)
    """The boxes of objects that are labels in another split. They become regions to ignore."""
    info = Json("info.json", "withheld")


class WindowLabels(Artifact):
    """Holds the labels of the event image sequences. `frame` is a window's index, and `t_us` its middle."""

    is_private = False

    def boxes(self, window_ms: float) -> Table:
        file = Table(f"boxes_{window_ms:g}ms.parquet", *Labels.boxes.columns)
        return file.within(self)

    def frames(self, window_ms: float) -> Table:
        file = Table(f"frames_{window_ms:g}ms.parquet", "frame", "t_us", "labelled", "sample", "flags")
        return file.within(self)
