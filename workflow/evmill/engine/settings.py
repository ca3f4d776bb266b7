"""Defines the base class of a step's settings: all that shapes the step's output, apart from its inputs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict

from evmill.engine.code import source_digest
from evmill.engine.gpus import listed_gpus

_RESOURCE = "resource"
_MOVABLE = "movable"
_SNAPSHOT = "snapshot"

Value = TypeVar("Value")

Resource = Annotated[Value, _RESOURCE]
"""Marks a setting that changes how fast a job runs but not what it makes, such as a batch size. It is in no key."""

Movable = Annotated[Value, _MOVABLE]
"""Marks files whose content enters the key but whose path does not, such as weights."""

Snapshot = Annotated[Value, _SNAPSHOT]
"""Marks a small file that people may edit while a build runs. `task.snapshots` has its bytes as they were planned."""


class StepSettings(BaseModel):
    """Holds the settings of one job. They enter its key, so a change of one makes the job run again.

    A field that holds a `Path`, or a list or dict of them, declares files that the job reads. A folder stands for the
    files directly in it.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    plugin: str | None = None
    """The `plugin_digest` of a user's function that the job calls."""

    @classmethod
    def of(cls, unit: Any, /) -> Self | None:
        """Gives the settings for a unit, such as a sequence, or None if the step does not apply to it.

        A class that does not override this method is filled from `steps` in params.yaml.
        """
        return cls()

    @classmethod
    def taking(cls, *sections: BaseModel, **values: Any) -> Self:
        """Makes the settings from `values`, and takes each other field from the last section that has its name."""
        taken = {}
        for section in sections:
            for name, value in section:
                if name in cls.model_fields:
                    taken[name] = value
        return cls(**taken | values)

    @property
    def runs_network(self) -> bool:
        """Tells whether the job runs a neural network.

        Such a job gets all of its step's threads. It starts in a new process, unless it has a `slow_import`.
        """
        return False

    @property
    def slow_import(self) -> str | None:
        """Names a function, as `module:name`, that imports the job's network library and runs nothing of it.

        A local build calls it once, and forks such jobs from that process.
        """
        return None

    @property
    def gpu(self) -> str | None:
        """Gives the `device` setting if it asks for a CUDA GPU, and None otherwise. `auto` asks if there is one."""
        device = str(getattr(self, "device", "cpu"))
        if device == "auto":
            return "cuda" if listed_gpus() else None
        if device in ("cpu", "mps"):
            return None
        return device

    def declared_files(self) -> Iterator[tuple[str, Path, bool]]:
        """Gives the role, the path and whether it is `Movable`, for each file that the settings declare.

        A role is the field's name, with the index or key after a dot where the field holds several files.
        """
        for name, field in type(self).model_fields.items():
            may_move = _MOVABLE in field.metadata
            for role, path in _paths_by_role(name, getattr(self, name)):
                yield role, path, may_move

    def snapshot_paths(self) -> list[Path]:
        """Lists the files that the settings mark as a `Snapshot`."""
        paths = []
        for name, field in type(self).model_fields.items():
            value = getattr(self, name)
            if _SNAPSHOT in field.metadata and value:
                paths.append(value)
        return paths

    def shaping(self) -> dict[str, Any]:
        """Gives the JSON values that enter the job's key: all but resources, declared files and None.

        Mappings hash in sorted order, so where order matters use a list.
        """
        left_out = set()
        for name, field in type(self).model_fields.items():
            if _RESOURCE in field.metadata or _paths_by_role(name, getattr(self, name)):
                left_out.add(name)
        return self.model_dump(mode="json", exclude=left_out, exclude_none=True)


def plugin_digest(function: Any) -> str | None:
    """Hashes the source behind a user's function, for the setting `plugin`. Without a function it gives None."""
    if function is None:
        return None
    return source_digest(function.__module__)


def _paths_by_role(name: str, value: Any) -> list[tuple[str, Path]]:
    """Lists the role and the path of each file in the value of the field `name`."""
    if isinstance(value, Path):
        return [(name, value)]
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return []

    paths = []
    for key, item in value.items():
        if isinstance(item, Path):
            paths.append((f"{name}.{key}", item))
    return paths
