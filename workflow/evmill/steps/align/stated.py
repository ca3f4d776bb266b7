"""Reads what a sequence states about its own rig, before anything is measured.

A role is a sensor's place in a rig, such as `frame_camera`, `right_event_camera` or `lidar`.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from evmill.calibration.mounting import StatedMounting
from evmill.inputs.calibration.recorded import container_kind
from evmill.inputs.calibration.rig_files import calibration_files
from evmill.inputs.calibration.roles import ROLES
from evmill.inputs.recordings.discovery import Recording
from evmill.parts import paths_of
from evmill.steps.scopes import CameraPair


@dataclass(frozen=True)
class StatedRig:
    """The calibration files that a sequence names."""

    path: Path | None
    """The calibration file of the whole rig."""
    names: dict[str, str]
    """By role, the cameras to take from that file."""
    camera_files: dict[str, Path]
    """By role, the cameras that have a file of their own."""

    @classmethod
    def of(cls, recording: Recording) -> Self:
        """Reads a sequence's `calibration` settings.

        A role's value is a file if there is one of that name, and else a camera in the calibration file.
        """
        stated = recording.manifest.calibration
        names: dict[str, str] = {}
        camera_files: dict[str, Path] = {}
        for role in ROLES:
            value = getattr(stated, role)
            path = recording.locate(value or None)
            if path is None:
                continue
            if path.is_file() or stated.path is None:
                camera_files[role] = path
            else:
                names[role] = value
        return cls(recording.locate(stated.path), names, camera_files)

    def files(self) -> list[Path]:
        """Lists every file that is opened to read the calibration."""
        files: list[Path] = []
        for path in (self.path, *self.camera_files.values()):
            if path:
                files += calibration_files(path)
        return files


def recorded_sources(recording: Recording) -> tuple[dict[str, Path], dict[str, str | None]]:
    """Gives, by role, the bags and HDF5 files that may bring a calibration, and their `stream` settings."""
    manifest = recording.manifest
    sources = {
        "frame_camera": manifest.frames,
        "event_camera": manifest.events,
        "lidar": manifest.lidar,
        "imu": manifest.imu,
    }
    if manifest.right:
        sources["right_frame_camera"] = manifest.right.frames
        sources["right_event_camera"] = manifest.right.events

    paths = {}
    streams = {}
    for role, source in sources.items():
        if not (source and source.path):
            continue
        first_part = paths_of(recording.stream(source.path))[0]
        if container_kind(first_part):
            paths[role] = first_part
            streams[role] = source.stream
    return paths, streams


def shares_pixels(view: CameraPair) -> str:
    """Tells whether one sensor took the events and the frames: `always`, `never` or `davis`.

    The last means that it did if the two have the same size, and that size or the file's format is a DAVIS's.
    """
    events = view.cameras.events
    frames = view.cameras.frames
    stated = view.manifest.calibration
    if not events or not frames or stated.method in ("targetless", "checkerboard"):
        return "never"

    # events.txt with images.txt is the layout of the DAVIS datasets.
    is_text_pair = str(events.path).endswith(".txt") and str(frames.timestamps).lower() == "images.txt"
    states_nothing_else = events.size is None and stated.path is None
    if stated.method == "identity" or (is_text_pair and states_nothing_else):
        return "always"
    return "davis" if is_text_pair or view.in_one_file else "never"


def stated_mounting(view: CameraPair) -> StatedMounting:
    """Gives how one side's cameras are mounted. What is stated for one output of a single sensor holds for both."""
    frames = view.cameras.frames
    events = view.cameras.events
    frame_mounting = frames.mounting if frames else None
    event_mounting = events.mounting if events else None
    readout_us = frames.readout_us if frames else None

    if _is_mounted_as_one(view):
        if frame_mounting is None:
            frame_mounting = event_mounting
        elif event_mounting is None:
            event_mounting = frame_mounting
    return StatedMounting(frame_mounting, event_mounting, readout_us)


def _is_mounted_as_one(view: CameraPair) -> bool:
    """Tells whether the files show one sensor. A stated identity may be two cameras behind a beam splitter."""
    if shares_pixels(view) == "never" or view.manifest.calibration.method == "identity":
        return False
    if view.in_one_file and view.events_path:
        return view.events_path.suffix.lower() == ".aedat4"
    return True
