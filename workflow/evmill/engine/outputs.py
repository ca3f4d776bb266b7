"""Compares the plan with what lies under data/build."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

from evmill.engine.digests import Digests
from evmill.engine.files import output_files
from evmill.engine.jobs import Job
from evmill.layout import BUILD, STATE
from evmill.project.plan import Plan


def stale_jobs(jobs: list[Job], digests: Digests) -> dict[Job, str]:
    """The jobs that must run, in order, each with its reason."""
    stale: dict[Job, str] = {}
    damaged: set[Job] = set()
    for job in jobs:
        stamp = read_stamp(job.stamp)
        if stamp is None:
            stale[job] = _what_changed(job)
        elif fault := _damage(job, stamp, digests):
            stale[job] = fault
            damaged.add(job)
        # What was made from damaged files cannot be trusted either.
        if (source := next((other for other in job.inputs.values() if other in damaged), None)) is not None:
            stale.setdefault(job, f"its input {source.title} is damaged")
            damaged.add(job)
    return stale


def read_stamp(path: Path) -> dict[str, Any] | None:
    try:
        stamp = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return stamp if isinstance(stamp, dict) and isinstance(stamp.get("outputs"), dict) else None


def unplanned(plan: Plan) -> list[Path]:
    """What no job owns: outputs of removed sequences, and leftovers of killed jobs.

    A sequence with a fault keeps its costly outputs, so that mending a typing error reruns nothing.
    """
    owners = {str(job.folder): job for job in plan.jobs}
    parents = {str(parent) for job in plan.jobs for parent in job.folder.parents}
    found = []

    def visit(folder: str) -> None:
        for entry in os.scandir(folder):
            job = owners.get(entry.path)
            if entry.path in parents or (job and job.shares_folder):
                visit(entry.path) if entry.is_dir() else found.append(Path(entry.path))
            elif not job and (entry.is_dir() or folder not in owners) and not is_held(Path(entry.path)):
                found.append(Path(entry.path))

    def is_held(path: Path) -> bool:
        if path.parent == BUILD:
            return path.is_dir() and any(is_held(child) for child in path.iterdir())
        is_step = path.parent.parent == BUILD and path.parent.name != "exports" and path.is_dir()
        name = path.name.partition("@")[0]
        return is_step and (
            name in plan.problems or (bool(plan.problems) and path.parent.name == "calibration" and name[0] != ".")
        )

    if BUILD.is_dir():
        visit(str(BUILD))
    return sorted(found)


def retire_baselines(leftovers: list[Path]) -> list[str]:
    """Scores of an older dataset must not pass for this one's, but their weights are too costly to delete."""
    folders = [
        folder for path in leftovers for folder in (path, *path.glob("*")) if folder.parent == BUILD / "baselines"
    ]
    messages = []
    for stamp in (stamp for folder in folders for stamp in list(folder.glob("*.done"))):
        target = STATE / "retired" / f"{stamp.parent.name}-{stamp.stem}"
        remove([target])
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(stamp.parent, target)
        messages.append(
            f"The baseline {stamp.parent.name} no longer fits the dataset or its settings. It is now in {target}."
        )
    return messages


def remove(paths: list[Path]) -> None:
    for path in paths:
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)


def _damage(job: Job, stamp: dict[str, Any], digests: Digests) -> str | None:
    if {key: stamp.get(key) for key in job.recipe} != job.recipe:
        return "its stamp was edited"
    present, folder = output_files(job.folder, job.shares_folder), str(job.folder)
    for name in sorted({*present, *stamp["outputs"]}):
        if name not in stamp["outputs"]:
            return f"{folder}/{name} does not belong there"
        if not os.path.exists(path := f"{folder}/{name}"):
            return f"{path} is missing"
        if digests.of_file(path) != stamp["outputs"][name]:
            return f"{path} is damaged"
    return "it has a second stamp" if sum(name.endswith(".done") for name in os.listdir(folder)) > 1 else None


def _what_changed(job: Job) -> str:
    old = next(filter(None, map(read_stamp, job.folder.glob("*.done"))), None)
    if old is None:
        return "not built yet"
    if old.get("rule") != job.rule:
        return f"it was made by {old.get('rule')}"
    reasons = ["its code changed"] * (old.get("code") != job.recipe["code"])
    for part in ("params", "files", "libraries", "inputs"):
        before, after = old.get(part, {}), job.recipe[part]
        for key in (key for key in {**before, **after} if before.get(key) != after.get(key)):
            if part == "files":
                reasons.append(f"{job.files.get(key, key)} changed")
            elif part == "inputs":
                reasons.append(f"input {key} changed")
            elif len(f"{before.get(key)}{after.get(key)}") < 60:
                reasons.append(f"{key} changed from {before.get(key)} to {after.get(key)}")
            else:
                reasons.append(f"{key} changed")
    return (
        "; ".join(reasons[:3]) + (f"; and {len(reasons) - 3} more" if len(reasons) > 3 else "")
        or "its stamp was edited"
    )
