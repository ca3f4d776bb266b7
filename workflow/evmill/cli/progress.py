"""Shows a build as it runs: bars in a terminal, plain lines in a log."""

import time
from collections.abc import Sequence
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn

from evmill.cli.printing import QUIET_S
from evmill.engine.jobs import Job

_MOST_CHARACTERS = 70
"""A phase's text is cut to this length, to leave room for its bar."""

_MOST_BARS = 12
"""This many running jobs get a bar, so that the display fits a terminal on a machine with many cores."""

_MOST_JOBS_IN_A_LINE = 4
"""A log's line of progress names this many running jobs."""


class Display:
    """Shows one bar for the whole build and one for each running job. A log gets a line for each job that ends."""

    def __init__(self) -> None:
        self._console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            disable=not self._console.is_terminal,
        )
        self._build_bar = self._bars.add_task("Planning", total=None)
        self._job_bars: dict[Job, TaskID] = {}
        self._done = 0
        self._total = 0
        self._started_s = time.monotonic()
        self._last_line_s = self._started_s

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bars.live.stop()

    @property
    def seconds(self) -> float:
        """The time since the display was made."""
        return time.monotonic() - self._started_s

    def phase(self, text: str) -> None:
        """Shows work that is no job, such as hashing or fetching."""
        self._bars.update(self._build_bar, description=text[:_MOST_CHARACTERS])
        self._log_if_quiet(text)

    def scheduled(self, jobs: Sequence[Job]) -> None:
        """Sets the jobs that are still to run."""
        self._total = self._done + len(jobs)
        self._bars.update(self._build_bar, description="Building", total=self._total)

    def running(self, shares: dict[Job, float]) -> None:
        """Shows the jobs that run now, each with the share of its work that is done, from 0 to 1."""
        for job in set(self._job_bars) - set(shares):
            self._bars.remove_task(self._job_bars.pop(job))

        running = list(shares.items())
        for job, share in running[:_MOST_BARS]:
            if job not in self._job_bars:
                self._job_bars[job] = self._bars.add_task(f"  {job.title}", total=1)
            if share:
                self._bars.update(self._job_bars[job], completed=share)

        if running:
            parts = [f"{job.title} {share:.0%}" for job, share in running[:_MOST_JOBS_IN_A_LINE]]
            self._log_if_quiet(", ".join(parts))

    def ended(self, job: Job, how: str) -> None:
        """Counts a job as done. A log gets a line for every job, and a terminal only for one that failed."""
        self._done += 1
        self._bars.advance(self._build_bar)
        if how == "failed" or not self._console.is_terminal:
            self._print(f"[{self._done}/{self._total}] {job.title} {how}".rstrip())

    def _log_if_quiet(self, text: str) -> None:
        """Writes a line to a log that has had none for a while."""
        if not self._console.is_terminal and time.monotonic() - self._last_line_s > QUIET_S:
            self._print(f"... {text}")

    def _print(self, text: str) -> None:
        self._last_line_s = time.monotonic()
        self._console.print(text)
