"""Gathers the evidence that calibration and clock estimates rest on, from a sequence's files."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.artifacts.storage.event_store import EventStore
from evmill.calibration import lag
from evmill.calibration.evidence import FRAME_SIDE, Evidence, choose_pairs, log_changes
from evmill.events.representations import signed_sum
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.geometry.warp import shrink

_SEQUENCE_SPACING_US = 1 << 42
WindowSum = Callable[[int, int], Array]


@dataclass(frozen=True)
class Streams:
    """Both cameras of a pair, and the times that the user keeps."""

    events: FilteredEvents
    frames: RawFrames
    trim: Trimmed | None

    def kept(self, timed: dict[str, Array]) -> dict[str, Array]:
        """The rows of a table of frames, on the event clock, that the trim keeps."""
        return self.trim.rows(timed) if self.trim else timed

    @property
    def frame_mask(self) -> Array | None:
        return self.frames.mask.read()


def events_before(store: EventStore) -> Callable[[Array], Array]:
    return lambda t_us: np.interp((t_us - store.start_us) / 1000, np.arange(len(store.ms_to_idx)), store.ms_to_idx)


def _plain_sum(store: EventStore, start_us: int, end_us: int) -> Array:
    return signed_sum(store.window(start_us, end_us), store.size)


def prompt_sum(store: EventStore, start_us: int, end_us: int) -> Array:
    events = store.window(start_us - lag.MARGIN_US, end_us + lag.MARGIN_US)
    return lag.prompt_sum(events, store.size, start_us, end_us)


def covered(streams: Streams, table: dict[str, Array]) -> dict[str, Array]:
    """The frames that the trim keeps, and that lie within the events' time."""
    span, table = streams.events.stored.info.read(), streams.kept(table)
    is_covered = (table["t_us"] >= span["start_us"]) & (table["t_us"] < span["end_us"])
    return {name: column[is_covered] for name, column in table.items()}


def gather(streams: Streams, calibration: Calibration, timed: dict[str, Array], count: int) -> Evidence:
    """`timed` is the table of frames, on the event clock."""
    store, reader, timed = streams.events.open(), streams.frames.open(), covered(streams, timed)
    pairs = choose_pairs(timed["t_us"], events_before(store), count)
    assert calibration.frame_camera and calibration.event_camera and reader.size
    halvings = 0 if any(side % 8 for side in reader.size) else streams.frames.halvings(FRAME_SIDE)
    pictures = reader.read(timed["frame"][np.unique(pairs)], halvings)
    changes = log_changes(pictures, pairs, visible=streams.frame_mask)
    undistort_events = undistorter(calibration.event_camera)

    @lru_cache(len(pairs))  # a fit asks for the same windows again and again, unless it moves the clock
    def summed(summing: Callable[[EventStore, int, int], Array], start_us: int, end_us: int) -> Array:
        return undistort_events(summing(store, start_us, end_us))

    return Evidence(
        list(map(undistorter(calibration.frame_camera), changes)),
        timed["t_us"][pairs],
        reader.size,
        store.size,
        event_sum=partial(summed, _plain_sum),
        prompt_sum=partial(summed, prompt_sum),
        frame_visible=_visible(calibration.frame_camera, streams.frame_mask),
        event_visible=_visible(calibration.event_camera, streams.events.stored.mask.read()),
    )


def pooled(parts: list[Evidence]) -> Evidence:
    """Several sequences of one rig as one, laid far apart on a common clock. What any of them masks is left out."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    shifts = [number * _SEQUENCE_SPACING_US - int(part.spans_us[0, 0]) for number, part in enumerate(parts)]

    def joined(sums: list[WindowSum]) -> WindowSum:
        def event_sum(start_us: int, end_us: int) -> Array:
            number = round(start_us / _SEQUENCE_SPACING_US)
            return sums[number](start_us - shifts[number], end_us - shifts[number])

        return event_sum

    return replace(
        parts[0],
        changes=[change for part in parts for change in part.changes],
        spans_us=np.concatenate([part.spans_us + shift for part, shift in zip(parts, shifts, strict=True)]),
        event_sum=joined([part.event_sum for part in parts]),
        prompt_sum=joined([part.prompt().event_sum for part in parts]),
        frame_visible=_in_all([part.frame_visible for part in parts]),
        event_visible=_in_all([part.event_visible for part in parts]),
    )


def undistorter(camera: Camera) -> Callable[[Array], Array]:
    """For images of this camera at any one resolution."""
    maps: list[Array] = []

    def undistort(image: Array) -> Array:
        if not camera.is_distorted:
            return image
        if not maps:
            small_H_full = resizing(camera.size, image.shape[1::-1])
            raw = camera.distort(map_points(np.linalg.inv(small_H_full), pixel_grid(image.shape[1::-1])))
            maps.append(np.nan_to_num(map_points(small_H_full, raw), nan=-10).astype(np.float32))
        return cv2.remap(image, maps[0], None, cv2.INTER_LINEAR)

    return undistort


def _visible(camera: Camera, mask: Array | None) -> Array | None:
    """Of the undistorted image."""
    if mask is None and not camera.is_distorted:
        return None
    raw = np.ones(camera.size[::-1], np.float32) if mask is None else mask.astype(np.float32)
    return undistorter(camera)(shrink(raw, 480)) > 0.99


def _in_all(masks: list[Array | None]) -> Array | None:
    given = [mask for mask in masks if mask is not None]
    return np.all(given, axis=0) if given else None
