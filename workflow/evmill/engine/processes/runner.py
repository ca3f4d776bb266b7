"""Runs Snakemake on the scheduled jobs, and follows their progress."""

import os
import re
import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from evmill.engine.jobs import Job
from evmill.engine.processes.execution import Execution
from evmill.engine.processes.orders import JOBS
from evmill.engine.processes.schedule import write_schedule
from evmill.engine.processes.scheduler import LOG
from evmill.engine.staleness import Stale
from evmill.engine.stamps import withdraw
from evmill.errors import DISK_FULL, EvmillError
from evmill.layout import shipped
from evmill.tools import failure

# Stamps are written last and whole, so Snakemake's own records of finished and unfinished jobs add nothing.
_BY_STAMPS = ["--ignore-incomplete", "--drop-metadata", "--rerun-triggers", "mtime"]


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
    """Their inputs came out the same, so they did not run."""
    failures: dict[Job, str] = field(default_factory=dict)
    """With their causes. The jobs that depend on one do not run."""
    on_made: Callable[[Path], None] = lambda stamp: None
    """Is called as soon as a job has run."""


def run_jobs(
    planned: list[Job], stale: Mapping[Job, Stale], execution: Execution, watcher: Watcher, results: Results
) -> None:
    for job in stale:
        withdraw(job.stamp)
    write_schedule(planned, stale)
    watcher.scheduled(list(stale))
    waiting, earlier = {job.key: job for job in stale}, len(results.failures)
    address = {"EVMILL_LAUNCHER": execution.launcher or ""}
    status = _snakemake(["evmill_jobs", *_BY_STAMPS], execution, address, lambda: _follow(waiting, results, watcher))
    for job in waiting.values():
        if (JOBS / f"{job.key}.progress").exists():
            killed = failure(f"Its process was killed, perhaps for lack of memory or time. See {LOG}.", "")
            results.failures[job] = str(killed)
            watcher.ended(job, "failed")
    if (status or waiting) and len(results.failures) == earlier:
        raise failure(f"Snakemake stopped. The end of {LOG}:\n", LOG.read_text(errors="replace"))


def run_own_rules(planned: list[Job], execution: Execution, watcher: Watcher) -> bool:
    """Runs what the user added to the Snakefile, by Snakemake's own rules of staleness. Returns whether any ran."""
    snakefile = Path("Snakefile").read_text(encoding="utf-8", errors="replace")
    if snakefile.split() == (shipped() / "Snakefile").read_text().split():
        return False
    watcher.phase("Running your rules")
    write_schedule(planned, {})
    targets = ["all", "evmill_own_files"] if re.search(r"(?m)^rule all:", snakefile) else []
    if _snakemake([*targets, "--rerun-incomplete"], execution, {}, lambda: None):
        raise failure(f"A rule of your Snakefile failed. The end of {LOG}:\n", LOG.read_text(errors="replace"))
    return "Nothing to be done" not in LOG.read_text(errors="replace")


def _snakemake(arguments: list[str], execution: Execution, variables: dict[str, str], look: Callable[[], None]) -> int:
    arguments = [*arguments, "--nolock", "--keep-going", "--profile", _profile(execution)]
    if execution.cores:
        arguments += ["--cores", str(execution.cores)]
    if not execution.profile:
        variables = variables | {"EVMILL_LOCAL": "1", "EVMILL_ALL_CORES": "" if execution.cores else "1"}
    process = execution.scheduler.start(arguments, variables | {"EVMILL_SCHEDULED": "1"})
    try:
        while not _wait(process, 0.2):
            look()
        look()
    finally:
        if process.poll() is None:
            process.send_signal(signal.SIGINT)  # lets it cancel what it sent to a cluster
            if not _wait(process, 20 if execution.profile else 2):
                process.kill()
                process.wait()
    return process.returncode


def _profile(execution: Execution) -> str:
    name = execution.profile or "default"
    profile = Path(name) if Path(name).is_dir() else shipped() / "workflow" / "profiles" / name
    if not profile.is_dir():
        raise EvmillError(f"There is no profile {name}. Give `slurm`, or a folder with a Snakemake config.yaml.")
    return str(profile)


def _wait(process: subprocess.Popen[bytes], seconds: float) -> bool:
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        return False
    return True


def _follow(waiting: dict[str, Job], results: Results, watcher: Watcher) -> None:
    shares = {}
    for name in os.listdir(JOBS):
        key, _, kind = name.partition(".")
        if kind not in ("progress", "kept", "failed") or key not in waiting:
            continue
        job = waiting[key]
        if kind == "failed":
            results.failures[job] = (JOBS / name).read_text(encoding="utf-8") or DISK_FULL
            watcher.ended(waiting.pop(key), "failed")
        elif job.stamp.exists():
            is_kept = (JOBS / f"{key}.kept").exists()
            (results.kept if is_kept else results.ran).append(job)
            if not is_kept:
                results.on_made(job.stamp)
            watcher.ended(waiting.pop(key), "kept" if is_kept else "")
        elif kind == "progress":
            shares[job] = float((JOBS / name).read_text() or 0)
    watcher.running({job: share for job, share in shares.items() if job.key in waiting})
