"""Names every file and stream of a sequence's folder that a build will not use, and why."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from evmill.config.manifest import Manifest
from evmill.errors import Notes
from evmill.inputs.containers.streams import Stream, candidates, companions
from evmill.inputs.lidar.clouds import CLOUD_SUFFIXES
from evmill.inputs.recordings.items import Item
from evmill.inputs.recordings.survey import Survey
from evmill.parts import files_of, locate, paths_of

_FOLDER = "the sequence's folder"
_MOST_NAMED_ALIKE = 2
_SERIES = {"frames": "images", "lidar": "sweeps"}
_PAPERWORK = re.compile(
    r"(readme|licen[cs]e|copying|notes?|changelog|citation)(\W.*)?|.*\.(md|pdf|bias|tmp_index)", re.I
)
_CAMERA_ROLES = ("frame_camera", "event_camera", "right_frame_camera", "right_event_camera")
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


def name_unused(survey: Survey, manifest: Manifest, notes: Notes) -> None:
    """Names are relative to the sequence's folder, so they outlast a renaming."""
    streams = _used_streams(survey, manifest)
    whole = {name for path in _whole_paths(survey, manifest) for name in _names(survey, path)}
    parts = {name for role, source in _sensors(manifest) for name in _part_names(survey, role, source.path or ".")}
    read = {*streams, *parts}
    for path, used in streams.items():
        if used:
            _name_streams(survey.at(path), used, notes)
    items = [part for item in survey.items for part in ([item] if item.path in streams else survey.parts_of(item))]
    unused = [item for item in items if not _is_read(item, survey, read) and whole.isdisjoint(_with_parents(item.path))]
    _name_files(unused, notes)


def _name_streams(item: Item, used: set[Stream], notes: Notes) -> None:
    noun = {"bag": "topic", "video": "track"}.get(item.kind, "stream")
    for stream in item.streams:
        if (stream.name, stream.role) not in {(own.name, own.role) for own in used}:
            kind = f" of type {stream.kind}" if stream.kind else ""
            is_quiet = stream.role == "log" or stream.kind == "audio"
            source = _FOLDER if item.path == "." else item.path
            why = _STREAM_REASONS[stream.role]
            notes.leave_out(source, f"{noun} {stream.title}{kind}", why, stream.count, quiet=is_quiet)


def _is_read(item: Item, survey: Survey, sources: set[str]) -> bool:
    if item.kind in ("images", "sweeps"):
        return f"{item.kind} {item.path}" in sources
    if "*" in item.path or (item.kind == "events" and item.count):
        return not sources.isdisjoint(_part_names(survey, "events", item.path))
    is_beside_sweeps = f"sweeps {item.parent}" in sources and item.suffix in CLOUD_SUFFIXES
    return item.path in sources or is_beside_sweeps or (item.kind == "bag" and item.parent in sources)


def _sensors(manifest: Manifest) -> list[tuple[str, Any]]:
    sensors: list[tuple[str, Any]] = [("lidar", manifest.lidar), ("imu", manifest.imu), ("gnss", manifest.gnss)]
    for side in filter(None, (manifest, manifest.right)):
        sensors += [("events", side.events), ("frames", side.frames)]
    return [(role, source) for role, source in sensors if source]


def _names(survey: Survey, named: str | list[str]) -> list[str]:
    return [os.path.relpath(path, survey.folder) for path in paths_of(locate(survey.folder, named))]


def _part_names(survey: Survey, role: str, named: str | list[str]) -> set[str]:
    """Gives the files of a stream. Images and sweeps count as their folders, with their kind in front."""
    located, item = locate(survey.folder, named), survey.at(named)
    if role in _SERIES and item.kind in ("images", "sweeps", "files"):
        folders = {path if path.is_dir() else path.parent for path in paths_of(located)}
        series = {f"{_SERIES[role]} {os.path.relpath(folder, survey.folder)}" for folder in folders}
        if item.kind != "files" or role == "lidar":
            return series
    return {os.path.relpath(path, survey.folder) for path in files_of(located)}


def _with_parents(path: str) -> list[str]:
    return [path, *map(str, Path(path).parents[:-1])]


def _used_streams(survey: Survey, manifest: Manifest) -> dict[str, set[Stream]]:
    """By the path of every sensor's source."""
    used: dict[str, set[Stream]] = defaultdict(set)
    for role, source in _sensors(manifest):
        item = survey.at(source.path or ".")
        chosen = candidates(item.streams, role, source.stream)[:1]
        used[item.path].update(chosen)
        if chosen and role == "events":
            replaced = {name for name in ("imu", "gnss") if getattr(manifest, name)}
            is_left = source is manifest.events
            beside = [stream for stream in companions(item.streams, chosen[0]) if stream.role not in replaced]
            used[item.path].update(stream for stream in beside if is_left or stream.role == "triggers")
    if manifest.lidar and manifest.lidar.poses:
        item = survey.at(manifest.lidar.poses)
        used[item.path].update(candidates(item.streams, "poses", manifest.lidar.poses_stream)[:1])
    if manifest.calibration.path:
        item = survey.at(manifest.calibration.path)
        used[item.path].update(candidates(item.streams, "calibration"))
    for path, streams in used.items():
        streams.update(
            [about for about in candidates(survey.at(path).streams, "calibration") if _describes(about, streams)]
        )
    return dict(used)


def _describes(calibration: Stream, streams: set[Stream]) -> bool:
    """Static transforms serve all sensors, and a camera's calibration lies beside its data."""
    place = calibration.name.rpartition("/")[0]
    return calibration.name.endswith("tf_static") or any(
        f"{stream.name}/".startswith(f"{place}/") for stream in streams if place or "info" in calibration.name
    )


def _whole_paths(survey: Survey, manifest: Manifest) -> Iterator[str | list[str]]:
    """Files, and folders with all below them."""
    for side in filter(None, (manifest, manifest.right)):
        yield from filter(None, (side.frames.timestamps, side.frames.exposures) if side.frames else ())
    if lidar := manifest.lidar:
        yield from filter(None, (lidar.timestamps, lidar.poses, lidar.reference_depth))
    yield from filter(None, (getattr(manifest.calibration, role) for role in _CAMERA_ROLES))
    neighbours = []
    if manifest.calibration.path:
        from evmill.inputs.calibration.rig_files import calibration_files

        neighbours += calibration_files(survey.folder / _plain(manifest.calibration.path))
    if manifest.labels:
        from evmill.inputs.boxes.box_files import label_files

        yield manifest.labels.path
        neighbours += label_files(survey.folder / _plain(manifest.labels.path))
    yield from (os.path.relpath(path, survey.folder) for path in neighbours)


def _name_files(items: list[Item], notes: Notes) -> None:
    alike: dict[tuple[str, str, str], list[Item]] = defaultdict(list)
    for item in items:
        alike[item.parent, item.kind, item.suffix].append(item)
    for group in alike.values():
        is_numbered = len({re.sub(r"\d", "", item.name) for item in group}) == 1
        if len(group) > _MOST_NAMED_ALIKE and is_numbered and group[0].kind not in ("images", "sweeps", "bag"):
            what = f"{len(group):,} files from {group[0].path} to {group[-1].name}"
            notes.leave_out(
                _FOLDER,
                what,
                _reason(replace(group[0], path=group[0].parent) if group[0].kind == "labels" else group[0]),
            )
            continue
        for item in group:
            is_quiet = item.kind == "aid" or bool(_PAPERWORK.fullmatch(item.name))
            why = "it is no sensor's data" if is_quiet and item.kind == "unknown" else _reason(item)
            is_series = item.kind in ("images", "sweeps", "files")
            what = {"images": "the images in", "sweeps": "the sweeps in", "files": "files"}.get(item.kind, "file")
            notes.leave_out(_FOLDER, f"{what} {item.path}", why, item.count if is_series else 0, quiet=is_quiet)


def _reason(item: Item) -> str:
    if item.fault:
        # A fault opens with the file's path, and its first sentence is the cause.
        cause = item.fault.partition(item.name)[2].partition(". ")[0].rstrip(".")
        return cause[2:] if cause.startswith(": ") else f"it{cause}"
    if item.kind in ("bag", "container"):
        held = ", ".join(f"{stream.name} ({stream.kind or stream.role})" for stream in item.streams[:8])
        return f"no sensor of the sequence reads it; it holds {held or 'nothing'}"
    return _FILE_REASONS.get(item.kind, "it is nothing that evmill reads").format(path=item.path)


def _plain(path: str | None) -> str:
    return os.path.normpath((path or ".").replace("\\", "/"))
