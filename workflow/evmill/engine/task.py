"""What a running step can ask and tell, beside its inputs and its output."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from evmill.errors import Notes

Item = TypeVar("Item")


@dataclass
class Task:
    name: str
    """Of its sequence, rig or export, for messages."""
    threads: int = 1
    notes: Notes = field(default_factory=Notes)
    scratch: Path = Path()
    """Outlives a killed job, for checkpoints. It is removed when the job succeeds."""
    inputs_digest: str = ""
    """Changes when a byte of any input does."""
    snapshots: dict[Path, bytes] = field(default_factory=dict)
    """The bytes of the files that its settings declare as a `Snapshot`. A file that has gone has none."""
    progress_file: Path | None = None
    _told_at: float = 0.0

    def progress(self, share: float) -> None:
        if self.progress_file and time.monotonic() - self._told_at > 0.3:
            self._told_at = time.monotonic()
            self.progress_file.write_text(f"{share:.3f}")

    def counting(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        for done, item in enumerate(items):
            self.progress(done / max(total, 1))
            yield item
