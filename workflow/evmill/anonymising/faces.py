"""Finds faces with CenterFace, from the `deface` package. Needs the `anonymise` extra."""

from pathlib import Path

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.boxes import from_corners

_LEAST_SIDE_PX = 640
"""A picture whose longer side is below this is enlarged, since the network misses faces under about 12 px."""
_MOST_ENLARGEMENT = 2
"""A picture is enlarged at most this many times. More costs time, and adds no detail."""


class FaceFinder:
    """The face detector. `weights` is another CenterFace model as ONNX, in place of the one that `deface` brings."""

    def __init__(self, confidence: float, weights: Path | None = None) -> None:
        from deface.centerface import CenterFace

        try:
            self._network = CenterFace(None if weights is None else str(weights), backend="opencv")
        except cv2.error as error:
            raise EvmillError(f"{weights} cannot be loaded as an ONNX model: {str(error)[-200:].strip()}") from None
        self._confidence = confidence

    def __call__(self, picture: Array) -> Array:
        """Gives the boxes of the faces in a BGR picture."""
        height, width = picture.shape[:2]
        scale = float(np.clip(_LEAST_SIDE_PX / max(height, width), 1, _MOST_ENLARGEMENT))
        self._network.in_shape = round(width * scale), round(height * scale)

        rgb = cv2.cvtColor(picture, cv2.COLOR_BGR2RGB)
        found, _ = self._network(rgb, threshold=self._confidence)
        spans = np.asarray(found, np.float64)[:, :4]
        return from_corners(spans - 0.5)  # the network counts from the image's edge
