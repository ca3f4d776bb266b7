"""A planned job, and the thing that it is for."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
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
        """Its own jobs, by the names of their artifacts."""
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
        """Stops the build, since one of its jobs cannot be planned. A unit that the build can do without notes it."""
        raise EvmillError(cause)

    def accepts(self, job: "Job") -> bool:
        """Tells whether a planned job is wanted."""
        return True

    def folder(self, artifact: str) -> Path:
        return BUILD.joinpath(artifact, self.name)

    def find(self, artifact: str) -> "Job | None":
        """Gives the job that makes an artifact for this unit, or else for a wider one."""
        for unit in (self, *self.wider):
            if artifact in unit.jobs:
                return unit.jobs[artifact]
        return None

    def visible_jobs(self) -> list["Job"]:
        """Lists its own jobs, and those of the wider units."""
        jobs = list(self.jobs.values())
        for unit in self.wider:
            jobs += unit.jobs.values()
        return jobs


@dataclass(frozen=True, eq=False)
class Job:
    """One step for one unit, with all that its result depends on."""

    step: "Step"
    unit: Unit
    folder: Path
    settings: StepSettings
    arguments: dict[str, Any]
    """The step's inputs, as its function takes them."""
    inputs: dict[str, "Job"]
    """The jobs whose results it reads, by role."""
    parts: dict[str, str]
    """For each input, the part of it that is read; empty for all."""
    files: dict[str, Path]
    """The raw files and weights that it reads, by role."""
    signatures: dict[str, str]
    """The signatures that its raw files had when they were hashed, so that it can tell if they have changed since."""
    snapshots: dict[Path, bytes]
    """The bytes of the files that people may edit during a build, as they were when it was planned."""
    recipe: dict[str, Any]
    """All that the key hashes."""
    key: str

    @property
    def rule(self) -> str:
        return self.step.name

    @property
    def name(self) -> str:
        """The name of its sequence, rig or export. It is empty for a job of the whole dataset."""
        return self.unit.name

    @cached_property
    def stamp(self) -> Path:
        """The file that exists once its folder holds its whole result."""
        return self.folder / f"{self.key}.done"

    @property
    def title(self) -> str:
        return f"{self.rule} {self.name}".strip()


def inputs_of(jobs: Iterable[Job]) -> set[Job]:
    """Gives the jobs whose results any of these read."""
    inputs: set[Job] = set()
    for job in jobs:
        inputs.update(job.inputs.values())
    return inputs


def files_of(jobs: Iterable[Job]) -> set[Path]:
    """Gives the raw files and weights that any of these jobs read."""
    files: set[Path] = set()
    for job in jobs:
        files.update(job.files.values())
    return files
