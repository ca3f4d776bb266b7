"""Gives a build what others have built, so that it makes only what nobody has.

A clone holds the metadata files of every sequence. It holds the rest where it has the raw data, or a job needs them.
"""

from dataclasses import dataclass, field

from evmill.engine.jobs import Job
from evmill.engine.staleness import Stale, stale_jobs
from evmill.project.plan import Plan
from evmill.project.recorded_plan import owner_of, pointer_of
from evmill.versioning.versions import RecordedJob

_READ_ONLY_METADATA = ("splits", "unshared_labels", "dataset", "report")


@dataclass
class Work:
    """The jobs that a build has to deal with."""

    stale: dict[Job, Stale]
    blocked: dict[Job, str] = field(default_factory=dict)
    """Stale jobs that cannot run here, and why."""
    unfetched: list[Job] = field(default_factory=list)
    """Jobs whose recorded result is right, and is not here."""

    @property
    def obstacles(self) -> dict[Job, str]:
        """Gives the first blocked job of each sequence and rig."""
        first = {owner_of(job.unit): job for job in reversed(self.blocked)}
        return {job: self.blocked[job] for job in reversed(first.values())}

    @property
    def runnable(self) -> dict[Job, Stale]:
        """Gives the stale jobs that are not blocked, and depend on none that is."""
        stopped = set(self.blocked)
        for job in self.stale:
            if not stopped.isdisjoint(job.inputs.values()):
                stopped.add(job)
        return {job: stale for job, stale in self.stale.items() if job not in stopped}


class Fetcher:
    """Finds the work that is left of the plan, or of its `selected` jobs, once the recorded results are taken."""

    def __init__(self, plan: Plan, refresh: bool = False, selected: list[Job] | None = None) -> None:
        self._plan = plan
        self._jobs = plan.jobs if selected is None else selected
        self._refresh = refresh
        self._workspace = plan.workspace
        self._versions = self._workspace.versions
        self._offered: dict[Job, RecordedJob] = {}
        """The records that may stand in for running. A result that this clone once held in full is rebuilt instead."""
        self._held: set[Job] = set()
        """The jobs whose raw data is here, so that all of their files are wanted."""
        wanted = set(self._jobs)
        for owner, planned in plan.by_owner.items():
            jobs = [job for job in planned if job in wanted]
            has_raw = not plan.recorded.absent(owner)
            if has_raw and self._versions.was_whole(pointer_of(owner)):
                continue
            recorded = {job: self._versions.folders.get(str(job.folder)) for job in jobs}
            self._offered |= {job: found for job, found in recorded.items() if found}
            if has_raw:
                self._held.update(jobs)

    def foresee(self) -> Work:
        """Tells what `fetch` would leave to do, and changes nothing."""
        work = Work(self._stale(set(self._offered)))
        for job, stale in list(work.stale.items()):
            recorded = self._offered.get(job)
            if recorded and recorded.key == job.key and (stale.may_keep or not self._versions.is_here(recorded)):
                del work.stale[job]
                if not self._versions.is_here(recorded):
                    work.unfetched.append(job)
        work.blocked = self._blocked(work.stale, {})
        return work

    def fetch(self) -> Work:
        """Fetches the metadata of every recorded result, and all files of those that are needed here."""
        failures = self._restore(self._behind(), only_metadata=True)
        stale = self._stale(set(self._offered))
        if spoilt := [recorded for recorded in self._spoilt(stale) if recorded not in failures]:
            failures |= self._restore(spoilt, only_metadata=True)
            stale = self._stale(set(self._offered))

        needed = self._needed(stale)
        failures |= self._restore([self._offered[job] for job in needed], only_metadata=False)
        if any(self._offered[job] in failures for job in needed):
            stale = self._stale(set(self._offered) - needed)

        causes = {job: failures[recorded] for job, recorded in self._offered.items() if recorded in failures}
        if cause := next((cause for job, cause in causes.items() if job in self._held), None):
            self._workspace.warnings.append(f"{cause} It is built here instead.")
        return Work(stale, self._blocked(stale, causes))

    def _behind(self) -> list[RecordedJob]:
        """Lists the records that are not here, except where this clone has built the planned result itself."""
        behind = []
        for job, recorded in self._offered.items():
            if self._versions.is_here(recorded):
                continue
            if recorded.key == job.key or not job.stamp.exists():
                behind.append(recorded)
        return behind

    def _spoilt(self, stale: dict[Job, Stale]) -> list[RecordedJob]:
        """Lists the records that might replace the folder of a stale job, as when one of its files is damaged."""
        spoilt = []
        for job, recorded in self._offered.items():
            if job in stale and (recorded.key == job.key or not self._versions.is_here(recorded)):
                spoilt.append(recorded)
        return spoilt

    def _stale(self, partial: set[Job]) -> dict[Job, Stale]:
        """Gives the stale jobs. Those in `partial` need only their metadata to be here."""

        def may_lack(job: Job, file: str) -> bool:
            recorded = self._offered[job] if job in partial else None
            return recorded is not None and self._versions.is_here(recorded) and not recorded.is_metadata(file)

        return stale_jobs(self._jobs, self._workspace.hashes, self._refresh, may_lack)

    def _restore(self, wanted: list[RecordedJob], only_metadata: bool) -> dict[RecordedJob, str]:
        """Fetches recorded folders, and gives the cause for each that could not be fetched."""
        if wanted:
            self._workspace.tell("Fetching what was built elsewhere")
        return self._versions.restore(wanted, only_metadata)

    def _needed(self, stale: dict[Job, Stale]) -> set[Job]:
        """Gives the jobs of which all files must be here."""
        needed = set(self._held)
        for job in stale:
            if self._plan.lacking_raw(job) or _reads_only_metadata(job):
                continue
            for other in job.inputs.values():
                needed.add(other)
                if other.step.output.opens_build and job.rule != "export":
                    needed.update(other.inputs.values())
        usable = {job for job in needed if job not in stale or stale[job].may_keep}
        return {job for job in usable & self._offered.keys() if self._versions.is_here(self._offered[job])}

    def _blocked(self, stale: dict[Job, Stale], causes: dict[Job, str]) -> dict[Job, str]:
        """Gives the stale jobs that cannot run here, and why. `causes` says which could not be fetched."""
        blocked = {}
        for job, why in stale.items():
            if job in causes and job not in self._held:
                blocked[job] = causes[job]
            elif not why.may_keep and (names := self._plan.lacking_raw(job)):
                blocked[job] = self._plan.recorded.needs_raw(names, f"It must run again ({why})")
        return blocked


def _reads_only_metadata(job: Job) -> bool:
    """Tells whether a job can run with only those files of its inputs that every clone holds."""
    if job.rule == "export":
        return bool(job.settings.writer.by_sequence)  # type: ignore[attr-defined]
    return job.step.is_ours and job.rule in _READ_ONLY_METADATA
