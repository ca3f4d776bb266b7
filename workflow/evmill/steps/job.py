"""What a step is given. A step is a module with `run(job)`, named after its rule."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from evmill.errors import Notes

JOBS = Path(".evmill/jobs")
"""By key: each job's orders, and while it runs its progress or the cause of its failure."""

Item = TypeVar("Item")


@dataclass
class Job:
    name: str
    params: dict[str, Any]
    inputs: dict[str, Path]
    """The output folders of earlier jobs."""
    files: dict[str, Path]
    """Raw files and weights."""
    out: Path
    threads: int = 1
    notes: Notes = field(default_factory=Notes)
    progress_file: Path | None = None
    input_keys: dict[str, str] = field(default_factory=dict)
    scratch: Path = Path()
    """Outlives a killed job, for checkpoints. It is removed when the job succeeds."""
    _told_at: float = 0.0

    def progress(self, share: float) -> None:
        if self.progress_file and time.monotonic() - self._told_at > 0.3:
            self._told_at = time.monotonic()
            self.progress_file.write_text(f"{share:.3f}")

    def counting(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        for done, item in enumerate(items):
            self.progress(done / max(total, 1))
            yield item

    def part(self, prefix: str) -> "Job":
        """The same job, seeing only the inputs and files whose roles start with `prefix`, and without it."""
        inputs, files = (
            {role.removeprefix(prefix): path for role, path in paths.items() if role.startswith(prefix)}
            for paths in (self.inputs, self.files)
        )
        return Job(self.name, self.params, inputs, files, self.out, self.threads, self.notes, self.progress_file)
