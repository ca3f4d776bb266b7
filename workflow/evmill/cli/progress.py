"""Shows a build as it runs: bars in a terminal, plain lines in a log."""

import time
from collections.abc import Sequence
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn

from evmill.engine.jobs import Job

_QUIET_S = 15


class Display:
    def __init__(self) -> None:
        self._console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        self._bars = Progress(*columns, console=self._console, transient=True, disable=not self._console.is_terminal)
        self._whole = self._bars.add_task("Planning", total=None)
        self._tasks: dict[Job, TaskID] = {}
        self._done = self._total = 0
        self._started = self._spoke = time.monotonic()

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bars.live.stop()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def phase(self, text: str) -> None:
        self._bars.update(self._whole, description=text[:70])
        self._say_if_quiet(text)

    def scheduled(self, jobs: Sequence[Job]) -> None:
        self._total = self._done + len(jobs)
        self._bars.update(self._whole, description="Building", total=self._total)

    def running(self, shares: dict[Job, float]) -> None:
        for job in set(self._tasks) - set(shares):
            self._bars.remove_task(self._tasks.pop(job))
        for job, share in list(shares.items())[:12]:
            if job not in self._tasks:
                self._tasks[job] = self._bars.add_task(f"  {job.title}", total=1)
            if share:
                self._bars.update(self._tasks[job], completed=share)
        if shares:
            self._say_if_quiet(", ".join(f"{job.title} {share:.0%}" for job, share in list(shares.items())[:4]))

    def ended(self, job: Job, how: str) -> None:
        self._done += 1
        self._bars.advance(self._whole)
        if how == "failed" or not self._console.is_terminal:
            self._say(f"[{self._done}/{self._total}] {job.title} {how}".rstrip())

    def _say_if_quiet(self, text: str) -> None:
        if not self._console.is_terminal and time.monotonic() - self._spoke > _QUIET_S:
            self._say(f"... {text}")

    def _say(self, text: str) -> None:
        self._spoke = time.monotonic()
        self._console.print(text)
