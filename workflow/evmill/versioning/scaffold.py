"""Makes a project, and puts recordings into it."""

import os
import re
import shutil
from pathlib import Path

from evmill.errors import EvmillError
from evmill.formats.sniff import is_junk, sniff
from evmill.layout import PARAMS, RAW, check_name, shipped
from evmill.tools import dvc, git

_IGNORED = ("/.evmill/", "/.snakemake/", "/.venv/")


def init_project(folder: Path, demo: bool) -> list[str]:
    """Files that exist are kept; their names are returned."""
    if folder.is_file():
        raise EvmillError(f"{folder} is a file. Name a folder for the project.")
    (folder / RAW).mkdir(parents=True, exist_ok=True)
    names = ("Snakefile", "dvc.yaml", str(PARAMS), ".dvcignore")
    kept = [name for name in names if (folder / name).exists()]
    for name in (name for name in names if name not in kept):
        text = (shipped() / name).read_text(encoding="utf-8")
        (folder / name).write_text(text if demo else _without_demo(text), encoding="utf-8")
    ignore = folder / ".gitignore"
    lines = ignore.read_text().splitlines() if ignore.exists() else []
    ignore.write_text("\n".join([*lines, *(line for line in _IGNORED if line not in lines)]) + "\n")
    if not (folder / ".git").exists():
        git("init", "--quiet", cwd=folder)
    if not (folder / ".dvc").exists():
        dvc("init", "--quiet", cwd=folder)
        (folder / ".dvc" / "config").write_text(
            "[core]\n    analytics = false\n    check_update = false\n    autostage = true\n"
        )
    git("add", "--", *names, ".gitignore", ".dvc/config", cwd=folder)
    return kept


def _without_demo(text: str) -> str:
    """The template marks the demo's own lines with a trailing `# demo`."""
    return re.sub(r"(?m)^.*# demo\n", "", text)


def copy_recording(source: Path, name: str | None) -> Path:
    """Copies a file or folder to data/raw/NAME. One that lies there already stays where it is."""
    if not source.exists():
        raise EvmillError(f"{source} does not exist.")
    target = RAW / check_name(name or (source.name if source.is_dir() else source.stem))
    if source.resolve() == target.resolve():
        return target
    if target.exists() or Path(f"{target}.dvc").exists():
        raise EvmillError(f"{target} exists already. Choose another name with --name.")
    if target.resolve().is_relative_to(source.resolve()):
        raise EvmillError(f"{source} holds this project. Add the folder of one recording.")
    partial = RAW / f".partial-{target.name}"
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    try:
        for file, place in _files_to_copy(source):
            (partial / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, partial / place)
        partial.rename(target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return target


def _files_to_copy(source: Path) -> list[tuple[Path, Path]]:
    if source.is_file():
        sniff(source)
        return [(source, Path(source.name))]
    files = [Path(folder, name) for folder, _, names in os.walk(source, followlinks=True) for name in names]
    pairs = [(file, file.relative_to(source)) for file in files]
    if (source / "image_02").is_dir():  # KITTI keeps a day's calibration above its drives
        pairs = [(file, Path(file.name)) for file in source.resolve().parent.glob("calib_*_to_*.txt")] + pairs
    return [(file, place) for file, place in pairs if not any(map(is_junk, place.parts))]
