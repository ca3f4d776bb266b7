"""Summarises what a recording holds, without a project."""

import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array, Events
from evmill.config.manifest import Cameras, EventSource, Manifest
from evmill.errors import EvmillError, Notes
from evmill.events.order import Repairs, ordered
from evmill.inputs.containers.streams import candidates, choose
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventFileExtras
from evmill.inputs.frames.frame_files import NoTimesError, list_frames
from evmill.inputs.frames.reader import FrameReader
from evmill.inputs.recordings.checks import check_labels, check_lidar, check_table, size_may_be_stated_elsewhere
from evmill.inputs.recordings.discovery import assign_sensors
from evmill.inputs.recordings.recording import Recording, event_options
from evmill.inputs.recordings.stated import read_stated
from evmill.inputs.recordings.survey import SENSOR_ROLES, NoProbeCache, Survey
from evmill.inputs.recordings.unused import name_unused
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.parts import Located, files_of

Summary = dict[str, Any]
_DESCRIPTIONS = {
    "times": "a list of times",
    "image times": "a list of images with their times",
    "spans": "a list of exposures",
    "poses": "poses",
    "imu": "an IMU's table",
    "gnss": "a GNSS table",
    "calibration": "a calibration",
    "cameras": "a calibration",
    "labels": "labels",
    "image": "one image",
    "sweep": "one point cloud",
    "capture": "a capture of network packets, as a LiDAR sends them",
}
"""The description of a file that is only named and not read, by its item's kind."""


def inspect(path: Path) -> Summary:
    """Summarises a file, or a folder as a build would understand it. It reads all of the events."""
    if not path.exists():
        raise EvmillError(f"{path} does not exist.")
    notes = Notes()
    summary = _inspect_folder(path, notes) if path.is_dir() else _inspect_file(path, notes)
    entries = [asdict(entry) for entry in notes.entries]
    return {"path": str(path), **summary, "warnings": notes.notices, "remarks": notes.remarks, "entries": entries}


def _inspect_folder(folder: Path, notes: Notes) -> Summary:
    """Summarises a folder's sensors, and adds its manifest under `sequence`."""
    name = os.path.basename(os.path.abspath(folder))
    stated = read_stated(name, folder)
    survey = Survey(folder, NoProbeCache(), stated.mask_images)
    recording = assign_sensors(name, survey, stated)

    summary = _summarise_sensors(recording, notes)
    summary["sequence"] = recording.manifest.model_dump(exclude_defaults=True)
    notes.merge(recording.unused)
    return summary


def _inspect_file(path: Path, notes: Notes) -> Summary:
    """Summarises one file. If it holds several cameras, the first is read and the others are named."""
    survey = Survey(path.parent, NoProbeCache(), only=path.name)
    (item,) = survey.items
    if item.fault:
        raise EvmillError(item.fault)
    if item.kind in _DESCRIPTIONS:
        return {"holds": _DESCRIPTIONS[item.kind], "rows": item.count or None}

    content: dict[str, Any] = {} if item.streams else {"events": path.name}
    for role in SENSOR_ROLES:
        if offered := candidates(item.streams, role):
            content[role] = {"path": path.name, "stream": offered[0].name}
    if not content:
        choose(path, item.streams, "events", None)  # refuses, and says what the file does hold

    recording = Recording(path.stem, path.parent, Manifest.model_validate(content))
    summary = _summarise_sensors(recording, notes)
    name_unused(survey, recording.manifest, notes)
    return summary


def _summarise_sensors(recording: Recording, notes: Notes) -> Summary:
    """Summarises the cameras, the LiDAR and the labels, and checks the tables of the IMU and GNSS."""
    manifest = recording.manifest
    summary = _summarise_cameras(recording, manifest, notes)
    if manifest.right:
        summary["right"] = _summarise_cameras(recording, manifest.right, notes)
    if manifest.lidar:
        check_lidar(recording, notes)
        summary["lidar"] = manifest.lidar.model_dump(include={"path", "stream"}, exclude_none=True)
    for role in ("imu", "gnss"):
        check_table(recording, role, notes)
    if manifest.labels:
        summary["labels"] = {"boxes": check_labels(recording, notes)}
    return summary


def _summarise_cameras(recording: Recording, side: Cameras, notes: Notes) -> Summary:
    """Summarises one side's events and frames."""
    summary: Summary = {}
    if side.events and side.events.path is not None:
        path = recording.stream(side.events.path)
        summary |= _summarise_events(path, side.events, notes)
        if summary["events"]["size"] is None and not size_may_be_stated_elsewhere(recording, side):
            mend = "A build needs `events: {size: [width, height]}` in sequence.yaml."
            notes.warn(f"{path} states no sensor size. {mend}")

    if side.frames and side.frames.path is not None:
        path = recording.stream(side.frames.path)
        summary["frames"] = _summarise_frames(recording, path, side, notes)
    return summary


def _summarise_events(path: Located, settings: EventSource, notes: Notes) -> Summary:
    """Counts a file's events, and the triggers, IMU samples and GNSS samples that come with them."""
    source = EventFile(path, event_options(settings), EventFileExtras(notes=notes))
    repairs = Repairs()
    max_gap_us = round(settings.max_gap_s * 1e6)
    try:
        counts = _count_events(ordered(path, source, max_gap_us, repairs, settings.keep_good_part))
        repairs.report(path, notes)
    except EvmillError as error:
        source = EventFile(path, event_options(settings), EventFileExtras())
        counts = _count_events(source)  # raises again if the fault was the file's, and not its order's
        notes.warn(f"A build will refuse {error}")

    extras = source.found
    return {
        "events": {"format": extras.format, "size": source.size, "extent": source.extent, **counts},
        "trigger_edges": _count_trigger_edges(extras.triggers),
        "imu_samples": sum(len(part["t_us"]) for part in extras.imu),
        "gnss_samples": sum(len(part["t_us"]) for part in extras.gnss),
    }


def _count_events(chunks: Iterable[Events]) -> Summary:
    """Gives the number of events and of positive ones, with their span of time and their rate."""
    count = 0
    positive = 0
    first_us = None
    last_us = 0
    for events in chunks:
        if first_us is None:
            first_us = int(events.t[0])
        last_us = int(events.t[-1])
        count += len(events)
        positive += int(np.count_nonzero(events.p))

    span = {} if first_us is None else _time_span(first_us, last_us, count)
    return {"count": count, "positive": positive, **span}


def _count_trigger_edges(chunks: list[Array]) -> dict[str, int]:
    """Gives the number of edges on each trigger channel that has any."""
    if not chunks:
        return {}
    channels = np.concatenate([triggers["channel"] for triggers in chunks])
    counts = np.bincount(channels).tolist()
    return {str(channel): count for channel, count in enumerate(counts) if count}


def _summarise_frames(recording: Recording, path: Located, side: Cameras, notes: Notes) -> Summary:
    """Gives the frames' number, size, usual exposure and times. Images without times are only counted."""
    options = recording.frame_options(side)
    try:
        frames = list_frames(path, options, notes)
    except NoTimesError as error:
        if recording.manifest.sync.method != "trigger":
            notes.warn(str(error))
        return {"count": len(files_of(path, IMAGE_SUFFIXES))}

    reader = FrameReader(path, options, frames)
    next(reader.read(frames.frame[:1]))  # the first frame gives the reader its size

    count = len(frames.frame)
    exposure_us = int(np.median(frames.exposure_us))
    span = _time_span(int(frames.t_us[0]), int(frames.t_us[-1]), count - 1)
    return {"count": count, "size": reader.size, "exposure_us": exposure_us or None, **span}


def _time_span(first_us: int, last_us: int, count: int) -> Summary:
    """Gives a span's ends and duration, and the rate of `count` things within it."""
    duration_s = (last_us - first_us) / 1e6
    rate_hz = round(count / duration_s, 2) if duration_s > 0 else None
    return {"first_t_us": first_us, "last_t_us": last_us, "duration_s": duration_s, "rate_hz": rate_hz}
