"""What a sequence says about its own rig, before anything is measured."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from evmill.inputs.calibration.recorded import container_kind
from evmill.inputs.calibration.rig_files import calibration_files
from evmill.inputs.calibration.roles import ROLES
from evmill.inputs.recordings.discovery import Recording
from evmill.parts import paths_of
from evmill.steps.scopes import Pair


@dataclass(frozen=True)
class StatedRig:
    path: Path | None
    names: dict[str, str]
    """By role, the cameras to take from the calibration file."""
    camera_files: dict[str, Path]
    """By role, the cameras that have a file of their own."""

    @classmethod
    def of(cls, recording: Recording) -> Self:
        """A role's value is a file if there is one of that name, and else a camera in the calibration file."""
        stated, names, files = recording.manifest.calibration, dict[str, str](), dict[str, Path]()
        for role in ROLES:
            if path := recording.locate(getattr(stated, role) or None):
                if path.is_file() or stated.path is None:
                    files[role] = path
                else:
                    names[role] = getattr(stated, role)
        return cls(recording.locate(stated.path), names, files)

    def files(self) -> list[Path]:
        """All that reading it opens."""
        named = [self.path, *self.camera_files.values()]
        return [file for path in named if path for file in calibration_files(path)]


def recorded_sources(recording: Recording) -> tuple[dict[str, Path], dict[str, str | None]]:
    """By role, the bags and HDF5 files that may bring a calibration, and their `stream` settings."""
    manifest = recording.manifest
    sources = {
        "frame_camera": manifest.frames,
        "event_camera": manifest.events,
        "lidar": manifest.lidar,
        "imu": manifest.imu,
    }
    if manifest.right:
        sources |= {"right_frame_camera": manifest.right.frames, "right_event_camera": manifest.right.events}
    paths, streams = {}, {}
    for role, source in sources.items():
        if source and source.path and (path := paths_of(recording.stream(source.path))[0]) and container_kind(path):
            paths[role], streams[role] = path, source.stream
    return paths, streams


def shares_pixels(view: Pair) -> str:
    """Whether one sensor took the events and the frames: `always`, `davis` if its size is a DAVIS's, or `never`."""
    events, frames, stated = view.cameras.events, view.cameras.frames, view.manifest.calibration
    if not events or not frames or stated.method in ("targetless", "checkerboard"):
        return "never"
    # events.txt with images.txt is the layout of the DAVIS datasets.
    is_text_pair = str(events.path).endswith(".txt") and str(frames.timestamps).lower() == "images.txt"
    if stated.method == "identity" or (is_text_pair and events.size is None and stated.path is None):
        return "always"
    return "davis" if is_text_pair or view.in_one_file else "never"
