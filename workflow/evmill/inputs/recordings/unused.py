"""Names every file and stream of a sequence's folder that a build will not use, and says why."""

import re
from collections import defaultdict
from dataclasses import replace

from evmill.config.manifest import Manifest
from evmill.errors import Notes
from evmill.inputs.containers.streams import Stream
from evmill.inputs.recordings.items import Item, differ_only_in_digits
from evmill.inputs.recordings.survey import Survey
from evmill.inputs.recordings.used import UsedFiles

_FOLDER = "the sequence's folder"
_MOST_NAMED_ALIKE = 2
"""More numbered files of one kind than this share one note, so that they do not crowd out the others."""
_MOST_NAMED_STREAMS = 8
"""The note on an unused container names this many of its streams, so that it stays readable."""
_PAPERWORK = re.compile(
    r"(readme|licen[cs]e|copying|notes?|changelog|citation)(\W.*)?|.*\.(md|pdf|bias|tmp_index)", re.I
)
"""The names of files that nobody expects a build to read. They are named in the report alone."""
_SERIES_NOUNS = {"images": "the images in", "sweeps": "the sweeps in", "files": "files"}
_STREAM_NOUNS = {"bag": "topic", "video": "track"}

_NO_MOUNT = "a LiDAR is taken unasked only if it is the only one, has times, and the calibration gives its mounting"
_FILE_REASONS = {
    "events": "it holds events, but `events` names another file or is off; a stereo rig's second camera is `right`",
    "table": "it may hold events; to read them, set `events: {path}`",
    "video": "it is not the sequence's `frames`; to use it, set `frames: {path}`",
    "images": "they are not the sequence's `frames`; to use them, set `frames: {path}`",
    "image": "a single image is no sequence of frames",
    "sweeps": f"{_NO_MOUNT}; to use it, set `lidar: {{path}}`",
    "capture": f"{_NO_MOUNT}; to use it, set `lidar: {{path}}`",
    "sweep": "a single point cloud is no sequence of sweeps",
    "times": "these times were matched to no sensor; see `timestamps` under `frames` and `lidar`",
    "poses": "poses serve a LiDAR, and must be known to be its own or the camera's; see `lidar: {{poses: {path}}}`",
    "imu": "it is not the sequence's `imu`; to use it, set `imu: {path}`",
    "gnss": "it is not the sequence's `gnss`; to use it, set `gnss: {path}`",
    "calibration": "it is not the sequence's `calibration`; to use it, set `calibration: {path}`",
    "cameras": "it does not say which of the sequence's cameras it describes; to use it, set `calibration: {path}`",
    "labels": "labels are imported only on request; set `labels: {path}`",
    "aid": "it is an index or a side file without change events",
    "files": "no sensor reads them; if they are labels, name them under `labels`",
}
"""Why a file is not used, by its kind. `{path}` stands for its path."""
_FILE_REASONS |= dict.fromkeys(("image times", "spans"), _FILE_REASONS["times"])
_STREAM_REASONS = {
    "events": "it is not the sequence's `events`; choose with `events: {stream: ...}`, or add it under `right`",
    "frames": "it is not the sequence's `frames`; choose with `frames: {stream: ...}`, or add it under `right`",
    "lidar": f"{_NO_MOUNT}; to use it, set `lidar: {{path: ..., stream: ...}}`",
    "imu": "a sequence has one IMU, by default the event camera's; choose with `imu: {path: ..., stream: ...}`",
    "gnss": "a sequence has one GNSS receiver; choose with `gnss: {path: ..., stream: ...}`",
    "triggers": "it belongs to no event camera that is read",
    "calibration": "it describes no sensor that is read, or its transforms are not static",
    "poses": "poses serve a LiDAR, on request; set `lidar: {poses: ..., poses_stream: ...}`",
    "depth": "depth images are no camera frames",
    "packets": "these LiDAR packets need their maker's decoder; convert them to PointCloud2 or PCD",
    "log": "it is a log of the software",
    "other": "evmill reads no data of this type",
}
"""Why a stream is not used, by its role."""


def name_unused(survey: Survey, manifest: Manifest, notes: Notes) -> None:
    """Notes each unused stream and file. Names are relative to the sequence's folder, so they outlast a renaming."""
    used = UsedFiles(survey, manifest)
    for path, streams in used.streams.items():
        if streams:
            _name_streams(survey.at(path), streams, notes)

    items = []
    for item in survey.items:
        # Unless a split bag is read as a whole, only some of its parts may be in use.
        items += [item] if item.path in used.streams else survey.parts_of(item)
    _name_files([item for item in items if not used.includes(item)], notes)


def _name_streams(container: Item, used: set[Stream], notes: Notes) -> None:
    """Notes the streams of a container that are not among the `used` ones."""
    source = _FOLDER if container.path == "." else container.path
    noun = _STREAM_NOUNS.get(container.kind, "stream")
    used_keys = {(stream.name, stream.role) for stream in used}
    for stream in container.streams:
        if (stream.name, stream.role) in used_keys:
            continue
        what = f"{noun} {stream.title}"
        if stream.kind:
            what += f" of type {stream.kind}"
        is_quiet = stream.role == "log" or stream.kind == "audio"
        notes.leave_out(source, what, _STREAM_REASONS[stream.role], stream.count, quiet=is_quiet)


def _name_files(items: list[Item], notes: Notes) -> None:
    """Notes unused items one by one, but for a folder's numbered files of one kind, which share a note."""
    groups: dict[tuple[str, str, str], list[Item]] = defaultdict(list)
    for item in items:
        groups[item.parent, item.kind, item.suffix].append(item)

    for group in groups.values():
        are_many_numbered = len(group) > _MOST_NAMED_ALIKE and differ_only_in_digits(item.name for item in group)
        if are_many_numbered and group[0].kind not in ("images", "sweeps", "bag"):
            _name_numbered_files(group, notes)
        else:
            for item in group:
                _name_file(item, notes)


def _name_numbered_files(files: list[Item], notes: Notes) -> None:
    """Notes numbered files by the first and the last one's name."""
    first = files[0]
    what = f"{len(files):,} files from {first.path} to {files[-1].name}"
    if first.kind == "labels":
        first = replace(first, path=first.parent)  # the setting to suggest is their folder
    notes.leave_out(_FOLDER, what, _reason(first))


def _name_file(item: Item, notes: Notes) -> None:
    """Notes one unused file or series."""
    is_quiet = item.kind == "aid" or bool(_PAPERWORK.fullmatch(item.name))
    why = "it is no sensor's data" if is_quiet and item.kind == "unknown" else _reason(item)
    noun = _SERIES_NOUNS.get(item.kind, "file")
    count = item.count if item.kind in _SERIES_NOUNS else 0
    notes.leave_out(_FOLDER, f"{noun} {item.path}", why, count, quiet=is_quiet)


def _reason(item: Item) -> str:
    """Says why an item is not used, and how to use it if that can be done."""
    if item.fault:
        # A fault opens with the file's path, and its first sentence is the cause.
        after_path = item.fault.partition(item.name)[2]
        cause = after_path.partition(". ")[0].rstrip(".")
        return cause.removeprefix(": ") if cause.startswith(": ") else f"it{cause}"

    if item.kind in ("bag", "container"):
        streams = item.streams[:_MOST_NAMED_STREAMS]
        held = ", ".join(f"{stream.name} ({stream.kind or stream.role})" for stream in streams)
        return f"no sensor of the sequence reads it; it holds {held or 'nothing'}"
    return _FILE_REASONS.get(item.kind, "it is nothing that evmill reads").format(path=item.path)
