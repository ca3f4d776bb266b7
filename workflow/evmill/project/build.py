"""A whole build: catch up with the others, plan, clear away, run, and record."""

import os
from dataclasses import dataclass, field

from evmill.engine.execution.runner import Execution, ProgressListener, Results, has_own_rules, run_jobs, run_own_rules
from evmill.engine.jobs import Job, files_of, inputs_of
from evmill.outputs.report.verdict import stored_verdict
from evmill.plugins import load_plugins
from evmill.project import leftovers, recording, unchanged
from evmill.project.fetching import Fetcher, Work
from evmill.project.plan import Plan, make_plan
from evmill.project.selection import BuildSelection
from evmill.project.settled import SettledResults
from evmill.versioning.background import hashing_results
from evmill.versioning.sources import State
from evmill.versioning.workspace import Workspace, changing

_IN_EXPERIMENT = "DVC_EXP_BASELINE_REV"
"""Is set by `dvc exp run`, which compares only what is recorded."""


@dataclass(frozen=True)
class BuildRequest:
    """Says what a build is to make."""

    selection: BuildSelection = field(default_factory=BuildSelection)
    baseline: str | None = None
    refresh: bool = False
    """Also what other library versions have made is made again."""


@dataclass(frozen=True)
class Outcome:
    """Holds what a build planned and did."""

    plan: Plan
    selection: BuildSelection
    results: Results
    missing: dict[str, str]
    """The selected sequences that could not be built, and why."""
    warnings: list[str]

    @property
    def is_complete(self) -> bool:
        return not self.results.failures and not self.missing


def build(wanted: BuildRequest, execution: Execution, watcher: ProgressListener) -> Outcome:
    """Takes the project's lock, builds what is stale, and records it."""
    watcher.phase("Planning")
    with changing(watcher.phase) as workspace:
        workspace.catch_up()
        return _build(workspace, wanted, execution, watcher)


def _build(workspace: Workspace, wanted: BuildRequest, execution: Execution, watcher: ProgressListener) -> Outcome:
    """Does a build's work in a workspace that is locked and up to date with git."""
    selection = wanted.selection
    plan = make_plan(workspace, may_fetch=True, baseline=wanted.baseline)
    selected = selection.jobs(plan)
    warnings = leftovers.clear(leftovers.unplanned(plan))
    settled = SettledResults(plan)
    unsettled = [job for job in selected if wanted.refresh or job not in settled.jobs]
    work = Fetcher(plan, wanted.refresh, unsettled).fetch()
    results = _run(plan, work, execution, watcher)

    failed = _failed_sequences(plan, results.failures)
    missing = selection.problems(plan) | failed
    workspace.dvc.changed += plan.pin_choices()
    unfinished = {job for job in work.stale if job in work.blocked or not job.stamp.exists()}
    unselected = set(plan.jobs) - set(selected)
    recording.record_sequences(
        plan, unfinished | unselected, plan.problems | failed, settled.jobs.difference(unsettled)
    )
    if failed and selection.is_whole:
        # The sequences that did finish make the dataset. It names the others, so nobody takes it for whole.
        plan = make_plan(workspace, failed=missing)
        warnings += leftovers.clear(leftovers.unplanned(plan))
        _finish_dataset(plan, {job.key for job in work.stale}, execution, watcher, results)
    recording.cache_dataset(plan, [*results.ran, *results.kept])

    strays = leftovers.strays(plan, settled.jobs)
    warnings = workspace.warnings + warnings + plan.warnings + leftovers.stray_warnings(list(strays))
    warnings = list(dict.fromkeys(warnings))
    outcome = Outcome(plan, selection, results, missing, warnings)
    if outcome.is_complete and selection.is_whole:
        settled.remember(unsound=[*work.stale, *strays.values()])
        run_own_rules(plan.jobs, execution, watcher)
        if os.environ.get(_IN_EXPERIMENT):
            recording.record_dataset(plan)
        elif not work.stale:
            _remember_idleness(plan, warnings)
    workspace.forget_missing()
    return outcome


def _run(plan: Plan, work: Work, execution: Execution, watcher: ProgressListener) -> Results:
    """Runs the jobs that can run. Those that cannot count as failures, with their causes."""
    results = Results()
    if runnable := work.runnable:
        plan.workspace.save()  # a kill then costs no hashing
        with hashing_results(plan.workspace.hashes) as on_made:
            run_jobs(plan.jobs, runnable, execution, watcher, results, on_made)
    for job in results.failures:
        if names := plan.lacking_raw(job):
            results.failures[job] = plan.recorded.needs_raw(names, "Its inputs have changed")
    results.failures |= work.obstacles
    return results


def _failed_sequences(plan: Plan, failures: dict[Job, str]) -> dict[str, str]:
    """Gives the sequences of which a job failed or could not run for that reason, with the cause."""
    if not failures:
        return {}
    causes = dict(failures)
    for job in plan.jobs:
        for other in job.inputs.values():
            if other in causes:
                causes.setdefault(job, causes[other])

    failed = {}
    for view in plan.views:
        for job in view.visible_jobs():
            if job in causes:
                failed[view.sequence.name] = causes[job]
    return failed


def _finish_dataset(
    plan: Plan, tried: set[str], execution: Execution, watcher: ProgressListener, results: Results
) -> None:
    """Runs the jobs that are new in the plan without the failed sequences. `tried` has the keys of the others."""
    work = Fetcher(plan).fetch()
    rest = {job: why for job, why in work.runnable.items() if job.key not in tried}
    lacks_input = any(job.key in tried and not job.stamp.exists() for job in inputs_of(rest))
    if rest and not lacks_input:
        run_jobs(plan.jobs, rest, execution, watcher, results)


def _remember_idleness(plan: Plan, warnings: list[str]) -> None:
    """Lets the next build skip its planning. Plug-ins and own rules may read anything, so not with those."""
    workspace = plan.workspace
    has_news = bool(workspace.warnings or workspace.having(State.MISSING))  # they are told only once
    if not (has_news or load_plugins() or has_own_rules()):
        read = files_of(plan.jobs)
        unchanged.remember(len(plan.jobs), warnings, stored_verdict().sentence, read, workspace.opened_ns)
