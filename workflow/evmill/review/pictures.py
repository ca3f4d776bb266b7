"""The review page's frames, events, blends and depth, all in the pixels that boxes are drawn in."""

from collections import OrderedDict
from collections.abc import Iterator
from functools import cached_property

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.events.representations import NO_EVENT
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.geometry.warp import grey, shrunk_size
from evmill.inputs.frames.images import decode, encode
from evmill.outputs.colours import depth_colours, with_events, with_labels
from evmill.review.raw_view import RawView, has_view

_KEPT_FRAMES = 200
"""The number of recently used raw pictures that stay in memory, as JPEGs, so that going back decodes nothing."""
_READ_BEHIND = 8
"""After a jump, a video's reader starts this many samples early, so that stepping back needs no other jump."""
_MOST_READ_AHEAD = 40
"""A video's reader decodes its way through up to this many samples to reach one. Further away, it seeks."""
_RAW_QUALITY = 92
"""The JPEG quality, of 100, at which raw pictures are kept and sent."""
_OFF_GRID_PX = -10
"""A coordinate outside the grid, which stands in for a pixel that has no place on it."""
_LONGEST_SIDE = 1600
"""Events and depth are sent with at most this many pixels a side. They have no more detail."""
_FULL_COLOUR = (cv2.IMWRITE_JPEG_QUALITY, 90, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444)
"""A JPEG's usual half resolution of colour would wash single events out."""


class PagePictures:
    """Draws a sequence's samples. A sample is named by its row in the sequence's table of frames."""

    def __init__(self, raw: RawView) -> None:
        self._raw = raw
        self._sequence = raw.sequence
        self._frames = raw.sequence.frames["frame"].tolist()
        self._recent_jpegs = OrderedDict[int, bytes]()
        self._reader: Iterator[Array] | None = None
        self._next_row = 0
        """The row of the picture that `_reader` gives next."""
        self.kinds = _kinds_of(raw.sequence)

    def jpeg(self, kind: str, row: int) -> bytes:
        """Gives one kind of picture of the sample in this row."""
        if kind not in self.kinds:
            raise EvmillError(f"{self._sequence.name} has no `{kind}` picture.")
        if kind == "frame":
            return self._raw_jpeg(row)

        if kind == "depth":
            depth_m = self._from_grid(self._sequence[row].depth_m, row, np.nan)
            rgb = with_labels(self._backdrop(row), depth_m, depth_colours, ~np.isnan(depth_m))
        else:
            events = self._events(row)
            backdrop = self._backdrop(row) if kind == "blend" else np.full_like(events, 255)
            rgb = with_events(backdrop, events)
        _, encoded = cv2.imencode(".jpg", rgb[..., ::-1], _FULL_COLOUR)
        return encoded.tobytes()

    def for_following(self, row: int) -> list[Array]:
        """Gives the grey frame and the pixels that fired, as far as there are any, in the raw picture's size."""
        pictures = []
        if "frame" in self.kinds:
            pictures.append(self._raw_grey(row))
        if "events" in self.kinds:
            fired = 255 * (self._events(row) != NO_EVENT).astype(np.uint8)
            resized = cv2.resize(fired, self._raw.size)
            pictures.append(cv2.GaussianBlur(resized, (0, 0), 1))
        return pictures

    def _events(self, row: int) -> Array:
        """Gives a sample's grey event image, as the page's camera sees it."""
        if self._raw.view == "event":
            return next(self._raw.images([self._frames[row]]))
        return self._from_grid(self._sequence[row].event_image, row, NO_EVENT)

    def _raw_grey(self, row: int) -> Array:
        return grey(np.asarray(decode(self._raw_jpeg(row))))

    def _backdrop(self, row: int) -> Array:
        """Gives the raw picture in grey, at the size at which events and depth are sent."""
        picture = self._raw_grey(row)
        height, width = self._grid_positions.shape[:2]
        return cv2.resize(picture, (width, height), interpolation=cv2.INTER_AREA)

    def _from_grid(self, image: Array | None, row: int, blank: float) -> Array:
        """Warps a sample's image from the dataset's grid to the page's camera. Pixels off the grid get `blank`."""
        positions = self._grid_positions
        parallax_px = self._sequence[row].parallax_px if self._raw.view == "frame" else None
        if parallax_px is not None:
            shifts_px = cv2.remap(parallax_px, positions, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
            positions = positions + shifts_px
        return cv2.remap(image, positions, None, cv2.INTER_NEAREST, borderValue=blank)

    @cached_property
    def _grid_positions(self) -> Array:
        """Gives the (x, y) on the dataset's grid for each pixel of a picture that is sent, as (H, W, 2)."""
        calibration = self._sequence.calibration
        size = shrunk_size(self._raw.size, _LONGEST_SIDE)
        raw_positions = map_points(resizing(size, self._raw.size), pixel_grid(size))
        to_grid = calibration.frame_to_grid if self._raw.view == "frame" else calibration.event_to_grid
        return np.nan_to_num(to_grid(raw_positions), nan=_OFF_GRID_PX).astype(np.float32)

    def _raw_jpeg(self, row: int) -> bytes:
        """Gives a sample's raw picture as a JPEG, from the recent ones if it is among them."""
        if row not in self._recent_jpegs:
            self._read_up_to(row)
        self._recent_jpegs.move_to_end(row)
        while len(self._recent_jpegs) > _KEPT_FRAMES:
            self._recent_jpegs.popitem(last=False)
        return self._recent_jpegs[row]

    def _read_up_to(self, row: int) -> None:
        """Adds raw pictures up to this row to the recent ones. A video decodes in order, so the reader stays open."""
        reader = self._reader
        self._reader = None  # a damaged frame ends the reader, so it is put back only at the end
        most_ahead = _MOST_READ_AHEAD if self._raw.is_stream else 0
        is_near = self._next_row <= row <= self._next_row + most_ahead
        if reader is None or not is_near:
            behind = _READ_BEHIND if self._raw.is_stream else 0
            self._next_row = max(row - behind, 0)
            reader = self._raw.images(self._frames[self._next_row :])

        for passed_row in range(self._next_row, row + 1):
            self._recent_jpegs[passed_row] = encode(next(reader), "jpeg", _RAW_QUALITY)
        self._reader = reader
        self._next_row = row + 1


def _kinds_of(sequence: Sequence) -> list[str]:
    """Lists the kinds of picture that the page can show of a sequence."""
    has_frames = has_view(sequence, "frame")
    has_events = has_view(sequence, "event")
    is_available = {
        "frame": has_frames,
        "events": has_events,
        "blend": has_frames and has_events,
        "depth": "depth" in sequence.folders,
    }
    return [kind for kind in is_available if is_available[kind]]
