"""Reads the evidence that calibration and clock estimates rest on from a sequence's files."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.artifacts.storage.event_store import EventStore
from evmill.calibration.clocks.frame_tables import FrameTable, take_rows
from evmill.calibration.evidence.event_sums import EventSums
from evmill.calibration.evidence.pairs import (
    FRAME_SIDE,
    Evidence,
    choose_pairs,
    holes_around,
    log_changes,
    undistorted_mask,
)
from evmill.calibration.recording import PairedRecording
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import Undistorter


@dataclass(frozen=True)
class CameraStreams:
    """Both cameras of a pair, and the times that the user keeps."""

    events: FilteredEvents
    frames: RawFrames
    trim: Trimmed | None

    @property
    def frame_mask(self) -> Array | None:
        return self.frames.mask.read()

    def covered(self, table: FrameTable) -> FrameTable:
        """Gives the frames of a table, on the event clock, that the trim keeps and that lie within the events' time."""
        if self.trim:
            table = self.trim.rows(table)
        span = self.events.stored.info.read()
        is_covered = (table["t_us"] >= span["start_us"]) & (table["t_us"] < span["end_us"])
        return take_rows(table, is_covered)

    def recording(self, calibration: Calibration, table: FrameTable, threads: int = 1) -> PairedRecording:
        """Gives the frames of a table as a recording, whose pictures are undistorted by a calibration's cameras."""
        return PairedRecording(table, partial(self.gather, calibration, threads=threads))

    def gather(self, calibration: Calibration, table: FrameTable, count: int, threads: int = 1) -> Evidence:
        """Reads the evidence of at most `count` pairs, from a table of frames on the event clock."""
        frame_camera = calibration.frame_camera
        event_camera = calibration.event_camera
        store = self.events.open()
        reader = self.frames.open()
        assert frame_camera and event_camera and reader.size
        table = self.covered(table)
        pairs = choose_pairs(table["t_us"], events_before(store), count)

        # Halving while decoding is exact only for sides that are multiples of 8.
        halves_exactly = all(side % 8 == 0 for side in reader.size)
        halvings = self.frames.halvings(FRAME_SIDE) if halves_exactly else 0
        pictures = reader.read(table["frame"][np.unique(pairs)], halvings)
        changes = log_changes(pictures, pairs, visible=self.frame_mask)

        return Evidence(
            changes=list(map(Undistorter(frame_camera), changes)),
            spans_us=table["t_us"][pairs],
            frame_camera=frame_camera,
            events=EventSums(store.window, Undistorter(event_camera)),
            holes_us=holes_around(store.start_us, store.end_us, store.holes_us()),
            frame_visible=undistorted_mask(frame_camera, self.frame_mask),
            event_visible=undistorted_mask(event_camera, self.events.stored.mask.read()),
            threads=threads,
        )


def events_before(store: EventStore) -> Callable[[Array], Array]:
    """Gives a function that estimates the number of events before each time, from the store's index alone."""

    def count(t_us: Array) -> Array:
        since_start_ms = (t_us - store.start_us) / 1000
        return np.interp(since_start_ms, np.arange(len(store.ms_to_idx)), store.ms_to_idx)

    return count
