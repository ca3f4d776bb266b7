"""What the user cuts from a recording, in time and in space."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.files import Json
from evmill.inputs.frames.images import sparse_png


class MaskFile(File):
    """A PNG that is white where pixels count, and black where they do not."""

    def read(self) -> Array | None:
        """True where they count; None if there is no such file."""
        if not self.exists():
            return None
        return np.asarray(cv2.imdecode(np.fromfile(self.path, np.uint8), cv2.IMREAD_GRAYSCALE)) > 0

    def write(self, counts: Array) -> None:
        self.path.write_bytes(sparse_png(counts.astype(np.uint8) * 255))


class Trimmed(Artifact):
    """The times that are kept, on the event clock, or on the frames' if there are no events."""

    name = "trim"
    is_private = False
    info = Json("info.json", "start_us", "end_us")

    @property
    def span_us(self) -> tuple[int, int]:
        span = self.info.read()
        return span["start_us"], span["end_us"]

    def keeps(self, t_us: Array) -> Array:
        start_us, end_us = self.span_us
        return np.asarray((t_us >= start_us) & (t_us < end_us))

    def rows(self, table: dict[str, Array]) -> dict[str, Array]:
        is_kept = self.keeps(table["t_us"])
        return {name: column[is_kept] for name, column in table.items()}
