"""Gathers the evidence that calibration and clock estimates rest on, from a sequence's files."""

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.calibration.evidence import FRAME_SIDE, Evidence, choose_pairs, log_changes
from evmill.events.representations import signed_sum
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.storage.event_store import EventStore

_SEQUENCE_SPACING_US = 1 << 42


def events_before(store: EventStore) -> Callable[[Array], Array]:
    return lambda t_us: np.interp((t_us - store.start_us) / 1000, np.arange(len(store.ms_to_idx)), store.ms_to_idx)


def gather(
    events: FilteredEvents, frames: RawFrames, calibration: Calibration, timed: dict[str, Array], count: int
) -> Evidence:
    """`timed` is the table of frames, on the event clock."""
    store, reader = events.open(), frames.open()
    covered = np.flatnonzero((timed["t_us"] >= store.start_us) & (timed["t_us"] < store.end_us))
    pairs = covered[choose_pairs(timed["t_us"][covered], events_before(store), count)]
    assert calibration.frame_camera and calibration.event_camera and reader.size
    halvings = 0 if any(side % 8 for side in reader.size) else frames.halvings(FRAME_SIDE)
    pictures = reader.read(timed["frame"][np.unique(pairs)], halvings)
    changes = list(map(undistorter(calibration.frame_camera), log_changes(pictures, pairs)))
    undistort_events = undistorter(calibration.event_camera)

    def event_sum(start_us: int, end_us: int) -> Array:
        return undistort_events(signed_sum(store.window(start_us, end_us), store.size))

    return Evidence(changes, timed["t_us"][pairs], reader.size, store.size, event_sum)


def pooled(parts: list[Evidence]) -> Evidence:
    """Several sequences of one rig as one, laid far apart on a common clock."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    shifts = [number * _SEQUENCE_SPACING_US - int(part.spans_us[0, 0]) for number, part in enumerate(parts)]

    def event_sum(start_us: int, end_us: int) -> Array:
        number = round(start_us / _SEQUENCE_SPACING_US)
        return parts[number].event_sum(start_us - shifts[number], end_us - shifts[number])

    spans_us = np.concatenate([part.spans_us + shift for part, shift in zip(parts, shifts, strict=True)])
    changes = [change for part in parts for change in part.changes]
    return replace(parts[0], changes=changes, spans_us=spans_us, event_sum=event_sum)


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
