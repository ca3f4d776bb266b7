"""Gathers the evidence that calibration and clock estimates rest on, from a sequence's files."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array, Events
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.artifacts.storage.event_store import EventStore
from evmill.calibration.event_sums import EventSums
from evmill.calibration.evidence import FRAME_SIDE, Evidence, choose_pairs, holes_around, log_changes
from evmill.calibration.fitting import Alignment
from evmill.calibration.timing.check import Checked, check_timing
from evmill.calibration.timing.result import Timing
from evmill.calibration.timing.trials import Known
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import Undistorter, shrink

_SEQUENCE_SPACING_US = 1 << 42


@dataclass(frozen=True)
class CameraStreams:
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


def covered(streams: CameraStreams, table: dict[str, Array]) -> dict[str, Array]:
    """The frames that the trim keeps, and that lie within the events' time."""
    span, table = streams.events.stored.info.read(), streams.kept(table)
    is_covered = (table["t_us"] >= span["start_us"]) & (table["t_us"] < span["end_us"])
    return {name: column[is_covered] for name, column in table.items()}


def gather(streams: CameraStreams, calibration: Calibration, timed: dict[str, Array], count: int) -> Evidence:
    """`timed` is the table of frames, on the event clock."""
    store, reader, timed = streams.events.open(), streams.frames.open(), covered(streams, timed)
    pairs = choose_pairs(timed["t_us"], events_before(store), count)
    assert calibration.frame_camera and calibration.event_camera and reader.size
    halvings = 0 if any(side % 8 for side in reader.size) else streams.frames.halvings(FRAME_SIDE)
    pictures = reader.read(timed["frame"][np.unique(pairs)], halvings)
    changes = log_changes(pictures, pairs, visible=streams.frame_mask)
    return Evidence(
        list(map(Undistorter(calibration.frame_camera), changes)),
        timed["t_us"][pairs],
        calibration.frame_camera,
        EventSums(store.window, Undistorter(calibration.event_camera)),
        holes_around(store.start_us, store.end_us, store.holes_us()),
        frame_visible=_visible(calibration.frame_camera, streams.frame_mask),
        event_visible=_visible(calibration.event_camera, streams.events.stored.mask.read()),
    )


def pooled(parts: list[Evidence]) -> Evidence:
    """Several sequences of one rig as one, laid far apart on a common clock. What any of them masks is left out."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    shifts = [number * _SEQUENCE_SPACING_US - int(part.spans_us[0, 0]) for number, part in enumerate(parts)]

    def window(start_us: int, end_us: int) -> Events:
        number = round(start_us / _SEQUENCE_SPACING_US)
        events = parts[number].events.window(start_us - shifts[number], end_us - shifts[number])
        return Events(events.t + shifts[number], events.x, events.y, events.p)

    return replace(
        parts[0],
        changes=[change for part in parts for change in part.changes],
        spans_us=np.concatenate([part.spans_us + shift for part, shift in zip(parts, shifts, strict=True)]),
        holes_us=np.concatenate([part.holes_us + shift for part, shift in zip(parts, shifts, strict=True)]),
        events=EventSums(window, parts[0].events.undistort),
        frame_visible=_in_all([part.frame_visible for part in parts]),
        event_visible=_in_all([part.event_visible for part in parts]),
    )


def _visible(camera: Camera, mask: Array | None) -> Array | None:
    """Of the undistorted image."""
    if mask is None and not camera.is_distorted:
        return None
    raw = np.ones(camera.size[::-1], np.float32) if mask is None else mask.astype(np.float32)
    return Undistorter(camera)(shrink(raw, 480)) > 0.99


def _in_all(masks: list[Array | None]) -> Array | None:
    given = [mask for mask in masks if mask is not None]
    return np.all(given, axis=0) if given else None


def timing_of(
    streams: CameraStreams,
    side: Calibration,
    table: dict[str, Array],
    evidence: Evidence,
    start: Alignment,
    known: Known,
) -> Checked:
    """Checks the times of a table of frames, from which the evidence was gathered."""

    def gather_rows(rows: Array) -> Evidence:
        return gather(streams, side, {name: column[rows] for name, column in table.items()}, len(evidence))

    return check_timing(table["t_us"], gather_rows, evidence, start, known)


def with_timing(table: dict[str, Array], timing: Timing) -> dict[str, Array]:
    """Gives a table of frames with their true times, and without those whose time is not known."""
    t_us, is_known = timing.mended(table["t_us"])
    return {name: column[is_known] for name, column in (table | {"t_us": t_us}).items()}
