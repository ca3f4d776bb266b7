"""Stores a recording's events, unfiltered and in order, with its triggers and other sensors' samples."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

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
from evmill.steps.scopes import Pair
from evmill.threads import read_ahead


class EventsSettings(MaskSettings):
    source: EventSource
    path: Located
    size_from_frames: bool = False
    calibration: list[Path] = []
    """Where else the sensor's size may stand, and under which role and name."""
    camera: tuple[str, str | None] | None = None
    trim: Trim | None = None
    follows_left: bool | None = None
    """Its `trim` counts from the left camera's first event."""

    @classmethod
    def of(cls, view: Pair) -> Self | None:
        source = view.cameras.events
        path = view.recording.stream(source.path) if source else None
        mask = mask_of(view, "events")
        if source is None or path is None:
            return None
        trim = None if view.manifest.trim == Trim() else view.manifest.trim
        plugin = plugin_digest(READERS.get(plugin_suffix(path) or ""))
        follows_left = True if trim and view.is_right else None
        settings = cls(
            source=source.as_recorded(), path=path, plugin=plugin, trim=trim, follows_left=follows_left, **mask
        )
        # Most formats state the size, and must not depend on other files for it.
        if source.size or view.recording.simulation or settings.plugin or _states_size(path):
            return settings
        if shares_pixels(view) == "always":
            return settings.model_copy(update={"size_from_frames": True})
        stated, role = StatedRig.of(view.recording), "right_event_camera" if view.is_right else "event_camera"
        if file := stated.camera_files.get(role) or stated.path:
            name = "camera" if role in stated.camera_files else stated.names.get(role)
            return settings.model_copy(update={"calibration": calibration_files(file), "camera": (role, name)})
        return settings


class _Cutter:
    """Takes out the events that `trim` and `mask` hide. `trim` counts from `origin_us`, or from the first event."""

    def __init__(self, settings: EventsSettings, origin_us: int | None, task: Task) -> None:
        self._settings = settings
        self._origin_us = origin_us
        self._task = task
        self.recorded_us: list[int] = []
        self.kept_us = (-(2**62), 2**62)
        self.visible: Array | None = None

    def trimmed(self, chunk: Events, size: Size) -> Events:
        if not self.recorded_us:
            self.recorded_us = [int(chunk.t[0]), 0]
            self.visible = self._settings.visible("events", size, self._task)
            if trim := self._settings.trim:
                self.kept_us = trim.span_us(self.recorded_us[0] if self._origin_us is None else self._origin_us)
        self.recorded_us[1] = int(chunk.t[-1]) + 1
        return chunk.between(*self.kept_us)

    def masked(self, chunk: Events) -> Events:
        return chunk if self.visible is None else chunk[self.visible[chunk.y, chunk.x]]

    def why_empty(self) -> str:
        """Gives the message for a recording of which no event is left."""
        if not self.recorded_us:
            return "it holds no events. Check the recording, or set `events: none` in sequence.yaml."
        if self._settings.trim and self.kept_us[0] >= self.recorded_us[1]:
            return self._settings.trim.keeps_nothing(np.ptp(self.recorded_us) / 1e6)
        return "its `trim` and `mask` leave no event. Widen them in sequence.yaml."


@step(Pair, version=5)
def events(
    frames: Annotated[Frames | None, When(lambda settings: settings.size_from_frames)],
    left: Annotated[
        StoredEvents | None, At(lambda view: view.other_side), When(lambda settings: settings.follows_left)
    ],
    settings: EventsSettings,
    out: StoredEvents,
    task: Task,
) -> None:
    path, stated = settings.path, settings.source
    options = replace(event_options(stated), size=_size(settings, frames, task.notes))
    source = EventFile(path, options, EventFileExtras(notes=task.notes))
    cutter = _Cutter(settings, left.recorded_us[0] if left else None, task)
    repairs, fingerprinter = Repairs(), Fingerprinter()
    totals: PixelTotals | None = None

    def kept() -> Iterator[Events]:
        nonlocal totals
        for chunk in ordered(path, source, round(stated.max_gap_s * 1e6), repairs, stated.keep_good_part):
            if source.size is None:
                raise EvmillError(
                    f"{path}: the file gives no sensor size, and events reach x={source.extent[0] - 1}, "
                    f"y={source.extent[1] - 1}.\nAdd `events: {{size: [width, height]}}` to {_manifest(task.name)}."
                )
            task.progress(source.share_read)
            chunk = cutter.trimmed(chunk, source.size)
            fingerprinter.add(chunk)  # before the mask, so that a copy with another mask is known again
            if len(chunk := cutter.masked(chunk)):
                totals = totals or PixelTotals(source.size)
                totals.add(chunk)
                yield chunk

    with new_file(out.events.path) as file:
        writer = EventWriter(file)
        for chunk in read_ahead(kept(), task.threads):
            writer.append(chunk)
            last_us = int(chunk.t[-1])
        if totals is None or source.size is None:
            raise EvmillError(f"{path}: {cutter.why_empty()}")
        writer.finish(source.size)
        file.create_dataset("events_per_pixel", data=totals.counts(), compression="gzip", track_times=False)
    repairs.report(path, task.notes)
    if (np.array(source.extent) < 0.6 * np.array(source.size)).all() and source.count > 10 * np.prod(source.size):
        extent = f"{source.extent[0]}x{source.extent[1]}"
        task.notes.stop("size", f"{path}: events fill only {extent} pixels. Check `events: {{size: ...}}`.")
    out.fingerprints.write(fingerprinter.marks())
    _write_side_streams(out, source.found, cutter.kept_us)
    info = {"format": source.found.format, "size": source.size, "count": writer.count, "start_us": writer.offset_us}
    info |= {"end_us": last_us + 1, "host_offset_us": source.found.host_offset_us, "repairs": vars(repairs)}
    if settings.trim or cutter.visible is not None:
        info |= {"recorded_us": cutter.recorded_us, "kept_us": cutter.kept_us}
    if cutter.visible is not None:
        out.mask.write(cutter.visible)
    out.info.write(info)


def _manifest(view: str) -> str:
    return f"data/raw/{view.partition('@')[0]}/sequence.yaml"


def _states_size(path: Located) -> bool:
    if is_bag(path):
        return True
    first = files_of(path)[0]
    is_container = signed_format(first) in ("aedat2", "aedat4", "rosbag", "mcap", "sqlite")
    return is_container or any(key in head_of(first) for key in (b"width=", b"% geometry"))


def _size(settings: EventsSettings, frames: Frames | None, notes: Notes) -> Size | None:
    if frames:
        width, height = frames.size
        notes.remark(f"The event sensor is taken to be {width}x{height}, like the frames that share its pixels.")
        return width, height
    if settings.camera:
        role, name = settings.camera
        return stated_event_size(settings.calibration[0], name, role)
    return settings.source.size


def _write_side_streams(out: StoredEvents, found: EventFileExtras, kept_us: tuple[int, int]) -> None:
    """Writes the readings within the trim, and all triggers, since frames are counted off against those."""
    for parts, file in ((found.imu, out.imu), (found.gnss, out.gnss)):
        if parts:
            table = join_columns(parts)
            t_us = table["t_us"] + found.host_offset_us
            if (is_kept := (t_us >= kept_us[0]) & (t_us < kept_us[1])).any():
                file.write({name: column[is_kept] for name, column in table.items()})
    triggers = np.concatenate([np.empty(0, TRIGGER_DTYPE), *found.triggers])
    if len(triggers):
        triggers = triggers[np.argsort(triggers["t_us"], kind="stable")]
        out.triggers.write({name: triggers[name] for name in out.triggers.columns})
