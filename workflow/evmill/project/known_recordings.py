"""Remembers what each raw folder was found to hold, so that only the sequences that changed are looked into."""

from pathlib import Path
from typing import Any

from evmill.config.manifest import Manifest
from evmill.engine.hashes import FileHashes, digest_of
from evmill.engine.trees import installation, tree_state
from evmill.errors import Notes
from evmill.inputs.recordings.discovery import discover_recording
from evmill.inputs.recordings.recording import Recording
from evmill.inputs.recordings.stated import project_file, read_stated
from evmill.plugins import load_plugins
from evmill.versioning.sources import Source


def known_recording(source: Source, hashes: FileHashes) -> Recording:
    """Gives the recording in a raw folder. It is discovered anew only if the folder, its settings or evmill changed."""
    name = source.name
    folder = Path(source.path)
    settings_file = project_file(name, folder)
    basis = [
        installation(),
        source.md5,
        tree_state([folder]).digest,  # the MD5 leaves out what .dvcignore names
        settings_file and hashes.of_file(str(settings_file)),
    ]

    described = None
    if not load_plugins():  # their readers may look at anything
        key = f"recording {name} {digest_of(basis)}"
        described = hashes.remembered(key, lambda: _describe(name, folder, hashes))
    if described is None:
        return discover_recording(name, folder, hashes)

    manifest = Manifest.model_validate(described["manifest"])
    unused = Notes.from_dict(described["unused"])
    return Recording(name, folder, manifest, unused=unused, notes=Notes.from_dict(described["notes"]))


def _describe(name: str, folder: Path, hashes: FileHashes) -> dict[str, Any] | None:
    """Gives a recording as JSON values, or None if it may depend on files outside its folder."""
    if _leads_outside(read_stated(name, folder).content):
        return None
    recording = discover_recording(name, folder, hashes)
    return {
        "manifest": recording.manifest.model_dump(mode="json", exclude_unset=True),
        "unused": recording.unused.as_dict(),
        "notes": recording.notes.as_dict(),
    }


def _leads_outside(setting: Any) -> bool:
    """Tells whether any text in a setting, read as a path, could lead out of the sequence's folder."""
    if isinstance(setting, dict):
        setting = list(setting.values())
    if isinstance(setting, list):
        return any(map(_leads_outside, setting))
    return isinstance(setting, str) and (".." in setting or setting.startswith(("/", "\\")))
