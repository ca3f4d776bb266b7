"""The hashes of a raw folder's files, remembered so that only a changed file is read again."""

import os
import time
from dataclasses import astuple, dataclass
from multiprocessing.pool import ThreadPool

from evmill.engine.digests import Digests
from evmill.engine.files import signature
from evmill.records.cache import Cache
from evmill.records.files import Found, Hashes, hash_file
from evmill.records.memory import Memory
from evmill.records.pointers import Listing

_SETTLED_NS = 2 * 10**9
_THREADS, _WORTH_THREADS_BYTES = 2, 16 << 20


@dataclass
class _Known:
    signature: str
    md5: str
    sha256: str
    is_cached: bool = False
    sound: list[str | int] | None = None
    """Its MD5, size and time when it last was the recorded file."""


def is_settled(status: os.stat_result) -> bool:
    """A younger file could change again without its time changing."""
    return time.time_ns() - status.st_mtime_ns > _SETTLED_NS


def joined(path: str, name: str) -> str:
    return f"{path}/{name}" if name else path


class Hashed:
    def __init__(self, path: str, digests: Digests, cache: Cache) -> None:
        self._path, self._digests, self._cache = path, digests, cache
        self._memory = Memory(path)
        self._known = {name: _Known(*fields) for name, fields in self._memory.items()}
        self.overwritten: list[str] = []
        """Files that were written into while they were one inode with their cache entry."""
        self.is_damaged = False

    def listing(self, files: dict[str, Found], recorded: Listing) -> Listing:
        before, self._known = self._known, {}
        trusted = {
            name: _trusted(status)
            for name, (status, _) in files.items()
            if name not in before or before[name].signature != signature(status)
        }
        hashes = self._hashes({name: files[name].status.st_size for name in trusted})
        for name, (status, _) in files.items():
            known = before.get(name)
            if known is None or name in hashes:
                known = self._anew(name, trusted[name], hashes[name], known, recorded.get(name))
            self._known[name] = known
            now: list[str | int] = [recorded.get(name, ""), status.st_size, status.st_mtime_ns]
            if known.md5 == recorded.get(name):
                known.sound = now
            elif known.sound and known.sound[0] == recorded.get(name):
                # People who edit a file change its time, or at least make it writable.
                is_quiet = known.sound == now and not status.st_mode & 0o200
                self.is_damaged |= is_quiet or status.st_size == 0
        self.save()
        return {name: known.md5 for name, known in self._known.items()}

    def keep(self, name: str) -> None:
        """Puts a file into the cache."""
        known = self._known[name]
        if not (known.is_cached and self._cache.has(known.md5)):
            hashes = Hashes(known.md5, known.sha256)
            self._cache.keep(joined(self._path, name), hashes, is_input=True)
            self.learn(name, hashes)

    def learn(self, name: str, hashes: Hashes) -> None:
        """Of a file that evmill has just put there, or into the cache."""
        file = joined(self._path, name)
        status = os.stat(file)
        self._digests.learn(file, hashes.sha256)
        self._known[name] = _Known(_trusted(status), *hashes, True, [hashes.md5, status.st_size, status.st_mtime_ns])

    def take_over(self, old: "Hashed") -> None:
        """After the folder was renamed, which leaves its files' signatures as they were."""
        self._known = old._known
        for name, known in self._known.items():
            file = joined(self._path, name)
            if os.path.exists(file) and signature(os.stat(file)) == known.signature:
                self._digests.learn(file, known.sha256)
        self.save()

    def save(self) -> None:
        self._memory.clear()
        self._memory.update({name: astuple(known) for name, known in self._known.items()})
        self._memory.save()

    def _hashes(self, sizes: dict[str, int]) -> dict[str, Hashes]:
        """The largest files go first, so that the frames are hashed while the events are."""

        def hashed(name: str) -> Hashes:
            self._digests.announce(joined(self._path, name))
            return hash_file(joined(self._path, name))

        names = sorted(sizes, key=sizes.__getitem__, reverse=True)
        if sum(sizes.values()) < _WORTH_THREADS_BYTES:
            return {name: hashed(name) for name in names}
        with ThreadPool(_THREADS) as pool:  # unlike an executor's, its threads do not hold up Ctrl-C
            return dict(zip(names, pool.map(hashed, names, chunksize=1), strict=True))

    def _anew(self, name: str, trusted: str, hashes: Hashes, old: _Known | None, recorded: str | None) -> _Known:
        file = joined(self._path, name)
        self._digests.learn(file, hashes.sha256)
        for md5 in {old.md5 if old else None, recorded}:
            if md5 and md5 != hashes.md5 and self._cache.let_go(md5, file):
                self.overwritten.append(file)
        return _Known(trusted, *hashes, sound=old.sound if old else None)


def _trusted(status: os.stat_result) -> str:
    return signature(status) if is_settled(status) else ""
