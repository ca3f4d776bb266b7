"""Finds what changed between two releases, and how large a step in the version number that calls for."""

from dataclasses import asdict, dataclass, field
from typing import Any

from evmill.versioning.releases.label_digests import Description, label_changes
from evmill.versioning.releases.manifests import Manifest, expand

LEVELS = ("none", "patch", "minor", "major")
"""The sizes of a change, from the smallest to the largest."""
_BREAKING = ("samples_removed", "samples_moved", "labels_edited", "files_edited", "files_removed")
"""The kinds of change to a sequence that are major."""
_WORDS = {
    "samples_added": "samples added",
    "samples_removed": "samples removed",
    "samples_moved": "samples moved between splits",
    "labels_added": "frames newly labelled",
    "labels_edited": "frames with edited labels",
    "files_added": "added",
    "files_removed": "removed",
    "files_edited": "edited",
    "tags": "tags now",
}


@dataclass
class Changes:
    """Lists how two releases differ. By Croissant's rule, additions are minor; edits, removals and moves are major."""

    level: str = "none"
    sequences_added: list[str] = field(default_factory=list)
    sequences_removed: list[str] = field(default_factory=list)
    sequences_changed: dict[str, dict[str, Any]] = field(default_factory=dict)
    """A count or a list of names for each kind of change, by sequence."""
    settings: dict[str, list[Any]] = field(default_factory=dict)
    """The old and the new value of each setting that differs, by its dotted name."""

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def lines(self) -> list[str]:
        """Tells the changes to the user, one a line, and ends with their level."""
        lines = [f"Sequence added: {name}" for name in self.sequences_added]
        lines += [f"Sequence removed: {name}" for name in self.sequences_removed]
        for name, changed in self.sequences_changed.items():
            phrases = [_phrase(kind, value) for kind, value in changed.items()]
            lines.append(f"Sequence {name}: {'; '.join(phrases)}")
        for key, (before, after) in self.settings.items():
            lines.append(f"Setting {key}: {before} -> {after}")
        lines.append("No changes." if self.level == "none" else f"This is a {self.level} change.")
        return lines


def compare(old: Manifest, new: Manifest) -> Changes:
    """Finds what changed from one release's manifest to another's."""
    before = old["sequences"]
    after = new["sequences"]
    changes = Changes(
        sequences_added=sorted(after.keys() - before.keys()),
        sequences_removed=sorted(before.keys() - after.keys()),
        settings=_changed_settings(old["settings"], new["settings"]),
    )
    for name in after:
        if name not in before:
            continue
        if changed := _sequence_changes(before[name], after[name]):
            changes.sequences_changed[name] = changed

    changes.level = _level(changes, old, new)
    return changes


def _level(changes: Changes, old: Manifest, new: Manifest) -> str:
    """Gives the one of `LEVELS` that the changes between two manifests call for."""
    classes_kept_numbers = new["classes"][: len(old["classes"])] == old["classes"]
    breaks_sequence = any(changed.keys() & _BREAKING for changed in changes.sequences_changed.values())
    if changes.sequences_removed or breaks_sequence or not classes_kept_numbers:
        return "major"
    if changes.sequences_added or changes.sequences_changed:
        return "minor"
    if changes.settings or old["outputs"] != new["outputs"]:
        return "patch"
    return "none"


def _sequence_changes(old: Description, new: Description) -> dict[str, Any]:
    """Gives a count or a list of names for each kind of change that a sequence has had."""
    old_frames = set(expand(old["frames"]))
    new_frames = set(expand(new["frames"]))
    old_splits = _split_by_frame(old)
    new_splits = _split_by_frame(new)
    moved = [frame for frame in old_frames & new_frames if old_splits.get(frame) != new_splits.get(frame)]
    labels_added, labels_edited = label_changes(old, new)
    old_files = old["content"]
    new_files = new["content"]

    found = {
        "samples_added": len(new_frames - old_frames),
        "samples_removed": len(old_frames - new_frames),
        "samples_moved": len(moved),
        "labels_added": labels_added,
        "labels_edited": labels_edited,
        "files_added": [name for name in new_files if name not in old_files],
        "files_removed": [name for name in old_files if name not in new_files],
        "files_edited": [name for name in new_files if name in old_files and old_files[name] != new_files[name]],
    }
    if old["tags"] != new["tags"]:
        found["tags"] = [f"{key}={value}" for key, value in new["tags"].items()] or ["none"]
    return {kind: value for kind, value in found.items() if value}


def _split_by_frame(sequence: Description) -> dict[int, str]:
    splits = {}
    for split, spans in sequence["splits"].items():
        for frame in expand(spans):
            splits[frame] = split
    return splits


def _changed_settings(old: dict[str, Any], new: dict[str, Any]) -> dict[str, list[Any]]:
    """Gives the old and the new value of each setting that differs. One that is absent counts as None."""
    before = _flattened(old)
    after = _flattened(new)
    changed = {}
    for key in before | after:
        if before.get(key) != after.get(key):
            changed[key] = [before.get(key), after.get(key)]
    return changed


def _flattened(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Gives the values of nested settings by their dotted names."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _phrase(kind: str, value: int | list[str]) -> str:
    """Words one kind of change, as in "12 samples added" or "edited events/events.h5"."""
    if isinstance(value, int):
        return f"{value:,} {_WORDS[kind]}"
    return f"{_WORDS[kind]} {', '.join(value)}"
