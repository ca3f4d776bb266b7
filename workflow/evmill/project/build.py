"""A whole build: catch up with the others, plan, clear away, run, and record."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from evmill.engine.digests import Digests
from evmill.engine.jobs import Job
from evmill.engine.lock import take_lock
from evmill.engine.processes.execution import Execution
from evmill.engine.processes.runner import Results, Watcher, run_jobs, run_own_rules
from evmill.layout import RAW
from evmill.plugins import load_plugins
from evmill.project import bookkeeping, leftovers, unchanged
from evmill.project.plan import Plan, make_plan
from evmill.project.replay import needs_raw
from evmill.project.supply import Supply, Work
from evmill.records import history
from evmill.records.holdings import Holdings
from evmill.records.settings import DECISIONS, dvc_folder
from evmill.records.sources import State, keep_out_of_git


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
    execution: Execution,
    watcher: Watcher,
    record: bool = True,
    baseline: str | None = None,
    refresh: bool = False,
) -> Outcome:
    """Without `record`, `dvc repro` is the caller, which writes an unmigrated project's dvc.lock itself."""
    with take_lock():
        if record:
            dvc_folder()
        holdings = open_holdings(watcher.phase)
        try:
            return _build(holdings, execution, watcher, record, baseline, refresh)
        finally:
            holdings.save()


def open_holdings(tell: Callable[[str], None] = lambda text: None) -> Holdings:
    """With the raw folders that are here brought up to git. It needs the lock."""
    tell("Planning")
    refuse_conflicts()
    holdings = Holdings(Digests(lambda path: tell(f"Hashing {path}")), tell)
    holdings.survey()
    holdings.catch_up()
    if holdings.having(State.NEW, State.LEFT_BEHIND):
        keep_out_of_git(RAW / "*")
    return holdings


def refuse_conflicts() -> None:
    """In what people decided. Building mends a conflict in a pointer to built data."""
    history.refuse_conflicts([path for path in history.conflicts() if Path(Path(path).parts[0]) in DECISIONS])


def _build(
    holdings: Holdings, execution: Execution, watcher: Watcher, record: bool, baseline: str | None, refresh: bool
) -> Outcome:
    results = Results(on_made=holdings.versions.ahead.begin) if holdings.is_migrated else Results()
    plan = make_plan(holdings.digests, may_fetch=True, baseline=baseline, holdings=holdings)
    unplanned = leftovers.unplanned(plan)
    warnings = leftovers.clear(unplanned)
    work = Supply(plan, refresh).fetch()
    _run(plan, work, execution, watcher, results)
    missing = _missing(plan, results.failures)
    pinned = plan.pin_choices()
    bookkeeping.record_sequences(plan, {job for job in work.stale if not _is_done(job, work)}, missing)
    if missing != plan.problems:
        # The sequences that did finish make the dataset. It names the others, so nobody takes it for whole.
        plan = make_plan(holdings.digests, failed=missing, holdings=holdings)
        warnings += leftovers.clear(leftovers.unplanned(plan))
        _finish(plan, {job.key for job in work.stale}, execution, watcher, results)
    warnings += plan.warnings + leftovers.stray_warnings(plan)
    holdings.forget_missing()
    holdings.stage(*pinned)
    if holdings.is_migrated:
        bookkeeping.keep_dataset(plan, [*results.ran, *results.kept])
    if not results.failures and not missing:
        changed = run_own_rules(plan.jobs, execution, watcher) or bool(work.stale or unplanned)
        if not holdings.is_migrated:
            bookkeeping.write_plan(plan)
            if record:
                watcher.phase("Recording in DVC")
                bookkeeping.record_whole_build(plan, changed)
    warnings = list(dict.fromkeys(holdings.warnings + warnings))
    # An installed plug-in's source lies anywhere, and a missing folder is told of only once.
    is_plain = holdings.is_migrated and not load_plugins() and not holdings.having(State.MISSING)
    if is_plain and not (work.stale or missing or holdings.warnings):
        read = {path for job in plan.jobs for path in job.files.values()}
        unchanged.remember(len(plan.jobs), warnings, read, holdings.opened_ns)
    return Outcome(plan, results.ran, results.kept, results.failures, missing, warnings)


def _run(plan: Plan, work: Work, execution: Execution, watcher: Watcher, results: Results) -> None:
    if runnable := work.runnable:
        plan.replay.holdings.save()
        run_jobs(plan.jobs, runnable, execution, watcher, results)
    for job in results.failures:
        if names := plan.lacking_raw(job):
            results.failures[job] = needs_raw(names, "Its inputs have changed")
    results.failures |= work.obstacles


def _is_done(job: Job, work: Work) -> bool:
    return job not in work.blocked and job.stamp.exists()


def _missing(plan: Plan, failures: dict[Job, str]) -> dict[str, str]:
    causes = dict(failures)
    for job in plan.jobs if failures else []:
        if cause := next((causes[other] for other in job.inputs.values() if other in causes), None):
            causes.setdefault(job, cause)
    failed = {view.sequence.name: causes[job] for view in plan.views for job in view.visible_jobs() if job in causes}
    return plan.problems | failed


def _finish(plan: Plan, tried: set[str], execution: Execution, watcher: Watcher, results: Results) -> None:
    work = Supply(plan).fetch()
    rest = {job: why for job, why in work.runnable.items() if job.key not in tried}
    lacks_input = any(other.key in tried and not other.stamp.exists() for job in rest for other in job.inputs.values())
    if rest and not lacks_input:
        run_jobs(plan.jobs, rest, execution, watcher, results)
