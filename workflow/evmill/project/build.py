"""A whole build: plan, clear away, run, and record in DVC."""

from dataclasses import dataclass

from evmill.engine.digests import Digests
from evmill.engine.jobs import Job
from evmill.engine.lock import take_lock
from evmill.engine.processes.runner import Execution, Results, Watcher, run_jobs, run_own_rules
from evmill.engine.staleness import stale_jobs
from evmill.project import leftovers
from evmill.project.plan import Plan, make_plan
from evmill.versioning import records


@dataclass(frozen=True)
class Outcome:
    plan: Plan
    ran: list[Job]
    kept: list[Job]
    """Their inputs came out the same, so they did not run."""
    failures: dict[Job, str]
    missing: dict[str, str]
    """The sequences that are not in the dataset, and why."""
    warnings: list[str]

    @property
    def is_complete(self) -> bool:
        return not self.failures and not self.missing


def build(
    execution: Execution, watcher: Watcher, record: bool = True, baseline: str | None = None, refresh: bool = False
) -> Outcome:
    """Without `record`, DVC is left alone: `dvc repro` is the caller, and records the result itself."""
    with take_lock():
        if record:
            records.need_dvc()
        watcher.phase("Planning")
        digests, results = Digests(lambda path: watcher.phase(f"Hashing {path}")), Results()
        plan = make_plan(digests, may_fetch=True, baseline=baseline)
        stale, unplanned = stale_jobs(plan.jobs, digests, refresh), leftovers.unplanned(plan)
        digests.save()
        if changed := bool(stale or unplanned):
            records.forget_build()
        warnings = leftovers.clear(unplanned)
        if stale:
            run_jobs(plan.jobs, stale, execution, watcher, results)
        missing = _missing(plan, results.failures)
        if missing != plan.problems:
            # The sequences that did finish make the dataset. It names the others, so nobody takes it for whole.
            plan = make_plan(digests, failed=missing)
            warnings += leftovers.clear(leftovers.unplanned(plan))
            _finish(plan, {job.key for job in stale}, digests, execution, watcher, results)
        plan.pin_choices()
        warnings += plan.warnings + leftovers.stray_warnings(plan)
        if not results.failures and not missing:
            changed |= run_own_rules(plan.jobs, execution, watcher)
            records.write_plan(plan)
            if record:
                watcher.phase("Recording in DVC")
                warnings += records.record(plan, changed)
        return Outcome(plan, results.ran, results.kept, results.failures, missing, warnings)


def _missing(plan: Plan, failures: dict[Job, str]) -> dict[str, str]:
    causes = dict(failures)
    for job in plan.jobs if failures else []:
        if cause := next((causes[other] for other in job.inputs.values() if other in causes), None):
            causes.setdefault(job, cause)
    failed = {view.sequence.name: causes[job] for view in plan.views for job in view.visible_jobs() if job in causes}
    return plan.problems | failed


def _finish(
    plan: Plan, tried: set[str], digests: Digests, execution: Execution, watcher: Watcher, results: Results
) -> None:
    rest = {job: why for job, why in stale_jobs(plan.jobs, digests).items() if job.key not in tried}
    lacks_input = any(other.key in tried and not other.stamp.exists() for job in rest for other in job.inputs.values())
    if rest and not lacks_input:
        run_jobs(plan.jobs, rest, execution, watcher, results)
