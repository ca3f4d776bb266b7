"""What a recording holds, read without a project."""

import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Events
from evmill.config.manifest import Cameras, EventSource, Manifest
from evmill.errors import EvmillError, Notes
from evmill.events.order import Repairs, ordered
from evmill.inputs.containers.streams import candidates, choose
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventFileExtras
from evmill.inputs.frames.frame_files import NoTimesError, list_frames
from evmill.inputs.frames.reader import FrameReader
from evmill.inputs.recordings.checks import check_labels, check_lidar, check_table, size_may_be_stated_elsewhere
from evmill.inputs.recordings.discovery import understand
from evmill.inputs.recordings.recording import Recording, event_options
from evmill.inputs.recordings.stated import read_stated
from evmill.inputs.recordings.survey import SENSOR_ROLES, NoMemory, Survey
from evmill.inputs.recordings.unused import name_unused
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.parts import Located, files_of

Summary = dict[str, Any]
_KINDS = {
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


def inspect(path: Path) -> Summary:
    """Of a file, or of a folder as a build would understand it."""
    if not path.exists():
        raise EvmillError(f"{path} does not exist.")
    notes = Notes()
    if path.is_dir():
        name = os.path.basename(os.path.abspath(path))
        stated = read_stated(name, path)
        recording = understand(name, Survey(path, NoMemory(), stated.mask_images), stated)
        summary = _sensors(recording, notes) | {"sequence": recording.manifest.model_dump(exclude_defaults=True)}
        notes.merge(recording.unused)
    else:
        summary = _file(path, notes)
    entries = [asdict(entry) for entry in notes.entries]
    return {"path": str(path), **summary, "warnings": notes.notices, "remarks": notes.remarks, "entries": entries}


def _file(path: Path, notes: Notes) -> Summary:
    """Of several cameras, the first is read and the others are named."""
    survey = Survey(path.parent, NoMemory(), only=path.name)
    (item,) = survey.items
    if item.fault:
        raise EvmillError(item.fault)
    if item.kind in _KINDS:
        return {"holds": _KINDS[item.kind], "rows": item.count or None}
    content: dict[str, Any] = {} if item.streams else {"events": path.name}
    for role in SENSOR_ROLES:
        if offered := candidates(item.streams, role):
            content[role] = {"path": path.name, "stream": offered[0].name}
    if not content:
        choose(path, item.streams, "events", None)
    recording = Recording(path.stem, path.parent, Manifest.model_validate(content))
    summary = _sensors(recording, notes)
    name_unused(survey, recording.manifest, notes)
    return summary


def _sensors(recording: Recording, notes: Notes) -> Summary:
    manifest = recording.manifest
    summary = _cameras(recording, manifest, notes)
    if manifest.right:
        summary["right"] = _cameras(recording, manifest.right, notes)
    if manifest.lidar:
        check_lidar(recording, notes)
        summary["lidar"] = manifest.lidar.model_dump(include={"path", "stream"}, exclude_none=True)
    for role in ("imu", "gnss"):
        check_table(recording, role, notes)
    if manifest.labels:
        summary["labels"] = {"boxes": check_labels(recording, notes)}
    return summary


def _cameras(recording: Recording, side: Cameras, notes: Notes) -> Summary:
    summary: Summary = {}
    if side.events and (path := recording.stream(side.events.path)):
        summary |= _events(path, side.events, notes)
        if summary["events"]["size"] is None and not size_may_be_stated_elsewhere(recording, side):
            mend = "A build needs `events: {size: [width, height]}` in sequence.yaml."
            notes.warn(f"{path} states no sensor size. {mend}")
    if side.frames and (path := recording.stream(side.frames.path)):
        summary["frames"] = _frames(recording, path, side, notes)
    return summary


def _events(path: Located, stated: EventSource, notes: Notes) -> Summary:
    source, repairs = EventFile(path, event_options(stated), EventFileExtras(notes=notes)), Repairs()
    try:
        counts = _counted(ordered(path, source, round(stated.max_gap_s * 1e6), repairs, stated.keep_good_part))
        repairs.report(path, notes)
    except EvmillError as error:
        source = EventFile(path, event_options(stated), EventFileExtras())
        counts = _counted(source)  # raises again if the fault was the file's, and not its order's
        notes.warn(f"A build will refuse {error}")
    found = source.found
    channels = np.concatenate([triggers["channel"] for triggers in found.triggers] or [np.empty(0, np.uint8)])
    return {
        "events": {"format": found.format, "size": source.size, "extent": source.extent} | counts,
        "trigger_edges": {str(channel): int(count) for channel, count in enumerate(np.bincount(channels)) if count},
        **{f"{name}_samples": sum(len(part["t_us"]) for part in getattr(found, name)) for name in ("imu", "gnss")},
    }


def _counted(chunks: Iterable[Events]) -> Summary:
    times, count, positive = list[int](), 0, 0
    for events in chunks:
        times = [times[0] if times else int(events.t[0]), int(events.t[-1])]
        count += len(events)
        positive += int(np.count_nonzero(events.p))
    return {"count": count, "positive": positive} | _span(times, count)


def _frames(recording: Recording, path: Located, side: Cameras, notes: Notes) -> Summary:
    options = recording.frame_options(side)
    try:
        frames = list_frames(path, options, notes)
    except NoTimesError as error:
        if recording.manifest.sync.method != "trigger":
            notes.warn(str(error))
        return {"count": len(files_of(path, IMAGE_SUFFIXES))}
    reader = FrameReader(path, options, frames)
    next(reader.read(frames.frame[:1]))
    summary = {
        "count": len(frames.frame),
        "size": reader.size,
        "exposure_us": int(np.median(frames.exposure_us)) or None,
    }
    return summary | _span(frames.t_us.tolist(), len(frames.frame) - 1)


def _span(times_us: list[int], count: int) -> Summary:
    if not times_us:
        return {}
    duration_s = (times_us[-1] - times_us[0]) / 1e6
    rate_hz = round(count / duration_s, 2) if duration_s > 0 else None
    return {"first_t_us": times_us[0], "last_t_us": times_us[-1], "duration_s": duration_s, "rate_hz": rate_hz}
