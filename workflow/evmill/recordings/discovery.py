"""Finds a project's sequences, and what each one holds."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evmill.config.manifest import Cameras, FrameSource, Manifest
from evmill.config.simulation import Simulation
from evmill.engine.digests import Digests
from evmill.errors import EvmillError
from evmill.formats.sniff import sniff
from evmill.layout import BUILD, RAW, check_name
from evmill.recordings.layouts import draft_manifest, entries
from evmill.recordings.stated import read_stated


@dataclass(frozen=True)
class Recording:
    name: str
    folder: Path
    manifest: Manifest
    """With every path filled in."""
    simulation: Simulation | None = None

    @property
    def rig(self) -> str:
        return self.manifest.rig or self.name

    def locate(self, path: str | None) -> Path | None:
        """A path of the manifest, as seen from the project's root."""
        return None if path is None else Path(os.path.normpath(self.folder / path.replace("\\", "/")))


def find_recordings(digests: Digests) -> tuple[list[Recording], dict[str, str]]:
    """The sequences under data/raw, and what is wrong with those that cannot be used."""
    recordings, problems = [], {}
    for path in entries(RAW) if RAW.is_dir() else []:
        name = path.name.removesuffix(".dvc") if path.is_file() else path.name
        try:
            if path.is_dir():
                recordings.append(describe(check_name(name), path, digests))
            elif path.suffix == ".dvc" and not (RAW / name).exists():
                raise EvmillError(f"{RAW / name} is missing. Fetch it with `dvc pull`, or delete {path} to remove it.")
            elif path.suffix.lower() not in (".dvc", ".md") and path.name.lower() != "readme.txt":
                raise EvmillError(f"{path} is a file, but a sequence is a folder. Move it into a folder of its own.")
        except EvmillError as error:
            problems[name] = str(error)
        except OSError as error:
            problems[name] = f"{error.filename}: {error.strerror}."
    return recordings, problems


def describe(name: str, folder: Path, digests: Digests) -> Recording:
    stated = read_stated(name, folder)
    manifest = stated.validated(_merge(draft_manifest(folder, stated.content), stated.content))
    recording = Recording(name, folder, manifest)
    for key, named in _named_paths(manifest.model_dump(exclude_none=True), ()):
        if not (recording.locate(named) or folder).exists():
            raise EvmillError(
                f"{stated.file_of(*key)}: `{'.'.join(key)}` names {named}, which is not in {folder}. "
                "Mend the path, or `dvc pull`."
            )
    for side in filter(None, (manifest, manifest.right)):
        _complete(recording, side, stated.file_of("events" if side is manifest else "right"), digests)
    if manifest.lidar and manifest.lidar.path is None:
        raise EvmillError(
            f"{stated.file_of('lidar')}: found no LiDAR sweeps in {folder}. Name them with `lidar: {{path: ...}}`."
        )
    if not manifest.events and not manifest.frames:
        raise EvmillError(f"{folder} holds no events or frames that evmill can find. Name them in {stated.file_of()}.")
    if manifest.right and (not manifest.right.events, not manifest.right.frames) != (
        not manifest.events,
        not manifest.frames,
    ):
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
        content["lidar"] = {"path": "lidar", "timestamps": "lidar.txt", "poses": "poses.txt"}
    return Recording(name, BUILD / "simulate" / name / "recording", Manifest.model_validate(content), simulation)


def _merge(draft: dict[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    """The user's keys win. A section set to `none` is switched off, and one given a new path starts afresh."""
    merged = dict(draft)
    for key, value in stated.items():
        before = draft.get(key)
        if value in ("none", False):
            merged[key] = {"path": ""} if key == "frames" else None
        elif isinstance(value, str) and key in ("events", "frames", "lidar") and isinstance(before, dict):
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
        elif key in ("path", "timestamps", "exposures", "poses", "reference_depth"):
            paths.append(((*parents, key), value))
    return paths


def _complete(recording: Recording, side: Cameras, path: Path, digests: Digests) -> None:
    """Frames that have no path of their own are those in the event recording, if it has any."""
    events = recording.locate(side.events.path) if side.events else None
    if side.events and events is None:
        raise EvmillError(
            f"{path}: found no event recording in {recording.folder}. Name it with `events: {{path: ...}}`."
        )
    if side.frames and side.frames.path is not None:
        side.frames = side.frames if side.frames.path else None
    elif side.events and events and sniff(events) in ("aedat4", "hdf5", "ros") and _holds_frames(events, digests):
        side.frames = (side.frames or FrameSource()).model_copy(update={"path": side.events.path})
    elif side.frames:
        raise EvmillError(f"{path}: found no frames in {recording.folder}. Name them with `frames: {{path: ...}}`.")


def _holds_frames(path: Path, digests: Digests) -> bool:
    def probe() -> bool:
        from evmill.formats.containers.streams import candidates, streams_of

        try:
            return bool(candidates(streams_of(path), "frames"))
        except EvmillError:
            return True  # the frames step will say what is wrong

    return bool(digests.remembered(f"holds frames {digests.of(path)}", probe))
