"""Records what a build used and made: each sequence and each rig in a pointer of its own."""

import os
from collections.abc import Collection
from pathlib import Path

from evmill.artifacts.sensors import StoredEvents
from evmill.engine.jobs import Job
from evmill.layout import BUILD, RAW, VERSIONS
from evmill.project.leftovers import shared_folders, users_files
from evmill.project.plan import Plan
from evmill.project.recorded_plan import Owner, owner_of, pointer_of
from evmill.steps.scopes import Sequence
from evmill.versioning.folders import keep_out_of_git
from evmill.versioning.sources import USABLE, Source, State
from evmill.versioning.versions import DATASET_POINTER
from evmill.versioning.workspace import Workspace


def record_sequences(
    plan: Plan, unfinished: Collection[Job], missing: Collection[str], settled: Collection[Job] = ()
) -> None:
    """Records the sequences and rigs that were built whole, with their raw folders and the weights.

    An edit that does not build is not recorded. A sequence that is `missing` from the dataset keeps its old record.
    The `settled` jobs are known to be recorded.
    """
    workspace = plan.workspace
    versions = workspace.versions
    owners = {owner_of(job.unit) for job in unfinished}
    unbuilt = {owner.name for owner in owners if isinstance(owner, Sequence)}
    unbuilt.update(missing)
    for source in workspace.having(*USABLE):
        if source.name not in unbuilt and source.md5:
            _record_source(source, workspace)
    for path in _own_weights(plan):
        _record_source(workspace.sources.look(str(path)), workspace)
    keep_out_of_git(BUILD)

    for owner, jobs in plan.by_owner.items():
        is_missing = isinstance(owner, Sequence) and owner.name in missing
        is_settled = all(job in settled for job in jobs)
        if is_missing or is_settled or owner in owners or not owner.is_usable:
            continue
        pointer = pointer_of(owner)
        if not _is_recorded(plan, owner):
            meta = plan.recorded.meta(owner, jobs) | _privacy(plan, jobs)
            versions.record(pointer, [job.stamp for job in jobs], meta)
        if not plan.recorded.absent(owner) and not versions.was_whole(pointer):
            versions.note_whole(pointer)

    for pointer in versions.pointers.keys() - {DATASET_POINTER, *map(pointer_of, plan.by_owner)}:
        is_held = pointer.stem in missing if pointer.parent == VERSIONS else bool(missing)
        if not is_held:
            versions.remove(pointer)


def record_finished_jobs(plan: Plan) -> None:
    """Records the jobs that a rename has stamped anew. Only recorded folders may lack files, so this cannot wait."""
    versions = plan.workspace.versions
    for owner, jobs in plan.by_owner.items():
        pointer = pointer_of(owner)
        stamps = [job.stamp for job in jobs if job.stamp.exists()]
        recorded = {found.stamp for found in versions.jobs_of(pointer)}
        if pointer in versions.pointers and owner.is_usable and not recorded >= set(map(str, stamps)):
            versions.record(pointer, stamps, plan.recorded.meta(owner, jobs) | _privacy(plan, jobs))


def record_dataset(plan: Plan) -> None:
    """Records what spans all sequences. Every new sequence changes it, so an ordinary build leaves it out."""
    jobs = [job for job in plan.jobs if owner_of(job.unit) is None]
    loose = users_files(plan)
    meta = _privacy(plan, jobs, loose)
    plan.workspace.versions.record(DATASET_POINTER, [job.stamp for job in jobs], meta, shared_folders(plan), loose)


def cache_dataset(plan: Plan, made: list[Job]) -> None:
    """Caches the dataset-wide results among these, since `dvc pull` refuses to replace a file that is in no cache."""
    if DATASET_POINTER.exists():
        for job in made:
            if owner_of(job.unit) is None and job.stamp.exists():
                plan.workspace.versions.cache_job(job.stamp, str(job.folder) in shared_folders(plan))


def _privacy(plan: Plan, jobs: list[Job], loose: Collection[str] = ()) -> dict[str, list[str]]:
    """Gives what a pointer must say under `anonymise`: what was anonymised, and the steps whose folders are private.

    The `loose` files of the user's own rules may show anything, and so are private.
    """
    sensors = plan.params.anonymise.sensors
    private = {job.folder.parts[2] for job in jobs if job.step.output.is_private}
    private |= {Path(file).parts[2] for file in loose}
    if "events" not in sensors:
        private.discard(StoredEvents.name)
    return {"anonymised": sensors, "private": sorted(private)} if sensors else {}


def _is_recorded(plan: Plan, owner: Owner) -> bool:
    """Tells whether the pointer of a sequence or rig already says what it would say if it were written now."""
    versions = plan.workspace.versions
    pointer = pointer_of(owner)
    recorded = versions.jobs_of(pointer)
    meta = versions.meta(pointer)
    return (
        {found.stamp for found in recorded} == {f"{job.folder}/{job.key}.done" for job in plan.by_owner[owner]}
        and all(map(versions.is_here, recorded))
        and meta.get("basis") == plan.recorded.basis(owner)
        and "outs" in meta
        and meta.get("anonymised", []) == plan.params.anonymise.sensors
        and not versions.pointers[pointer].in_conflict
    )


def _record_source(source: Source, workspace: Workspace) -> None:
    """Versions a raw folder or a file of weights in DVC, unless it is recorded or git has it."""
    sources = workspace.sources
    if sources.is_recorded(source):
        return
    if source.recorded is None and sources.history.has_files_in(source.path):
        workspace.warnings.append(f"{source.path} has files in git, so DVC does not version it.")
        return
    workspace.tell(f"Recording {source.path}")
    sources.record(source)
    if source.link and source.state is not State.CURRENT:
        workspace.warnings.append(
            f"{source.link} is a link. What lies behind it is versioned where it is, and is in no cache: "
            "`evmill push` sends it to the remote, and `dvc push` cannot."
        )


def _own_weights(plan: Plan) -> list[Path]:
    """Lists the weights in the project that no folder's pointer covers."""
    root = Path.cwd()
    paths = {Path(os.path.relpath(path)) for path in plan.weights.values() if path.resolve().is_relative_to(root)}
    uncovered = []
    for path in sorted(paths):
        has_pointer = any(Path(f"{parent}.dvc").is_file() for parent in path.parents[:-1])
        if path.parts[0] not in (RAW.parts[0], "..") and not has_pointer:
            uncovered.append(path)
    return uncovered
