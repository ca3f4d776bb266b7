"""Gives a running step what it needs apart from its inputs and its output, and takes its notes and its progress."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from evmill.errors import Notes

Item = TypeVar("Item")

_REPORT_INTERVAL_S = 0.3
"""Progress is written at most once in this many seconds, so that a step can report it from a fast loop."""


@dataclass
class Task:
    """Stands for the running job. A step gets it through a parameter named `task`."""

    name: str
    """The name of the sequence, rig or export that the job is for. It is meant for messages."""
    threads: int = 1
    """The number of threads that the job may use."""
    notes: Notes = field(default_factory=Notes)
    """Collects what the step has to tell the user. It is stored in the job's stamp."""
    scratch: Path = Path()
    """A folder for checkpoints. It outlives a killed job, and is removed when the job succeeds."""
    inputs_digest: str = ""
    """A digest of the contents of the job's input artifacts. It changes when a byte of any of them does."""
    snapshots: dict[Path, bytes] = field(default_factory=dict)
    """The bytes of the files that the job's settings declare as a `Snapshot`. A file that has gone has none."""
    progress_file: Path | None = None
    """The file from which the build reads the job's progress, or None to report none."""
    _reported_at_s: float = 0.0

    def progress(self, share: float) -> None:
        """Reports the share of the job that is done, from 0 to 1."""
        if not self.progress_file:
            return
        now_s = time.monotonic()
        if now_s - self._reported_at_s > _REPORT_INTERVAL_S:
            self._reported_at_s = now_s
            self.progress_file.write_text(f"{share:.3f}")

    def counting(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        """Passes the items through, and reports as progress how many out of `total` have gone by."""
        for done, item in enumerate(items):
            self.progress(done / max(total, 1))
            yield item
