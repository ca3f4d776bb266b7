"""The results that hold pictures on a sequence's grid."""

import hashlib
from functools import cached_property

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.files import Images, Numbers, Table
from evmill.artifacts.storage.tables import ImageTable


class Triplets(Artifact):
    """Holds each sample's event image, its frame and their blend, as far as the sequence's cameras give them."""

    images = Images("triplets.parquet", ["frame", "t_us"], ["event_image", "rgb", "fused"])
    mask = File("mask.png")
    exposure = Table("exposure.parquet", "frame", "dark_share", "bright_share")
    fingerprints = Numbers("fingerprints.npy")
    changes = Numbers("changes.npy")
    """Each frame's difference from the one before, in grey levels. It and the fingerprints exist only with frames."""

    @cached_property
    def table(self) -> ImageTable:
        return self.images.open()

    def parts(self) -> dict[str, str]:
        events_digest = self._digest_of("event_image")

        frames_digest = self._digest_of("rgb")
        frames_digest.update(self.exposure.path.read_bytes())
        if self.changes.exists():
            frames_digest.update(self.changes.path.read_bytes())

        return {"event_image": events_digest.hexdigest(), "rgb": frames_digest.hexdigest()}

    def _digest_of(self, column: str) -> "hashlib._Hash":
        """Hashes the mask and, if the table has this column, its images."""
        digest = hashlib.sha256(self.mask.path.read_bytes())
        if column in self.table.columns:
            for data in self.table.cells(column):
                digest.update(data)
        return digest


class GridFrames(Triplets):
    """Serves steps that read only the frames, their exposure and the mask."""

    part = "rgb"

    def bgr(self, row: int) -> Array:
        """Gives a sample's frame as uint8 of shape (rows, columns, 3), in OpenCV's order of colours."""
        return self._decoded(row, cv2.IMREAD_COLOR)

    def grey(self, row: int) -> Array:
        """Gives a sample's frame as uint8 of shape (rows, columns)."""
        return self._decoded(row, cv2.IMREAD_GRAYSCALE)

    def _decoded(self, row: int, mode: int) -> Array:
        encoded = np.frombuffer(self.table.cell(row, "rgb"), np.uint8)
        return cv2.imdecode(encoded, mode)


class GridEvents(Triplets):
    """Serves steps that read only the event images and the mask."""

    part = "event_image"


class EventImages(Artifact):
    """Holds the event images of back-to-back windows, in one file for each length of window."""

    is_private = False

    def images(self, window_ms: float) -> Images:
        file = Images(f"{window_ms:g}ms.parquet", ["start_us", "end_us", "events"], ["image"], least_group=16)
        return file.within(self)


class Representations(Artifact):
    """Holds one file for each event representation, with either a picture or a packed array for each sample."""

    is_private = False

    def images(self, name: str) -> Images:
        file = Images(f"{name}.parquet", ["frame", "start_us", "end_us"], ["image", "array"])
        return file.within(self)
