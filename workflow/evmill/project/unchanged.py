"""Spares a build its planning, which takes seconds with many sequences, when no file has changed since the last one.

Only a build that found nothing to do is remembered, with the signature of every file that it could have looked at.
"""

from pathlib import Path

from evmill.engine.memory import SavedCache
from evmill.engine.trees import installation, tree_state
from evmill.layout import BUILD, DECISIONS, PLUGINS, RAW, VERSIONS, WEIGHTS

_OTHERS = ("Snakefile", "dvc.yaml", ".dvcignore", ".dvc/config", ".dvc/config.local", "audit.json")
_PLACES = (RAW, *DECISIONS, *map(Path, _OTHERS), WEIGHTS, PLUGINS, VERSIONS, BUILD)
"""The places that a build looks at. The ones that change most often come first."""


def remembered() -> tuple[int, list[str], str] | None:
    """Gives the number of jobs, the warnings and the verdict of a build that would find nothing to do."""
    memory = SavedCache("unchanged")
    if not memory or memory["installation"] != installation():
        return None
    is_same = all(tree_state([place]).digest == memory["places"].get(str(place)) for place in _PLACES)
    return (memory["jobs"], memory["warnings"], memory["verdict"]) if is_same else None


def remember(jobs: int, warnings: list[str], verdict: str, read: set[Path], started_ns: int) -> None:
    """Notes a build that had nothing to do, unless one of the files that its jobs `read` lies elsewhere."""
    if not all(any(place in (path, *path.parents) for place in _PLACES) for path in read):
        return
    states = {str(place): tree_state([place]) for place in _PLACES}
    if all(state.is_settled_at(started_ns) for state in states.values()):
        memory = SavedCache("unchanged")
        memory.update(jobs=jobs, warnings=warnings, verdict=verdict, installation=installation())
        memory["places"] = {place: state.digest for place, state in states.items()}
        memory.save()
