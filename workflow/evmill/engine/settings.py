"""The base of a step's settings: all that shapes its output, beside its inputs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict

from evmill.engine.code import source_digest
from evmill.engine.gpus import listed_gpus

_RESOURCE, _MOVABLE, _SNAPSHOT = "resource", "movable", "snapshot"
Value = TypeVar("Value")

Resource = Annotated[Value, _RESOURCE]
"""A setting that changes how fast a job runs but not what it makes, such as a batch size. It is in no key."""
Movable = Annotated[Value, _MOVABLE]
"""Files of which only the content counts, such as weights."""
Snapshot = Annotated[Value, _SNAPSHOT]
"""A small file that people may edit while a build runs. `task.snapshots` has its bytes as they were planned."""


class StepSettings(BaseModel):
    """A field that holds a `Path`, or a list or dict of them, declares files that the job reads.

    A folder stands for the files directly in it.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    plugin: str | None = None
    """The `plugin_digest` of a user's function that the job calls."""

    @classmethod
    def of(cls, unit: Any, /) -> Self | None:
        """The settings for this unit, or None if the step does not apply to it.

        A class that does not define it is filled from `steps` in params.yaml.
        """
        return cls()

    @classmethod
    def taking(cls, *sections: BaseModel, **values: Any) -> Self:
        """The fields that `values` lacks come from the sections' fields of the same names."""
        taken = {name: value for section in sections for name, value in section if name in cls.model_fields}
        return cls(**taken | values)

    @property
    def runs_network(self) -> bool:
        """Such a job starts afresh, unless it has a `slow_import`. It also gets all of its step's threads."""
        return False

    @property
    def slow_import(self) -> str | None:
        """Names a function, as `module:name`, that imports the job's network library and runs nothing of it.

        A local build calls it once, and forks such jobs from that process.
        """
        return None

    @property
    def gpu(self) -> str | None:
        """The `device` setting, where there is one and it names a GPU."""
        device = str(getattr(self, "device", "cpu"))
        if device == "auto":
            return "cuda" if listed_gpus() else None
        return None if device in ("cpu", "mps") else device

    def declared_files(self) -> Iterator[tuple[str, Path, bool]]:
        """Each with its role, and whether it may move."""
        for name, field in type(self).model_fields.items():
            for role, path in _paths(name, getattr(self, name)):
                yield role, path, _MOVABLE in field.metadata

    def snapshot_paths(self) -> list[Path]:
        fields = type(self).model_fields
        return [path for name in fields if _SNAPSHOT in fields[name].metadata if (path := getattr(self, name))]

    def shaping(self) -> dict[str, Any]:
        """The values that enter the key. Mappings hash in sorted order, so where order matters use a list."""
        fields = type(self).model_fields
        left_out = {name for name in fields if _RESOURCE in fields[name].metadata or _paths(name, getattr(self, name))}
        return self.model_dump(mode="json", exclude=left_out, exclude_none=True)


def plugin_digest(function: Any) -> str | None:
    return None if function is None else source_digest(function.__module__)


def _paths(name: str, value: Any) -> list[tuple[str, Path]]:
    if isinstance(value, Path):
        return [(name, value)]
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        return [(f"{name}.{key}", item) for key, item in value.items() if isinstance(item, Path)]
    return []
