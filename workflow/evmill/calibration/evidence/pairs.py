"""Holds what both cameras saw change between two frames.

The signed sum of a pixel's events follows the change of its log intensity, so the two are pictures of one thing. A
pair is two frames that follow each other closely, and the evidence is both pictures for some pairs of a recording.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.calibration.evidence.event_sums import EventSums
from evmill.calibration.mapping import Mapping
from evmill.events.windows import touch_holes
from evmill.geometry.camera import Camera
from evmill.geometry.shutter import row_phases
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.geometry.warp import Undistorter, grey, resized_mask, shrink
from evmill.threads import in_threads

FRAME_SIDE = 960
"""Frames are shrunk to this longest side, in pixels, which bounds the time and the memory of a fit."""

_LEAST_SPAN_US = 30_000
"""A fast camera's pairs skip frames to last about this long, since a shorter time holds too few events."""
_MOST_SPAN_RATIO = 2.5
"""A pair that lasts this many times as long as usual lies across lost frames, and is not chosen."""
_DELAY_CELL_PX = 4
"""A rolling shutter's delays are worked out in cells this wide, and interpolated between them."""
_UNCOVERED_SHARE = 0.15
"""At each end of a pair, this share of its time may lack events."""
_FAR_US = 1 << 40
"""Longer than any clock can be off."""
_LEAST_CHANGE = 0.05
"""Frames whose log intensity changes by no more than this anywhere are taken to show a still scene."""
_EVENT_KNEE = 3
"""A sum of more events than this in one pixel grows only as its square root."""
_CHANGE_KNEE = 0.5
"""The same for a frame's change of log intensity."""
_MASK_SIDE = 480
"""Masks are shrunk to this longest side, in pixels."""
_LOG = np.log(np.arange(256, dtype=np.float32) + 8)
"""The log intensity of each grey value. The added constant keeps noise in the dark from dominating."""


@dataclass(frozen=True)
class Evidence:
    """The frames' changes over some pairs, and the means to sum the events of the same times."""

    changes: list[Array]
    """The change of log intensity over each pair of frames, undistorted and shrunk."""
    spans_us: Array
    """The start and end of each pair, on the event clock as far as it is known."""
    frame_camera: Camera
    events: EventSums
    holes_us: Array
    """Rising rows of start and end of the times without a record, those before and after the recording included."""
    frame_visible: Array | None = None
    event_visible: Array | None = None
    """The masks of each camera's undistorted image, at any resolution. None stands for all of it."""
    is_prompt: bool = False
    """The events are summed without the sensor's lag. See `lag`."""
    threads: int = 1
    """The number of pairs whose events may be summed at once."""

    def __len__(self) -> int:
        return len(self.changes)

    @property
    def frame_size(self) -> Size:
        return self.frame_camera.size

    @property
    def event_size(self) -> Size:
        return self.events.camera.size

    @property
    def is_covered(self) -> Array:
        """Tells for each pair whether events were recorded for nearly all of its time."""
        starts_us, ends_us = self.spans_us.T
        slack_us = _UNCOVERED_SHARE * (ends_us - starts_us)
        return ~touch_holes(starts_us + slack_us, ends_us - slack_us, self.holes_us)

    @property
    def shows_change(self) -> bool:
        """Tells whether the frames differ at all, beyond their exposure."""
        return any(np.abs(change).max() > _LEAST_CHANGE for change in self.changes)

    @property
    def middles_us(self) -> Array:
        """Gives the time in the middle of each pair."""
        return self.spans_us.mean(axis=1)

    @property
    def phases(self) -> Array:
        """Gives each pair's place in the recording, from -1 for the first to 1 for the last."""
        return self.phases_at(self.middles_us)

    def phases_at(self, t_us: Array) -> Array:
        """Gives the places of any times on the scale of `phases`."""
        middles_us = self.middles_us
        return (t_us - middles_us.min()) / max(np.ptp(middles_us), 1) * 2 - 1

    def shifted(self, offsets_us: Array | float) -> "Evidence":
        """Gives the evidence with one offset added to all times, or with one for each pair."""
        whole_us = np.rint(offsets_us).astype(np.int64)
        return replace(self, spans_us=self.spans_us + whole_us.reshape(-1, 1))

    def inverted(self) -> "Evidence":
        """Gives the evidence as if the events had the other polarity."""
        return replace(self, changes=[-change for change in self.changes])

    def prompt(self) -> "Evidence":
        """Gives the evidence with its events summed without the sensor's lag."""
        return replace(self, is_prompt=True)

    def rolled(self, readout_us: float, mapping: Mapping) -> "Evidence":
        """Gives the evidence for a rolling shutter: each pixel's events are summed over the time of its frame row."""
        if not readout_us:
            return self
        width, height = self.event_size
        cells = width // _DELAY_CELL_PX + 1, height // _DELAY_CELL_PX + 1
        raw = map_points(resizing(cells, self.event_size), pixel_grid(cells))
        phases = self.row_phases(mapping, self.events.camera.undistort(raw))

        delays_us = cv2.resize(readout_us * phases, self.event_size).astype(np.int32)
        return replace(self, events=EventSums(self.events.window, self.events.undistort, delays_us))

    def row_phases(self, mapping: Mapping, points: Array) -> Array:
        """Gives the frame's row at undistorted event pixels, from -0.5 for the first to 0.5 for the last."""
        rows = self.frame_camera.distort(mapping.to_frame(points))[..., 1]
        return np.nan_to_num(row_phases(rows, self.frame_size))

    def mapping_of(self, event_H_frame: Array) -> Mapping:
        """Gives a homography between these two cameras as a mapping without lenses."""
        return Mapping.of(event_H_frame, self.frame_size, self.event_size)

    def subset(self, count: int) -> "Evidence":
        """Keeps at most `count` pairs, spread evenly."""
        places = np.linspace(0, len(self) - 1, count)
        rows = np.unique(places.round().astype(int))
        changes = [self.changes[row] for row in rows]
        return replace(self, changes=changes, spans_us=self.spans_us[rows])

    def event_sums(self) -> list[Array]:
        """Gives the events' picture of each pair: their signed sum, undistorted and compressed."""

        def picture(span_us: list[int]) -> Array:
            start_us, end_us = span_us
            return compress(self.events.between(start_us, end_us, self.is_prompt), _EVENT_KNEE)

        return list(in_threads(picture, self.spans_us.tolist(), self.threads))


def holes_around(start_us: int, end_us: int, holes_us: Iterable[Array] = ()) -> Array:
    """Adds the times before and after a recording to the holes within it."""
    before = start_us - _FAR_US, start_us
    after = end_us, end_us + _FAR_US
    return np.array([before, *holes_us, after])


def undistorted_mask(camera: Camera, mask: Array | None) -> Array | None:
    """Gives the part of a camera's undistorted image that shows its raw `mask`, shrunk, or None if all of it does."""
    if mask is None and not camera.is_distorted:
        return None
    raw = np.ones(camera.size[::-1], np.float32) if mask is None else mask.astype(np.float32)
    return Undistorter(camera)(shrink(raw, _MASK_SIDE)) > 0.99


def choose_pairs(t_us: Array, activity: Callable[[Array], Array], count: int) -> Array:
    """Gives the busiest pair in each of `count` equal parts of the recording, as rows of two positions in `t_us`.

    `activity` gives the number of events before each time. A part without events gives no pair.
    """
    if len(t_us) < 2:
        return np.empty((0, 2), np.int64)
    period_us = float(np.median(np.diff(t_us)))
    gap = max(round(_LEAST_SPAN_US / period_us), 1)
    gap = min(gap, len(t_us) - 1)

    events_before = activity(t_us)
    is_unbroken = t_us[gap:] - t_us[:-gap] < _MOST_SPAN_RATIO * gap * period_us
    event_counts = np.where(is_unbroken, events_before[gap:] - events_before[:-gap], 0)

    pairs = []
    firsts = np.arange(len(event_counts))
    for part in np.array_split(firsts, min(count, len(firsts))):
        first = part[event_counts[part].argmax()]
        if event_counts[first] > 0:
            pairs.append((first, first + gap))
    return np.array(pairs, np.int64).reshape(-1, 2)


def log_changes(
    frames: Iterable[Array], pairs: Array, side: int = FRAME_SIDE, visible: Array | None = None
) -> Iterator[Array]:
    """Yields the change of log intensity over each pair, shrunk to a longest `side` and compressed.

    `frames` are those at `np.unique(pairs)`, in order. The change is 0 where `visible` is false.
    """
    held: dict[int, Array] = {}
    for position, frame in zip(np.unique(pairs).tolist(), frames, strict=True):
        image = cv2.LUT(shrink(grey(frame), side), _LOG)
        held[position] = image
        visible = resized_mask(visible, image.shape[::-1])

        ends_here = pairs[:, 1] == position
        for first in pairs[ends_here, 0].tolist():
            change = image - held[first]
            yield compress(change - _exposure_change(change, visible), _CHANGE_KNEE) * visible
            held = {place: kept for place, kept in held.items() if place > first}


def _exposure_change(change: Array, visible: Array) -> Array | int:
    """Gives the change that is everywhere, which comes from auto-exposure and fires no events."""
    counted = change[::4, ::4][visible[::4, ::4]]
    return np.median(counted) if len(counted) else 0


def compress(image: Array, knee: float) -> Array:
    """Lets values beyond `knee` grow only as their square root, so that headlights do not outweigh all other edges."""
    return image / np.sqrt(1 + np.abs(image) * np.float32(1 / knee))


def smoothed(image: Array, size: Size, sigma_px: float) -> tuple[Array, Array]:
    """Band-passes an image to detail of about `sigma_px`, and shrinks it to suit. Also gives its `small_H_full`.

    `sigma_px` is in pixels of the full image, which has this `size`; `image` may be a resized copy of it. Coarser
    structure goes too: it is shadow and lighting more often than it is an edge.
    """
    width, height = size
    step_px = max(sigma_px / 1.2, width / image.shape[1])
    small_size = max(round(width / step_px), 8), max(round(height / step_px), 8)
    small = image
    if small_size != image.shape[::-1]:
        small = cv2.resize(image, small_size, interpolation=cv2.INTER_AREA)

    # Averaging over a pixel has already blurred it, by a variance of 1/12.
    sigma = np.sqrt(max((sigma_px / step_px) ** 2 - 1 / 12, 0.1))
    fine = cv2.GaussianBlur(small, (0, 0), sigma)
    window = 2 * round(4 * sigma) + 1
    return fine - cv2.blur(fine, (window, window)), resizing(size, small_size)
