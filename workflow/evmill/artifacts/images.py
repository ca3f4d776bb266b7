"""Pictures on a sequence's grid."""

import hashlib
from functools import cached_property

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.files import Images, Numbers, Table
from evmill.artifacts.storage.tables import ImageTable


class Triplets(Artifact):
    """For each sample: the event image, the frame and their blend, as far as its cameras give them."""

    images = Images("triplets.parquet", ["frame", "t_us"], ["event_image", "rgb", "fused"])
    mask = File("mask.png")
    exposure = Table("exposure.parquet", "frame", "dark_share", "bright_share")
    fingerprints = Numbers("fingerprints.npy")
    changes = Numbers("changes.npy")
    """For each frame, how many grey levels it differs from the one before. Like the fingerprints, only with frames."""

    @cached_property
    def table(self) -> ImageTable:
        return self.images.open()

    def parts(self) -> dict[str, str]:
        digests = {}
        for column in ("event_image", "rgb"):
            digest = hashlib.sha256(self.mask.path.read_bytes())
            for data in self.table.cells(column) if column in self.table.columns else ():
                digest.update(data)
            if column == "rgb":
                digest.update(self.exposure.path.read_bytes())
                digest.update(self.changes.path.read_bytes() if self.changes.exists() else b"")
            digests[column] = digest.hexdigest()
        return digests


class GridFrames(Triplets):
    """For steps that read only the frames, their exposure and the mask."""

    part = "rgb"

    def bgr(self, row: int) -> Array:
        return cv2.imdecode(np.frombuffer(self.table.cell(row, "rgb"), np.uint8), cv2.IMREAD_COLOR)

    def grey(self, row: int) -> Array:
        return cv2.imdecode(np.frombuffer(self.table.cell(row, "rgb"), np.uint8), cv2.IMREAD_GRAYSCALE)


class GridEvents(Triplets):
    """For steps that read only the event images and the mask."""

    part = "event_image"


class EventImages(Artifact):
    """Back-to-back windows, in one file for each length."""

    is_private = False

    def images(self, window_ms: float) -> Images:
        return Images(f"{window_ms:g}ms.parquet", ["start_us", "end_us", "events"], ["image"], 16).within(self)


class Representations(Artifact):
    """One file for each, with either pictures or packed arrays."""

    is_private = False

    def images(self, name: str) -> Images:
        return Images(f"{name}.parquet", ["frame", "start_us", "end_us"], ["image", "array"]).within(self)
