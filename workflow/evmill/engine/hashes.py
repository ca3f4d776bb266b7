"""The project's one cache of file hashes. It trusts a file for as long as its size, times and inode stay the same."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from evmill import __version__
from evmill.engine.files import raw_signature, signature, source_files
from evmill.engine.memory import SavedCache

SHA256 = "sha256"
"""The hash in keys, stamps and manifests."""
MD5 = "md5"
"""The hash in DVC's pointers."""
SETTLED_NS = 2 * 10**9
"""The coarsest step of file times. A younger file could change again without its time changing."""
_CHUNK_BYTES = 1 << 20
"""A file is hashed in pieces of this size, so that memory stays flat."""
_LEAST_BYTES_FOR_THREADS = 16 << 20
"""Fewer bytes than this are hashed without threads, whose start would cost more than they save."""


def digest_of(content: Any) -> str:
    """Hashes a JSON value."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def hash_file(path: str | Path, algorithms: Collection[str]) -> dict[str, str]:
    """Reads a file once, and gives its digest by each algorithm. DVC computes those that hashlib does not know."""
    hashers = {name: hashlib.new(name, usedforsecurity=False) for name in algorithms if name in (SHA256, MD5)}
    with open(path, "rb", buffering=0) as file:
        while hashers and (chunk := file.read(_CHUNK_BYTES)):
            for hasher in hashers.values():
                hasher.update(chunk)
    digests = {name: hasher.hexdigest() for name, hasher in hashers.items()}
    for name in set(algorithms) - hashers.keys():
        from dvc_data.hashfile.hash import file_md5

        digests[name] = file_md5(str(path), name=name)
    return digests


class FileHashes:
    """Gives the hashes of files, and facts that follow from their content. Only `save` writes anything."""

    def __init__(self, on_hash: Callable[[str], None] = lambda path: None) -> None:
        self._on_hash = on_hash
        self._files = SavedCache("file hashes")
        self._facts = SavedCache("facts")
        self._asked: set[str] = set()
        self._sources: dict[Path, str] = {}
        self._snapshots: dict[Path, bytes] = {}
        self.changed: set[str] = set()
        """The files that this command found to be new or changed."""
        self.signatures: dict[Path, str] = {}
        """The signature of each path that `of_source` has hashed, as it was then."""

    def of_file(self, path: str, algorithm: str = SHA256) -> str:
        return self.digests(path, (algorithm,))[algorithm]

    def digests(self, path: str, algorithms: Collection[str]) -> dict[str, str]:
        """Gives a file's digests by these algorithms, and by any others that are known."""
        status = os.stat(path)
        known = self._known(path, status)
        if lacking := [name for name in algorithms if name not in known]:
            self._on_hash(path)
            known = known | hash_file(path, lacking)
            self._note(path, status, known)
        return known

    def of_files(self, statuses: dict[str, os.stat_result], algorithm: str) -> dict[str, str]:
        """Gives one digest of each file, and learns its SHA-256 in the same pass."""
        wanted = (algorithm, SHA256)
        found = {path: self._known(path, status) for path, status in statuses.items()}
        unknown = [path for path, known in found.items() if not known.keys() >= set(wanted)]
        sizes = {path: statuses[path].st_size for path in unknown}
        paths = sorted(sizes, key=sizes.__getitem__, reverse=True)  # the frames are hashed while the events are
        if sum(sizes.values()) < _LEAST_BYTES_FOR_THREADS:
            found |= {path: self.digests(path, wanted) for path in paths}
        else:
            with ThreadPool(2) as pool:  # unlike an executor's, its threads do not hold up Ctrl-C
                found.update(zip(paths, pool.map(lambda path: self.digests(path, wanted), paths, 1), strict=True))
        return {path: known[algorithm] for path, known in found.items()}

    def of_source(self, path: Path) -> str:
        """Hashes a file, or the names and contents of the files that a step would read in a folder."""
        if path not in self._sources:
            self.signatures[path] = raw_signature(path)
            digests = {file.removeprefix(str(path)): self.of_file(file) for file in source_files(path)}
            self._sources[path] = digests.get("") or digest_of(digests)
        return self._sources[path]

    def snapshot(self, path: Path) -> bytes:
        """Reads a file once for this command, so that its hash and its bytes agree whatever happens to it later."""
        if path not in self._snapshots:
            self._snapshots[path] = b""
            with suppress(FileNotFoundError):
                self._snapshots[path] = path.read_bytes()
            self._sources[path] = hashlib.sha256(self._snapshots[path]).hexdigest()
        return self._snapshots[path]

    def assume_source(self, path: Path, digest: str) -> None:
        """Takes the recorded digest for a raw file or folder that is not here."""
        self._sources[path] = digest
        self.signatures[path] = "not here"

    def learn(self, path: str, digests: dict[str, str]) -> None:
        """Takes the digests of a file that was hashed elsewhere, or under another name."""
        self._note(path, os.stat(path), digests)

    def changed_unnoticed(self, path: str) -> bool:
        """Tells whether a read-only file's bytes have changed while its size and time have not."""
        return "unnoticed" in self._files.get(path, ())

    @contextmanager
    def carried(self, moves: dict[str, str]) -> Iterator[None]:
        """Keeps what is known of files while the block links them or moves them to the paths given."""
        known = {new: self._known(old, os.stat(old)) for old, new in moves.items()}
        yield
        for path, digests in known.items():
            self.learn(path, digests)

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        """Gives a JSON value that is computed only once. `key` must hold a digest of all that it depends on."""
        key = f"{__version__} {key}"
        self._asked.add(key)
        if key not in self._facts:
            self._facts[key] = compute()
        return self._facts[key]

    def keep(self, paths: Collection[str]) -> None:
        """Keeps what is known of these files when the cache is saved, though nobody has asked for it."""
        self._asked.update(paths)

    def save(self, forget_others: bool = False) -> None:
        """Stores the cache. After a whole plan, what nobody asked for can be forgotten."""
        for memory in (self._files, self._facts):
            if forget_others:
                memory.keep_only(self._asked)
            memory.save()

    def _known(self, path: str, status: os.stat_result) -> dict[str, str]:
        """Gives the digests that still hold for a file. Those that an earlier command took of a young file do not."""
        entry = self._files.get(path)
        self._asked.add(path)
        if entry is None or entry["signature"] != signature(status):
            return {}
        if "young" in entry and path not in self.changed:
            return {}
        return dict(entry["digests"])

    def _note(self, path: str, status: os.stat_result, digests: dict[str, str]) -> None:
        """Remembers a file's digests, and marks the file if they differ though nothing shows an edit."""
        entry: dict[str, Any] = {"signature": signature(status), "digests": digests}
        if abs(time.time_ns() - status.st_mtime_ns) < SETTLED_NS:
            entry["young"] = True
        old = self._files.get(path)
        # People who edit a file change its time, or at least make it writable.
        if old and old["signature"].startswith(f"{status.st_size} {status.st_mtime_ns} "):
            differs = any(digests.get(name, digest) != digest for name, digest in old["digests"].items())
            if "unnoticed" in old or (differs and not status.st_mode & 0o200):
                entry["unnoticed"] = True
        self._files[path] = entry
        self._asked.add(path)
        self.changed.add(path)
