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


class Masks(Artifact):
    """In each camera's raw pixels. A camera that has no mask has no file."""

    frames = MaskFile("frames.png")
    events = MaskFile("events.png")


class Trimmed(Artifact):
    """The times that are kept, on the event clock, or on the frames' if there are no events."""

    name = "trim"
    info = Json("info.json", "start_us", "end_us")

    def keeps(self, t_us: Array) -> Array:
        span = self.info.read()
        return np.asarray((t_us >= span["start_us"]) & (t_us < span["end_us"]))

    def within(self, start_us: int, end_us: int) -> tuple[int, int]:
        """What is kept of a span."""
        span = self.info.read()
        return max(start_us, span["start_us"]), min(end_us, span["end_us"])

    def rows(self, table: dict[str, Array]) -> dict[str, Array]:
        is_kept = self.keeps(table["t_us"])
        return {name: column[is_kept] for name, column in table.items()}
