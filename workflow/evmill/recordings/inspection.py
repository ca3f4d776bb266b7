"""What a recording holds, read without a project."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from evmill.engine.digests import Digests
from evmill.errors import EvmillError, Notes
from evmill.formats.containers.streams import candidates, streams_of
from evmill.formats.events.event_files import EventFile
from evmill.formats.events.source import EventOptions, Found
from evmill.formats.frames.frame_files import FrameOptions, FrameReader, list_frames
from evmill.formats.sniff import sniff
from evmill.recordings.discovery import describe


def inspect(path: Path) -> dict[str, Any]:
    """Of a file, or of a folder as a build would understand it."""
    if not path.exists():
        raise EvmillError(f"{path} does not exist.")
    notes, summary = Notes(), dict[str, Any]()
    if path.is_dir():
        recording = describe(path.name, path, Digests())
        events, frames = recording.manifest.events, recording.manifest.frames
        if events:
            options = EventOptions(**events.model_dump(exclude={"path", "max_gap_s"}))
            summary |= _events(recording.locate(events.path) or path, options, notes)
        if frames:
            files = {key: recording.locate(getattr(frames, key)) for key in ("timestamps", "exposures")}
            frame_options = replace(
                FrameOptions(**frames.model_dump(exclude={"path"})),
                timestamps=files["timestamps"],
                exposures=files["exposures"],
            )
            summary["frames"] = _frames(recording.locate(frames.path) or path, frame_options, notes)
        summary["sequence"] = recording.manifest.model_dump(exclude_defaults=True)
    else:
        is_video = sniff(path) == "video"
        summary |= {} if is_video else _events(path, EventOptions(), notes)
        if is_video or candidates(streams_of(path), "frames"):
            summary["frames"] = _frames(path, FrameOptions(), notes)
    return {"path": str(path), **summary, "warnings": notes.warnings}


def _events(path: Path, options: EventOptions, notes: Notes) -> dict[str, Any]:
    source = EventFile(path, options, Found(notes=notes))
    times, positive = [], 0
    for events in source:
        times += [int(events.t[0]), int(events.t[-1])]
        positive += int(np.count_nonzero(events.p))
    found = source.found
    if source.size is None:
        notes.warn(f"{path} states no sensor size. A build needs `events: {{size: [width, height]}}` in sequence.yaml.")
    channels = np.concatenate([triggers["channel"] for triggers in found.triggers] or [np.empty(0, np.uint8)])
    summary = {"format": found.format, "count": source.count, "positive": positive, "size": source.size}
    summary |= {"extent": source.extent} | _span(times, source.count)
    return {
        "events": summary,
        "trigger_edges": {str(channel): int(count) for channel, count in enumerate(np.bincount(channels)) if count},
        **{f"{name}_samples": sum(len(part["t_us"]) for part in getattr(found, name)) for name in ("imu", "gnss")},
    }


def _frames(path: Path, options: FrameOptions, notes: Notes) -> dict[str, Any]:
    frames = list_frames(path, options, notes)
    reader = FrameReader(path, options, frames)
    next(reader.read(frames.frame[:1]))
    summary = {
        "count": len(frames.frame),
        "size": reader.size,
        "exposure_us": int(np.median(frames.exposure_us)) or None,
    }
    return summary | _span(frames.t_us.tolist(), len(frames.frame) - 1)


def _span(times_us: list[int], count: int) -> dict[str, Any]:
    if not times_us:
        return {}
    duration_s = (times_us[-1] - times_us[0]) / 1e6
    rate_hz = round(count / duration_s, 2) if duration_s > 0 else None
    return {"first_t_us": times_us[0], "last_t_us": times_us[-1], "duration_s": duration_s, "rate_hz": rate_hz}
