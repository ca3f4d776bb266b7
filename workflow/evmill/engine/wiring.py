"""Reads a step's inputs off the types of its parameters, and finds the jobs that make them.

| Type | Input |
|---|---|
| An `Artifact` | Required: without it the step does not apply |
| A dataclass of such types | Several that belong together |
| `X | None` | Optional |
| `Annotated[X, When(...)]` | Taken only for some settings |
| `Annotated[X, At(...)]` | Taken from another unit |
| `Annotated[dict[str, X], At(...)]` | Taken from each of several units that has it, by the unit's name |
| `Annotated[list[JobNotes], At(...)]` | The notes of all jobs that several units see |
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, is_dataclass, replace
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from evmill.artifacts.base import Artifact, JobNotes
from evmill.engine.jobs import Job, Unit


@dataclass(frozen=True)
class When:
    """Marks an optional input that is taken only for some settings."""

    holds: Callable[[Any], object]
    """Tells from the step's settings whether the input is taken."""


@dataclass(frozen=True)
class At:
    """Marks an input that comes from another unit than the job's own."""

    units: Callable[[Any], Any]
    """Maps the job's unit to the other unit, or to None. For a dict or a list of inputs it gives several units."""


@dataclass(frozen=True)
class Need:
    """Describes one input of a step, as the type of its parameter declares it."""

    kind: type
    """An artifact's class, or a dataclass that groups several inputs."""
    fields: dict[str, "Need"] = field(default_factory=dict)
    """The inputs that the dataclass groups, by the names of its fields."""
    collection: type | None = None
    """`dict` or `list` if the parameter takes several of the kind, and None if it takes one."""
    is_optional: bool = False
    when: When | None = None
    at: At | None = None

    def artifacts(self) -> Iterator[type[Artifact]]:
        """Gives the artifact's class, or those of all artifacts within the dataclass."""
        if issubclass(self.kind, Artifact):
            yield self.kind
        for need in self.fields.values():
            yield from need.artifacts()


def need_of(annotation: Any) -> Need:
    """Gives the input that a parameter's type declares. A type that declares none raises TypeError."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)

    if origin is Annotated:
        inner, *marks = arguments
        return _with_marks(need_of(inner), marks)

    is_union = origin in (Union, UnionType)
    if is_union and len(arguments) == 2 and NoneType in arguments:
        first, second = arguments
        inner = second if first is NoneType else first
        return replace(need_of(inner), is_optional=True)

    is_list_of_notes = origin is list and arguments == (JobNotes,)
    if origin is dict or is_list_of_notes:
        item = arguments[-1]
        return replace(need_of(item), collection=origin, is_optional=True)

    if isinstance(annotation, type) and issubclass(annotation, Artifact):
        return Need(annotation)

    if isinstance(annotation, type) and is_dataclass(annotation):
        hints = get_type_hints(annotation, include_extras=True)
        fields = {name: need_of(hint) for name, hint in hints.items()}
        return Need(annotation, fields)

    name = getattr(annotation, "__name__", annotation)
    raise TypeError(f"{name} is no artifact")


def _with_marks(need: Need, marks: list[Any]) -> Need:
    """Gives the input with the `When` and the `At` that are among the marks of its `Annotated` type."""
    by_type = {type(mark): mark for mark in marks}
    marked = replace(need, when=by_type.get(When), at=by_type.get(At))
    if marked.when and not marked.is_optional:
        raise TypeError("an input with `When` must be optional")
    return marked


@dataclass
class Wiring:
    """Finds the inputs of one job, and records where each comes from.

    Each input has a role: the dotted path to it through the step's parameters, such as `events.stored`.
    """

    settings: Any
    """The job's settings, on which a `When` decides."""
    inputs: dict[str, Job] = field(default_factory=dict)
    """The job that makes each input, by role."""
    parts: dict[str, str] = field(default_factory=dict)
    """The part of each input that is read, by role, or "" for all of it."""
    files: dict[str, Path] = field(default_factory=dict)
    """The raw files that are read through the inputs, by role."""

    def arguments(self, needs: dict[str, Need], unit: Unit, prefix: str = "") -> dict[str, Any] | None:
        """Gives the value of each needed input for a unit, and records them under roles that begin with `prefix`.

        If a required input is absent, it gives None and records nothing.
        """
        trial = Wiring(self.settings)
        values = {}
        for name, need in needs.items():
            value = trial._argument(need, unit, prefix + name)
            if value is None and not need.is_optional:
                return None
            values[name] = value

        self.inputs |= trial.inputs
        self.parts |= trial.parts
        self.files |= trial.files
        return values

    def _argument(self, need: Need, unit: Unit, role: str) -> Any:
        """Gives the value of one parameter. For an absent input that is None, or an empty dict or list."""
        is_switched_off = need.when is not None and not need.when.holds(self.settings)
        if is_switched_off:
            return need.collection() if need.collection else None

        if need.collection is None:
            source = need.at.units(unit) if need.at else unit
            return source and self._single(need, source, role)

        sources = need.at.units(unit) if need.at else [unit]
        if need.collection is list:
            return self._notes(sources, role)
        return self._by_unit_name(need, sources, role)

    def _single(self, need: Need, unit: Unit, role: str) -> Any:
        """Gives one unit's artifact or dataclass of inputs, or None if the unit lacks it."""
        if issubclass(need.kind, Artifact):
            job = unit.find(need.kind.name)
            if job is None:
                return None
            return self._take(need.kind, job, role)

        values = self.arguments(need.fields, unit, f"{role}.")
        if values is None:
            return None
        return need.kind(**values)

    def _by_unit_name(self, need: Need, units: Iterable[Unit], role: str) -> dict[str, Any]:
        """Gives the input of each unit that has it, by the unit's name."""
        values = {}
        for unit in units:
            value = self._single(need, unit, f"{role}.{unit.name}")
            if value is not None:
                values[unit.name] = value
        return values

    def _notes(self, units: Iterable[Unit], role: str) -> list[Artifact]:
        """Gives the notes of all jobs that the units see, once for each job."""
        jobs: list[Job] = []
        for unit in units:
            jobs += unit.visible_jobs()

        notes = []
        for job in dict.fromkeys(jobs):
            notes.append(self._take(JobNotes, job, f"{role}.{job.title}"))
        return notes

    def _take(self, kind: type[Artifact], job: Job, role: str) -> Artifact:
        """Records a job's output as an input, with the raw files that are read through it, and gives the artifact."""
        self.inputs[role] = job
        self.parts[role] = kind.part

        raw_files = {}
        for file_role, path in job.files.items():
            setting = file_role.partition(".")[0]
            if setting in kind.needs_sources:
                raw_files[file_role] = path
                self.files[f"{role}.{file_role}"] = path
        return kind(job.folder, job.key, raw_files)
