"""A build that plain `snakemake` runs. It makes the same files as `evmill build`, and records none of them."""

import time
from collections.abc import Collection

from evmill.engine.execution.schedule import describe, write_schedule
from evmill.engine.jobs import Job
from evmill.engine.lock import take_lock
from evmill.engine.staleness import Stale
from evmill.engine.stamps import undate
from evmill.errors import EvmillError
from evmill.project import leftovers
from evmill.project.fetching import Fetcher, Work
from evmill.project.plan import make_plan
from evmill.project.selection import BuildSelection
from evmill.versioning.workspace import Workspace, need_readiness


class StandaloneBuild:
    """Plans the build, without changing anything before `start`. `sequences` is what --config has for that key."""

    def __init__(self, sequences: object) -> None:
        need_readiness()
        names = [] if sequences is None else sequences if isinstance(sequences, list) else [sequences]
        self._selection = BuildSelection(tuple(map(str, names)))
        self._plan = make_plan(Workspace())
        self._jobs = self._selection.jobs(self._plan)
        self._fetcher = Fetcher(self._plan, selected=self._jobs)
        self._foreseen = self._fetcher.foresee()
        _refuse_obstacles(self._foreseen)
        if not self._foreseen.stale and not self._foreseen.unfetched:
            self._refuse_problems()  # Snakemake calls no handler when there is nothing to do
        self.schedule = describe(self._jobs, self._jobs)
        for job in self._foreseen.unfetched:
            self.schedule["jobs"][job.key]["rule"] = "evmill_fetch"
        if damaged := [job.key for job in self._foreseen.stale if job.stamp.exists()]:
            self.schedule["reruns"] = {"keys": damaged, "run": str(time.time_ns())}

    def start(self, is_all_forced: bool, forced: Collection[str]) -> None:
        """Takes the lock, fetches what others have built, and writes the requests. `forced` has rules and stamps."""
        self._lock = take_lock()
        leftovers.clear(leftovers.unplanned(self._plan))
        work = self._fetcher.fetch()
        self._plan.workspace.save()
        _refuse_obstacles(work)
        if lacking := [job for job in work.stale if job not in self._foreseen.stale]:
            raise EvmillError(f"The recorded result of {lacking[0].title} cannot be had. Run `evmill build`.")
        undate(job.stamp for job in self._jobs)
        requests = {}
        for job in self._jobs:
            is_forced = is_all_forced or job.rule in forced or str(job.stamp) in forced
            requests[job] = Stale("it is forced") if is_forced else self._unforced(job, work)
        write_schedule(self.schedule, requests)

    def finish(self) -> None:
        self._plan.pin_choices()
        self._refuse_problems()

    def _unforced(self, job: Job, work: Work) -> Stale:
        """Lets a job that is up to date keep its files, should Snakemake start it for a reason of its own."""
        return work.stale.get(job) or Stale("it is up to date", may_keep=not job.step.reads_keys)

    def _refuse_problems(self) -> None:
        if problems := self._selection.problems(self._plan):
            raise EvmillError("\n".join(problems.values()))


def _refuse_obstacles(work: Work) -> None:
    if work.blocked:
        raise EvmillError("\n".join(f"{job.title}: {cause}" for job, cause in work.obstacles.items()))
