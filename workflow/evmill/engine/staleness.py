"""Compares the plan with the stamps: which jobs must run, and why."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from evmill.engine.code import installed_version
from evmill.engine.hashes import FileHashes
from evmill.engine.jobs import Job
from evmill.engine.stamps import Stamp, read_stamp, stamps_in

_MOST_REASONS = 3


@dataclass(frozen=True)
class Stale:
    reason: str
    may_keep: bool = False
    """Only its inputs' keys differ. If their bytes turn out the same, its files get a new stamp and it does not run."""

    def __str__(self) -> str:
        return self.reason


def stale_jobs(
    jobs: list[Job],
    hashes: FileHashes,
    refresh: bool = False,
    may_lack: Callable[[Job, str], bool] = lambda job, file: False,
) -> dict[Job, Stale]:
    """In order. With `refresh`, also those whose outputs came from other versions of their libraries.

    `may_lack` tells the files that are absent only because nobody has fetched them.
    """
    stale: dict[Job, Stale] = {}
    stamps: dict[Job, Stamp] = {}
    for job in jobs:
        paths = stamps_in(job.folder)
        stamp = read_stamp(paths[0]) if paths else None
        if stamp is None:
            stale[job] = Stale("its stamp is damaged" if paths else "not built yet")
        elif len(paths) > 1:
            stale[job] = Stale("it has a second stamp")
        elif fault := _own_change(job, stamp) or _damage(job, stamp, hashes, may_lack):
            stale[job] = Stale(fault)
        elif refresh and (changed := _other_libraries(stamp)):
            stale[job] = Stale(f"it was made with {', '.join(changed)}")
        elif change := _input_change(job, stamp, stale, stamps):
            stale[job] = Stale(change, may_keep=not job.step.reads_keys)
        elif paths[0] != job.stamp:
            stale[job] = Stale("its last run did not finish", may_keep=not job.step.reads_keys)
        else:
            stamps[job] = stamp
    return stale


def library_notice(jobs: list[Job]) -> list[str]:
    """A line, if some of these jobs' outputs came from other versions than those installed."""
    changes = [changed for job in jobs if (changed := _other_libraries(read_stamp(job.stamp) or {}))]
    if not changes:
        return []
    names = [name for name, _ in Counter(name for changed in changes for name in changed).most_common()]
    return [
        f"{len(changes):,} of the outputs came from other library versions: {_listed(names)}. They stay valid; "
        "`evmill build --refresh` makes them again."
    ]


def _other_libraries(stamp: Stamp) -> list[str]:
    """A library that is not installed here could make nothing again, and does not count."""
    return [
        f"{name} {version} (now {installed_version(name)})"
        for name, version in stamp.get("libraries", {}).items()
        if installed_version(name) not in (version, None)
    ]


def _own_change(job: Job, stamp: Stamp) -> str | None:
    """What differs in the job itself, whatever its inputs do."""
    if "version" not in stamp:
        return "an earlier evmill made it, whose keys left out files that it read; it is made again once"
    if stamp.get("rule") != job.rule:
        return f"it was made by {stamp.get('rule')}"
    if stamp.get("name") != job.name:
        return f"it was made for {stamp.get('name')}"
    overruled = [finding["check"] for finding in stamp.get("findings", ()) if finding["end"] == "accepted"]
    reasons = [f"`accept` no longer has {check}" for check in overruled if check not in job.unit.accepted]
    if stamp["version"] != job.recipe["version"]:
        reasons.append("this evmill has another version of the step" if job.step.is_ours else "its source changed")
    if stamp.get("params") != job.recipe["params"]:
        reasons += _changed_settings(_flat(stamp.get("params", {})), _flat(job.recipe["params"]))
    before, after = stamp.get("files", {}), job.recipe["files"]
    for role in _differing(before, after):
        reasons.append(f"{job.files.get(role) or before[role].get('path', role)} changed")
    return _listed(list(dict.fromkeys(reasons))) or None


def _changed_settings(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    reasons = []
    for key in _differing(before, after):
        values = f" from {before.get(key)} to {after.get(key)}"
        if key == "plugin":
            reasons.append("its plug-in's source changed")
        else:
            reasons.append(f"{key} changed{values if len(values) < 70 else ''}")
    return reasons or ["its settings changed"]


def _damage(job: Job, stamp: Stamp, hashes: FileHashes, may_lack: Callable[[Job, str], bool]) -> str | None:
    folder = str(job.folder)
    for name, digest in stamp["outputs"].items():
        path = f"{folder}/{name}"
        try:
            if hashes.of_file(path) != digest:
                return f"{path} is damaged"
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            if not may_lack(job, path):
                return f"{path} is missing"
    return None


def _input_change(job: Job, stamp: Stamp, stale: dict[Job, Stale], stamps: dict[Job, Stamp]) -> str | None:
    if waits := [other.title for other in dict.fromkeys(job.inputs.values()) if other in stale]:
        return (
            f"unless these come out the same: {_listed(waits)}"
            if waits[1:]
            else f"unless {waits[0]} comes out the same"
        )
    # The same key does not promise the same bytes, where an input was made again with other libraries.
    read = {role: stamps[other].get("content", {}).get(job.parts[role]) for role, other in job.inputs.items()}
    roles = _differing(stamp.get("inputs", {}), job.recipe["inputs"]) or _differing(stamp.get("read", {}), read)
    return (
        _listed([f"input {job.inputs[role].title if role in job.inputs else role} changed" for role in roles]) or None
    )


def _differing(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    return [key for key in before | after if before.get(key) != after.get(key)]


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _listed(items: list[str]) -> str:
    rest = [f"and {len(items) - _MOST_REASONS:,} more"] if len(items) > _MOST_REASONS else []
    return "; ".join(items[:_MOST_REASONS] + rest)
