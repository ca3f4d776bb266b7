"""Works out a sequence's manifest from the files in its folder and the settings stated for it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evmill.config.manifest import Manifest
from evmill.config.simulation import Simulation
from evmill.errors import EvmillError
from evmill.inputs.recordings.checks import check_sources
from evmill.inputs.recordings.downloads import with_download_settings
from evmill.inputs.recordings.drafts import Draft
from evmill.inputs.recordings.layouts import draft_manifest
from evmill.inputs.recordings.recording import Recording
from evmill.inputs.recordings.stated import OFF, Stated, read_stated
from evmill.inputs.recordings.survey import ProbeCache, Survey
from evmill.inputs.recordings.unused import name_unused
from evmill.layout import BUILD
from evmill.parts import paths_of

_PATH_KEYS = ("path", "timestamps", "exposures", "poses", "reference_depth")
_SEARCHED_SENSORS = {"events": "event recording", "frames": "frames", "lidar": "LiDAR sweeps"}
"""The sections whose path is searched for if it is not stated, with their nouns for messages."""
_MOST_LISTED_UNUSED = 10
"""An error names this many unused files, so that its cause stays on the screen."""


def discover_recording(name: str, folder: Path, hashes: ProbeCache) -> Recording:
    """Gives the recording in a sequence's folder, and raises every error that can be known before a build."""
    stated = read_stated(name, folder)
    survey = Survey(folder, hashes, stated.mask_images)
    recording = assign_sensors(name, survey, stated)
    recording.notes.merge(recording.unused)
    check_sources(recording, survey, hashes, stated.file_of("events"))
    return recording


def assign_sensors(name: str, survey: Survey, stated: Stated) -> Recording:
    """Decides which file is which sensor's, without checking what the files hold."""
    settings = with_download_settings(survey, stated.content)
    draft = draft_manifest(survey, settings)
    manifest = stated.validated(_merge(draft, settings))
    recording = Recording(name, survey.folder, manifest)

    _check_paths_exist(recording, stated)
    _check_sensors_found(recording, stated)
    name_unused(survey, manifest, recording.unused)
    _check_cameras(recording, stated)
    return recording


def simulated(name: str, simulation: Simulation) -> Recording:
    """Describes a sequence that the simulator will write, in the same files as a real one."""
    content: dict[str, Any] = {
        "rig": simulation.rig,
        "tags": {"time": simulation.time, "scene": simulation.scene, "source": "simulated"},
        "events": {"path": "events.raw"},
        "frames": {"path": "frames", "timestamps": "frames.csv"},
        "sync": simulation.sync,
        "calibration": "calibration.yaml" if simulation.calibration == "file" else None,
    }
    if simulation.stereo:
        content["right"] = {
            "events": "events_right.raw",
            "frames": {"path": "frames_right", "timestamps": "frames.csv"},
        }
    if simulation.scene == "drive":
        content["lidar"] = {
            "path": "lidar",
            "timestamps": "lidar.txt",
            "poses": "poses.txt" if simulation.poses else None,
        }
        content["imu"] = "imu.csv" if simulation.imu else None

    folder = BUILD / "simulate" / name / "recording"
    return Recording(name, folder, Manifest.model_validate(content), simulation)


def _merge(draft: Draft, stated: Draft) -> Draft:
    """Puts the stated settings over the drafted ones. A section that is set to `none` is switched off."""
    merged = dict(draft)
    for key, value in stated.items():
        drafted = draft.get(key)
        if value in OFF:
            merged[key] = None
        elif isinstance(drafted, dict) and isinstance(value, str) and key in _SEARCHED_SENSORS:
            merged[key] = drafted | {"path": value}
        elif isinstance(drafted, dict) and isinstance(value, dict):
            merged[key] = _merge(drafted, value) if key == "right" else drafted | value
        elif value is not None or key not in draft:
            merged[key] = value
    return merged


def _check_paths_exist(recording: Recording, stated: Stated) -> None:
    """Refuses a manifest that names a file or folder which is not there."""
    content = recording.manifest.model_dump(exclude_none=True)
    for keys, named in _named_paths(content):
        paths = paths_of(recording.stream(named))
        if not all(path.exists() for path in paths):
            raise EvmillError(
                f"{stated.file_of(*keys)}: `{'.'.join(keys)}` names {named}, which is not in {recording.folder}. "
                f"Mend the path, or fetch it with `evmill pull {recording.name} --raw`."
            )


def _named_paths(content: Draft, parents: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str]]:
    """Gives each path in a manifest with the keys that lead to it, such as `("right", "events", "path")`."""
    is_mask = parents[-1:] == ("mask",)
    for key, value in content.items():
        keys = (*parents, key)
        if isinstance(value, dict) and key != "tags":
            yield from _named_paths(value, keys)
        elif isinstance(value, str) and (key in _PATH_KEYS or is_mask):
            yield keys, value
        elif key in _PATH_KEYS:
            for named in value:
                yield keys, named


def _check_sensors_found(recording: Recording, stated: Stated) -> None:
    """Refuses a sensor that has settings, but whose data was neither named nor found."""
    manifest = recording.manifest
    for parents, side in (((), manifest), (("right",), manifest.right)):
        for role, noun in _SEARCHED_SENSORS.items():
            source = getattr(side, role, None)
            if source and source.path is None:
                raise EvmillError(
                    f"{stated.file_of(*parents, role)}: found no {noun} in {recording.folder}. "
                    f"Name the place with `{role}: {{path: ...}}`."
                )


def _check_cameras(recording: Recording, stated: Stated) -> None:
    """Refuses a sequence without any camera, and a stereo rig whose two sides differ in their kinds of camera."""
    left = recording.manifest
    if not left.events and not left.frames:
        held = "LiDAR sweeps, but no" if left.lidar else "no"
        fault = (
            f"{recording.folder} holds {held} events or frames that evmill can find. Name them in {stated.file_of()}."
        )
        raise EvmillError("\n".join([fault, *recording.unused.notices[:_MOST_LISTED_UNUSED]]))

    right = left.right
    if right is None:
        return
    if bool(right.events) != bool(left.events) or bool(right.frames) != bool(left.frames):
        raise EvmillError(f"{stated.file_of('right')}: `right` must have the same kinds of camera as the left side.")
