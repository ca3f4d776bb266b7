"""Fetches parts of a dataset from its DVC remote, into a cache that all revisions share and that works offline."""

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
_PATIENCE_S = 30
_PATIENCE_WITH_COPY_S = 5


class RemoteStore:
    """The cache holds each folder under the hash of its stamp, and for each commit the stamps of what was fetched."""

    def __init__(self, url: str, rev: str | None) -> None:
        url = _located(url, rev)
        self._cache = cache_folder()
        self.commit = _commit_of(url, rev)
        self.revision = Revision(url, self.commit or rev, rev or "HEAD")
        self._records = self._cache / "commits" / _short_hash(url, self.commit) if self.commit else None
        self._fetched: dict[str, Path] = {}

    def folder(self, place: str, key: str | None) -> Path:
        if place not in self._fetched:
            self._fetched[place] = self._fetch(self.stamp(place).made_by(key, self.revision))
        return self._fetched[place]

    def stamp(self, place: str) -> Stamp:
        if self._records is None:
            return self.revision.stamp(place)
        record = self._records / f"{_short_hash(place)}.json"
        if not record.exists():
            write_atomically(record, json.dumps(vars(self.revision.stamp(place))))
        return Stamp(**json.loads(record.read_bytes()))

    def fetch_file(self, stamp: Stamp, name: str, sha256: str, target: Path, advance: Callable[[int], None]) -> None:
        """From this machine if it has the file whole, else from the remote."""
        if has_hash(target, sha256):
            return
        for folder in self._copies(stamp):
            if has_hash(folder / name, sha256):
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(folder / name, target)
                return
        self.revision.fetch(f"{BUILD}/{stamp.place}/{name}", sha256, target, advance)

    def remember_copy(self, build: Path) -> None:
        """A folder in the layout of data/build, from which files can be taken in place of the remote."""
        if self._records is not None:
            write_atomically(self._records / f"{_short_hash(str(build))}.copy", str(build))

    def _copies(self, stamp: Stamp) -> list[Path]:
        notes = sorted(self._records.glob("*.copy")) if self._records else []
        builds = [Path(note.read_text(encoding="utf-8")) for note in notes]
        return [self._cached(stamp), *(build / stamp.place for build in builds)]

    def _cached(self, stamp: Stamp) -> Path:
        return self._cache / stamp.sha256[:32]

    def _fetch(self, stamp: Stamp) -> Path:
        target = self._cached(stamp)
        if target.exists():
            return target
        partial = target.with_suffix(".partial")
        self._cache.mkdir(parents=True, exist_ok=True)
        with FileLock(target.with_suffix(".lock")):  # a loader's workers all ask at once
            if not target.exists():
                partial.mkdir(exist_ok=True)
                for name, sha256 in stamp.files.items():
                    self.fetch_file(stamp, name, sha256, partial / name, lambda _: None)
                partial.rename(target)
        return target


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "evmill"
    return Path(os.environ.get("EVMILL_CACHE") or default)


def _located(source: str, rev: str | None) -> str:
    """A folder by its absolute path. It may be gone, as an unplugged disk is, if the cache knows it."""
    folder = str(Path(source).resolve())
    if Path(folder).exists() or _name_record(folder, rev).exists():
        return folder
    if ":" not in source:
        raise EvmillError(f"{source} is no folder and no git URL.")
    return source


def _commit_of(url: str, rev: str | None) -> str | None:
    """The repository is asked first, since even a tag can be made anew."""
    if rev and re.fullmatch("[0-9a-f]{40}", rev):
        return rev
    record = _name_record(url, rev)
    known = record.read_text() if record.exists() else None
    try:
        commit = find_commit(url, rev, _PATIENCE_WITH_COPY_S if known else _PATIENCE_S)
    except Unreachable:
        if known and not _RELEASE.fullmatch(rev or ""):
            message = f"{url} cannot be asked for {rev or 'HEAD'}, so it is taken to be {known[:10]}, as last time."
            warnings.warn(message, EvmillWarning, stacklevel=4)
        return known
    if commit is None and _RELEASE.fullmatch(rev or ""):
        raise EvmillError(f"{url} has no release {rev}. `git ls-remote --tags {shlex.quote(url)}` lists its tags.")
    if commit and commit != known:
        write_atomically(record, commit)
    return commit


def _name_record(url: str, rev: str | None) -> Path:
    return cache_folder() / "names" / _short_hash(url, rev or "HEAD")


def _short_hash(*words: str) -> str:
    return hashlib.sha256(os.fsencode("\n".join(words))).hexdigest()[:32]
