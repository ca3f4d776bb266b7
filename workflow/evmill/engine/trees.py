"""Notices any change among many files, or in the installation, without reading a file."""

import hashlib
import os
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from evmill.engine.files import signature
from evmill.engine.hashes import SETTLED_NS


@dataclass(frozen=True)
class TreeState:
    """The state of all files and folders in some places."""

    digest: str
    """It changes whenever one of them does, or comes or goes."""
    changed_ns: int
    """The time of the last change."""
    paths: list[str]

    def is_settled_at(self, time_ns: int) -> bool:
        """Tells whether the last change was so long before this time that any later one must show in the digest."""
        return self.changed_ns < time_ns - SETTLED_NS


def tree_state(places: Iterable[Path]) -> TreeState:
    """Gives the state of these files and folders, with all that lies below them. An absent one adds nothing."""
    statuses: dict[str, os.stat_result] = {}
    try:
        for place in places:
            statuses.update(_walk(str(place)))
    except OSError:  # a link that leads nowhere, or in a circle
        return TreeState(f"unreadable at {time.time_ns()}", time.time_ns(), [])

    lines = [f"{path} {signature(status)}" for path, status in statuses.items()]
    digest = hashlib.sha256(os.fsencode("\n".join(lines))).hexdigest()
    changed_ns = max((status.st_ctime_ns for status in statuses.values()), default=0)
    return TreeState(digest, changed_ns, list(statuses))


@cache
def installation() -> str:
    """Gives a digest that changes when a package is installed, or a file of evmill is edited."""
    python_path = [os.path.abspath(folder) for folder in os.environ.get("PYTHONPATH", "").split(os.pathsep) if folder]
    folders = [folder for folder in sys.path if folder.endswith("-packages") or folder in python_path]
    times_ns = [os.stat(folder).st_mtime_ns for folder in folders if os.path.exists(folder)]
    evmill = tree_state([Path(__file__).parents[1]])
    return hashlib.sha256(os.fsencode(f"{folders} {times_ns} {evmill.digest}")).hexdigest()


def _walk(path: str) -> Iterator[tuple[str, os.stat_result]]:
    """Gives a path and all that lies below it, with their statuses."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return
    yield path, status
    folders = [path] if stat.S_ISDIR(status.st_mode) else []
    while folders:
        for entry in os.scandir(folders.pop()):
            if entry.name == "__pycache__":
                continue
            yield entry.path, entry.stat()
            if entry.is_dir():
                folders.append(entry.path)
