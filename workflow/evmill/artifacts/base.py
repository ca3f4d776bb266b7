"""A step's result, and the files in it."""

import json
import re
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

from evmill.errors import Notes


class Artifact:
    """A folder that one job writes and later jobs read. A subclass names its files as `File` attributes."""

    name: ClassVar[str]
    """Of its folder in data/build. By default, the class's name in snake case."""
    part: ClassVar[str] = ""
    """Set by a subclass that reads only one of the `parts`, so that a change in the others reruns nothing."""
    needs_sources: ClassVar[tuple[str, ...]] = ()
    """The raw files of the job that made it, by their settings' names, that its readers open too."""
    opens_build: ClassVar[bool] = False
    """It is an index, through which its readers open other folders."""
    is_private: ClassVar[bool] = True
    """It may show faces or plates, so with `anonymise` on it goes to the remote for raw data."""

    def __init__(self, folder: Path, key: str = "", sources: Mapping[str, Path] | None = None) -> None:
        self.folder, self.key, self.sources = folder, key, dict(sources or {})

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "name"):
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    @property
    def stamp(self) -> Path:
        return self.folder / f"{self.key}.done"

    def parts(self) -> dict[str, str]:
        """A digest of each part that can be read alone. It is asked for once the files are written."""
        return {}


class File:
    """A file of an artifact. Through an instance of the artifact, it knows its `path`."""

    path: Path

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, artifact: Artifact | None, owner: Any = None) -> Self:
        return self if artifact is None else self.within(artifact)

    def within(self, artifact: Artifact) -> Self:
        placed = copy(self)
        placed.path = artifact.folder / self.name
        return placed

    def exists(self) -> bool:
        return self.path.exists()


class JobNotes(Artifact):
    """What any job had to say."""

    part = "notes"

    @cached_property
    def _content(self) -> dict[str, Any]:
        return dict(json.loads(self.stamp.read_bytes()))

    @property
    def title(self) -> str:
        return f"{self._content['rule']} {self._content['name']}".strip()

    def read(self) -> Notes:
        return Notes.from_dict(self._content)
