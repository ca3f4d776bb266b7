"""Brings others' data here."""

import os
import shlex
import shutil
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from evmill.engine.processes.execution import Execution
from evmill.engine.processes.runner import Results, Watcher, run_jobs
from evmill.errors import EvmillError
from evmill.layout import RAW
from evmill.project import bookkeeping, leftovers
from evmill.project.plan import Plan, make_plan
from evmill.project.replay import Owner, owner_of, pointer_of
from evmill.project.supply import Supply
from evmill.records.holdings import Holdings
from evmill.records.sending import recorded_outs
from evmill.records.settings import DATASET_POINTER
from evmill.records.sources import Source, State
from evmill.tools import dvc


@dataclass
class Pulled:
    said: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def pull_raw(names: list[str], holdings: Holdings, force: bool, to: Path | None) -> Pulled:
    """Without names, also the weights and whatever else has a pointer of its own."""
    pulled = Pulled()
    sources = [source for name, source in holdings.raw.items() if not names or name in names]
    if not names:
        outs = (out for out in recorded_outs(holdings) if Path(out.path).parent != RAW)
        sources += [holdings.sources.look(out.path) for out in outs if Path(f"{out.path}.dvc").exists()]
    for source in sources:
        if source.recorded is None or source.state is State.CURRENT:
            continue
        is_own = source.state in (State.EDITED, State.DAMAGED, State.DIVERGED)
        if is_own and not force:
            (pulled.said if source.state is State.EDITED else pulled.faults).append(source.sentence)
            continue
        holdings.tell(f"Fetching {source.path}")
        aside = _aside(source) if is_own else None
        try:
            if to and source.md5 is None and Path(source.path).parent == RAW:
                _fetch_elsewhere(source, to, holdings)
            else:
                holdings.sources.fetch(source, aside)
        except EvmillError as error:
            pulled.faults.append(str(error))
        if aside and aside.exists():
            pulled.said.append(f"What differed in {source.path} is now in {aside}.")
    holdings.survey()
    return pulled


def pull_built(names: list[str], holdings: Holdings) -> tuple[Plan | None, list[str]]:
    """All files of the named sequences, and the light files of the others. Returns the plan, and what went wrong."""
    if not holdings.is_migrated:
        dvc("pull", "dvc.yaml")
        return None, []
    versions, plan = holdings.versions, make_plan(holdings.digests, may_fetch=True, holdings=holdings)
    Supply(plan).fetch()
    wanted = [sequence for sequence in plan.dataset.candidates if not names or sequence.name in names]
    owners: set[Owner] = {*wanted, *(sequence.rig for sequence in wanted)} if names else set(plan.by_owner)
    planned = {str(job.folder): job for job in plan.jobs}
    pointers = set(map(pointer_of, owners))
    folders = []
    for recorded in (recorded for pointer in sorted(pointers) for recorded in versions.of(pointer)):
        job = planned.get(recorded.folder)
        if job and (job.key == recorded.key or not job.stamp.exists()):  # what is newer here stays
            folders.append(recorded)
    released = versions.of(DATASET_POINTER)
    index = next((job for job in plan.jobs if job.rule == "dataset"), None)
    if index and any(recorded.key == index.key for recorded in released):
        folders += [
            recorded
            for recorded in released
            if (job := planned.get(recorded.folder)) is None or job.key == recorded.key or not job.stamp.exists()
            if not names or Path(recorded.folder).parent.name not in ("exports", "baselines")
        ]
    holdings.tell("Fetching what was built elsewhere")
    faults = list(dict.fromkeys(versions.restore(folders, light=False).values()))
    if not names:
        for out in versions.loose_files():
            if not os.path.exists(out.path):
                holdings.remotes.fetch(out, [out.md5])
                Path(out.path).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(holdings.cache.path(out.md5), out.path)
    # A baseline is planned only once its result is here.
    return make_plan(holdings.digests, holdings=holdings), faults


def make_indexes(plan: Plan, execution: Execution, watcher: Watcher, with_exports: bool) -> list[str]:
    """Between releases they are not recorded, and every clone makes its own. Returns what went wrong."""
    stale = Supply(plan).foresee().stale
    if plan.problems or any(owner_of(job.unit) for job in stale):
        return []  # that takes a build
    results = Results()
    if wanted := {job: why for job, why in stale.items() if with_exports or job.rule == "dataset"}:
        leftovers.clear(leftovers.unplanned(plan))
        run_jobs(plan.jobs, wanted, execution, watcher, results)
        bookkeeping.keep_dataset(plan, [*results.ran, *results.kept])
    return list(results.failures.values())


def _aside(source: Source) -> Path:
    """Not in .evmill, which may be deleted at any time."""
    folder = RAW / ".set-aside" / datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    return folder / source.name


def _fetch_elsewhere(source: Source, to: Path, holdings: Holdings) -> None:
    """Straight to another disk, past the cache. A fetch that was cut short goes on where it stopped."""
    assert source.recorded
    folder, partial = to / source.name, to / f".partial-{source.name}"
    if not to.is_dir():
        raise EvmillError(f"{to} is no folder. Mount its disk, or make it.")
    if os.path.lexists(folder):
        raise EvmillError(f"{folder} exists already. If it is this recording: ln -s {shlex.quote(str(folder))} {RAW}/")
    wanted = holdings.remotes.listing(source.recorded)
    there = holdings.sources.listing(str(partial)) if partial.exists() else {}
    for name in there.keys() - wanted.keys():
        (partial / name).unlink()
    lacking = {str(partial / name): md5 for name, md5 in wanted.items() if there.get(name) != md5}
    holdings.remotes.named(source.recorded.remote).download(lacking)
    partial.rename(folder)
    if os.path.islink(source.path):
        os.unlink(source.path)
    shutil.rmtree(source.path, ignore_errors=True)  # it has no files
    os.symlink(folder.resolve(), source.path)
