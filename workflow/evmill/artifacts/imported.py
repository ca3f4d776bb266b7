"""A label file's boxes, on the grid and under the dataset's classes."""

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Json, Table
from evmill.labels.importing.imported import Imported


class ImportedLabels(Artifact):
    is_private = False
    boxes = Table("boxes.parquet", "frame", "t_us", "track_id", "label", "x", "y", "w", "h", "stated_moving")
    ignored = Table("ignored.parquet", *boxes.columns)
    covered = Table("covered.parquet", "frame", "covered")
    info = Json("info.json", "seen_by")

    def write(self, imported: Imported, frames: Array) -> None:
        for file, table in ((self.boxes, imported.boxes), (self.ignored, imported.ignored)):
            file.write({name: table[name].to_numpy() for name in table})
        self.covered.write({"frame": frames, "covered": imported.covered})
        self.info.write({"seen_by": imported.seen_by})

    def read(self) -> Imported:
        texts = {"label": object, "source": object, "attributes": object}
        boxes, ignored = (pd.DataFrame(file.read()).astype(texts) for file in (self.boxes, self.ignored))
        covered = np.asarray(self.covered.read()["covered"], bool)
        return Imported(boxes, ignored, covered, self.info.read()["seen_by"])
