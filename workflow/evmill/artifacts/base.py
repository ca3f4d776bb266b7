"""The base classes of a step's result and of the files in it."""

import json
import re
from collections.abc import Mapping
from copy import copy
from pathlib import Path
from typing import Any, ClassVar, Self

from evmill.errors import Notes

_WORD_BOUNDARY = re.compile(r"(?<=[a-z0-9])(?=[A-Z])")


class Artifact:
    """Stands for a folder that one job writes and later jobs read. A subclass names its files as `File` attributes.

    `key` is the key of the job that writes the folder. `sources` has the paths of the raw files in `needs_sources`.
    """

    name: ClassVar[str]
    """The name of its folder in data/build. By default, it is the class's name in snake case."""
    part: ClassVar[str] = ""
    """A subclass that reads only one of the `parts` names it here, so that a change in the others reruns nothing."""
    needs_sources: ClassVar[tuple[str, ...]] = ()
    """The names of those settings of the writing job that give raw files which the readers open too."""
    opens_build: ClassVar[bool] = False
    """True for an index, through which its readers open other folders of data/build."""
    is_private: ClassVar[bool] = True
    """True if it may show faces or plates. With `anonymise` on, it then goes to the remote for raw data."""

    def __init__(self, folder: Path, key: str = "", sources: Mapping[str, Path] | None = None) -> None:
        self.folder = folder
        self.key = key
        self.sources = dict(sources or {})

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "name"):
            cls.name = _WORD_BOUNDARY.sub("_", cls.__name__).lower()

    @property
    def stamp(self) -> Path:
        """Gives the path of the file that marks the job as finished, and lists what it made."""
        return self.folder / f"{self.key}.done"

    def parts(self) -> dict[str, str]:
        """Gives a digest of each part that can be read alone. It is called once the files are written."""
        return {}


class File:
    """Names a file of an artifact. When it is reached through an instance of the artifact, it has a `path`."""

    path: Path

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, artifact: Artifact | None, owner: Any = None) -> Self:
        return self if artifact is None else self.within(artifact)

    def within(self, artifact: Artifact) -> Self:
        """Gives a copy whose `path` lies in the artifact's folder."""
        placed = copy(self)
        placed.path = artifact.folder / self.name
        return placed

    def exists(self) -> bool:
        return self.path.exists()


class JobNotes(Artifact):
    """Gives the warnings and remarks that any job left in its stamp."""

    part = "notes"

    def read(self) -> tuple[str, Notes]:
        """Gives the job's title and its notes. The title is its rule, and the name of what it ran for, if any."""
        content = json.loads(self.stamp.read_bytes())
        return f"{content['rule']} {content['name']}".strip(), Notes.from_dict(content)
