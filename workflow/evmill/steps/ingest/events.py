"""Stores a recording's events, unfiltered and in order, with its triggers and other sensors' samples."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np

from evmill.arrays import TRIGGER_DTYPE, Array, Events, Size
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.config.calibration import Trim
from evmill.config.manifest import EventSource
from evmill.engine.settings import plugin_digest
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError, Notes
from evmill.events.fingerprints import Fingerprinter
from evmill.events.order import Repairs, ordered
from evmill.events.pixels import PixelTotals
from evmill.inputs.calibration.rig_files import calibration_files, stated_event_size
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventFileExtras, join_columns
from evmill.inputs.recordings.recording import event_options
from evmill.inputs.sniff import head_of, is_bag, plugin_suffix, signed_format
from evmill.parts import Located, files_of
from evmill.plugins import READERS
from evmill.steps.align.stated import StatedRig, shares_pixels
from evmill.steps.ingest.masks import MaskSettings, mask_of
from evmill.steps.scopes import CameraPair
from evmill.threads import read_ahead

_FORMATS_WITH_SIZE = ("aedat2", "aedat4", "rosbag", "mcap", "sqlite")
_SIZE_KEYS = (b"width=", b"% geometry")
"""A header with one of these gives the sensor's size."""
_LEAST_FILLED_SHARE = 0.6
"""The size is in doubt if events reach less than this share of both its width and its height."""
_LEAST_EVENTS_PER_PIXEL = 10
"""A recording with no more events a pixel than this may leave the sensor's edges empty by chance."""


class EventsSettings(MaskSettings):
    """One camera's event files, how to read and cut them, and where to find the sensor's size if they lack it."""

    source: EventSource
    path: Located
    size_from_frames: bool = False
    calibration: list[Path] = []
    """The calibration files that may give the sensor's size."""
    camera: tuple[str, str | None] | None = None
    """The camera's role and name in those files."""
    trim: Trim | None = None
    follows_left: bool | None = None
    """True if its `trim` counts from the left camera's first event."""

    @classmethod
    def of(cls, view: CameraPair) -> Self | None:
        """Gives a view's settings, or None if it has no events."""
        source = view.cameras.events
        path = view.recording.stream(source.path) if source else None
        mask = mask_of(view, "events")
        if source is None or path is None:
            return None

        trim = None if view.manifest.trim == Trim() else view.manifest.trim
        plugin = plugin_digest(READERS.get(plugin_suffix(path) or ""))
        settings = cls(
            source=source.as_recorded(),
            path=path,
            plugin=plugin,
            trim=trim,
            follows_left=True if trim and view.is_right else None,
            **mask,
        )
        # Most formats state the size, and must not depend on other files for it.
        if source.size or view.recording.simulation or plugin or _states_size(path):
            return settings
        return settings.model_copy(update=_other_source_of_size(view))


def _states_size(path: Located) -> bool:
    """Tells whether the event files themselves give the sensor's size."""
    if is_bag(path):
        return True
    first = files_of(path)[0]
    if signed_format(first) in _FORMATS_WITH_SIZE:
        return True
    head = head_of(first)
    return any(key in head for key in _SIZE_KEYS)


def _other_source_of_size(view: CameraPair) -> dict[str, Any]:
    """Gives the settings that take the sensor's size from the frames or from a calibration file, if either has it."""
    if shares_pixels(view) == "always":
        return {"size_from_frames": True}

    stated = StatedRig.of(view.recording)
    role = "right_event_camera" if view.is_right else "event_camera"
    file = stated.camera_files.get(role) or stated.path
    if not file:
        return {}
    name = "camera" if role in stated.camera_files else stated.names.get(role)
    return {"calibration": calibration_files(file), "camera": (role, name)}


class _KeptEvents:
    """Reads a recording's events in order, without those that `trim` and `mask` hide, and keeps their totals.

    `trim` counts from `origin_us`, or else from the first event. The attributes are whole once all has been read.
    """

    def __init__(self, source: EventFile, settings: EventsSettings, origin_us: int | None, task: Task) -> None:
        self._source = source
        self._settings = settings
        self._origin_us = origin_us
        self._task = task
        self.recorded_us: list[int] = []
        """The start and end of all events in the file."""
        self.kept_us = Trim().span_us(0)
        self.end_us = 0
        """The time just after the last kept event."""
        self.visible: Array | None = None
        self.repairs = Repairs()
        self.fingerprinter = Fingerprinter()
        self.totals: PixelTotals | None = None

    def chunks(self) -> Iterator[Events]:
        """Gives the kept events in chunks, none of which is empty."""
        stated = self._settings.source
        max_gap_us = round(stated.max_gap_s * 1e6)
        for chunk in ordered(self._settings.path, self._source, max_gap_us, self.repairs, stated.keep_good_part):
            size = self._sensor_size()
            self._task.progress(self._source.share_read)
            if not self.recorded_us:
                self._start(int(chunk.t[0]), size)
            self.recorded_us[1] = int(chunk.t[-1]) + 1

            chunk = chunk.between(*self.kept_us)
            self.fingerprinter.add(chunk)  # before the mask, so that a copy with another mask is known again
            if self.visible is not None:
                chunk = chunk[self.visible[chunk.y, chunk.x]]
            if len(chunk):
                self.totals = self.totals or PixelTotals(size)
                self.totals.add(chunk)
                self.end_us = int(chunk.t[-1]) + 1
                yield chunk

    def why_empty(self) -> str:
        """Gives the message for a recording of which no event is left."""
        if not self.recorded_us:
            return "it holds no events. Check the recording, or set `events: none` in sequence.yaml."
        start_us, end_us = self.recorded_us
        if self._settings.trim and self.kept_us[0] >= end_us:
            return self._settings.trim.keeps_nothing((end_us - start_us) / 1e6)
        return "its `trim` and `mask` leave no event. Widen them in sequence.yaml."

    def _start(self, first_us: int, size: Size) -> None:
        """Works out the mask and the kept times, which need the sensor's size and the first event."""
        self.recorded_us = [first_us, first_us]
        self.visible = self._settings.visible("events", size, self._task)
        if self._settings.trim:
            origin_us = first_us if self._origin_us is None else self._origin_us
            self.kept_us = self._settings.trim.span_us(origin_us)

    def _sensor_size(self) -> Size:
        if self._source.size is not None:
            return self._source.size
        width, height = self._source.extent
        sequence = self._task.name.partition("@")[0]
        raise EvmillError(
            f"{self._settings.path}: the file gives no sensor size, and events reach x={width - 1}, y={height - 1}.\n"
            f"Add `events: {{size: [width, height]}}` to data/raw/{sequence}/sequence.yaml."
        )


@step(CameraPair, version=5)
def events(
    frames: Annotated[Frames | None, When(lambda settings: settings.size_from_frames)],
    left: Annotated[
        StoredEvents | None, At(lambda view: view.other_side), When(lambda settings: settings.follows_left)
    ],
    settings: EventsSettings,
    out: StoredEvents,
    task: Task,
) -> None:
    """Reads one camera's event files, and stores what its `trim` and `mask` leave."""
    path = settings.path
    options = replace(event_options(settings.source), size=_stated_size(settings, frames, task.notes))
    source = EventFile(path, options, EventFileExtras(notes=task.notes))
    origin_us = left.recorded_us[0] if left else None
    kept = _KeptEvents(source, settings, origin_us, task)

    with new_file(out.events.path) as file:
        writer = EventWriter(file)
        for chunk in read_ahead(kept.chunks(), task.threads):
            writer.append(chunk)
        if kept.totals is None or source.size is None:
            raise EvmillError(f"{path}: {kept.why_empty()}")
        writer.finish(source.size)
        file.create_dataset("events_per_pixel", data=kept.totals.counts(), compression="gzip", track_times=False)

    kept.repairs.report(path, task.notes)
    if _fills_too_little(source, source.size):
        width, height = source.extent
        task.notes.stop("size", f"{path}: events fill only {width}x{height} pixels. Check `events: {{size: ...}}`.")

    out.fingerprints.write(kept.fingerprinter.marks())
    _write_readings(out, source.found, kept.kept_us)
    _write_triggers(out, source.found)
    if kept.visible is not None:
        out.mask.write(kept.visible)
    info = {
        "format": source.found.format,
        "size": source.size,
        "count": writer.count,
        "start_us": writer.offset_us,
        "end_us": kept.end_us,
        "host_offset_us": source.found.host_offset_us,
        "repairs": vars(kept.repairs),
    }
    if settings.trim or kept.visible is not None:
        info |= {"recorded_us": kept.recorded_us, "kept_us": kept.kept_us}
    out.info.write(info)


def _stated_size(settings: EventsSettings, frames: Frames | None, notes: Notes) -> Size | None:
    """Gives the sensor's size as the frames, a calibration file or sequence.yaml state it, if one does."""
    if frames:
        width, height = frames.size
        notes.remark(f"The event sensor is taken to be {width}x{height}, like the frames that share its pixels.")
        return width, height
    if settings.camera:
        role, name = settings.camera
        return stated_event_size(settings.calibration[0], name, role)
    return settings.source.size


def _fills_too_little(source: EventFile, size: Size) -> bool:
    """Tells whether many events all lie in one corner of the sensor, so that its size is probably wrong."""
    is_short = np.array(source.extent) < _LEAST_FILLED_SHARE * np.array(size)
    has_many_events = source.count > _LEAST_EVENTS_PER_PIXEL * np.prod(size)
    return bool(is_short.all() and has_many_events)


def _write_readings(out: StoredEvents, found: EventFileExtras, kept_us: tuple[int, int]) -> None:
    """Writes the event files' IMU and GNSS readings that lie within the trim."""
    start_us, end_us = kept_us
    for parts, file in ((found.imu, out.imu), (found.gnss, out.gnss)):
        if not parts:
            continue
        table = join_columns(parts)
        t_us = table["t_us"] + found.host_offset_us
        is_kept = (t_us >= start_us) & (t_us < end_us)
        if is_kept.any():
            file.write({name: column[is_kept] for name, column in table.items()})


def _write_triggers(out: StoredEvents, found: EventFileExtras) -> None:
    """Writes all triggers, also those outside the trim, since frames are counted off against them."""
    triggers = np.concatenate([np.empty(0, TRIGGER_DTYPE), *found.triggers])
    if len(triggers):
        triggers = triggers[np.argsort(triggers["t_us"], kind="stable")]
        out.triggers.write({name: triggers[name] for name in out.triggers.columns})
