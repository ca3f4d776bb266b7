"""Gives a build what others have built, so that it makes only what nobody has.

A clone holds the light files of every sequence. It holds the rest where it has the raw data, or a job needs them.
"""

from dataclasses import dataclass, field

from evmill.engine.jobs import Job
from evmill.engine.staleness import Stale, stale_jobs
from evmill.project.plan import Plan
from evmill.project.replay import needs_raw, owner_of, pointer_of
from evmill.records.versions import Recorded

_READ_LIGHT_FILES = ("splits", "dataset", "report")


@dataclass
class Work:
    stale: dict[Job, Stale]
    blocked: dict[Job, str] = field(default_factory=dict)
    """Stale jobs that cannot run here, and why."""
    unfetched: list[Job] = field(default_factory=list)
    """Jobs whose recorded result is right, and is not here."""

    @property
    def obstacles(self) -> dict[Job, str]:
        """Of the blocked jobs, the first of each sequence and rig."""
        first = {owner_of(job.unit): job for job in reversed(self.blocked)}
        return {job: self.blocked[job] for job in reversed(first.values())}

    @property
    def runnable(self) -> dict[Job, Stale]:
        stopped = set(self.blocked)
        for job in self.stale if stopped else ():
            if not stopped.isdisjoint(job.inputs.values()):
                stopped.add(job)
        return {job: stale for job, stale in self.stale.items() if job not in stopped}


class Supply:
    def __init__(self, plan: Plan, refresh: bool = False) -> None:
        self._plan, self._holdings, self._refresh = plan, plan.replay.holdings, refresh
        self._versions = self._holdings.versions
        self._offered: dict[Job, Recorded] = {}
        """The records that may stand in for running. What was whole here once, and can be made again, is."""
        self._held: set[Job] = set()
        for owner, jobs in plan.by_owner.items():
            has_raw = not plan.replay.absent(owner)
            if has_raw and self._versions.was_whole(pointer_of(owner)):
                continue
            recorded = {job: self._versions.folders.get(str(job.folder)) for job in jobs}
            self._offered |= {job: found for job, found in recorded.items() if found}
            if has_raw:
                self._held.update(jobs)

    def foresee(self) -> Work:
        """Changes nothing."""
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
        versions = self._versions
        behind = [
            recorded
            for job, recorded in self._offered.items()
            if not versions.is_here(recorded) and (recorded.key == job.key or not job.stamp.exists())
        ]
        failures = self._restore(behind, light=True)
        stale = self._stale(set(self._offered))
        spoilt = [
            recorded
            for job, recorded in self._offered.items()
            if job in stale and recorded not in failures and (recorded.key == job.key or not versions.is_here(recorded))
        ]
        if spoilt:
            failures |= self._restore(spoilt, light=True)
            stale = self._stale(set(self._offered))
        needed = self._needed(stale)
        failures |= self._restore([self._offered[job] for job in needed], light=False)
        if any(self._offered[job] in failures for job in needed):
            stale = self._stale(set(self._offered) - needed)
        causes = {job: failures[recorded] for job, recorded in self._offered.items() if recorded in failures}
        if cause := next((cause for job, cause in causes.items() if job in self._held), None):
            self._holdings.warnings.append(f"{cause} It is built here instead.")
        return Work(stale, self._blocked(stale, causes))

    def _stale(self, partial: set[Job]) -> dict[Job, Stale]:
        def may_lack(job: Job, file: str) -> bool:
            recorded = self._offered[job] if job in partial else None
            return recorded is not None and self._versions.is_here(recorded) and not recorded.is_light(file)

        return stale_jobs(self._plan.jobs, self._holdings.digests, self._refresh, may_lack)

    def _restore(self, wanted: list[Recorded], light: bool) -> dict[Recorded, str]:
        if wanted:
            self._holdings.tell("Fetching what was built elsewhere")
        return self._versions.restore(wanted, light)

    def _needed(self, stale: dict[Job, Stale]) -> set[Job]:
        """The jobs of which all files must be here."""
        needed = set(self._held)
        for job in stale:
            if self._plan.lacking_raw(job) or _reads_light_files(job):
                continue
            for other in job.inputs.values():
                needed.add(other)
                if other.step.output.opens_build and job.rule != "export":
                    needed.update(other.inputs.values())
        return {
            job
            for job in needed
            if job in self._offered
            and self._versions.is_here(self._offered[job])
            and (job not in stale or stale[job].may_keep)
        }

    def _blocked(self, stale: dict[Job, Stale], causes: dict[Job, str]) -> dict[Job, str]:
        blocked = {}
        for job, why in stale.items():
            if job in causes and job not in self._held:
                blocked[job] = causes[job]
            elif not why.may_keep and (names := self._plan.lacking_raw(job)):
                blocked[job] = needs_raw(names, f"It must run again ({why})")
        return blocked


def _reads_light_files(job: Job) -> bool:
    if job.rule == "export":
        return bool(job.settings.writer.by_sequence)  # type: ignore[attr-defined]
    return job.step.is_ours and job.rule in _READ_LIGHT_FILES
