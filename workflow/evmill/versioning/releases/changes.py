"""What changed between two releases, and how large a step in the version number that calls for."""

from dataclasses import asdict, dataclass, field
from typing import Any

from evmill.versioning.releases.label_digests import label_changes
from evmill.versioning.releases.manifests import Manifest, expand

LEVELS = ("none", "patch", "minor", "major")
_BREAKING = ("samples_removed", "samples_moved", "labels_edited", "files_edited", "files_removed")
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
    """Croissant's rule: additions are minor, and edited, removed or moved data is major."""

    level: str = "none"
    sequences_added: list[str] = field(default_factory=list)
    sequences_removed: list[str] = field(default_factory=list)
    sequences_changed: dict[str, dict[str, Any]] = field(default_factory=dict)
    settings: dict[str, list[Any]] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def lines(self) -> list[str]:
        lines = [f"Sequence added: {name}" for name in self.sequences_added]
        lines += [f"Sequence removed: {name}" for name in self.sequences_removed]
        for name, changed in self.sequences_changed.items():
            parts = (
                f"{value:,} {_WORDS[key]}" if isinstance(value, int) else f"{_WORDS[key]} {', '.join(value)}"
                for key, value in changed.items()
            )
            lines.append(f"Sequence {name}: {'; '.join(parts)}")
        lines += [f"Setting {key}: {before} -> {after}" for key, (before, after) in self.settings.items()]
        return [*lines, "No changes." if self.level == "none" else f"This is a {self.level} change."]


def compare(old: Manifest, new: Manifest) -> Changes:
    before, after = old["sequences"], new["sequences"]
    changes = Changes("none", sorted(set(after) - set(before)), sorted(set(before) - set(after)))
    changes.sequences_changed = {
        name: found for name in after if name in before and (found := _sequence(before[name], after[name]))
    }
    ours, theirs = _flat(old["settings"], ""), _flat(new["settings"], "")
    changes.settings = {
        key: [ours.get(key), theirs.get(key)] for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)
    }
    renumbered = old["classes"] != new["classes"][: len(old["classes"])]
    if (
        changes.sequences_removed
        or renumbered
        or any(set(found) & set(_BREAKING) for found in changes.sequences_changed.values())
    ):
        changes.level = "major"
    elif changes.sequences_added or changes.sequences_changed:
        changes.level = "minor"
    elif changes.settings or old["outputs"] != new["outputs"]:
        changes.level = "patch"
    return changes


def _sequence(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    before, after = set(expand(old["frames"])), set(expand(new["frames"]))
    splits = [
        {frame: split for split, spans in side["splits"].items() for frame in expand(spans)} for side in (old, new)
    ]
    shared = before & after
    labels_added, labels_edited = label_changes(old, new)
    found = {
        "samples_added": len(after - before),
        "samples_removed": len(before - after),
        "samples_moved": sum(splits[0].get(frame) != splits[1].get(frame) for frame in shared),
        "labels_added": labels_added,
        "labels_edited": labels_edited,
        "files_added": [name for name in new["content"] if name not in old["content"]],
        "files_removed": [name for name in old["content"] if name not in new["content"]],
        "files_edited": [name for name, digest in new["content"].items() if old["content"].get(name, digest) != digest],
    }
    if old["tags"] != new["tags"]:
        found["tags"] = [f"{key}={value}" for key, value in new["tags"].items()] or ["none"]
    return {key: value for key, value in found.items() if value}


def _flat(settings: dict[str, Any], prefix: str) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
