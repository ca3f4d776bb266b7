"""Which files count as a job's inputs and outputs, and how they are recognised again."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from evmill.layout import is_junk


def sha256(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def signature(status: os.stat_result) -> str:
    """Gives a text that changes whenever a file does. It has the change time, since no tool can set that back."""
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"


def source_files(path: Path, everything: bool = False) -> list[str]:
    """Lists a file itself, or the data files directly in a folder. With `everything`, it lists all files below."""
    if not path.is_dir():
        return [str(path)]
    names = _walk(str(path), "", deep=everything)
    return sorted(f"{path}/{name}" for name in names if everything or name != "sequence.yaml")


def raw_signature(path: Path, everything: bool = False) -> str:
    """Hashes the names and signatures of what `source_files` lists, without reading any of it."""
    lines = [f"{file} {signature(os.stat(file))}" for file in source_files(path, everything)]
    return hashlib.sha256(os.fsencode("\n".join(lines))).hexdigest()


def all_files(folder: Path) -> list[str]:
    """Lists the relative names of all files below a folder, hidden ones too."""
    files = []
    for place, _, names in os.walk(folder):
        files += [Path(place, name).relative_to(folder).as_posix() for name in names]
    return sorted(files)


def output_files(folder: Path, shares_folder: bool = False) -> list[str]:
    """Lists the relative names of a job's files, without the stamp and the caches that training tools leave behind.

    With `shares_folder`, the folders in it are other jobs'.
    """
    names = _walk(str(folder), "", deep=not shares_folder)
    return sorted(name for name in names if not name.endswith((".done", ".was", ".cache")))


def _walk(folder: str, prefix: str, deep: bool) -> Iterator[str]:
    """Gives the names of a folder's files after `prefix`, without junk. With `deep`, it enters the folders."""
    for entry in os.scandir(folder):
        if is_junk(entry.name):
            continue
        if not entry.is_dir():
            yield prefix + entry.name
        elif deep:
            yield from _walk(entry.path, f"{prefix}{entry.name}/", deep)
