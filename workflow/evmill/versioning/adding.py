"""Puts recordings into a project."""

import filecmp
import os
import shutil
from collections import Counter
from pathlib import Path

from evmill.engine.files import all_files
from evmill.errors import EvmillError, is_disk_full
from evmill.inputs.sniff import sniff
from evmill.layout import RAW, check_name, is_junk
from evmill.plugins import load_plugins
from evmill.versioning.store.pointers import pointer_beside
from evmill.versioning.workspace import Workspace


def targets(sources: list[Path], name: str | None, link: bool) -> dict[Path, Path]:
    """Gives each recording's path in the project. All are checked before any is copied."""
    if name and len(sources) > 1:
        raise EvmillError("--name names one recording. Add the others by a command of their own.")

    found = {source: _target(source, name, link) for source in sources}
    for target, count in Counter(found.values()).items():
        if count > 1:
            raise EvmillError(f"Two of these would be called {target.name}. Add one of them by itself, with --name.")
    return found


def add(source: Path, target: Path, link: bool, workspace: Workspace) -> None:
    """Copies or links a recording, and records it. What lies at `target` already is recorded as it is."""
    if not target.exists():
        if link:
            target.symlink_to(source.resolve())
        else:
            _copy(source.resolve(), target)

    found = workspace.sources.look(str(target))
    if found.md5 is None:
        raise EvmillError(f"{target} holds no files.")
    if workspace.sources.history.has_files_in(str(target)):
        raise EvmillError(f"{target} has files in git. Take them out with `git rm -r --cached`, and add it again.")

    if target.parent == RAW:
        workspace.raw[target.name] = found
        workspace.hide_links()  # before there is a pointer for plain DVC to find
    workspace.sources.record(found)


def _target(source: Path, name: str | None, link: bool) -> Path:
    """Gives one recording's path in the project, and stops if it cannot be added there."""
    if not source.exists():
        raise EvmillError(f"{source} does not exist.")

    relative = Path(os.path.relpath(source))
    is_in_project = relative.parts[:1] != ("..",)
    if name is None and is_in_project and source.is_file() and pointer_beside(relative).is_file():
        return relative  # a file that is versioned where it lies, such as weights

    own_name = source.name if source.is_dir() else source.stem
    target = RAW / check_name(name or own_name)
    if source.resolve() == target.resolve():
        return target
    if target.resolve().is_relative_to(source.resolve()):
        raise EvmillError(f"{source} holds this project. Add the folder of one recording.")
    if os.path.lexists(target) or pointer_beside(target).exists():
        if link or not _is_copy(source, target):
            raise EvmillError(f"{target} exists already. Choose another name with --name.")
        return target  # the same command was cut short

    _check_recording(source, link)
    return target


def _check_recording(source: Path, link: bool) -> None:
    """Stops at an empty folder, at a file that is to be linked, and at a file that no reader knows."""
    if link and not source.is_dir():
        raise EvmillError(f"{source} is a file, and --link takes folders. Put it into a folder of its own.")
    if source.is_file():
        load_plugins()  # one may read it
        sniff(source)
    elif not _files_to_copy(source):
        raise EvmillError(f"{source} holds no files.")


def _is_copy(source: Path, target: Path) -> bool:
    """Tells whether `target` holds exactly what copying the recording would put there."""
    files = _files_to_copy(source.resolve())
    if not files or set(map(str, files)) != set(all_files(target)):
        return False
    return all(filecmp.cmp(file, target / name, shallow=False) for name, file in files.items())


def _copy(source: Path, target: Path) -> None:
    """Copies a recording, by reflinks where it can. A hard link would tie the project's file to the original."""
    from dvc_objects.fs.utils import copyfile

    partial = RAW / f".partial-{target.name}"
    shutil.rmtree(partial, ignore_errors=True)
    try:
        for name, file in _files_to_copy(source).items():
            copy = partial / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            copyfile(str(file), str(copy))
            status = file.stat()
            os.utime(copy, ns=(status.st_atime_ns, status.st_mtime_ns))
        partial.rename(target)
    except OSError as error:
        if not is_disk_full(error):
            raise
        raise EvmillError(
            f"The disk is full, so {source} is not added. Free some space and run `evmill add` again, or leave the "
            "recording on its own disk with `evmill add --link`."
        ) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _files_to_copy(source: Path) -> dict[Path, Path]:
    """Gives a recording's files, by the paths that they will have in the sequence's folder."""
    if source.is_file():
        return {Path(source.name): source}

    files = {}
    if (source / "image_02").is_dir():  # KITTI keeps a day's calibration above its drives
        for file in source.resolve().parent.glob("calib_*_to_*.txt"):
            files[Path(file.name)] = file
    for folder, _, names in os.walk(source, followlinks=True):
        for name in names:
            file = Path(folder, name)
            files[file.relative_to(source)] = file
    return {path: file for path, file in files.items() if not any(map(is_junk, path.parts))}
