"""Makes a project."""

import re
from contextlib import chdir
from pathlib import Path

import yaml

from evmill.errors import EvmillError
from evmill.layout import BUILD, PARAMS, RAW, shipped
from evmill.records.settings import is_migrated
from evmill.records.sources import keep_out_of_git
from evmill.tools import dvc, git
from evmill.versioning.environment import REQUIREMENTS, requirements

_TEMPLATES = ("Snakefile", "dvc.yaml", str(PARAMS), ".dvcignore")
_IGNORED = ("/.evmill/", "/.snakemake/", "/.venv/", "__pycache__/")


def init_project(folder: Path, demo: bool) -> list[str]:
    """Files that exist are kept; their names are returned."""
    if folder.is_file():
        raise EvmillError(f"{folder} is a file. Name a folder for the project.")
    (folder / RAW).mkdir(parents=True, exist_ok=True)
    kept = [name for name in (*_TEMPLATES, REQUIREMENTS) if (folder / name).exists()]
    for name in (name for name in _TEMPLATES if name not in kept):
        text = (shipped() / name).read_text(encoding="utf-8")
        (folder / name).write_text(text if demo else _without_demo(text), encoding="utf-8")
    if not (folder / ".git").exists():
        git("init", "--quiet", cwd=folder)
    if not (folder / ".dvc").exists():
        dvc("init", "--quiet", cwd=folder)
        (folder / ".dvc" / "config").write_text(
            "[core]\n    analytics = false\n    check_update = false\n    autostage = true\n"
        )
    with chdir(folder):
        git("add", "--", *_TEMPLATES, *complete_project(), ".dvc/config")
    return kept


def complete_project() -> list[str]:
    """Adds the small files that every project has, and returns their names."""
    ignore = Path(".gitignore")
    lines = ignore.read_text().splitlines() if ignore.exists() else []
    ignore.write_text("\n".join([*lines, *(line for line in _IGNORED if line not in lines)]) + "\n")
    RAW.mkdir(parents=True, exist_ok=True)
    keep_out_of_git(RAW / "*")
    keep_out_of_git(BUILD)
    if not Path(REQUIREMENTS).exists():
        Path(REQUIREMENTS).write_text(requirements(), encoding="utf-8")
    names = [str(ignore), f"{RAW}/.gitignore", f"{BUILD.parent}/.gitignore", REQUIREMENTS]
    stage = (yaml.safe_load(Path("dvc.yaml").read_bytes()) or {}).get("stages", {}).get("build")
    if is_migrated() and stage and not Path("dvc.lock").exists():
        # What `dvc repro` would write. It never changes, so no branch has to add it.
        lock = {"schema": "2.0", "stages": {"build": {"cmd": stage["cmd"]}}}
        Path("dvc.lock").write_text(yaml.safe_dump(lock, sort_keys=False))
        names.append("dvc.lock")
    return names


def _without_demo(text: str) -> str:
    """The template marks the demo's own lines with a trailing `# demo`."""
    return re.sub(r"(?m)^.*# demo\n", "", text)
