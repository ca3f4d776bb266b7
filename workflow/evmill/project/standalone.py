"""Plans a build that plain `snakemake` runs. It makes the same files as `evmill build`, but records none in DVC."""

import time
from collections.abc import Collection

from evmill.engine.execution.schedule import describe_schedule, write_schedule
from evmill.engine.lock import take_lock
from evmill.engine.staleness import Stale
from evmill.engine.stamps import reset_future_times
from evmill.errors import EvmillError
from evmill.project import leftovers
from evmill.project.fetching import Fetcher, Work
from evmill.project.plan import make_plan
from evmill.project.selection import BuildSelection
from evmill.versioning.workspace import Workspace, need_readiness


class StandaloneBuild:
    """Plans a build for the Snakefile, and changes nothing before `start`."""

    def __init__(self, sequences: object) -> None:
        """Plans the build. `sequences` comes from Snakemake's --config: a name, a list of names, or None for all."""
        need_readiness()
        self._selection = BuildSelection(_sequence_names(sequences))
        self._plan = make_plan(Workspace())
        self._jobs = self._selection.jobs(self._plan)

        self._fetcher = Fetcher(self._plan, selected=self._jobs)
        self._foreseen = self._fetcher.foresee()
        _refuse_obstacles(self._foreseen)
        if not self._foreseen.stale and not self._foreseen.unfetched:
            self._refuse_problems()  # Snakemake calls no handler when there is nothing to do

        self.schedule = describe_schedule(self._jobs, self._jobs)
        """The description of all selected jobs, for the rules."""
        for job in self._foreseen.unfetched:
            self.schedule["jobs"][job.key]["rule"] = "evmill_fetch"

        # Snakemake would take a stale job whose stamp exists for done.
        damaged = [job.key for job in self._foreseen.stale if job.stamp.exists()]
        if damaged:
            self.schedule["reruns"] = {"keys": damaged, "run": str(time.time_ns())}

    def start(self, is_all_forced: bool, forced: Collection[str]) -> None:
        """Takes the project's lock, fetches what others have built, and writes the jobs' requests.

        `forced` has the names of rules and the paths of stamps whose jobs must run, even if they are up to date.
        """
        self._lock = take_lock()
        leftovers.clear(leftovers.unplanned(self._plan))
        work = self._fetcher.fetch()
        self._plan.workspace.save()
        _refuse_obstacles(work)
        for job in work.stale:
            if job not in self._foreseen.stale:  # it was to be fetched
                raise EvmillError(f"The recorded result of {job.title} cannot be had. Run `evmill build`.")

        reset_future_times(job.stamp for job in self._jobs)
        reasons = {}
        for job in self._jobs:
            if is_all_forced or job.rule in forced or str(job.stamp) in forced:
                reasons[job] = Stale("it is forced")
            elif job in work.stale:
                reasons[job] = work.stale[job]
            else:
                # Snakemake may start the job for a reason of its own. It then keeps its files.
                reasons[job] = Stale("it is up to date", may_keep=not job.step.reads_keys)
        write_schedule(self.schedule, reasons)

    def finish(self) -> None:
        """Pins the choices that the build has made, and raises an error if it had to leave out a sequence."""
        self._plan.pin_choices()
        self._refuse_problems()

    def _refuse_problems(self) -> None:
        """Raises an error if a selected sequence cannot be built."""
        if problems := self._selection.problems(self._plan):
            raise EvmillError("\n".join(problems.values()))


def _sequence_names(sequences: object) -> tuple[str, ...]:
    """Gives the names in a value from --config as text. Snakemake reads a name such as 2024 as a number."""
    if sequences is None:
        return ()
    if isinstance(sequences, list):
        return tuple(map(str, sequences))
    return (str(sequences),)


def _refuse_obstacles(work: Work) -> None:
    """Raises an error with the causes, if any stale job cannot run here."""
    if work.blocked:
        lines = [f"{job.title}: {cause}" for job, cause in work.obstacles.items()]
        raise EvmillError("\n".join(lines))
