"""A planned job, and the thing that it is for."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evmill.engine.settings import StepSettings
from evmill.errors import EvmillError
from evmill.layout import BUILD

if TYPE_CHECKING:
    from evmill.engine.steps import Step


class Unit:
    """Something that jobs are made for, such as a sequence. A step's scope is a subclass."""

    def __init__(self, name: str, *wider: "Unit") -> None:
        self.name = name
        self.jobs: dict[str, Job] = {}
        """Its own, by the names of their artifacts."""
        self.wider = list(wider)
        """The units whose own jobs its steps may read too."""

    @property
    def is_usable(self) -> bool:
        return True

    @property
    def accepted(self) -> set[str]:
        """The checks that a person has overruled for it. They are in no key, since they change no result."""
        return set()

    def fail(self, cause: str) -> None:
        """Is told that one of its jobs cannot be planned. A unit that the build can do without notes it."""
        raise EvmillError(cause)

    def accepts(self, job: "Job") -> bool:
        return True

    def folder(self, artifact: str) -> Path:
        return BUILD / artifact / self.name

    def find(self, artifact: str) -> "Job | None":
        return next((unit.jobs[artifact] for unit in (self, *self.wider) if artifact in unit.jobs), None)

    def visible_jobs(self) -> list["Job"]:
        return [job for unit in (self, *self.wider) for job in unit.jobs.values()]


@dataclass(frozen=True, eq=False)
class Job:
    step: "Step"
    unit: Unit
    folder: Path
    settings: StepSettings
    arguments: dict[str, Any]
    """The step's inputs, as its function takes them."""
    inputs: dict[str, "Job"]
    parts: dict[str, str]
    """For each input, the part of it that is read; empty for all."""
    files: dict[str, Path]
    signatures: dict[str, str]
    """Of its raw files when they were hashed, so that the job can tell if they have changed since."""
    snapshots: dict[Path, bytes]
    recipe: dict[str, Any]
    """All that the key hashes."""
    key: str

    @property
    def rule(self) -> str:
        return self.step.name

    @property
    def name(self) -> str:
        """Of its sequence, rig or export; empty for a job of the whole dataset."""
        return self.unit.name

    @property
    def stamp(self) -> Path:
        return self.folder / f"{self.key}.done"

    @property
    def title(self) -> str:
        return f"{self.rule} {self.name}".strip()
