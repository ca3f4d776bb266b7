"""The parts of a recording that the user keeps: a mask in space, and a span in time."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.files import Json
from evmill.inputs.frames.images import sparse_png


class MaskFile(File):
    """Holds a mask as a PNG, which is white where pixels are kept and black where they are not."""

    def read(self) -> Array | None:
        """Gives True for each pixel that is kept, as (rows, columns), or None if there is no such file."""
        if not self.exists():
            return None
        encoded = np.fromfile(self.path, np.uint8)
        grey = cv2.imdecode(encoded, cv2.IMREAD_GRAYSCALE)
        return np.asarray(grey) > 0

    def write(self, is_kept: Array) -> None:
        grey = is_kept.astype(np.uint8) * 255
        self.path.write_bytes(sparse_png(grey))


class Trimmed(Artifact):
    """Holds the span of time that is kept, on the event clock, or on the frames' clock if there are no events."""

    name = "trim"
    is_private = False
    info = Json("info.json", "start_us", "end_us")

    @property
    def span_us(self) -> tuple[int, int]:
        span = self.info.read()
        return span["start_us"], span["end_us"]

    def keeps(self, t_us: Array) -> Array:
        """Tells for each time whether it lies in [start, end)."""
        start_us, end_us = self.span_us
        return np.asarray((t_us >= start_us) & (t_us < end_us))

    def rows(self, table: dict[str, Array]) -> dict[str, Array]:
        """Gives the rows of a table whose `t_us` is kept."""
        is_kept = self.keeps(table["t_us"])
        return {name: column[is_kept] for name, column in table.items()}
