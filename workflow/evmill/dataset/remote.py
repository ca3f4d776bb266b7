"""Fetches parts of a dataset from its DVC remote, into a cache that all revisions share."""

import hashlib
import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError


class RemoteStore:
    def __init__(self, url: str, rev: str | None) -> None:
        self._url, self._rev = url, rev
        default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "evmill"
        self._cache = Path(os.environ.get("EVMILL_CACHE") or default)
        self._fetched: dict[str, Path] = {}
        self._opened: tuple[int, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None}

    def folder(self, place: str, key: str | None) -> Path:
        if place not in self._fetched:
            try:
                self._fetched[place] = self._fetch(f"/data/build/{place}")
            except EvmillError:
                raise
            except Exception as error:  # git, DVC and each kind of remote raise their own
                at = f"{self._url} at {self._rev or 'HEAD'}"
                raise EvmillError(f"Cannot fetch data/build/{place} from {at}: {error!r}. Was it pushed?") from None
        return self._fetched[place]

    def _files(self) -> Any:
        """Opened anew in each process, since a data loader's workers cannot share connections."""
        if self._opened is None or self._opened[0] != os.getpid():
            os.environ["DVC_NO_ANALYTICS"] = "1"
            from dvc.api import DVCFileSystem

            self._opened = os.getpid(), DVCFileSystem(self._url, rev=self._rev)
        return self._opened[1]

    def _fetch(self, place: str) -> Path:
        files = self._files()
        stamp = files.read_bytes(next(name for name in files.ls(place, detail=False) if name.endswith(".done")))
        target = self._cache / hashlib.sha256(stamp).hexdigest()[:32]
        if target.exists():
            return target
        self._cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self._cache) as scratch:
            partial = Path(scratch, "folder")
            partial.mkdir()
            for name, expected in json.loads(stamp)["outputs"].items():
                if name != Path(name).name:
                    raise EvmillError(f"{place} lists the file {name!r}, which lies outside it.")
                files.get_file(f"{place}/{name}", str(partial / name))
                with (partial / name).open("rb") as file:
                    if hashlib.file_digest(file, "sha256").hexdigest() != expected:
                        raise EvmillError(f"{place}/{name} came damaged from the remote of {self._url}.")
            with suppress(OSError):  # another worker was faster
                partial.rename(target)
        return target
