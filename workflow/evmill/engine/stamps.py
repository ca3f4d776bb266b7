"""Reads, writes and replaces stamps. A stamp is the JSON file in a job's folder that lists the files which it made.

A stamp named `<key>.done` says that the folder holds that job's whole result. One named `<key>.was` is withdrawn: it
only lists the files, while they are being replaced. evmill deletes no file that no stamp lists.
"""

import filecmp
import json
import os
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from evmill.engine.files import all_files
from evmill.layout import write_atomically

Stamp = dict[str, Any]

_STAMP_NAME = re.compile(r"[0-9a-f]{20}\.(done|was)")


def is_stamp(name: str) -> bool:
    """Tells whether a file name is that of a stamp, valid or withdrawn."""
    return bool(_STAMP_NAME.fullmatch(name))


def stamps_in(folder: Path) -> list[Path]:
    """Lists a folder's valid and withdrawn stamps, sorted by name. A missing folder has none."""
    try:
        names = sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [folder / name for name in names if is_stamp(name)]


def read_stamp(path: Path) -> Stamp | None:
    """Reads a stamp, or gives None if it is missing or damaged."""
    try:
        stamp = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if isinstance(stamp, dict) and isinstance(stamp.get("outputs"), dict):
        return stamp
    return None


def write_stamp(path: Path, stamp: Stamp) -> None:
    """Writes a stamp atomically, with its keys sorted."""
    text = json.dumps(stamp, indent=1, sort_keys=True)
    write_atomically(path, text + "\n")


def withdrawn_path(stamp: Path) -> Path:
    """Gives the path that a stamp has while it is withdrawn."""
    return stamp.with_suffix(".was")


def withdraw(stamp: Path) -> None:
    """Renames a stamp, if it is there, so that its job runs again while its files stay listed."""
    with suppress(FileNotFoundError):
        stamp.rename(withdrawn_path(stamp))


def restamp(old: Path, new: Path, stamp: Stamp) -> None:
    """Replaces the stamp at `old` by `stamp` at `new`, in such a way that the files are listed at every moment."""
    withdraw(old)
    withdrawn = withdrawn_path(old)
    write_stamp(withdrawn, stamp)
    withdrawn.rename(new)


def reset_future_times(stamps: Iterable[Path]) -> None:
    """Sets the time of each stamp that is dated in the future to now.

    A clock that was ahead leaves such stamps, and Snakemake fails a job whose output is older than an input.
    """
    for stamp in stamps:
        with suppress(OSError):
            if stamp.stat().st_mtime > time.time():
                os.utime(stamp)


def remove_result(folder: Path) -> None:
    """Deletes a folder's stamps, the files that they list, and the folders that this empties."""
    for stamp in stamps_in(folder):
        withdraw(stamp)

    perhaps_empty = {folder}
    for stamp in stamps_in(folder):
        for name in _listed_names(stamp):
            path = folder / name
            if path.is_dir():
                continue
            path.unlink(missing_ok=True)
            for parent in name.parents:
                perhaps_empty.add(folder / parent)
        stamp.unlink()

    for place in sorted(perhaps_empty, reverse=True):  # inner folders first
        with suppress(OSError):
            place.rmdir()


def _listed_names(path: Path) -> list[Path]:
    """Lists the files that a stamp names, relative to its folder. A name that leads out of the folder is left out."""
    stamp = read_stamp(path)
    if stamp is None:
        return []

    names = []
    for name in map(Path, stamp["outputs"]):
        if not name.is_absolute() and ".." not in name.parts:
            names.append(name)
    return names


def swap_in(partial: Path, stamp: Path) -> None:
    """Replaces a job's old result by the new one in the folder `partial`. `stamp` is the new stamp's final path.

    The old stamp is withdrawn first and the new one comes last, so a valid stamp never lies beside another run's files.
    """
    folder = stamp.parent
    remove_result(folder)
    if not folder.exists():
        partial.rename(folder)
        return

    # Other jobs or the user have files here, so the new files move in one by one.
    names = [name for name in all_files(partial) if name != stamp.name]
    for name in names:
        _move_aside(folder / name, partial / name)

    withdrawn = withdrawn_path(stamp)
    (partial / stamp.name).rename(withdrawn)
    for name in names:
        target = folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        (partial / name).replace(target)
    withdrawn.rename(stamp)


def _move_aside(target: Path, new: Path) -> None:
    """Appends `.kept` to the name of whatever lies at `target`, unless it has the same bytes as the `new` file."""
    if not target.exists():
        return
    if target.is_file() and filecmp.cmp(target, new, shallow=False):
        return

    aside = target
    while aside.exists():
        aside = aside.with_name(f"{aside.name}.kept")
    target.rename(aside)
