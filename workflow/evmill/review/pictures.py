"""The review page's frames, events, blends and depth, all in the pixels that boxes are drawn in."""

from collections import OrderedDict
from collections.abc import Iterator
from functools import cached_property

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.events.representations import NO_EVENT
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.geometry.warp import grey, shrunk_size
from evmill.inputs.frames.images import decode, encode
from evmill.outputs.colours import depth_colours, with_events, with_labels
from evmill.review.raw_view import RawView

_KEPT_FRAMES = 200
_BEHIND, _MOST_AHEAD = 8, 40
"""A video's reader starts this many frames early, for stepping back, and runs on through this many before it seeks."""
_LONGEST_SIDE = 1600
"""Events and depth are sent at most this large. They have no more detail."""
_FULL_COLOUR = (cv2.IMWRITE_JPEG_QUALITY, 90, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444)
"""A JPEG's usual half resolution of colour would wash single events out."""


class PagePictures:
    def __init__(self, raw: RawView) -> None:
        self._raw, self._sequence = raw, raw.sequence
        self._frames = raw.sequence.frames["frame"].tolist()
        self._kept = OrderedDict[int, bytes]()
        self._ahead: Iterator[Array] | None = None
        self._next_row = 0
        calibration = raw.sequence.calibration
        has = {"frame": calibration.frame_camera is not None, "events": calibration.event_camera is not None}
        has |= {"blend": all(has.values()), "depth": "depth" in raw.sequence.folders}
        self.kinds = [kind for kind, is_there in has.items() if is_there]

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
            rgb = with_events(self._backdrop(row) if kind == "blend" else np.full_like(events, 255), events)
        return cv2.imencode(".jpg", rgb[..., ::-1], _FULL_COLOUR)[1].tobytes()

    def for_following(self, row: int) -> list[Array]:
        """Gives the grey frame and the pixels that fired, as far as there are any, in the raw picture's size."""
        pictures = [grey(np.asarray(decode(self._raw_jpeg(row))))] if "frame" in self.kinds else []
        if "events" in self.kinds:
            fired = 255 * (self._events(row) != NO_EVENT).astype(np.uint8)
            pictures.append(cv2.GaussianBlur(cv2.resize(fired, self._raw.size), (0, 0), 1))
        return pictures

    def _events(self, row: int) -> Array:
        if self._raw.view == "event":
            return next(self._raw.images([self._frames[row]]))
        return self._from_grid(self._sequence[row].event_image, row, NO_EVENT)

    def _backdrop(self, row: int) -> Array:
        picture = grey(np.asarray(decode(self._raw_jpeg(row))))
        return cv2.resize(picture, self._places.shape[1::-1], interpolation=cv2.INTER_AREA)

    def _from_grid(self, image: Array | None, row: int, blank: float) -> Array:
        places = self._places
        if self._raw.view == "frame" and (moves_px := self._sequence[row].parallax_px) is not None:
            places = places + cv2.remap(moves_px, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return cv2.remap(image, places, None, cv2.INTER_NEAREST, borderValue=blank)

    @cached_property
    def _places(self) -> Array:
        """Has the place on the grid for each pixel of a picture that is sent."""
        calibration, size = self._sequence.calibration, shrunk_size(self._raw.size, _LONGEST_SIDE)
        to_grid = calibration.frame_to_grid if self._raw.view == "frame" else calibration.event_to_grid
        places = to_grid(map_points(resizing(size, self._raw.size), pixel_grid(size)))
        return np.nan_to_num(places, nan=-10).astype(np.float32)

    def _raw_jpeg(self, row: int) -> bytes:
        """A video decodes in order, so its reader stays open, and recent pictures are kept."""
        if row not in self._kept:
            ahead, self._ahead = self._ahead, None  # a damaged frame ends the reader
            is_near = self._next_row <= row <= self._next_row + _MOST_AHEAD * self._raw.is_stream
            if ahead is None or not is_near:
                self._next_row = max(row - _BEHIND * self._raw.is_stream, 0)
                ahead = self._raw.images(self._frames[self._next_row :])
            for passed in range(self._next_row, row + 1):
                self._kept[passed] = encode(next(ahead), "jpeg", 92)
            self._ahead, self._next_row = ahead, row + 1
        self._kept.move_to_end(row)
        while len(self._kept) > _KEPT_FRAMES:
            self._kept.popitem(last=False)
        return self._kept[row]
