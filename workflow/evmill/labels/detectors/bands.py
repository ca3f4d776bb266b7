"""Shows a detector only the rows of a frame in which the frames before and after it have objects.

On roads, sky and bonnet take much of a picture. A band keeps the whole width, since traffic comes in from the sides.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from evmill.arrays import Array, Found

_WHOLE_STEP_US = 450_000
"""Frames that are seen whole lie at most this far apart. An object may stay outside the band unseen for that long."""
_LEAST_SCORE = 0.1
"""Boxes of this score or more make the band, since even a weak one may belong to a track."""
_FRAME_MARGIN = 0.04
"""The band reaches this share of the frame's height beyond the boxes, for the camera's pitching."""
_BOX_MARGIN = 0.25
"""It also reaches this share of a box's height beyond that box, since a network needs to see the surroundings."""
_SLICES = 8
"""A band is a whole number of this many slices of the frame, since a runtime prepares itself anew for each shape."""
_EDGE_MARGIN = 0.01
"""A box within this share of the frame's height from the band's edge is cut, since a network's box stops short."""

Decoder = Callable[[], Array]
"""Gives one frame. A frame that is skipped is never decoded."""
Detect = Callable[[list[Decoder]], Iterable[Found]]
"""Gives the objects in each of some frames."""


@dataclass(frozen=True)
class Bands:
    """Chooses the rows to look at, in frames of one height."""

    height_px: int
    whole_step: int
    """The number of frames from one that is seen whole to the next."""

    @staticmethod
    def of(height_px: int, t_us: Array, stride: int) -> "Bands":
        """Gives the bands for frames at these times, of which every `stride`-th is examined."""
        period_us = np.median(np.diff(t_us)) if len(t_us) > 1 else 0
        strides = int(_WHOLE_STEP_US / (period_us * stride)) if period_us > 0 else 1
        return Bands(height_px, stride * max(strides, 1))

    def around(self, *neighbours: Found) -> range:
        """Gives the rows that hold the objects of these frames. Without any objects, that is all rows."""
        boxes = np.concatenate([boxes[scores >= _LEAST_SCORE] for boxes, scores, _ in neighbours])
        if not len(boxes):
            return range(self.height_px)

        margins_px = _FRAME_MARGIN * self.height_px + _BOX_MARGIN * boxes[:, 3]
        top = max((boxes[:, 1] - margins_px).min(), 0)
        bottom = min((boxes[:, 1] + boxes[:, 3] + margins_px).max(), self.height_px)
        slices = np.ceil(_SLICES * (bottom - top) / self.height_px)
        length = round(slices * self.height_px / _SLICES)
        start = int(np.clip((top + bottom - length) / 2, 0, self.height_px - length))
        return range(start, start + length)

    def detect(self, detect: Detect, decoders: list[Decoder], bands: list[range]) -> list[Found]:
        """Gives the objects in each frame's band, in the frame's pixels. If a band cuts one, all rows are examined."""
        cropped: list[Decoder] = [partial(_crop, *pair) for pair in zip(decoders, bands, strict=True)]
        found = [_moved_down(objects, band.start) for objects, band in zip(detect(cropped), bands, strict=True)]

        cut = [place for place, band in enumerate(bands) if self._cuts_object(band, found[place])]
        whole = detect([decoders[place] for place in cut])
        for place, objects in zip(cut, whole, strict=True):
            found[place] = objects
        return found

    def _cuts_object(self, band: range, found: Found) -> bool:
        """Tells whether a box touches an edge of the band that is no edge of the frame."""
        boxes, scores, _ = found
        boxes = boxes[scores >= _LEAST_SCORE]
        margin_px = _EDGE_MARGIN * self.height_px
        cuts_top = band.start > 0 and (boxes[:, 1] < band.start + margin_px).any()
        cuts_bottom = band.stop < self.height_px and (boxes[:, 1] + boxes[:, 3] > band.stop - margin_px).any()
        return bool(cuts_top or cuts_bottom)


def _crop(decode: Decoder, band: range) -> Array:
    return decode()[band.start : band.stop]


def _moved_down(found: Found, rows: int) -> Found:
    boxes, scores, names = found
    return boxes + np.array([0, rows, 0, 0]), scores, names
