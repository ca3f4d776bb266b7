"""Runs Snakemake on the scheduled jobs, and follows their progress."""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from evmill.engine.jobs import Job
from evmill.engine.launching import launcher
from evmill.engine.schedule import write_schedule
from evmill.errors import DISK_FULL, EvmillError
from evmill.layout import STATE, shipped
from evmill.steps.job import JOBS
from evmill.tools import die_with_parent, environment, failure

LOG = STATE / "snakemake.log"


class Watcher(Protocol):
    """Is told how a build goes."""

    def phase(self, text: str) -> None: ...
    def scheduled(self, jobs: Sequence[Job]) -> None: ...
    def running(self, shares: dict[Job, float]) -> None: ...
    def ended(self, job: Job, cause: str | None) -> None: ...


@dataclass(frozen=True)
class Execution:
    cores: int | None = None
    profile: str | None = None
    """The name of a shipped profile, or a folder that holds one."""


def run_jobs(jobs: list[Job], execution: Execution, watcher: Watcher) -> dict[Job, str]:
    """Returns the jobs that failed, each with its cause. Those that depend on one do not run."""
    write_schedule(jobs)
    watcher.scheduled(jobs)
    by_key, failures = {job.key: job for job in jobs}, dict[Job, str]()
    with LOG.open("w") as log, launcher([] if execution.profile else jobs) as address:
        process = subprocess.Popen(
            _command(execution),
            env=environment() | _cache_place() | address | {"EVMILL_SCHEDULED": "1"},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            preexec_fn=die_with_parent,
        )
        try:
            while True:
                has_ended = _wait(process, 0.2)
                _follow(by_key, failures, watcher)
                if has_ended:
                    break
        finally:
            if process.poll() is None:
                process.send_signal(signal.SIGINT)  # lets it cancel what it sent to a cluster
                if not _wait(process, 20 if execution.profile else 2):
                    process.kill()
                    process.wait()
    for job in list(by_key.values()):
        if (JOBS / f"{job.key}.progress").exists():
            failures[job] = str(failure(f"Its process was killed, perhaps for lack of memory or time. See {LOG}.", ""))
            watcher.ended(job, failures[job])
    if (process.returncode or by_key) and not failures:
        raise failure(f"Snakemake stopped. The end of {LOG}:\n", LOG.read_text(errors="replace"))
    return failures


def _command(execution: Execution) -> list[str]:
    name = execution.profile or "default"
    profile = Path(name) if Path(name).is_dir() else shipped() / "workflow" / "profiles" / name
    if not profile.is_dir():
        raise EvmillError(f"There is no profile {name}. Give `slurm`, or a folder with a Snakemake config.yaml.")
    cores = ["--cores", str(execution.cores)] if execution.cores else []
    # Stamps are written last and whole, so Snakemake's own locks and records of unfinished jobs add nothing.
    safeguards = ["--nolock", "--ignore-incomplete", "--drop-metadata", "--keep-going", "--rerun-triggers", "mtime"]
    return [sys.executable, "-m", "snakemake", "--profile", str(profile), *cores, *safeguards]


def _cache_place() -> dict[str, str]:
    """Snakemake stops unless it can write to the user's cache, which clusters and containers may forbid."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    is_writable = os.access(next(place for place in (cache, *cache.parents) if os.path.exists(place)), os.W_OK)
    return {} if is_writable else {"XDG_CACHE_HOME": str((STATE / "cache").resolve())}


def _wait(process: subprocess.Popen[bytes], seconds: float) -> bool:
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        return False
    return True


def _follow(waiting: dict[str, Job], failures: dict[Job, str], watcher: Watcher) -> None:
    shares = {}
    for name in os.listdir(JOBS):
        key, _, kind = name.partition(".")
        if kind == "json" or key not in waiting:
            continue
        job = waiting[key]
        if kind == "failed":
            failures[job] = (JOBS / name).read_text(encoding="utf-8") or DISK_FULL
        if kind == "failed" or job.stamp.exists():
            watcher.ended(waiting.pop(key), failures.get(job))
        elif kind == "progress":
            shares[job] = float((JOBS / name).read_text() or 0)
    watcher.running({job: share for job, share in shares.items() if job.key in waiting})
