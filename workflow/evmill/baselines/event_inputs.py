"""A sequence's events as a network takes them, on its grid."""

from functools import lru_cache

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.dataset.sequence import Sequence
from evmill.events.representations import counts, voxel_grid
from evmill.geometry.warp import EventWarp

COUNT_LEVELS = (255 * np.tanh(np.arange(65_536) / 4)).astype(np.uint8)
"""A count as a byte. It saturates, so that a hot pixel cannot outweigh an edge."""


def counts_on_grid(sequence: Sequence, start_us: int, end_us: int) -> Array:
    """Negative and positive, as `COUNT_LEVELS` of shape (rows, columns, 2)."""
    planes = COUNT_LEVELS[counts(*_window(sequence, start_us, end_us))]
    return np.dstack([_warp(sequence)(plane) for plane in planes])


def voxels_on_grid(sequence: Sequence, start_us: int, end_us: int, bins: int) -> list[Array]:
    planes = voxel_grid(*_window(sequence, start_us, end_us), start_us, end_us, bins)
    return [_warp(sequence)(plane) for plane in planes]


def _window(sequence: Sequence, start_us: int, end_us: int) -> tuple[Events, Size]:
    records, camera = sequence.events(start_us, end_us), sequence.calibration.event_camera
    assert camera is not None
    return Events.of(*(records[name] for name in "txyp")), camera.size


@lru_cache(8)
def _warp(sequence: Sequence) -> EventWarp:
    return EventWarp(sequence.calibration)
