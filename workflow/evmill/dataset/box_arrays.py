"""A sequence's boxes as plain arrays, since slicing a data frame takes longer than decoding a small image."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.dataset.sequence import Sequence
from evmill.geometry.cuboids import CUBOID

_BOX = ["x", "y", "w", "h"]
_BOX_3D = CUBOID[:7]
"""The centre, the length, width and height, and the yaw."""
_BOX_KEY = ["frame", "track_id"]


@dataclass(frozen=True)
class BoxArrays:
    """Holds a sequence's boxes and its regions to ignore, in order of their samples."""

    boxes: Array
    """Left, top, width and height in pixels of the grid, as (boxes, 4)."""
    boxes_3d: Array
    """Each box's centre and sides in metres and its yaw in radians, as (boxes, 7). They are NaN where it has none."""
    classes: Array
    track_ids: Array
    starts: Array
    """For each sample, the row of its first box."""
    ends: Array
    """For each sample, the row past its last box."""
    ignored: Array
    """The regions to ignore, in the form of `boxes`."""
    ignored_starts: Array
    """For each sample, the row of its first region to ignore. One more entry closes the last sample."""

    @classmethod
    def of(cls, sequence: Sequence, classes: list[str], only_moving: bool) -> Self:
        """Takes the boxes of these classes, which are numbered in the order that they are given."""
        boxes = sequence.boxes[sequence.boxes["label"].isin(classes)]
        if only_moving:
            boxes = boxes[boxes["moving"]]
        class_numbers = [classes.index(label) for label in boxes["label"]]
        keys = pd.MultiIndex.from_frame(boxes[_BOX_KEY])
        boxes_3d = sequence.boxes_3d.set_index(_BOX_KEY).reindex(keys)

        box_frames = boxes["frame"].to_numpy()
        sample_frames = sequence.frames["frame"].to_numpy()
        frame_edges = np.append(sample_frames, sample_frames[-1] + 1)
        return cls(
            boxes=boxes[_BOX].to_numpy(np.float64),
            boxes_3d=boxes_3d[_BOX_3D].to_numpy(np.float32),
            classes=np.array(class_numbers, np.int64),
            track_ids=boxes["track_id"].to_numpy(np.int64),
            starts=np.searchsorted(box_frames, sample_frames, "left"),
            ends=np.searchsorted(box_frames, sample_frames, "right"),
            ignored=sequence.ignored[_BOX].to_numpy(np.float64),
            ignored_starts=np.searchsorted(sequence.ignored["frame"], frame_edges),
        )

    def rows_of(self, sample_index: int) -> slice:
        """Gives the rows of one sample's boxes."""
        return slice(self.starts[sample_index], self.ends[sample_index])

    def ignored_in(self, sample_index: int) -> Array:
        """Gives one sample's regions to ignore."""
        start = self.ignored_starts[sample_index]
        end = self.ignored_starts[sample_index + 1]
        return self.ignored[start:end]
