"""Finds what lies under data/build and is in no job of the plan: evmill's old outputs, and other people's files."""

import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from evmill.artifacts.dataset import Baseline, Exported
from evmill.engine.files import output_files
from evmill.engine.jobs import Job
from evmill.engine.stamps import is_stamp, read_stamp, remove_result, stamps_in
from evmill.layout import BUILD, STATE, is_junk
from evmill.project.plan import Plan

_MOST_NAMED_STRAYS = 3
"""A warning names this many files, and counts the rest."""


def unplanned(plan: Plan) -> list[Path]:
    """Lists the stamped folders of jobs that are gone, and what killed jobs left behind."""
    owned = {str(job.folder) for job in plan.jobs}
    parents = shared_folders(plan)
    found = []
    for folder, folders, files in os.walk(BUILD):
        found += [Path(folder, name) for name in (*folders, *files) if name.startswith(".partial-")]
        if folder not in owned and any(map(is_stamp, files)) and not _is_held(Path(folder), plan):
            found.append(Path(folder))
        places = {name: f"{folder}/{name}" for name in folders if not name.startswith(".partial-")}
        folders[:] = [name for name, place in places.items() if place in parents or place not in owned]
    return sorted(found)


def strays(plan: Plan, settled: Collection[Job] = ()) -> dict[Path, Job]:
    """Gives the files in a job's folder that it did not make, each with that job. `settled` jobs have none.

    Such files stay, and whoever gets the folder gets them too.
    """
    parents = shared_folders(plan)
    found: dict[Path, Job] = {}
    for job in plan.jobs:
        if job not in settled and (stamp := read_stamp(job.stamp)):
            names = output_files(job.folder, shares_folder=str(job.folder) in parents)
            found |= {job.folder / name: job for name in names if name not in stamp["outputs"]}
    return found


def users_files(plan: Plan) -> list[str]:
    """Lists what lies under data/build in no job's folder, as the outputs of the user's own rules do."""
    owned = {str(job.folder) for job in plan.jobs}
    parents = shared_folders(plan)
    found = []
    for folder, folders, files in os.walk(BUILD):
        if folder not in owned:
            found += [f"{folder}/{name}" for name in files if not is_junk(name) and not name.endswith(".cache")]
        places = {name: f"{folder}/{name}" for name in folders if not is_junk(name)}
        folders[:] = [name for name, place in places.items() if place in parents or place not in owned]
    return sorted(found)


def stray_warnings(paths: list[Path]) -> list[str]:
    """Gives one line that names the first of the `strays`, if there are any."""
    if not paths:
        return []
    named = ", ".join(map(str, paths[:_MOST_NAMED_STRAYS]))
    if len(paths) > _MOST_NAMED_STRAYS:
        named += f" and {len(paths) - _MOST_NAMED_STRAYS:,} more"
    return [f"evmill did not make {named}, and leaves it there. Move it out of {BUILD}."]


def clear(leftovers: list[Path]) -> list[str]:
    """Deletes what `unplanned` has listed, and returns warnings."""
    warnings = []
    for path in sorted(leftovers, reverse=True):
        is_partial = path.name.startswith(".partial-")
        if is_partial and path.is_dir():
            shutil.rmtree(path)
        elif is_partial:
            path.unlink(missing_ok=True)
        elif path.parent == BUILD / Baseline.name:
            warnings.append(_retire(path))
        else:
            remove_result(path)
        for parent in path.relative_to(BUILD).parents[:-1]:
            with suppress(OSError):
                (BUILD / parent).rmdir()
    return warnings


def shared_folders(plan: Plan) -> set[str]:
    """Gives the folders that hold jobs' folders."""
    shared = set()
    for parent in {os.path.dirname(job.folder) for job in plan.jobs}:
        shared.add(parent)
        shared.update(map(str, Path(parent).parents))
    return shared


def _is_held(folder: Path, plan: Plan) -> bool:
    """Tells whether a folder is of a sequence with a fault. It stays, so that mending a typing error reruns nothing."""
    if folder.parent.parent != BUILD or folder.parent.name == Exported.name:
        return False
    if plan.problems and folder.parent.name == "calibration":
        return True
    return folder.name.partition("@")[0] in plan.problems


def _retire(folder: Path) -> str:
    """Moves an outdated baseline aside, and gives a warning.

    Its scores must not pass for this dataset's, but its weights are too costly to delete.
    """
    target = STATE / "retired" / f"{folder.name}-{stamps_in(folder)[0].stem}"
    while target.exists():
        target = target.with_name(f"{target.name}+")
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(folder, target)
    return f"The baseline {folder.name} no longer fits the dataset or its settings. It is now in {target}."
