"""Finds what a sequence's folder holds."""

from pathlib import Path
from typing import Any

from evmill.config.manifest import Manifest
from evmill.config.simulation import Simulation
from evmill.errors import EvmillError
from evmill.inputs.recordings.checks import check_sources
from evmill.inputs.recordings.downloads import with_download_settings
from evmill.inputs.recordings.layouts import draft_manifest
from evmill.inputs.recordings.recording import Recording
from evmill.inputs.recordings.stated import OFF, Stated, read_stated
from evmill.inputs.recordings.survey import ProbeCache, Survey
from evmill.inputs.recordings.unused import name_unused
from evmill.layout import BUILD
from evmill.parts import paths_of

_PATH_KEYS = ("path", "timestamps", "exposures", "poses", "reference_depth")
_SEARCHED = {"events": "event recording", "frames": "frames", "lidar": "LiDAR sweeps"}


def describe(name: str, folder: Path, hashes: ProbeCache) -> Recording:
    """Raises what can be known to stop its build."""
    stated = read_stated(name, folder)
    survey = Survey(folder, hashes, stated.mask_images)
    recording = understand(name, survey, stated)
    recording.notes.merge(recording.unused)
    check_sources(recording, survey, hashes, stated.file_of("events"))
    return recording


def understand(name: str, survey: Survey, stated: Stated) -> Recording:
    """Decides which file is which sensor's, without checking what the files hold."""
    folder = survey.folder
    content = with_download_settings(survey, stated.content)
    manifest = stated.validated(_merge(draft_manifest(survey, content), content))
    recording = Recording(name, folder, manifest)
    for key, named in _named_paths(manifest.model_dump(exclude_none=True), ()):
        if not all(path.exists() for path in paths_of(recording.stream(named))):
            raise EvmillError(
                f"{stated.file_of(*key)}: `{'.'.join(key)}` names {named}, which is not in {folder}. "
                f"Mend the path, or fetch it with `evmill pull {name} --raw`."
            )
    for parents, side in (((), manifest), (("right",), manifest.right)):
        for role, noun in _SEARCHED.items():
            if (source := getattr(side, role, None)) and source.path is None:
                file = stated.file_of(*parents, role)
                raise EvmillError(f"{file}: found no {noun} in {folder}. Name the place with `{role}: {{path: ...}}`.")
    name_unused(survey, manifest, recording.unused)
    if not manifest.events and not manifest.frames:
        held = "LiDAR sweeps, but no" if manifest.lidar else "no"
        fault = f"{folder} holds {held} events or frames that evmill can find. Name them in {stated.file_of()}."
        raise EvmillError("\n".join([fault, *recording.unused.notices[:10]]))
    right = manifest.right
    if right and (bool(right.events), bool(right.frames)) != (bool(manifest.events), bool(manifest.frames)):
        raise EvmillError(f"{stated.file_of('right')}: `right` must have the same kinds of camera as the left side.")
    return recording


def simulated(name: str, simulation: Simulation) -> Recording:
    """A sequence that a rule will make, in the same files as a real one."""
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
    return Recording(name, BUILD / "simulate" / name / "recording", Manifest.model_validate(content), simulation)


def _merge(draft: dict[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    """The user's keys win, and a section set to `none` is switched off."""
    merged = dict(draft)
    for key, value in stated.items():
        before = draft.get(key)
        if value in OFF:
            merged[key] = None
        elif isinstance(value, str) and key in _SEARCHED and isinstance(before, dict):
            merged[key] = before | {"path": value}
        elif isinstance(before, dict) and isinstance(value, dict):
            merged[key] = _merge(before, value) if key == "right" else before | value
        elif value is not None or key not in draft:
            merged[key] = value
    return merged


def _named_paths(content: dict[str, Any], parents: tuple[str, ...]) -> list[tuple[tuple[str, ...], str]]:
    paths = []
    for key, value in content.items():
        if isinstance(value, dict) and key != "tags":
            paths += _named_paths(value, (*parents, key))
        elif key in _PATH_KEYS or (isinstance(value, str) and parents[-1:] == ("mask",)):
            paths += [((*parents, key), name) for name in ([value] if isinstance(value, str) else value)]
    return paths
