"""Runs Snakemake on the stale jobs, and follows their progress."""

import os
import re
import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from evmill.engine.execution.launcher import import_ahead
from evmill.engine.execution.requests import STATES
from evmill.engine.execution.schedule import describe, write_schedule
from evmill.engine.execution.snakemake_process import LOG, SnakemakeProcess
from evmill.engine.gpus import usable_gpus
from evmill.engine.jobs import Job
from evmill.engine.staleness import Stale
from evmill.engine.stamps import undate, withdraw
from evmill.errors import DISK_FULL, EvmillError
from evmill.layout import SCHEDULED, shipped
from evmill.tools import failure

_MOST_INPUTS = 2000
"""Snakemake spends about a millisecond on each input. Beyond this many, it is told only of the stale ones."""
_POLL_S = 0.2


@dataclass(frozen=True)
class Execution:
    """Says where and how a build's jobs run."""

    cores: int | None = None
    profile: str | None = None
    """The name of a shipped profile, or a folder that holds one."""
    launcher: str | None = None
    """The address of the process that forks local jobs."""
    snakemake: SnakemakeProcess = field(default_factory=SnakemakeProcess)


class Watcher(Protocol):
    """Is told how a build goes."""

    def phase(self, text: str) -> None: ...
    def scheduled(self, jobs: Sequence[Job]) -> None: ...
    def running(self, shares: dict[Job, float]) -> None: ...
    def ended(self, job: Job, how: str) -> None: ...


@dataclass
class Results:
    ran: list[Job] = field(default_factory=list)
    kept: list[Job] = field(default_factory=list)
    """The jobs that did not run, since their inputs came out the same."""
    failures: dict[Job, str] = field(default_factory=dict)
    """The jobs that failed, with their causes. Those that depend on one do not run."""


def run_jobs(
    planned: list[Job],
    stale: Mapping[Job, Stale],
    execution: Execution,
    watcher: Watcher,
    results: Results,
    on_made: Callable[[Path], object] = lambda stamp: None,
) -> None:
    """Has Snakemake run the stale jobs, and adds how each one ended to `results`. `on_made` gets each new stamp."""
    for job in stale:
        withdraw(job.stamp)
    all_inputs = sum(len(job.inputs) for job in stale) <= _MOST_INPUTS
    if all_inputs:
        undate({other.stamp for job in stale for other in job.inputs.values()})
    write_schedule(describe(planned, stale, all_inputs), stale)
    watcher.scheduled(list(stale))
    waiting = {job.key: job for job in stale}
    arguments = ["evmill_jobs", "--ignore-incomplete", "--rerun-triggers", "mtime"]
    if not all_inputs:
        arguments.append("--drop-metadata")  # plain `snakemake` would take the shorter lists of inputs for a change
    if execution.launcher:
        arguments += ["--executor", "evmill"]
        for slow_import in {job.settings.slow_import for job in stale if not job.settings.gpu}:
            if slow_import:
                import_ahead(execution.launcher, slow_import)
    if not execution.profile and (gpus := usable_gpus(job.settings.gpu for job in stale if job.settings.gpu)):
        arguments += ["--resources", f"gpu={gpus}"]
    variables = {"EVMILL_LAUNCHER": execution.launcher or ""}
    status = _snakemake(arguments, execution, variables, lambda: _follow(waiting, results, watcher, on_made))
    failures = {job: cause for job in waiting.values() if (cause := _failure_of(job))}
    if (status or waiting) and not failures:
        raise failure(f"Snakemake stopped. The end of {LOG}:\n", LOG.read_text(errors="replace"))
    for job in failures:
        watcher.ended(job, "failed")
    results.failures |= failures


def has_own_rules() -> bool:
    """Tells whether the user has added to the project's Snakefile."""
    return Path("Snakefile").read_bytes().split() != (shipped() / "Snakefile").read_bytes().split()


def run_own_rules(planned: list[Job], execution: Execution, watcher: Watcher) -> None:
    """Runs what the user added to the Snakefile, by Snakemake's own rules of staleness."""
    if not has_own_rules():
        return
    watcher.phase("Running your rules")
    undate(job.stamp for job in planned)
    write_schedule(describe(planned, ()), {})
    has_all = re.search(rb"(?m)^rule all:", Path("Snakefile").read_bytes())
    targets = ["all", "evmill_own_files"] if has_all else []
    if _snakemake([*targets, "--rerun-incomplete"], execution, {}, lambda: None):
        raise failure(f"A rule of your Snakefile failed. The end of {LOG}:\n", LOG.read_text(errors="replace"))


def _snakemake(arguments: list[str], execution: Execution, variables: dict[str, str], poll: Callable[[], None]) -> int:
    arguments = [*arguments, "--nolock", "--keep-going", "--profile", _profile_folder(execution.profile or "default")]
    if execution.cores:
        arguments += ["--cores", str(execution.cores)]
    process = execution.snakemake.start(arguments, variables | {SCHEDULED: "1"})
    try:
        while not _has_ended(process, _POLL_S):
            poll()
        poll()
    finally:
        if process.poll() is None:
            process.send_signal(signal.SIGINT)  # lets it cancel what it sent to a cluster
            if not _has_ended(process, 20 if execution.profile else 2):
                process.kill()
                process.wait()
    return process.returncode


def _profile_folder(name: str) -> str:
    profile = Path(name) if os.path.isabs(name) else shipped() / "workflow" / "profiles" / name
    if not profile.is_dir():
        raise EvmillError(f"There is no profile {name}. Give `slurm`, or a folder with a Snakemake config.yaml.")
    return str(profile)


def _has_ended(process: subprocess.Popen[bytes], within_s: float) -> bool:
    try:
        process.wait(within_s)
    except subprocess.TimeoutExpired:
        return False
    return True


def _follow(waiting: dict[str, Job], results: Results, watcher: Watcher, on_made: Callable[[Path], object]) -> None:
    """Takes the jobs that have succeeded out of `waiting`. One that has failed stays, since it may be tried again."""
    states = set(os.listdir(STATES))
    shares = {}
    started = {name.partition(".")[0] for name in states}
    for key in [key for key in waiting if key in started]:
        job = waiting[key]
        if job.stamp.exists():
            del waiting[key]
            is_kept = (STATES / f"{key}.kept").exists()
            (results.kept if is_kept else results.ran).append(job)
            if not is_kept:
                on_made(job.stamp)
            watcher.ended(job, "kept" if is_kept else "")
        elif f"{key}.progress" in states and f"{key}.failed" not in states:
            shares[job] = float((STATES / f"{key}.progress").read_text() or 0)
    watcher.running(shares)


def _failure_of(job: Job) -> str | None:
    """Gives the cause for a job that started and left no stamp."""
    if (failed := STATES / f"{job.key}.failed").exists():
        return failed.read_text(encoding="utf-8") or DISK_FULL
    if (STATES / f"{job.key}.progress").exists():
        return str(failure(f"Its process was killed, perhaps for lack of memory or time. See {LOG}.", ""))
    return None
