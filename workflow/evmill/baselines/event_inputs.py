"""Gives a sequence's events as a network takes them, on the sequence's grid."""

from functools import lru_cache

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.dataset.sequence import Sequence
from evmill.events.representations import counts, voxel_grid
from evmill.geometry.warp import EventWarp

COUNT_LEVELS = (255 * np.tanh(np.arange(65_536) / 4)).astype(np.uint8)
"""The byte that stands for each count of events. It saturates, so that a hot pixel cannot outweigh an edge."""


def counts_on_grid(sequence: Sequence, start_us: int, end_us: int) -> Array:
    """Gives a window's counts of negative and of positive events, as `COUNT_LEVELS` of shape (rows, columns, 2)."""
    events, size = _events_and_sensor_size(sequence, start_us, end_us)
    to_grid = _warp(sequence)
    return np.dstack([to_grid(plane) for plane in COUNT_LEVELS[counts(events, size)]])


def voxels_on_grid(sequence: Sequence, start_us: int, end_us: int, bins: int) -> list[Array]:
    """Gives a window's voxel grid, as one plane of shape (rows, columns) for each bin of time."""
    events, size = _events_and_sensor_size(sequence, start_us, end_us)
    to_grid = _warp(sequence)
    return [to_grid(plane) for plane in voxel_grid(events, size, start_us, end_us, bins)]


def _events_and_sensor_size(sequence: Sequence, start_us: int, end_us: int) -> tuple[Events, Size]:
    """Reads a window's events, in the sensor's own pixels."""
    records = sequence.events(start_us, end_us)
    camera = sequence.calibration.event_camera
    assert camera is not None
    return Events.of(records["t"], records["x"], records["y"], records["p"]), camera.size


@lru_cache(8)
def _warp(sequence: Sequence) -> EventWarp:
    """Gives the warp from a sequence's event sensor to its grid. It is cached, since every window needs it."""
    return EventWarp(sequence.calibration)
