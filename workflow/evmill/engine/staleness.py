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
"""A job's line in `evmill status` names this many reasons, and counts the rest."""
_LONGEST_CHANGE = 70
"""The old and the new value of a setting are shown only if they take fewer characters than this."""

MayLack = Callable[[Job, str], bool]
"""Tells whether a job's file is absent only because nobody has fetched it."""


@dataclass(frozen=True)
class Stale:
    """Says why a job must run."""

    reason: str
    may_keep: bool = False
    """Only its inputs' keys differ. If their bytes turn out the same, its files get a new stamp and it does not run."""

    def __str__(self) -> str:
        return self.reason


def stale_jobs(
    jobs: list[Job], hashes: FileHashes, refresh: bool = False, may_lack: MayLack = lambda job, file: False
) -> dict[Job, Stale]:
    """Gives those of the jobs that must run, in order. An input that is not among them is taken to be up to date.

    With `refresh`, results of other library versions count as stale.
    """
    stale: dict[Job, Stale] = {}
    contents: dict[Job, dict[str, str]] = {}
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
        elif change := _stale_inputs(job, stale) or _input_change(job, stamp, contents):
            stale[job] = Stale(change, may_keep=not job.step.reads_keys)
        elif paths[0] != job.stamp:
            stale[job] = Stale("its last run did not finish", may_keep=not job.step.reads_keys)
        else:
            contents[job] = stamp.get("content", {})
    return stale


def library_notice(jobs: list[Job]) -> list[str]:
    """Gives one line if some of these jobs' outputs came from other library versions than those installed."""
    job_count = 0
    libraries: Counter[str] = Counter()
    for job in jobs:
        if changed := _other_libraries(read_stamp(job.stamp) or {}):
            job_count += 1
            libraries.update(changed)
    if not job_count:
        return []

    names = [name for name, _ in libraries.most_common()]
    return [
        f"{job_count:,} of the outputs came from other library versions: {_listed(names)}. They stay valid; "
        "`evmill build --refresh` makes them again."
    ]


def _other_libraries(stamp: Stamp) -> list[str]:
    """Names a stamp's libraries that are installed in another version. One that is absent could make nothing again."""
    changed = []
    for name, version in stamp.get("libraries", {}).items():
        installed = installed_version(name)
        if installed not in (version, None):
            changed.append(f"{name} {version} (now {installed})")
    return changed


def _own_change(job: Job, stamp: Stamp) -> str | None:
    """Says how a job itself differs from its stamp, whatever its inputs do."""
    if "version" not in stamp:
        return "an earlier evmill made it, whose keys left out files that it read; it is made again once"
    if stamp.get("rule") != job.rule:
        return f"it was made by {stamp.get('rule')}"
    if stamp.get("name") != job.name:
        return f"it was made for {stamp.get('name')}"

    reasons = []
    for finding in stamp.get("findings", ()):
        if finding["end"] == "accepted" and finding["check"] not in job.unit.accepted:
            reasons.append(f"`accept` no longer has {finding['check']}")
    if stamp["version"] != job.recipe["version"]:
        reasons.append("this evmill has another version of the step" if job.step.is_ours else "its source changed")
    if stamp.get("params") != job.recipe["params"]:
        reasons += _changed_settings(_flat(stamp.get("params", {})), _flat(job.recipe["params"]))
    old_files = stamp.get("files", {})
    for role in _differing(old_files, job.recipe["files"]):
        file = job.files.get(role) or old_files[role].get("path", role)
        reasons.append(f"{file} changed")
    return _listed(list(dict.fromkeys(reasons))) or None


def _changed_settings(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Gives a phrase for each setting that differs."""
    reasons = []
    for key in _differing(before, after):
        values = f" from {before.get(key)} to {after.get(key)}"
        if key == "plugin":
            reasons.append("its plug-in's source changed")
        elif len(values) < _LONGEST_CHANGE:
            reasons.append(f"{key} changed{values}")
        else:
            reasons.append(f"{key} changed")
    return reasons or ["its settings changed"]


def _damage(job: Job, stamp: Stamp, hashes: FileHashes, may_lack: MayLack) -> str | None:
    """Names the first of a stamp's files that is missing or has other bytes."""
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


def _stale_inputs(job: Job, stale: dict[Job, Stale]) -> str | None:
    """Names the inputs of a job that must run themselves."""
    titles = [other.title for other in dict.fromkeys(job.inputs.values()) if other in stale]
    if not titles:
        return None
    if len(titles) == 1:
        return f"unless {titles[0]} comes out the same"
    return f"unless these come out the same: {_listed(titles)}"


def _input_change(job: Job, stamp: Stamp, contents: dict[Job, dict[str, str]]) -> str | None:
    """Names the inputs that are not those which a stamp has read. `contents` has the digests of each job's parts."""
    roles = _differing(stamp.get("inputs", {}), job.recipe["inputs"])
    if not roles:
        # The same key does not promise the same bytes, where an input was made again with other libraries.
        for other in set(job.inputs.values()) - contents.keys():
            contents[other] = (read_stamp(other.stamp) or {}).get("content", {})
        read = {role: contents[other].get(job.parts[role]) for role, other in job.inputs.items()}
        roles = _differing(stamp.get("read", {}), read)

    reasons = []
    for role in roles:
        title = job.inputs[role].title if role in job.inputs else role
        reasons.append(f"input {title} changed")
    return _listed(reasons) or None


def _differing(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Lists the keys whose values differ, or that only one of two mappings has."""
    if before == after:
        return []
    return [key for key in before | after if before.get(key) != after.get(key)]


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turns nested settings into one mapping with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _listed(items: list[str]) -> str:
    """Joins the first few items, and counts the rest."""
    shown = items[:_MOST_REASONS]
    if len(items) > _MOST_REASONS:
        shown.append(f"and {len(items) - _MOST_REASONS:,} more")
    return "; ".join(shown)
