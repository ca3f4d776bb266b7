"""Hashes the large files of finished jobs while the build goes on, so that recording them at its end is quick."""

import os
import threading
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue

from evmill.engine.files import signature
from evmill.engine.stamps import read_stamp
from evmill.records.files import Hashes, hash_file, md5_of_file

_LARGE_BYTES = 4 << 20


class HashedAhead:
    def __init__(self) -> None:
        self._waiting = SimpleQueue[str]()
        self._found: dict[str, tuple[str, Hashes]] = {}
        self._stamped: dict[str, tuple[str, str]] = {}
        """The signature and SHA-256 of files that nothing has touched since their job hashed them."""
        self._claims: dict[str, threading.Lock] = {}
        self._worker = threading.Thread(target=self._work, daemon=True)

    def begin(self, stamp: Path) -> None:
        """Of a job that has just run."""
        for name, sha256 in (read_stamp(stamp) or {}).get("outputs", {}).items():
            file = f"{stamp.parent}/{name}"
            with suppress(OSError):
                if (status := os.stat(file)).st_size > _LARGE_BYTES:
                    if status.st_ctime_ns < stamp.stat().st_mtime_ns:
                        self._stamped[file] = signature(status), sha256
                    self._claims.setdefault(file, threading.Lock())
                    self._waiting.put(file)
        if self._claims and not self._worker.is_alive():
            self._worker.start()

    def of(self, file: str) -> Hashes:
        """It waits for a file that is being hashed, and hashes one that was not reached or has changed since."""
        if file not in self._claims:
            return hash_file(file)
        with self._claims[file]:
            now = signature(os.stat(file))
            if file not in self._found or self._found[file][0] != now:
                then, sha256 = self._stamped.get(file, ("", ""))
                self._found[file] = now, Hashes(md5_of_file(file), sha256) if then == now else hash_file(file)
            return self._found[file][1]

    def _work(self) -> None:
        while True:
            with suppress(OSError):  # whoever asks for the file meets the same fault
                if (file := self._waiting.get()) not in self._found:
                    self.of(file)
