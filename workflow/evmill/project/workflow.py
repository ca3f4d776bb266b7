"""What the Snakefile and the rules call."""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

from snakemake.exceptions import WorkflowError

from evmill.errors import EvmillError
from evmill.layout import STATE, shipped

SCHEDULED = "EVMILL_SCHEDULED"
"""Set by `evmill build`, which has planned already and holds the lock."""


class Pipeline:
    """Plans the build when Snakemake is run by itself."""

    def __init__(self, workflow: Any) -> None:
        self.rules = str(shipped() / "workflow" / "rules" / "evmill.smk")
        self.python = sys.executable
        self._cores: int = workflow.resource_settings.cores or 1
        # A cluster's job reads the rules again, on a node with other cores than those that were asked for it.
        self._granted = None if workflow.is_main_process else int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
        self._start: Callable[[], None] = lambda: None
        self._finish: Callable[[], None] = lambda: None
        if os.environ.get(SCHEDULED) or not workflow.is_main_process:
            self._jobs = json.loads((STATE / "schedule.json").read_bytes())
        else:
            try:
                self._plan(is_dry=workflow.dryrun)
            except EvmillError as error:
                raise WorkflowError(str(error)) from None

    @property
    def stamps(self) -> list[str]:
        return [job["stamp"] for job in self._jobs.values()]

    def inputs(self, wildcards: Any) -> list[str]:
        return list(self._jobs.get(wildcards.key, {}).get("inputs", []))

    def gpus(self, wildcards: Any) -> int:
        return int(self._jobs.get(wildcards.key, {}).get("gpus", 0))

    def threads(self, most: int) -> int:
        return min(self._granted or most, most)

    def spare_threads(self, rule: str, most: int) -> int:
        """Jobs side by side use cores better than threads do, so a job gets only those that would stand idle."""
        count = sum(job["rule"] == rule for job in self._jobs.values())
        return min(self._granted or max(self._cores // max(count, 1), 1), most)

    def keys_of(self, rule: str) -> str:
        """A constraint for rules that share a folder, such as the detectors."""
        return "|".join(key for key, job in self._jobs.items() if job["rule"] == rule) or "none"

    def start(self) -> None:
        self._start()

    def finish(self) -> None:
        self._finish()

    def _plan(self, is_dry: bool) -> None:
        from evmill.engine import outputs, schedule
        from evmill.engine.digests import Digests
        from evmill.engine.lock import take_lock
        from evmill.project.plan import make_plan

        self._lock = None if is_dry else take_lock()
        digests = Digests()
        plan = make_plan(digests, may_fetch=not is_dry)
        stale = outputs.stale_jobs(plan.jobs, digests)
        digests.save()
        self._jobs = schedule.describe(plan.jobs)
        if not is_dry:
            outputs.remove([job.stamp for job in stale])

        def refuse() -> None:
            if plan.problems:
                raise WorkflowError("\n".join(plan.problems.values()))

        def start() -> None:
            outputs.retire_baselines(leftovers := outputs.unplanned(plan))
            outputs.remove(leftovers)
            schedule.write_schedule(plan.jobs)

        def finish() -> None:
            plan.pin_choices()
            refuse()

        self._start, self._finish = start, finish
        if not stale:
            refuse()  # Snakemake calls no handler when there is nothing to do
