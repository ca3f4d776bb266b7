"""Hashing, copying and listing files, as DVC sees them."""

import fcntl
import hashlib
import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from pathspec import GitIgnoreSpec

from evmill.errors import EvmillError

_FICLONE = 0x40049409
_CHUNK_BYTES = 1 << 20
_REPOSITORIES = (".git", ".hg", ".dvc")


class Hashes(NamedTuple):
    md5: str
    """DVC's."""
    sha256: str
    """The keys' and the manifests'."""


class Found(NamedTuple):
    status: os.stat_result
    is_linked: bool
    """It is reached through a symbolic link, so it is somebody else's file, and may lie on another disk."""


def hash_file(path: str | Path) -> Hashes:
    md5, sha256 = hashlib.md5(usedforsecurity=False), hashlib.sha256()
    with open(path, "rb", buffering=0) as file:
        while chunk := file.read(_CHUNK_BYTES):
            md5.update(chunk)
            sha256.update(chunk)
    return Hashes(md5.hexdigest(), sha256.hexdigest())


def md5_of_file(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()


@contextmanager
def replacing(path: str) -> Iterator[str]:
    """Gives a name beside `path`, and renames that file over it. Nothing is ever written into an existing file."""
    folder = os.path.dirname(path) or "."
    os.makedirs(folder, exist_ok=True)
    partial = f"{folder}/.partial-{os.getpid()}-{threading.get_ident()}"
    try:
        yield partial
        os.replace(partial, path)
    finally:
        if os.path.lexists(partial):
            os.unlink(partial)


def reflink(source: str | Path, target: str | Path) -> bool:
    """Makes a copy that shares its blocks until either file changes, where the file system can."""
    with open(source, "rb") as original, open(target, "wb") as copy:
        try:
            fcntl.ioctl(copy, _FICLONE, original.fileno())
        except OSError:
            os.unlink(target)
            return False
    return True


def copy_file(source: str | Path, target: str | Path) -> None:
    if not reflink(source, target):
        shutil.copyfile(source, target)


class Walker:
    """Lists what DVC would version of a file or folder, and also what lies behind links to folders."""

    def __init__(self) -> None:
        path = Path(".dvcignore")
        lines = path.read_text(encoding="utf-8-sig").splitlines() if path.exists() else []
        self._ignored = GitIgnoreSpec.from_lines([*lines, ".partial-*"])

    def files(self, path: str) -> dict[str, Found]:
        if not os.path.isdir(path):
            return {"": Found(os.stat(path), os.path.islink(path))}
        return dict(sorted(self._walk(path, "", os.path.islink(path), {os.stat(path).st_ino})))

    def _walk(self, folder: str, prefix: str, is_linked: bool, above: set[int]) -> Iterator[tuple[str, Found]]:
        for entry in os.scandir(folder):
            is_folder = entry.is_dir()
            if entry.name in _REPOSITORIES or self._ignored.match_file(f"{entry.path}/" if is_folder else entry.path):
                continue
            is_behind_link = is_linked or entry.is_symlink()
            if is_folder:
                if (inode := entry.stat().st_ino) in above and entry.is_symlink():
                    raise EvmillError(f"{entry.path} is a link to a folder that holds it. Remove the link.")
                yield from self._walk(entry.path, f"{prefix}{entry.name}/", is_behind_link, above | {inode})
            elif entry.is_file():
                yield prefix + entry.name, Found(entry.stat(), is_behind_link)
            elif entry.is_symlink():
                raise EvmillError(
                    f"{entry.path} is a link to {os.readlink(entry.path)}, which is not there. "
                    "Mount its disk, or remove the link."
                )
