"""Records what a build used and made: each sequence and each rig in a pointer of its own."""

import json
import os
from collections.abc import Collection
from pathlib import Path

from evmill.engine.digests import digest_of
from evmill.engine.files import signature
from evmill.engine.jobs import Job
from evmill.json_files import FORMAT_VERSION
from evmill.layout import BUILD, PLAN, RAW, write_atomically
from evmill.project.leftovers import users_files
from evmill.project.plan import Plan
from evmill.project.replay import owner_of, pointer_of
from evmill.records.holdings import Holdings
from evmill.records.memory import Memory
from evmill.records.settings import DATASET_POINTER, VERSIONS
from evmill.records.sources import Source, State, keep_out_of_git
from evmill.tools import dvc

_LOCK = Path("dvc.lock")


def record_sequences(plan: Plan, unfinished: Collection[Job], missing: Collection[str]) -> None:
    """Those that were built whole, and their raw folders. An edit that does not build is not recorded."""
    holdings = plan.replay.holdings
    for source in holdings.having(State.CURRENT, State.NEW, State.EDITED):
        if source.name not in missing and source.md5:
            _record_source(source, holdings)
    for path in _own_weights(plan):
        _record_source(holdings.sources.look(str(path)), holdings)
    if not holdings.is_migrated:
        return
    versions = holdings.versions
    keep_out_of_git(BUILD)
    for owner, jobs in plan.by_owner.items():
        pointer = pointer_of(owner)
        if not owner.is_usable or any(job in unfinished for job in jobs) or _is_left_out(jobs, missing):
            continue
        recorded = versions.of(pointer)
        is_same = {found.stamp for found in recorded} == {f"{job.folder}/{job.key}.done" for job in jobs}
        if not (
            is_same
            and all(map(versions.is_here, recorded))
            and versions.meta(pointer).get("basis") == plan.replay.basis(owner)
            and not versions.pointers[pointer].in_conflict
        ):
            versions.record(pointer, [job.stamp for job in jobs], plan.replay.meta(owner, jobs))
        if not plan.replay.absent(owner) and not versions.was_whole(pointer):
            versions.note_whole(pointer)
    planned = {DATASET_POINTER, *map(pointer_of, plan.by_owner)}
    for pointer in set(versions.pointers) - planned:
        is_held = pointer.stem in missing if pointer.parent == VERSIONS else bool(missing)
        if not is_held:
            versions.remove(pointer)


def record_finished_jobs(plan: Plan) -> None:
    """After a rename has stamped jobs anew. Only recorded folders may lack files, so this cannot wait for a build."""
    versions = plan.replay.holdings.versions
    for owner, jobs in plan.by_owner.items():
        pointer, stamps = pointer_of(owner), [job.stamp for job in jobs if job.stamp.exists()]
        recorded = {found.stamp for found in versions.of(pointer)}
        if pointer in versions.pointers and owner.is_usable and not recorded >= set(map(str, stamps)):
            versions.record(pointer, stamps, plan.replay.meta(owner, jobs))


def record_dataset(plan: Plan) -> None:
    """What spans all sequences. Every new sequence changes it, so only a release records it."""
    stamps = [job.stamp for job in plan.jobs if owner_of(job.unit) is None]
    plan.replay.holdings.versions.record(DATASET_POINTER, stamps, {}, _shared_folders(plan), users_files(plan))


def keep_dataset(plan: Plan, ran: list[Job]) -> None:
    """`dvc pull` refuses to replace a file that is in no cache, and these files differ from the last release's."""
    if DATASET_POINTER.exists():
        for job in ran:
            if owner_of(job.unit) is None and job.stamp.exists():
                plan.replay.holdings.versions.keep(job.stamp, str(job.folder) in _shared_folders(plan))


def write_plan(plan: Plan) -> None:
    """The file that an unmigrated project's build stage depends on: it changes exactly when some job's key does."""
    jobs = {job.folder.as_posix(): job.key for job in plan.jobs}
    text = json.dumps({"format_version": FORMAT_VERSION, "problems": plan.problems, "jobs": jobs}, indent=0) + "\n"
    if not PLAN.exists() or PLAN.read_text() != text:
        write_atomically(PLAN, text)


def record_whole_build(plan: Plan, changed: bool) -> None:
    """Of an unmigrated project, in dvc.lock. DVC is slow to start, so it runs only for a change."""
    if _LOCK.is_file() and not _LOCK.stat().st_size:
        _LOCK.unlink()  # DVC empties it before it writes it, and refuses to start if it was killed in between
    memory = Memory("whole build")
    if changed or memory.get("state") != _state(plan):
        dvc("commit", "--force", "--no-relink", "dvc.yaml")
    memory["state"] = _state(plan)
    memory.save()


def _state(plan: Plan) -> str:
    paths = [PLAN, _LOCK, Path("dvc.yaml"), *(job.stamp for job in plan.jobs)]
    return digest_of([path.exists() and signature(path.stat()) for path in paths])


def _record_source(source: Source, holdings: Holdings) -> None:
    sources = holdings.sources
    if sources.is_settled(source):
        return
    if source.recorded is None and sources.history.has_files_in(source.path):
        holdings.warnings.append(f"{source.path} has files in git, so DVC does not version it.")
        return
    holdings.tell(f"Recording {source.path}")
    sources.record(source)
    if source.link and source.state is not State.CURRENT:
        holdings.warnings.append(
            f"{source.link} is a link. What lies behind it is versioned where it is, and is in no cache: "
            "`evmill push` sends it to the remote, and `dvc push` cannot."
        )


def _is_left_out(jobs: list[Job], missing: Collection[str]) -> bool:
    """A sequence that is out of the dataset has no splits and exports in the plan, and its record must keep them."""
    owner = owner_of(jobs[0].unit)
    return owner is not None and pointer_of(owner).parent == VERSIONS and owner.name in missing


def _own_weights(plan: Plan) -> list[Path]:
    """Those in the project that no other pointer covers."""
    root = Path.cwd()
    paths = {Path(os.path.relpath(path)) for path in plan.weights.values() if path.resolve().is_relative_to(root)}
    return sorted(
        path
        for path in paths
        if path.parts[0] not in (RAW.parts[0], "..")
        and not any(Path(f"{parent}.dvc").is_file() for parent in path.parents[:-1])
    )


def _shared_folders(plan: Plan) -> set[str]:
    return {str(parent) for folder in {job.folder.parent for job in plan.jobs} for parent in (folder, *folder.parents)}
