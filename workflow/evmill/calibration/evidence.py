"""What both cameras saw change between two frames.

The signed sum of a pixel's events follows the change of its log intensity, so the two are pictures of one thing.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.calibration.event_sums import EventSums
from evmill.calibration.mapping import Mapping
from evmill.events.windows import touch_holes
from evmill.geometry.camera import Camera
from evmill.geometry.shutter import row_phases
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.geometry.warp import grey, resized_mask, shrink

FRAME_SIDE = 960
"""Frames are shrunk to this longest side."""
_LEAST_SPAN_US = 30_000
_DELAY_CELL_PX = 4
_UNCOVERED_SHARE = 0.15
_FAR_US = 1 << 40
"""Longer than any clock can be off."""
_LEAST_CHANGE = 0.05  # of log intensity
_LOG = np.log(np.arange(256, dtype=np.float32) + 8)  # the constant keeps noise in the dark from dominating


@dataclass(frozen=True)
class Evidence:
    changes: list[Array]
    """Change of log intensity over each pair of frames, undistorted and shrunk."""
    spans_us: Array
    """Start and end of each pair, on the event clock as far as it is known."""
    frame_camera: Camera
    events: EventSums
    holes_us: Array
    """Rising rows of start and end of the times without a record, those before and after the recording included."""
    frame_visible: Array | None = None
    event_visible: Array | None = None
    """Of each camera's undistorted image, at any resolution; None for all of it."""
    is_prompt: bool = False
    """The events are summed without their lag."""

    @property
    def frame_size(self) -> Size:
        return self.frame_camera.size

    @property
    def event_size(self) -> Size:
        return self.events.camera.size

    def __len__(self) -> int:
        return len(self.changes)

    @property
    def is_covered(self) -> Array:
        """For each pair, whether events were recorded for nearly all of its time."""
        slack_us = _UNCOVERED_SHARE * np.diff(self.spans_us)[:, 0]
        return ~touch_holes(self.spans_us[:, 0] + slack_us, self.spans_us[:, 1] - slack_us, self.holes_us)

    @property
    def shows_change(self) -> bool:
        """Whether the frames differ at all, beyond their exposure."""
        return any(np.abs(change).max() > _LEAST_CHANGE for change in self.changes)

    def shifted(self, offsets_us: Array | float) -> "Evidence":
        return replace(self, spans_us=self.spans_us + np.rint(offsets_us).astype(np.int64).reshape(-1, 1))

    def inverted(self) -> "Evidence":
        """As if the events had the other polarity."""
        return replace(self, changes=[-change for change in self.changes])

    def prompt(self) -> "Evidence":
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

    @property
    def phases(self) -> Array:
        """Each pair's place in the recording, from -1 to 1."""
        middles_us = self.spans_us.mean(axis=1)
        return (middles_us - middles_us.min()) / max(np.ptp(middles_us), 1) * 2 - 1

    def subset(self, count: int) -> "Evidence":
        return self.only(np.unique(np.linspace(0, len(self) - 1, count).round().astype(int)))

    def only(self, rows: Array) -> "Evidence":
        changes = [self.changes[row] for row in rows]
        return replace(self, changes=changes, spans_us=self.spans_us[rows])

    def event_sums(self) -> list[Array]:
        return [compress(self.events.between(*span_us, self.is_prompt), 3) for span_us in self.spans_us.tolist()]


def holes_around(start_us: int, end_us: int, holes_us: Iterable[Array] = ()) -> Array:
    """Adds the times before and after a recording to the holes within it."""
    return np.array([(start_us - _FAR_US, start_us), *holes_us, (end_us, end_us + _FAR_US)])


def choose_pairs(t_us: Array, activity: Callable[[Array], Array], count: int) -> Array:
    """Rows of two frame positions: the busiest pair in each of `count` equal parts of the recording.

    `activity` gives the number of events before each time.
    """
    if len(t_us) < 2:
        return np.empty((0, 2), np.int64)
    period_us = float(np.median(np.diff(t_us)))
    gap = min(max(round(_LEAST_SPAN_US / period_us), 1), len(t_us) - 1)
    before = activity(t_us)
    busy = np.where(t_us[gap:] - t_us[:-gap] < 2.5 * gap * period_us, before[gap:] - before[:-gap], 0)
    firsts = [part[busy[part].argmax()] for part in np.array_split(np.arange(len(busy)), min(count, len(busy)))]
    return np.array([(first, first + gap) for first in firsts if busy[first] > 0], np.int64).reshape(-1, 2)


def log_changes(
    frames: Iterable[Array], pairs: Array, side: int = FRAME_SIDE, visible: Array | None = None
) -> Iterator[Array]:
    """`frames` are those at `np.unique(pairs)`, in order. The change is 0 where `visible` is false."""
    held: dict[int, Array] = {}
    for position, frame in zip(np.unique(pairs).tolist(), frames, strict=True):
        held[position] = image = cv2.LUT(shrink(grey(frame), side), _LOG)
        visible = resized_mask(visible, image.shape[::-1])
        for first in pairs[pairs[:, 1] == position, 0].tolist():
            change = image - held[first]
            counted = change[::4, ::4][visible[::4, ::4]]
            exposure = np.median(counted) if len(counted) else 0  # a change that is everywhere is auto-exposure
            yield compress(change - exposure, 0.5) * visible
            held = {place: kept for place, kept in held.items() if place > first}


def compress(image: Array, knee: float) -> Array:
    """Keeps a few very strong edges, such as headlights, from outvoting the rest."""
    return image / np.sqrt(1 + np.abs(image) * np.float32(1 / knee))


def smoothed(image: Array, size: Size, sigma_px: float) -> tuple[Array, Array]:
    """An image that shows `size` pixels, with detail of about `sigma_px` of them left, and its `small_H_full`.

    Coarser structure goes too: it is shadow and lighting more often than it is an edge.
    """
    step = max(sigma_px / 1.2, size[0] / image.shape[1])
    small_size = max(round(size[0] / step), 8), max(round(size[1] / step), 8)
    small = image if small_size == image.shape[::-1] else cv2.resize(image, small_size, interpolation=cv2.INTER_AREA)
    sigma = np.sqrt(max((sigma_px / step) ** 2 - 1 / 12, 0.1))
    fine = cv2.GaussianBlur(small, (0, 0), sigma)
    reach = 2 * round(4 * sigma) + 1
    return fine - cv2.blur(fine, (reach, reach)), resizing(size, small_size)
