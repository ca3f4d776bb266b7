"""Fetches parts of a dataset from its DVC remote, into a cache that all revisions share and that works offline.

The cache holds:

- `<hash of a stamp>/`: the files of the job that left this stamp;
- `commits/<hash of a URL and a commit>/`: the stamps that were read at this commit, and notes of other local copies;
- `names/<hash of a URL and a tag or branch>`: the commit that this name led to last time.
"""

import hashlib
import json
import os
import re
import shlex
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from evmill.dataset.revision import BUILD, Revision, Stamp, Unreachable, find_commit, has_hash
from evmill.errors import EvmillError, EvmillWarning
from evmill.layout import write_atomically

_RELEASE = re.compile(r"v\d+\.\d+\.\d+")
_COMMIT = re.compile("[0-9a-f]{40}")
_TIMEOUT_S = 30
"""How long git may take to look up a tag or a branch, before the repository counts as unreachable."""
_TIMEOUT_WITH_CACHE_S = 5
"""The same where the cache has the last answer. It is shorter, since giving up then still opens the dataset."""
_HASH_DIGITS = 32
"""The hexadecimal digits of a SHA-256 that name an entry of the cache. 128 bits do not collide by chance."""


class RemoteStore:
    """Provides a dataset's folders at one revision, and fetches each into the cache when it is first asked for."""

    def __init__(self, url: str, rev: str | None) -> None:
        url = _resolve_source(url, rev)
        self.commit = _resolve_commit(url, rev)
        self.revision = Revision(url, self.commit or rev, rev or "HEAD")
        self._cache = _cache_folder()
        self._commit_folder = self._cache / "commits" / _short_hash(url, self.commit) if self.commit else None
        self._fetched: dict[str, Path] = {}

    def folder(self, place: str, key: str | None) -> Path:
        """Gives the cache's copy of data/build/<place>, which the job with this key must have made."""
        if place not in self._fetched:
            stamp = self.stamp(place).made_by(key, self.revision)
            self._fetched[place] = self._fetch_folder(stamp)
        return self._fetched[place]

    def stamp(self, place: str) -> Stamp:
        """Gives the stamp of data/build/<place>. It is cached if the revision's commit is known."""
        if self._commit_folder is None:
            return self.revision.stamp(place)
        record = self._commit_folder / f"{_short_hash(place)}.json"
        if not record.exists():
            stamp = self.revision.stamp(place)
            write_atomically(record, json.dumps(vars(stamp)))
        return Stamp(**json.loads(record.read_bytes()))

    def fetch_file(self, stamp: Stamp, name: str, sha256: str, target: Path, advance: Callable[[int], None]) -> None:
        """Makes `target` a copy of one of a job's files: from this machine if it has it whole, else from the remote.

        `advance` is told the number of bytes that were downloaded.
        """
        if has_hash(target, sha256):
            return
        for folder in self._local_copies(stamp):
            if has_hash(folder / name, sha256):
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(folder / name, target)
                return
        self.revision.fetch(f"{BUILD}/{stamp.place}/{name}", sha256, target, advance)

    def remember_copy(self, build: Path) -> None:
        """Notes a folder in the layout of data/build, from which files can be taken in place of the remote."""
        if self._commit_folder is not None:
            note = self._commit_folder / f"{_short_hash(str(build))}.copy"
            write_atomically(note, str(build))

    def _local_copies(self, stamp: Stamp) -> list[Path]:
        """Gives the folders on this machine that may hold a job's files."""
        folders = [self._cached_folder(stamp)]
        if self._commit_folder is not None:
            for note in sorted(self._commit_folder.glob("*.copy")):
                build = Path(note.read_text(encoding="utf-8"))
                folders.append(build / stamp.place)
        return folders

    def _cached_folder(self, stamp: Stamp) -> Path:
        return self._cache / stamp.sha256[:_HASH_DIGITS]

    def _fetch_folder(self, stamp: Stamp) -> Path:
        """Brings all of a job's files into the cache. Their folder gets its name only once it is complete."""
        target = self._cached_folder(stamp)
        if target.exists():
            return target

        partial = target.with_suffix(".partial")
        self._cache.mkdir(parents=True, exist_ok=True)
        with FileLock(target.with_suffix(".lock")):  # a loader's workers all ask at once
            if not target.exists():
                partial.mkdir(exist_ok=True)
                for name, sha256 in stamp.files.items():
                    self.fetch_file(stamp, name, sha256, partial / name, advance=lambda _: None)
                partial.rename(target)
        return target


def _cache_folder() -> Path:
    """Gives the folder that EVMILL_CACHE names, or else evmill's folder in the user's cache."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("EVMILL_CACHE") or user_cache / "evmill")


def _resolve_source(source: str, rev: str | None) -> str:
    """Gives a git URL as it is, and a folder by its absolute path.

    The folder may be gone, as an unplugged disk is, if the cache knows it.
    """
    folder = str(Path(source).resolve())
    if Path(folder).exists() or _name_record(folder, rev).exists():
        return folder
    if ":" not in source:
        raise EvmillError(f"{source} is no folder and no git URL.")
    return source


def _resolve_commit(url: str, rev: str | None) -> str | None:
    """Gives the commit that a revision names, or None if neither the repository nor the cache can tell.

    The repository is asked first, since even a tag can be made anew.
    """
    if rev and _COMMIT.fullmatch(rev):
        return rev
    is_release = bool(_RELEASE.fullmatch(rev or ""))
    record = _name_record(url, rev)
    last_commit = record.read_text() if record.exists() else None
    timeout_s = _TIMEOUT_WITH_CACHE_S if last_commit else _TIMEOUT_S

    try:
        commit = find_commit(url, rev, timeout_s)
    except Unreachable:
        if last_commit and not is_release:
            name = rev or "HEAD"
            message = f"{url} cannot be asked for {name}, so it is taken to be {last_commit[:10]}, as last time."
            warnings.warn(message, EvmillWarning, stacklevel=4)
        return last_commit

    if commit is None and is_release:
        raise EvmillError(f"{url} has no release {rev}. `git ls-remote --tags {shlex.quote(url)}` lists its tags.")
    if commit and commit != last_commit:
        write_atomically(record, commit)
    return commit


def _name_record(url: str, rev: str | None) -> Path:
    """Gives the cache's file for the commit that a tag or a branch named last time."""
    return _cache_folder() / "names" / _short_hash(url, rev or "HEAD")


def _short_hash(*words: str) -> str:
    data = os.fsencode("\n".join(words))
    return hashlib.sha256(data).hexdigest()[:_HASH_DIGITS]
