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

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, is_dataclass, replace
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from evmill.artifacts.base import Artifact, JobNotes
from evmill.engine.jobs import Job, Unit


@dataclass(frozen=True)
class When:
    holds: Callable[[Any], object]
    """Is given the step's settings."""


@dataclass(frozen=True)
class At:
    units: Callable[[Any], Any]
    """Is given the job's unit, and gives another or None; for a dict or a list, several."""


@dataclass(frozen=True)
class Need:
    kind: type
    fields: dict[str, "Need"] = field(default_factory=dict)
    collection: type | None = None
    is_optional: bool = False
    when: When | None = None
    at: At | None = None

    def artifacts(self) -> Iterator[type[Artifact]]:
        if issubclass(self.kind, Artifact):
            yield self.kind
        for need in self.fields.values():
            yield from need.artifacts()


def need_of(annotation: Any) -> Need:
    """Raises TypeError for a type that names no input."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        marks: dict[type, Any] = {type(mark): mark for mark in arguments[1:]}
        need = replace(need_of(arguments[0]), when=marks.get(When), at=marks.get(At))
        if need.when and not need.is_optional:
            raise TypeError("an input with `When` must be optional")
        return need
    if origin in (Union, UnionType) and len(arguments) == 2 and NoneType in arguments:
        return replace(need_of(next(kind for kind in arguments if kind is not NoneType)), is_optional=True)
    if origin is dict or (origin is list and arguments == (JobNotes,)):
        return replace(need_of(arguments[-1]), collection=origin, is_optional=True)
    if isinstance(annotation, type) and issubclass(annotation, Artifact):
        return Need(annotation)
    if isinstance(annotation, type) and is_dataclass(annotation):
        hints = get_type_hints(annotation, include_extras=True)
        return Need(annotation, {name: need_of(hint) for name, hint in hints.items()})
    raise TypeError(f"{getattr(annotation, '__name__', annotation)} is no artifact")


@dataclass
class Wiring:
    """The inputs of one job. Roles are the paths to them through its parameters, such as `events.stored`."""

    settings: Any
    inputs: dict[str, Job] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)

    def arguments(self, needs: dict[str, Need], unit: Unit, prefix: str = "") -> dict[str, Any] | None:
        """None, with nothing taken, if a required one is absent."""
        own, values = Wiring(self.settings), {}
        for name, need in needs.items():
            values[name] = own._argument(need, unit, prefix + name)
            if values[name] is None and not need.is_optional:
                return None
        self.inputs |= own.inputs
        self.parts |= own.parts
        self.files |= own.files
        return values

    def _argument(self, need: Need, unit: Unit, role: str) -> Any:
        if need.when and not need.when.holds(self.settings):
            return need.collection() if need.collection else None
        place: Any = need.at.units(unit) if need.at else unit
        if need.collection is None:
            return place and self._one(need, place, role)
        units = place if need.at else [unit]
        if need.collection is list:
            jobs = dict.fromkeys(job for other in units for job in other.visible_jobs())
            return [self._take(JobNotes, job, f"{role}.{job.title}") for job in jobs]
        found = {other.name: self._one(need, other, f"{role}.{other.name}") for other in units}
        return {name: value for name, value in found.items() if value is not None}

    def _one(self, need: Need, unit: Unit, role: str) -> Any:
        if issubclass(need.kind, Artifact):
            job = unit.find(need.kind.name)
            return job and self._take(need.kind, job, role)
        values = self.arguments(need.fields, unit, f"{role}.")
        return None if values is None else need.kind(**values)

    def _take(self, kind: type[Artifact], job: Job, role: str) -> Artifact:
        self.inputs[role], self.parts[role] = job, kind.part
        sources = {name: path for name, path in job.files.items() if name.partition(".")[0] in kind.needs_sources}
        self.files |= {f"{role}.{name}": path for name, path in sources.items()}
        return kind(job.folder, job.key, sources)
