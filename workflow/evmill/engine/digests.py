"""Content hashes, behind a cache that trusts a file's size, times and inode."""

import hashlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from evmill import __version__
from evmill.engine.files import raw_signature, sha256, signature, source_files
from evmill.layout import STATE, write_atomically

_CACHE = STATE / "digests.json"
_SETTLED_NS = 2 * 10**9
"""A file this young could change again without its time changing, so it is hashed every time."""


def digest_of(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Digests:
    def __init__(self, on_hash: Callable[[str], None] = lambda path: None) -> None:
        self.announce = on_hash
        self._used: dict[str, Any] = {}
        self._sources: dict[Path, str] = {}
        self.signatures: dict[Path, str] = {}
        try:
            stored = json.loads(_CACHE.read_bytes())
            self._known: dict[str, Any] = stored["entries"] if stored["version"] == __version__ else {}
        except (OSError, ValueError, KeyError):
            self._known = {}

    def of_file(self, path: str) -> str:
        status = os.stat(path)
        known = self._used.get(path) or self._known.get(path)
        if not known or known[0] != signature(status):
            self.announce(path)
            known = [signature(status), sha256(path)]
        if time.time_ns() - status.st_mtime_ns > _SETTLED_NS:
            self._used[path] = known
        return str(known[1])

    def of(self, path: Path) -> str:
        """Of a file, or of the names and contents of the files that a step would read in a folder."""
        if path not in self._sources:
            self.signatures[path] = raw_signature(path)
            digests = {file[len(str(path)) :]: self.of_file(file) for file in source_files(path)}
            self._sources[path] = digests.get("") or digest_of(digests)
        return self._sources[path]

    def learn(self, path: str, digest: str) -> None:
        """Of a file that was hashed elsewhere, or whose signature a new hard link has changed."""
        status = os.stat(path)
        if time.time_ns() - status.st_mtime_ns > _SETTLED_NS:
            self._used[path] = [signature(status), digest]

    def assume(self, path: Path, digest: str) -> None:
        """Of a raw file or folder that is recorded, and not here."""
        self._sources[path], self.signatures[path] = digest, "not here"

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        """`key` must hold the digest of all that the result depends on."""
        if key not in self._used:
            self._used[key] = self._known[key] if key in self._known else compute()
        return self._used[key]

    def save(self, is_complete: bool = True) -> None:
        """`is_complete` says that every file still of interest was asked for, so the others can be forgotten."""
        if not is_complete:
            self._used = self._known | self._used
        if self._used != self._known and os.access(".", os.W_OK):
            write_atomically(_CACHE, json.dumps({"version": __version__, "entries": self._used}))
            self._known = dict(self._used)
