"""The boxes that were imported from a label file."""

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Json, Table
from evmill.labels.importing.imported import Imported

_TEXT_TYPES = {"label": object, "source": object, "attributes": object}


class ImportedLabels(Artifact):
    """Holds a label file's boxes, on the grid and under the dataset's classes."""

    is_private = False
    boxes = Table("boxes.parquet", "frame", "t_us", "track_id", "label", "x", "y", "w", "h", "stated_moving")
    ignored = Table("ignored.parquet", *boxes.columns)
    covered = Table("covered.parquet", "frame", "covered")
    info = Json("info.json", "seen_by")

    def write(self, imported: Imported, frames: Array) -> None:
        """Writes all files. `frames` has the frame number of each entry of `imported.covered`."""
        _write_boxes(self.boxes, imported.boxes)
        _write_boxes(self.ignored, imported.ignored)
        self.covered.write({"frame": frames, "covered": imported.covered})
        self.info.write({"seen_by": imported.seen_by})

    def read(self) -> Imported:
        boxes = _read_boxes(self.boxes)
        ignored = _read_boxes(self.ignored)
        covered = np.asarray(self.covered.read()["covered"], bool)
        seen_by = self.info.read()["seen_by"]
        return Imported(boxes, ignored, covered, seen_by)


def _write_boxes(file: Table, boxes: pd.DataFrame) -> None:
    file.write({name: boxes[name].to_numpy() for name in boxes})


def _read_boxes(file: Table) -> pd.DataFrame:
    return pd.DataFrame(file.read()).astype(_TEXT_TYPES)
