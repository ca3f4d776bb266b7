"""Makes a new project: its templates, its git and DVC repositories, and its other small files."""

import re
from contextlib import chdir
from pathlib import Path

import yaml

from evmill.engine.lock import take_lock
from evmill.errors import EvmillError
from evmill.layout import BUILD, PARAMS, RAW, shipped, write_atomically
from evmill.tools import dvc, git
from evmill.versioning.folders import keep_out_of_git
from evmill.versioning.releases.environment import REQUIREMENTS, requirements
from evmill.versioning.store.repository import DVC_CONFIG

_TEMPLATES = ("Snakefile", "dvc.yaml", str(PARAMS), ".dvcignore")
_IGNORED = ("/.evmill/", "/.snakemake/", "/.venv/", "__pycache__/")
_DVC_SETTINGS = "[core]\n    analytics = false\n    check_update = false\n    autostage = true\n"


def init_project(folder: Path, demo: bool) -> list[str]:
    """Sets a folder up as a project. Files that exist are kept, and their names are returned."""
    if folder.is_file():
        raise EvmillError(f"{folder} is a file. Name a folder for the project.")
    (folder / RAW).mkdir(parents=True, exist_ok=True)
    templates = {name: (shipped() / name).read_text(encoding="utf-8") for name in _TEMPLATES}

    with chdir(folder), take_lock():
        kept = [name for name in (*_TEMPLATES, REQUIREMENTS) if Path(name).exists()]
        for name, text in templates.items():
            if name not in kept:
                write_atomically(Path(name), text if demo else _without_demo(text))
        _init_repositories()
        small_files = complete_project()
        git("add", "--", *_TEMPLATES, *small_files, DVC_CONFIG)
    return kept


def complete_project() -> list[str]:
    """Adds the small files that every project has, and returns their names."""
    ignore_file = Path(".gitignore")
    present = ignore_file.read_text().splitlines() if ignore_file.exists() else []
    lacking = [line for line in _IGNORED if line not in present]
    write_atomically(ignore_file, "\n".join(present + lacking) + "\n")
    raw_ignore_file = keep_out_of_git(RAW / "*")
    build_ignore_file = keep_out_of_git(BUILD)
    names = [str(ignore_file), str(raw_ignore_file), str(build_ignore_file), REQUIREMENTS]

    if not Path(REQUIREMENTS).exists():
        write_atomically(Path(REQUIREMENTS), requirements())

    pipeline = yaml.safe_load(Path("dvc.yaml").read_bytes()) or {}
    stage = pipeline.get("stages", {}).get("build")
    if stage and not Path("dvc.lock").exists():
        # This is what `dvc repro` would write. It never changes, so no branch has to add it.
        lock = {"schema": "2.0", "stages": {"build": {"cmd": stage["cmd"]}}}
        write_atomically(Path("dvc.lock"), yaml.safe_dump(lock, sort_keys=False))
        names.append("dvc.lock")
    return names


def _init_repositories() -> None:
    """Makes the working directory a repository of git and of DVC, unless it is one, and gives DVC its settings."""
    if not Path(".git/HEAD").exists() and not Path(".git").is_file():  # in a worktree, .git is a file
        git("init", "--quiet")
    if not DVC_CONFIG.parent.exists():
        dvc("init", "--quiet")
    if not DVC_CONFIG.exists() or not DVC_CONFIG.stat().st_size:
        write_atomically(DVC_CONFIG, _DVC_SETTINGS)


def _without_demo(text: str) -> str:
    """Drops the demo's own lines, which the template marks with a trailing `# demo`."""
    return re.sub(r"(?m)^.*# demo\n", "", text)
