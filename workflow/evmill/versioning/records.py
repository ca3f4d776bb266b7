"""Records raw data, weights and the build in DVC."""

import json
import os
from pathlib import Path

from evmill.engine.digests import digest_of
from evmill.engine.files import raw_signature
from evmill.errors import EvmillError
from evmill.layout import PLAN, RAW, STATE, write_atomically
from evmill.project.plan import Plan
from evmill.storage.json_files import FORMAT_VERSION
from evmill.tools import dvc, git

_RECORDED = STATE / "recorded.json"


def need_dvc() -> None:
    if not any((folder / ".dvc").is_dir() for folder in (Path.cwd(), *Path.cwd().parents)):
        raise EvmillError("This project has no DVC repository. Run `evmill init .`, which keeps your files.")


def write_plan(plan: Plan) -> None:
    """The file that DVC's build stage depends on: it changes exactly when some job's key does."""
    jobs = {job.folder.as_posix(): job.key for job in plan.jobs}
    text = json.dumps({"format_version": FORMAT_VERSION, "problems": plan.problems, "jobs": jobs}, indent=0) + "\n"
    if not PLAN.exists() or PLAN.read_text() != text:
        write_atomically(PLAN, text)


def track(paths: list[Path]) -> None:
    """`dvc add`, leaving the files exactly as they are."""
    for start in range(0, len(paths), 500):
        dvc("add", "--no-relink", "--", *paths[start : start + 500])


def record(plan: Plan, changed: bool) -> list[str]:
    """Brings DVC's records up to date, and returns warnings. DVC is slow to start, so it runs only for a change."""
    recorded = json.loads(_RECORDED.read_bytes()) if _RECORDED.exists() else {}
    root = Path.cwd()
    sources = [recording.folder for recording in plan.recordings if recording.folder.parent == RAW]
    sources += [Path(os.path.relpath(path)) for path in plan.weights.values() if path.resolve().is_relative_to(root)]
    sources = [path for path in sources if path.parent == RAW or not _is_inside_tracked(path)]
    warnings = [
        f"{path} is a link, so DVC does not version what it points to." for path in sources if path.is_symlink()
    ]
    _drop_empty([Path("dvc.lock"), *(Path(f"{path}.dvc") for path in sources)])
    untracked = [p for p in sources if not p.is_symlink() and recorded.get(str(p)) != _state(p, Path(f"{p}.dvc"))]
    if untracked:
        in_git = {
            place
            for name in git("ls-files", "-z", check=False).split("\0")
            for place in (Path(name), *Path(name).parents)
        }
        warnings += [f"{path} has files in git, so DVC does not version it." for path in untracked if path in in_git]
        untracked = [path for path in untracked if path not in in_git]
        track(untracked)
        recorded |= {str(path): _state(path, Path(f"{path}.dvc")) for path in untracked}
    files = (PLAN, Path("dvc.lock"), Path("dvc.yaml"))
    if changed or recorded.get("build") != _state(*files):
        dvc("commit", "--force", "--no-relink", "dvc.yaml")
    write_atomically(_RECORDED, json.dumps(recorded | {"build": _state(*files)}))
    return warnings


def forget_build() -> None:
    """Called before jobs run, so that a build killed before its end is recorded by the next one."""
    if _RECORDED.exists():
        write_atomically(_RECORDED, json.dumps(json.loads(_RECORDED.read_bytes()) | {"build": None}))


def _drop_empty(records: list[Path]) -> None:
    """DVC empties a record before it writes it, and refuses to start if it was killed in between."""
    for path in records:
        if path.is_file() and not path.stat().st_size:
            path.unlink()


def _is_inside_tracked(path: Path) -> bool:
    return path.parts[0] == "data" or any(Path(f"{parent}.dvc").is_file() for parent in path.parents[:-1])


def _state(*paths: Path) -> str:
    return digest_of([raw_signature(path, everything=True) if path.exists() else None for path in paths])
