"""Stores a recording's events, unfiltered and in order, with its triggers and other sensors' samples."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np

from evmill.arrays import TRIGGER_DTYPE, Events, Size
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.config.manifest import EventSource
from evmill.engine.settings import StepSettings, plugin_digest
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import When
from evmill.errors import EvmillError, Notes
from evmill.events.fingerprints import Fingerprinter
from evmill.events.order import Repairs, ordered
from evmill.events.pixels import PixelTotals
from evmill.inputs.calibration.rig_files import calibration_files, stated_event_size
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import Found, join_columns
from evmill.inputs.recordings.recording import event_options
from evmill.inputs.sniff import plugin_suffix
from evmill.plugins import READERS
from evmill.steps.align.stated import StatedRig, shares_pixels
from evmill.steps.scopes import Pair
from evmill.threads import read_ahead


class Settings(StepSettings):
    source: EventSource
    path: Path
    size_from_frames: bool = False
    calibration: list[Path] = []
    """Where else the sensor's size may stand, and under which role and name."""
    camera: tuple[str, str | None] | None = None

    @classmethod
    def of(cls, view: Pair) -> Self | None:
        source, path = view.cameras.events, view.events_path
        if source is None or path is None:
            return None
        settings = cls(source=source, path=path, plugin=plugin_digest(READERS.get(plugin_suffix(path) or "")))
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


@step(Pair, version=3)
def events(
    frames: Annotated[Frames | None, When(lambda settings: settings.size_from_frames)],
    settings: Settings,
    out: StoredEvents,
    task: Task,
) -> None:
    path, stated = settings.path, settings.source
    options = replace(event_options(stated), size=_size(settings, frames, task.notes))
    source, repairs = EventFile(path, options, Found(notes=task.notes)), Repairs()
    totals: PixelTotals | None = None
    fingerprinter = Fingerprinter()

    def counted() -> Iterator[Events]:
        nonlocal totals
        for chunk in ordered(path, source, round(stated.max_gap_s * 1e6), repairs, stated.keep_good_part):
            if source.size is None:
                raise EvmillError(
                    f"{path}: the file gives no sensor size, and events reach x={source.extent[0] - 1}, "
                    f"y={source.extent[1] - 1}.\nAdd `events: {{size: [width, height]}}` to {_manifest(task.name)}."
                )
            totals = totals or PixelTotals(source.size)
            totals.add(chunk)
            fingerprinter.add(chunk)
            yield chunk

    with new_file(out.events.path) as file:
        writer = EventWriter(file)
        for chunk in read_ahead(counted(), task.threads):
            writer.append(chunk)
            last_us = int(chunk.t[-1])
            task.progress(source.share_read)
        if totals is None or source.size is None:
            raise EvmillError(f"{path} holds no events. Check the recording, or set `events: none` in sequence.yaml.")
        writer.finish(source.size)
        file.create_dataset("events_per_pixel", data=totals.counts(), compression="gzip", track_times=False)
    repairs.report(path, task.notes)
    if (np.array(source.extent) < 0.6 * np.array(source.size)).all() and writer.count > 10 * np.prod(source.size):
        task.notes.warn(f"{path}: events fill only {source.extent[0]}x{source.extent[1]} pixels. Is the size right?")
    out.fingerprints.write(fingerprinter.marks())
    _write_side_streams(out, source.found)
    info = {"format": source.found.format, "size": source.size, "count": writer.count, "start_us": writer.offset_us}
    info |= {"end_us": last_us + 1, "host_offset_us": source.found.host_offset_us, "repairs": vars(repairs)}
    out.info.write(info)


def _manifest(view: str) -> str:
    return f"data/raw/{view.partition('@')[0]}/sequence.yaml"


def _states_size(path: Path) -> bool:
    if path.is_dir():
        return True
    with path.open("rb") as file:
        head = file.read(2048)
    return head.startswith((b"#!AER", b"#ROSBAG", b"\x89MCAP", b"SQLite")) or b"width=" in head or b"% geometry" in head


def _size(settings: Settings, frames: Frames | None, notes: Notes) -> Size | None:
    if frames:
        width, height = frames.size
        notes.remark(f"The event sensor is taken to be {width}x{height}, like the frames that share its pixels.")
        return width, height
    if settings.camera:
        role, name = settings.camera
        return stated_event_size(settings.calibration[0], name, role)
    return settings.source.size


def _write_side_streams(out: StoredEvents, found: Found) -> None:
    if found.imu:
        out.imu.write(join_columns(found.imu))
    if found.gnss:
        out.gnss.write(join_columns(found.gnss))
    triggers = np.concatenate([np.empty(0, TRIGGER_DTYPE), *found.triggers])
    if len(triggers):
        triggers = triggers[np.argsort(triggers["t_us"], kind="stable")]
        out.triggers.write({name: triggers[name] for name in out.triggers.columns})
