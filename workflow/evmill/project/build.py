"""A whole build: plan, clear away, run, and record in DVC."""

from dataclasses import dataclass

from evmill.engine import outputs
from evmill.engine.digests import Digests
from evmill.engine.jobs import Job
from evmill.engine.lock import take_lock
from evmill.engine.runner import Execution, Watcher, run_jobs
from evmill.project.plan import Plan, make_plan
from evmill.versioning import records as versioning


@dataclass(frozen=True)
class Outcome:
    plan: Plan
    ran: list[Job]
    failures: dict[Job, str]
    missing: dict[str, str]
    """The sequences that are not in the dataset, and why."""
    warnings: list[str]

    @property
    def is_complete(self) -> bool:
        return not self.failures and not self.missing


def build(execution: Execution, watcher: Watcher, record: bool = True, baseline: str | None = None) -> Outcome:
    """Without `record`, DVC is left alone: `dvc repro` is the caller, and records the result itself."""
    with take_lock():
        if record:
            versioning.need_dvc()
        watcher.phase("Planning")
        digests = Digests(lambda path: watcher.phase(f"Hashing {path}"))
        plan = make_plan(digests, may_fetch=True, baseline=baseline)
        stale = list(outputs.stale_jobs(plan.jobs, digests))
        leftovers = outputs.unplanned(plan)
        digests.save()
        if stale or leftovers:
            versioning.forget_build()
        retired = outputs.retire_baselines(leftovers)
        outputs.remove([*leftovers, *(job.stamp for job in stale)])
        failures = run_jobs(stale, execution, watcher) if stale else {}
        missing = _missing(plan, failures)
        if missing != plan.problems:
            plan = _finish_without(missing, digests, stale, failures, execution, watcher)
        plan.pin_choices()
        warnings = plan.warnings + retired
        if not failures and not missing:
            versioning.write_plan(plan)
            if record:
                watcher.phase("Recording in DVC")
                warnings = warnings + versioning.record(plan, changed=bool(stale or leftovers))
        return Outcome(plan, [job for job in stale if job.stamp.exists()], failures, missing, warnings)


def _missing(plan: Plan, failures: dict[Job, str]) -> dict[str, str]:
    causes = dict(failures)
    for job in plan.jobs if failures else []:
        if cause := next((causes[other] for other in job.inputs.values() if other in causes), None):
            causes.setdefault(job, cause)
    failed = {view.recording.name: causes[job] for view in plan.views for job in view.jobs.values() if job in causes}
    return plan.problems | failed


def _finish_without(
    missing: dict[str, str],
    digests: Digests,
    stale: list[Job],
    failures: dict[Job, str],
    execution: Execution,
    watcher: Watcher,
) -> Plan:
    """Builds the dataset from the sequences that did finish. It names the others, so nobody takes it for whole."""
    plan = make_plan(digests, failed=missing)
    tried = {job.key for job in stale}
    rest = [job for job in outputs.stale_jobs(plan.jobs, digests) if job.key not in tried]
    outputs.retire_baselines(leftovers := outputs.unplanned(plan))
    outputs.remove([*leftovers, *(job.stamp for job in rest)])
    if rest and not any(
        other.key in tried and not other.stamp.exists() for job in rest for other in job.inputs.values()
    ):
        failures |= run_jobs(rest, execution, watcher)
        stale += rest
    return plan
