"""Runs Snakemake on the stale jobs, and follows their progress."""

import os
import re
import signal
import subprocess
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from evmill.engine.execution.launcher import preload_library
from evmill.engine.execution.requests import STATES, state_file
from evmill.engine.execution.schedule import describe_schedule, write_schedule
from evmill.engine.execution.snakemake_process import LOG, SnakemakeProcess
from evmill.engine.gpus import usable_gpus
from evmill.engine.jobs import Job
from evmill.engine.staleness import Stale
from evmill.engine.stamps import reset_future_times, withdraw
from evmill.errors import DISK_FULL, EvmillError
from evmill.layout import SCHEDULED, shipped
from evmill.tools import failure

_MOST_INPUTS = 2000
"""Snakemake spends about a millisecond on each input. Beyond this many, it is told only of the stale ones."""

_POLL_S = 0.2
"""The build looks at its jobs' progress this often, in seconds, so what it shows lags by no more than that."""

_LOCAL_STOP_S = 2
"""An interrupted Snakemake on this machine has this many seconds to stop before it is killed."""

_PROFILE_STOP_S = 20
"""With a profile it has this many seconds, since it may have to cancel the jobs that it has sent to a cluster."""


@dataclass(frozen=True)
class Execution:
    """Says where and how a build's jobs run."""

    cores: int | None = None
    """The most cores to use, or None to leave that to the profile."""
    profile: str | None = None
    """The name of a shipped Snakemake profile, or the absolute path of a folder that holds one."""
    launcher: str | None = None
    """The address of the process that forks local jobs, or None to start each job in a new process."""
    snakemake: SnakemakeProcess = field(default_factory=SnakemakeProcess)


class ProgressListener(Protocol):
    """Receives the progress of a build, to show it."""

    def phase(self, text: str) -> None:
        """Learns what the build is turning to, such as "Planning"."""

    def scheduled(self, jobs: Sequence[Job]) -> None:
        """Learns which jobs are about to run."""

    def running(self, shares: dict[Job, float]) -> None:
        """Learns which jobs are running, and the share of each that is done, from 0 to 1."""

    def ended(self, job: Job, how: str) -> None:
        """Learns that a job has ended. `how` is "kept", "failed", or "" for one that ran and succeeded."""


@dataclass
class Results:
    """Collects how a build's jobs have ended."""

    ran: list[Job] = field(default_factory=list)
    """The jobs that ran and succeeded."""
    kept: list[Job] = field(default_factory=list)
    """The jobs that did not run, since their inputs came out the same."""
    failures: dict[Job, str] = field(default_factory=dict)
    """The jobs that failed, with their causes. Those that depend on one do not run."""


def run_jobs(
    planned: list[Job],
    stale: Mapping[Job, Stale],
    execution: Execution,
    watcher: ProgressListener,
    results: Results,
    on_made: Callable[[Path], object] = lambda stamp: None,
) -> None:
    """Has Snakemake run the stale jobs, and adds how each one ended to `results`. `on_made` gets each new stamp."""
    input_count = sum(len(job.inputs) for job in stale)
    all_inputs = input_count <= _MOST_INPUTS
    _schedule(planned, stale, all_inputs)
    watcher.scheduled(list(stale))

    if execution.launcher:
        _preload_libraries(stale, execution.launcher)
    arguments = _job_arguments(stale, execution, all_inputs)
    variables = {"EVMILL_LAUNCHER": execution.launcher or ""}
    follower = _JobFollower(stale, results, watcher, on_made)
    status = _snakemake(arguments, execution, variables, follower.poll)

    failures = follower.failures()
    is_incomplete = status != 0 or bool(follower.unfinished)
    if is_incomplete and not failures:
        raise _snakemake_error("Snakemake stopped.")
    for job in failures:
        watcher.ended(job, "failed")
    results.failures |= failures


def has_own_rules() -> bool:
    """Tells whether the project's Snakefile differs from the shipped one by more than white space."""
    project_words = Path("Snakefile").read_bytes().split()
    shipped_words = (shipped() / "Snakefile").read_bytes().split()
    return project_words != shipped_words


def run_own_rules(planned: list[Job], execution: Execution, watcher: ProgressListener) -> None:
    """Runs the rules that the user has added to the Snakefile. Snakemake alone decides which of them are stale."""
    if not has_own_rules():
        return
    watcher.phase("Running your rules")
    reset_future_times(job.stamp for job in planned)
    write_schedule(describe_schedule(planned, ()), {})

    has_rule_all = re.search(rb"(?m)^rule all:", Path("Snakefile").read_bytes())
    targets = ["all", "evmill_own_files"] if has_rule_all else []
    status = _snakemake([*targets, "--rerun-incomplete"], execution, {}, lambda: None)
    if status != 0:
        raise _snakemake_error("A rule of your Snakefile failed.")


def _schedule(planned: list[Job], stale: Mapping[Job, Stale], all_inputs: bool) -> None:
    """Writes what the rules and the jobs read, and leaves the stamps so that Snakemake runs just the stale jobs."""
    for job in stale:
        withdraw(job.stamp)

    if all_inputs:
        input_stamps: set[Path] = set()
        for job in stale:
            input_stamps.update(other.stamp for other in job.inputs.values())
        reset_future_times(input_stamps)

    write_schedule(describe_schedule(planned, stale, all_inputs), stale)


def _preload_libraries(jobs: Iterable[Job], launcher: str) -> None:
    """Has the launcher import the network libraries of the jobs that run on the CPU."""
    slow_imports = {job.settings.slow_import for job in jobs if not job.settings.gpu}
    for slow_import in slow_imports:
        if slow_import:
            preload_library(launcher, slow_import)


def _job_arguments(jobs: Iterable[Job], execution: Execution, all_inputs: bool) -> list[str]:
    """Gives the arguments with which Snakemake runs the scheduled jobs."""
    arguments = ["evmill_jobs", "--ignore-incomplete", "--rerun-triggers", "mtime"]
    if not all_inputs:
        arguments.append("--drop-metadata")  # plain `snakemake` would take the shorter lists of inputs for a change
    if execution.launcher:
        arguments += ["--executor", "evmill"]

    if not execution.profile:
        devices = [job.settings.gpu for job in jobs if job.settings.gpu]
        if gpu_count := usable_gpus(devices):
            arguments += ["--resources", f"gpu={gpu_count}"]
    return arguments


def _snakemake(arguments: list[str], execution: Execution, variables: dict[str, str], poll: Callable[[], None]) -> int:
    """Runs Snakemake with these environment variables, and gives its exit status.

    It calls `poll` now and then while Snakemake runs, and once more at the end.
    """
    profile = _profile_folder(execution.profile or "default")
    arguments = [*arguments, "--nolock", "--keep-going", "--profile", profile]
    if execution.cores:
        arguments += ["--cores", str(execution.cores)]

    process = execution.snakemake.start(arguments, variables | {SCHEDULED: "1"})
    try:
        while not _ends_within(process, _POLL_S):
            poll()
        poll()
    finally:
        if process.poll() is None:
            _stop(process, _PROFILE_STOP_S if execution.profile else _LOCAL_STOP_S)
    return process.returncode


def _profile_folder(name: str) -> str:
    """Gives the folder of a Snakemake profile, from its absolute path or the name of a shipped one."""
    shipped_profiles = shipped() / "workflow" / "profiles"
    folder = Path(name) if os.path.isabs(name) else shipped_profiles / name
    if not folder.is_dir():
        raise EvmillError(f"There is no profile {name}. Give `slurm`, or a folder with a Snakemake config.yaml.")
    return str(folder)


def _stop(process: subprocess.Popen[bytes], patience_s: float) -> None:
    """Interrupts Snakemake, so that it can cancel its jobs, and kills it if that takes too long."""
    process.send_signal(signal.SIGINT)
    if not _ends_within(process, patience_s):
        process.kill()
        process.wait()


def _ends_within(process: subprocess.Popen[bytes], timeout_s: float) -> bool:
    """Waits at most this long for a process, and tells whether it has ended."""
    try:
        process.wait(timeout_s)
    except subprocess.TimeoutExpired:
        return False
    return True


def _snakemake_error(sentence: str) -> EvmillError:
    """Gives an error that begins with this sentence, and shows the end of Snakemake's log."""
    return failure(f"{sentence} The end of {LOG}:\n", LOG.read_text(errors="replace"))


class _JobFollower:
    """Follows scheduled jobs through their state files and stamps, and passes on what it sees."""

    def __init__(
        self, jobs: Collection[Job], results: Results, watcher: ProgressListener, on_made: Callable[[Path], object]
    ) -> None:
        self.unfinished = {job.key: job for job in jobs}
        """The jobs that have not succeeded yet, by key. One that has failed stays, since it may be tried again."""
        self._results = results
        self._watcher = watcher
        self._on_made = on_made

    def poll(self) -> None:
        """Reports the jobs that have succeeded since the last call, and the progress of those that are running."""
        state_names = set(os.listdir(STATES))
        started_keys = {name.partition(".")[0] for name in state_names}
        started = [job for key, job in self.unfinished.items() if key in started_keys]

        shares = {}
        for job in started:
            progress = state_file(job.key, "progress")
            failed = state_file(job.key, "failed")
            if job.stamp.exists():
                self._report_success(job)
            elif progress.name in state_names and failed.name not in state_names:
                shares[job] = float(progress.read_text() or 0)  # it is empty while the job rewrites it
        self._watcher.running(shares)

    def failures(self) -> dict[Job, str]:
        """Gives the cause for each job that started and left no stamp. It is for when Snakemake has ended."""
        causes = {}
        for key, job in self.unfinished.items():
            failed = state_file(key, "failed")
            if failed.exists():
                causes[job] = failed.read_text(encoding="utf-8") or DISK_FULL  # a full disk leaves it empty
            elif state_file(key, "progress").exists():
                error = failure(f"Its process was killed, perhaps for lack of memory or time. See {LOG}.", "")
                causes[job] = str(error)
        return causes

    def _report_success(self, job: Job) -> None:
        del self.unfinished[job.key]
        if state_file(job.key, "kept").exists():
            self._results.kept.append(job)
            self._watcher.ended(job, "kept")
        else:
            self._results.ran.append(job)
            self._on_made(job.stamp)
            self._watcher.ended(job, "")
