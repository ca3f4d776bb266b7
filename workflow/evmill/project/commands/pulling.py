"""Fetches the raw data and the results that git's pointers name, for `evmill pull`."""

import os
import shlex
import shutil
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from evmill.engine.execution.runner import Execution, ProgressListener, Results, run_jobs
from evmill.engine.files import all_files
from evmill.engine.jobs import Job
from evmill.errors import EvmillError
from evmill.layout import RAW
from evmill.project import leftovers, recording
from evmill.project.fetching import Fetcher
from evmill.project.plan import Plan, make_plan
from evmill.project.recorded_plan import Owner, owner_of, pointer_of
from evmill.versioning.sources import Source, State, is_raw_folder
from evmill.versioning.store.pointers import pointer_beside
from evmill.versioning.versions import DATASET_POINTER, RecordedJob
from evmill.versioning.workspace import Workspace


@dataclass
class Pulled:
    """Holds what a pull of raw data has to tell the user: its notes, and what went wrong."""

    said: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def pull_raw(names: list[str], workspace: Workspace, force: bool, to: Path | None) -> Pulled:
    """Fetches raw folders. Without names it fetches all, and whatever else has a pointer of its own.

    A folder with changes of its own is fetched only with `force`. With `to`, an absent one is kept there, and linked.
    """
    pulled = Pulled()
    sources = [source for name, source in workspace.raw.items() if not names or name in names]
    if not names:
        sources += _other_sources(workspace)

    for source in sources:
        if source.recorded is None or source.state is State.CURRENT:
            continue
        if source.state not in (State.EDITED, State.DAMAGED, State.DIVERGED):
            _fetch_source(source, workspace, to, None, pulled)
        elif force:
            _fetch_source(source, workspace, to, _set_aside_folder(source), pulled)
        elif source.state is State.EDITED:
            pulled.said.append(source.sentence)
        else:
            pulled.faults.append(source.sentence)
    return pulled


def pull_built(names: list[str], workspace: Workspace) -> tuple[Plan, list[str]]:
    """Fetches all results of the named sequences, and the others' metadata. Returns the plan, and what went wrong."""
    plan = make_plan(workspace, may_fetch=True)
    Fetcher(plan).fetch()
    planned = {str(job.folder): job for job in plan.jobs}
    wanted = _jobs_of_sequences(names, plan, planned) + _jobs_of_dataset(names, plan, planned)

    workspace.tell("Fetching what was built elsewhere")
    failures = workspace.versions.restore(wanted, only_metadata=False)
    if not names:
        _fetch_loose_files(workspace)

    faults = list(dict.fromkeys(failures.values()))
    return make_plan(workspace), faults  # planned again, since a baseline is planned only once its result is here


def make_indexes(plan: Plan, execution: Execution, watcher: ProgressListener, with_exports: bool) -> list[str]:
    """Makes the dataset's indexes, which are recorded only at a release. Returns what went wrong."""
    stale = Fetcher(plan).foresee().stale
    if plan.problems or any(owner_of(job.unit) for job in stale):
        return []  # that takes a build
    wanted = {job: why for job, why in stale.items() if with_exports or job.rule == "dataset"}
    if not wanted:
        return []

    leftovers.clear(leftovers.unplanned(plan))
    results = Results()
    run_jobs(plan.jobs, wanted, execution, watcher, results)
    recording.cache_dataset(plan, [*results.ran, *results.kept])
    return list(results.failures.values())


def _other_sources(workspace: Workspace) -> list[Source]:
    """Lists what has a pointer beside it and is no sequence's raw folder, such as weights."""
    sources = []
    for out in workspace.recorded_outs():
        if out.is_cached and not is_raw_folder(out.path) and pointer_beside(out.path).exists():
            sources.append(workspace.sources.look(out.path))
    return sources


def _fetch_source(source: Source, workspace: Workspace, to: Path | None, aside: Path | None, pulled: Pulled) -> None:
    """Fetches one source, moves the files that this displaces into `aside`, and notes the outcome in `pulled`."""
    workspace.tell(f"Fetching {source.path}")
    try:
        if to and source.md5 is None and is_raw_folder(source.path):
            _fetch_elsewhere(source, to, workspace)
        else:
            workspace.sources.fetch(source, aside)
    except EvmillError as error:
        pulled.faults.append(str(error))

    if aside and aside.exists():
        pulled.said.append(f"What differed in {source.path} is now in {aside}.")
    if is_raw_folder(source.path):
        workspace.look(source.name)


def _set_aside_folder(source: Source) -> Path:
    """Names a folder for displaced files. It is not in .evmill, which may be deleted at any time."""
    now = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    return RAW / ".set-aside" / now / source.name


def _fetch_elsewhere(source: Source, to: Path, workspace: Workspace) -> None:
    """Fetches a raw folder into `to`, which may be on another disk, and links to it from data/raw."""
    folder = to / source.name
    if not to.is_dir():
        raise EvmillError(f"{to} is no folder. Mount its disk, or make it.")
    if os.path.lexists(folder):
        raise EvmillError(f"{folder} exists already. If it is this recording: ln -s {shlex.quote(str(folder))} {RAW}/")

    partial = to / f".partial-{source.name}"
    _download_folder(source, partial, workspace)
    partial.rename(folder)

    if os.path.islink(source.path):
        os.unlink(source.path)
    shutil.rmtree(source.path, ignore_errors=True)  # it has no files
    os.symlink(folder.resolve(), source.path)


def _download_folder(source: Source, folder: Path, workspace: Workspace) -> None:
    """Downloads a source's recorded version into a folder, past the cache. One that was cut short is resumed."""
    assert source.recorded
    out = source.recorded
    remote = workspace.dvc.remote_of(out)
    wanted = {str(folder / name): md5 for name, md5 in workspace.dvc.listing(out).items()}
    for name in all_files(folder):
        file = str(folder / name)
        if workspace.hashes.of_file(file, out.hash_name) != wanted.get(file):
            os.unlink(file)

    for file in wanted:
        Path(file).parent.mkdir(parents=True, exist_ok=True)
    remote.download({file: md5 for file, md5 in wanted.items() if not os.path.exists(file)})

    for file, md5 in wanted.items():
        if workspace.hashes.of_file(file, out.hash_name) != md5:
            raise EvmillError(f"Cannot fetch {source.path}. {remote.damage_error(md5)}")


def _jobs_of_sequences(names: list[str], plan: Plan, planned: dict[str, Job]) -> list[RecordedJob]:
    """Lists the recorded jobs to fetch for the named sequences and their rigs, or for all. `planned` is by folder."""
    owners: set[Owner] = set(plan.by_owner)
    if names:
        sequences = [sequence for sequence in plan.dataset.candidates if sequence.name in names]
        owners = {*sequences, *(sequence.rig for sequence in sequences)}

    wanted = []
    for pointer in sorted(set(map(pointer_of, owners))):
        for recorded in plan.workspace.versions.jobs_of(pointer):
            job = planned.get(recorded.folder)
            if job and not _is_newer_here(job, recorded):
                wanted.append(recorded)
    return wanted


def _jobs_of_dataset(names: list[str], plan: Plan, planned: dict[str, Job]) -> list[RecordedJob]:
    """Lists the dataset-wide jobs to fetch, if the plan's dataset is the recorded one.

    A pull of named sequences leaves out the exports and the baselines.
    """
    released = plan.workspace.versions.jobs_of(DATASET_POINTER)
    index = next((job for job in plan.jobs if job.rule == "dataset"), None)
    if not index or not any(recorded.key == index.key for recorded in released):
        return []

    wanted = []
    for recorded in released:
        job = planned.get(recorded.folder)
        if job and _is_newer_here(job, recorded):
            continue
        if names and Path(recorded.folder).parent.name in ("exports", "baselines"):
            continue
        wanted.append(recorded)
    return wanted


def _is_newer_here(job: Job, recorded: RecordedJob) -> bool:
    """Tells whether this clone has built what the plan asks for, while the record is of something else."""
    return job.key != recorded.key and job.stamp.exists()


def _fetch_loose_files(workspace: Workspace) -> None:
    """Fetches those files of the user's own rules that are absent, as writable copies."""
    for out in workspace.versions.loose_files():
        if not os.path.exists(out.path):
            workspace.dvc.fetch(out, [out.md5])
            workspace.dvc.cache().place({out.path: out.md5}, is_input=False, may_link=False)
