"""Works out which files of a sequence's folder, and which streams in them, a build will read.

All paths here are relative to the sequence's folder.
"""

import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from evmill.config.manifest import Cameras, Manifest
from evmill.inputs.containers.streams import Stream, candidates, companions
from evmill.inputs.lidar.clouds import CLOUD_SUFFIXES
from evmill.inputs.recordings.items import Item
from evmill.inputs.recordings.survey import Survey
from evmill.parts import files_of, locate, paths_of

_CAMERA_ROLES = ("frame_camera", "event_camera", "right_frame_camera", "right_event_camera")


class UsedFiles:
    """The files and streams that a manifest has a build read."""

    def __init__(self, survey: Survey, manifest: Manifest) -> None:
        self._survey = survey
        self.streams = _used_streams(survey, manifest)
        """The streams that are read, by the path of each source. A source that is no container has none."""

        # The files of times, poses, calibration and labels, and such folders with all below them.
        self._side_paths: set[str] = set()
        for named in _side_paths(survey, manifest):
            self._side_paths |= self._relative(paths_of(locate(survey.folder, named)))

        self._sensor_paths = set(self.streams)
        self._series_folders: dict[str, set[str]] = {"images": set(), "sweeps": set()}
        for role, source in _sensors(manifest):
            self._add_sensor(role, source.path or ".")

    def includes(self, item: Item) -> bool:
        """Tells whether a build reads an item, or any part of it."""
        folders_above = map(str, Path(item.path).parents[:-1])
        return self._is_sensor_data(item) or not self._side_paths.isdisjoint([item.path, *folders_above])

    def _add_sensor(self, role: str, named: str | list[str]) -> None:
        """Records a sensor's files. A series of images or sweeps is recorded by its folder, as the survey lists it."""
        located = locate(self._survey.folder, named)
        kind = self._survey.at(named).kind
        if role == "frames" and kind in ("images", "sweeps"):
            self._series_folders["images"] |= self._folders(paths_of(located))
        elif role == "lidar" and kind in ("images", "sweeps", "files"):
            self._series_folders["sweeps"] |= self._folders(paths_of(located))
        else:
            self._sensor_paths |= self._relative(files_of(located))

    def _is_sensor_data(self, item: Item) -> bool:
        if item.kind in self._series_folders:
            return item.path in self._series_folders[item.kind]

        is_several_files = "*" in item.path or (item.kind == "events" and item.count > 0)
        if is_several_files:
            files = files_of(locate(self._survey.folder, item.path))
            return not self._sensor_paths.isdisjoint(self._relative(files))

        is_among_sweeps = item.parent in self._series_folders["sweeps"] and item.suffix in CLOUD_SUFFIXES
        is_bag_part = item.kind == "bag" and item.parent in self._sensor_paths
        return item.path in self._sensor_paths or is_among_sweeps or is_bag_part

    def _folders(self, paths: list[Path]) -> set[str]:
        return self._relative({path if path.is_dir() else path.parent for path in paths})

    def _relative(self, paths: Iterable[Path]) -> set[str]:
        return {os.path.relpath(path, self._survey.folder) for path in paths}


def _sides(manifest: Manifest) -> list[Cameras]:
    return [manifest, manifest.right] if manifest.right else [manifest]


def _sensors(manifest: Manifest) -> list[tuple[str, Any]]:
    """Gives the role and the settings of each sensor that the sequence has."""
    sensors: list[tuple[str, Any]] = [("lidar", manifest.lidar), ("imu", manifest.imu), ("gnss", manifest.gnss)]
    for side in _sides(manifest):
        sensors += [("events", side.events), ("frames", side.frames)]
    return [(role, source) for role, source in sensors if source]


def _used_streams(survey: Survey, manifest: Manifest) -> dict[str, set[Stream]]:
    """Gives the streams that are read, by the path of each source of a sensor, the poses or the calibration."""
    used: dict[str, set[Stream]] = defaultdict(set)
    for role, source in _sensors(manifest):
        item = survey.at(source.path or ".")
        chosen = candidates(item.streams, role, source.stream)[:1]
        used[item.path].update(chosen)
        if chosen and role == "events":
            roles = _roles_read_with_events(manifest, is_left=source is manifest.events)
            used[item.path].update(stream for stream in companions(item.streams, chosen[0]) if stream.role in roles)

    if manifest.lidar and manifest.lidar.poses:
        item = survey.at(manifest.lidar.poses)
        used[item.path].update(candidates(item.streams, "poses", manifest.lidar.poses_stream)[:1])
    if manifest.calibration.path:
        item = survey.at(manifest.calibration.path)
        used[item.path].update(candidates(item.streams, "calibration"))

    for path, streams in used.items():
        calibrations = candidates(survey.at(path).streams, "calibration")
        streams.update([calibration for calibration in calibrations if _describes_any(calibration, streams)])
    return dict(used)


def _roles_read_with_events(manifest: Manifest, is_left: bool) -> set[str]:
    """Gives what an event camera's file adds: triggers, and on the left an IMU and GNSS unless others are named."""
    roles = {"triggers"}
    if is_left and not manifest.imu:
        roles.add("imu")
    if is_left and not manifest.gnss:
        roles.add("gnss")
    return roles


def _describes_any(calibration: Stream, streams: set[Stream]) -> bool:
    """Tells whether a stream of calibration is about any of the streams.

    Static transforms serve all sensors, and a camera's calibration lies in the namespace of its data.
    """
    if calibration.name.endswith("tf_static"):
        return True
    namespace = calibration.name.rpartition("/")[0]
    if not namespace and "info" not in calibration.name:
        return False
    return any(f"{stream.name}/".startswith(f"{namespace}/") for stream in streams)


def _side_paths(survey: Survey, manifest: Manifest) -> list[str | list[str]]:
    """Gives the paths that are read beside the sensors' data: times, poses, reference depth, calibration and labels."""
    named: list[str | list[str] | None] = []
    for side in _sides(manifest):
        if side.frames:
            named += [side.frames.timestamps, side.frames.exposures]
    if lidar := manifest.lidar:
        named += [lidar.timestamps, lidar.poses, lidar.reference_depth]
    named += [getattr(manifest.calibration, role) for role in _CAMERA_ROLES]

    # A calibration or a file of labels may bring the files beside it.
    files = []
    if manifest.calibration.path:
        from evmill.inputs.calibration.rig_files import calibration_files

        files += calibration_files(survey.folder / _normalised(manifest.calibration.path))
    if manifest.labels:
        from evmill.inputs.boxes.box_files import label_files

        named.append(manifest.labels.path)
        files += label_files(survey.folder / _normalised(manifest.labels.path))
    named += [os.path.relpath(file, survey.folder) for file in files]
    return [path for path in named if path]


def _normalised(path: str) -> str:
    return os.path.normpath(path.replace("\\", "/"))
