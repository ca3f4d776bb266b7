"""What the Snakefile and the rules call."""

import json
import os
import re
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError

from evmill.engine.processes import hand_over
from evmill.errors import EvmillError
from evmill.layout import BUILD, STATE, shipped

SCHEDULED = "EVMILL_SCHEDULED"
"""Set by `evmill build`, which has planned already and holds the lock."""
LOCAL = "EVMILL_LOCAL"
"""Set by `evmill build` when it runs here."""
ALL_CORES = "EVMILL_ALL_CORES"
"""Set by `evmill build` when it also has no limit on the cores."""
LAUNCHER = "EVMILL_LAUNCHER"
"""Set by `evmill build` to the address of the process that forks its jobs."""


class Pipeline:
    """Plans the build when Snakemake is run by itself."""

    def __init__(self, workflow: Any) -> None:
        self.rules = str(shipped() / "workflow" / "rules" / "evmill.smk")
        in_container = any(method.name == "APPTAINER" for method in workflow.deployment_settings.deployment_method)
        self.python = "python3" if in_container else sys.executable
        self.command = [self.python, "-P", "-m", "evmill.engine.processes"]
        if address := os.environ.get(LAUNCHER):
            self.command = [self.python, "-I", "-S", hand_over.__file__, address]
        self._workflow = workflow
        # A cluster's job reads the rules again, on a node with other cores than those that were asked for it.
        self._granted = None if workflow.is_main_process else int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
        self.start: Callable[[], None] = self._lift_rate_limit
        self.finish: Callable[[], None] = lambda: None
        if os.environ.get(SCHEDULED) or not workflow.is_main_process:
            schedule = json.loads((STATE / "schedule.json").read_bytes())
        else:
            try:
                schedule = self._plan(is_dry=workflow.dryrun)
            except EvmillError as error:
                raise WorkflowError(str(error)) from None
        self.steps: dict[str, dict[str, Any]] = schedule["rules"]
        self._jobs: dict[str, dict[str, Any]] = schedule["jobs"]
        self._planned: list[list[str]] = schedule["planned"]
        self._counts = Counter(job["rule"] for job in self._jobs.values())

    @property
    def stamps(self) -> list[str]:
        """Of every job. A rule that takes them runs after the whole build."""
        return [stamp for _, _, stamp in self._planned]

    def built(self, artifact: str, name: str | None = None) -> list[str]:
        """The stamps in data/build/<artifact>, or only one sequence's. They change when the files beside them do."""
        stamps = [stamp for kind, own, stamp in self._planned if kind == artifact and name in (None, own)]
        if artifact not in {step["artifact"] for step in self.steps.values()}:
            raise WorkflowError(f"No step makes {BUILD / artifact}.")
        return stamps

    @property
    def scheduled(self) -> list[str]:
        return [job["stamp"] for job in self._jobs.values()]

    def own_files(self, wildcards: Any) -> list[str]:
        """What the user's rules without wildcards make under data/."""
        files = [str(file) for rule in self._workflow.rules if not rule.has_wildcards() for file in rule.output]
        return [file for file in files if Path(file).parts[0] == "data"]

    def inputs(self, wildcards: Any) -> list[str]:
        return list(self._jobs[wildcards.key]["inputs"])

    def gpus(self, wildcards: Any) -> int:
        return int(self._jobs[wildcards.key]["gpus"])

    def threads(self, most: int) -> int:
        return min(self._granted or self._workflow.resource_settings.cores or most, most)

    def spare_threads(self, rule: str, most: int) -> int:
        """Jobs side by side use cores better than threads do, so a job gets only those that would stand idle."""
        idle = (self._workflow.resource_settings.cores or 1) // max(self._counts[rule], 1)
        return min(self._granted or max(idle, 1), most)

    def threads_of(self, wildcards: Any) -> int:
        job = self._jobs[wildcards.key]
        most = self.steps[job["rule"]]["threads"]
        return self.threads(most) if job["runs_network"] else self.spare_threads(job["rule"], most)

    def cores_of(self, wildcards: Any) -> int:
        """Where the build has the whole machine, spare threads are not reserved, and fill other jobs' gaps."""
        is_reserved = self._jobs[wildcards.key]["runs_network"] or not os.environ.get(ALL_CORES)
        return self.threads_of(wildcards) if is_reserved else 1

    def keys_of(self, rule: str) -> str:
        """Steps may share a folder, as the detectors do, so only its key tells a stamp's rule."""
        return "|".join(key for key, job in self._jobs.items() if job["rule"] == rule) or "none"

    def places_of(self, rule: str) -> str:
        """Spares Snakemake from trying every key of the rule on every stamp."""
        tops = {Path(job["stamp"]).parts[len(BUILD.parts)] for job in self._jobs.values() if job["rule"] == rule}
        return f"(?:{'|'.join(map(re.escape, sorted(tops))) or 'none'})(?:/.+)?"

    def _lift_rate_limit(self) -> None:
        """The limit spares a cluster's queue. No flag turns it off, and its timer holds up the exit for a second."""
        if os.environ.get(LOCAL):
            self._workflow.scheduler.job_rate_limiter = None

    def _plan(self, is_dry: bool) -> dict[str, Any]:
        from evmill.engine.digests import Digests
        from evmill.engine.lock import take_lock
        from evmill.engine.processes import schedule
        from evmill.engine.staleness import Stale
        from evmill.engine.stamps import withdraw
        from evmill.project import leftovers
        from evmill.project.build import open_holdings
        from evmill.project.plan import make_plan
        from evmill.project.supply import Supply

        self._lock = None if is_dry else take_lock()
        holdings = None if is_dry else open_holdings()
        plan = make_plan(holdings.digests if holdings else Digests(), may_fetch=not is_dry, holdings=holdings)
        work = Supply(plan).foresee() if is_dry else Supply(plan).fetch()
        plan.replay.holdings.save()
        if work.blocked:
            raise EvmillError("\n".join(f"{job.title}: {cause}" for job, cause in work.obstacles.items()))
        stale = work.stale
        for job in () if is_dry else stale:
            withdraw(job.stamp)

        def refuse() -> None:
            if plan.problems:
                raise WorkflowError("\n".join(plan.problems.values()))

        def start() -> None:
            leftovers.clear(leftovers.unplanned(plan))
            schedule.write_schedule(plan.jobs, {job: stale.get(job, Stale("it is forced")) for job in plan.jobs})

        def finish() -> None:
            plan.pin_choices()
            refuse()

        self.start, self.finish = start, finish
        if not stale:
            refuse()  # Snakemake calls no handler when there is nothing to do
        return schedule.describe(plan.jobs, plan.jobs)
