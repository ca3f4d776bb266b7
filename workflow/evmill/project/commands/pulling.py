"""Brings others' data here."""

import os
import shlex
import shutil
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from evmill.engine.execution.runner import Execution, Results, Watcher, run_jobs
from evmill.engine.files import all_files
from evmill.errors import EvmillError
from evmill.layout import RAW
from evmill.project import leftovers, recording
from evmill.project.fetching import Fetcher
from evmill.project.plan import Plan, make_plan
from evmill.project.recorded_plan import Owner, owner_of, pointer_of
from evmill.versioning.sources import Source, State
from evmill.versioning.versions import DATASET_POINTER
from evmill.versioning.workspace import Workspace


@dataclass
class Pulled:
    said: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def pull_raw(names: list[str], workspace: Workspace, force: bool, to: Path | None) -> Pulled:
    """Fetches raw folders. Without names it fetches all, and whatever else has a pointer of its own."""
    pulled = Pulled()
    sources = [source for name, source in workspace.raw.items() if not names or name in names]
    if not names:
        outs = (out for out in workspace.recorded_outs() if out.is_cached and Path(out.path).parent != RAW)
        sources += [workspace.sources.look(out.path) for out in outs if Path(f"{out.path}.dvc").exists()]
    for source in sources:
        if source.recorded is None or source.state is State.CURRENT:
            continue
        is_own = source.state in (State.EDITED, State.DAMAGED, State.DIVERGED)
        if is_own and not force:
            (pulled.said if source.state is State.EDITED else pulled.faults).append(source.sentence)
            continue
        workspace.tell(f"Fetching {source.path}")
        aside = _aside(source) if is_own else None
        try:
            if to and source.md5 is None and Path(source.path).parent == RAW:
                _fetch_elsewhere(source, to, workspace)
            else:
                workspace.sources.fetch(source, aside)
        except EvmillError as error:
            pulled.faults.append(str(error))
        if aside and aside.exists():
            pulled.said.append(f"What differed in {source.path} is now in {aside}.")
        if Path(source.path).parent == RAW:
            workspace.look(source.name)
    return pulled


def pull_built(names: list[str], workspace: Workspace) -> tuple[Plan, list[str]]:
    """Fetches all results of the named sequences, and the others' metadata. Returns the plan, and what went wrong."""
    versions = workspace.versions
    plan = make_plan(workspace, may_fetch=True)
    Fetcher(plan).fetch()
    wanted = [sequence for sequence in plan.dataset.candidates if not names or sequence.name in names]
    owners: set[Owner] = {*wanted, *(sequence.rig for sequence in wanted)} if names else set(plan.by_owner)
    planned = {str(job.folder): job for job in plan.jobs}
    pointers = set(map(pointer_of, owners))
    folders = []
    for recorded in (recorded for pointer in sorted(pointers) for recorded in versions.jobs_of(pointer)):
        job = planned.get(recorded.folder)
        if job and (job.key == recorded.key or not job.stamp.exists()):  # what is newer here stays
            folders.append(recorded)
    released = versions.jobs_of(DATASET_POINTER)
    index = next((job for job in plan.jobs if job.rule == "dataset"), None)
    if index and any(recorded.key == index.key for recorded in released):
        folders += [
            recorded
            for recorded in released
            if (job := planned.get(recorded.folder)) is None or job.key == recorded.key or not job.stamp.exists()
            if not names or Path(recorded.folder).parent.name not in ("exports", "baselines")
        ]
    workspace.tell("Fetching what was built elsewhere")
    faults = list(dict.fromkeys(versions.restore(folders, only_metadata=False).values()))
    if not names:
        for out in versions.loose_files():
            if not os.path.exists(out.path):
                workspace.dvc.fetch(out, [out.md5])
                workspace.dvc.cache().place({out.path: out.md5}, is_input=False, may_link=False)
    # A baseline is planned only once its result is here.
    return make_plan(workspace), faults


def make_indexes(plan: Plan, execution: Execution, watcher: Watcher, with_exports: bool) -> list[str]:
    """Makes the dataset's indexes, which are recorded only at a release. Returns what went wrong."""
    stale = Fetcher(plan).foresee().stale
    if plan.problems or any(owner_of(job.unit) for job in stale):
        return []  # that takes a build
    results = Results()
    if wanted := {job: why for job, why in stale.items() if with_exports or job.rule == "dataset"}:
        leftovers.clear(leftovers.unplanned(plan))
        run_jobs(plan.jobs, wanted, execution, watcher, results)
        recording.cache_dataset(plan, [*results.ran, *results.kept])
    return list(results.failures.values())


def _aside(source: Source) -> Path:
    """Names a place for displaced files. It is not in .evmill, which may be deleted at any time."""
    folder = RAW / ".set-aside" / datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    return folder / source.name


def _fetch_elsewhere(source: Source, to: Path, workspace: Workspace) -> None:
    """Fetches a raw folder to another disk, past the cache. A fetch that was cut short goes on where it stopped."""
    assert source.recorded
    folder, partial = to / source.name, to / f".partial-{source.name}"
    if not to.is_dir():
        raise EvmillError(f"{to} is no folder. Mount its disk, or make it.")
    if os.path.lexists(folder):
        raise EvmillError(f"{folder} exists already. If it is this recording: ln -s {shlex.quote(str(folder))} {RAW}/")
    remote, hash_name = workspace.dvc.remote_of(source.recorded), source.recorded.hash_name
    wanted = {str(partial / name): md5 for name, md5 in workspace.dvc.listing(source.recorded).items()}
    for file in (str(partial / name) for name in all_files(partial)):
        if workspace.hashes.of_file(file, hash_name) != wanted.get(file):
            os.unlink(file)
    for file in wanted:
        Path(file).parent.mkdir(parents=True, exist_ok=True)
    remote.download({file: md5 for file, md5 in wanted.items() if not os.path.exists(file)})
    for file, md5 in wanted.items():
        if workspace.hashes.of_file(file, hash_name) != md5:
            raise EvmillError(f"Cannot fetch {source.path}. {remote.damage(md5)}")
    partial.rename(folder)
    if os.path.islink(source.path):
        os.unlink(source.path)
    shutil.rmtree(source.path, ignore_errors=True)  # it has no files
    os.symlink(folder.resolve(), source.path)
