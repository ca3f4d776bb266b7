"""Spares a build its planning, which takes seconds with many sequences, when no file has changed since the last one.

Only a build that found nothing to do is remembered, with the signature of every file that it could have looked at.
"""

import hashlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from evmill.engine.hashes import SETTLED_NS
from evmill.engine.memory import SavedCache
from evmill.layout import BUILD, DECISIONS, PLUGINS, RAW, VERSIONS, WEIGHTS

_OTHERS = ("Snakefile", "dvc.yaml", ".dvcignore", ".dvc/config", ".dvc/config.local", "audit.json")
_PLACES = (RAW, *DECISIONS, *map(Path, _OTHERS), WEIGHTS, PLUGINS, VERSIONS, BUILD)
"""The places that a build looks at. The ones that change most often come first."""


def remembered() -> tuple[int, list[str], str] | None:
    """Gives the number of jobs, the warnings and the verdict of a build that would find nothing to do."""
    memory = SavedCache("unchanged")
    if not memory or memory["installation"] != _installation():
        return None
    is_same = all(_survey(place)[0] == memory["places"].get(str(place)) for place in _PLACES)
    return (memory["jobs"], memory["warnings"], memory["verdict"]) if is_same else None


def remember(jobs: int, warnings: list[str], verdict: str, read: set[Path], started_ns: int) -> None:
    """Notes a build that had nothing to do, unless one of the files that its jobs `read` lies elsewhere."""
    if not all(any(place in (path, *path.parents) for place in _PLACES) for path in read):
        return
    surveys = {str(place): _survey(place) for place in _PLACES}
    if max(newest_ns for _, newest_ns in surveys.values()) < started_ns - SETTLED_NS:
        memory = SavedCache("unchanged")
        memory.update(jobs=jobs, warnings=warnings, verdict=verdict, installation=_installation())
        memory["places"] = {place: digest for place, (digest, _) in surveys.items()}
        memory.save()


def _installation() -> str:
    """Gives a text that changes when a package is installed, or a file of evmill is edited."""
    folders = [folder for folder in sys.path if folder.endswith("-packages") or folder in _python_path()]
    times = [os.stat(folder).st_mtime_ns for folder in folders if os.path.exists(folder)]
    return f"{folders} {times} {_survey(Path(__file__).parents[1])[0]}"


def _python_path() -> list[str]:
    return [os.path.abspath(folder) for folder in os.environ.get("PYTHONPATH", "").split(os.pathsep) if folder]


def _survey(place: Path) -> tuple[str, int]:
    """Gives a digest of the signatures of all that lies there, and the time of the last change."""
    digest = hashlib.sha256()
    newest_ns = 0
    try:
        for path, status in _walk(str(place)) if os.path.lexists(place) else ():
            digest.update(os.fsencode(f"{path} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}\n"))
            newest_ns = max(newest_ns, status.st_ctime_ns)
    except OSError:  # a link that leads nowhere, or in a circle
        return f"unreadable at {time.time_ns()}", time.time_ns()
    return digest.hexdigest(), newest_ns


def _walk(path: str) -> Iterator[tuple[str, os.stat_result]]:
    """Gives a path and all that lies below it, with their statuses."""
    folders = [path] if os.path.isdir(path) else []
    yield path, os.stat(path)
    while folders:
        for entry in os.scandir(folders.pop()):
            if entry.name != "__pycache__":
                yield entry.path, entry.stat()
                if entry.is_dir():
                    folders.append(entry.path)
