"""The project's DVC repository. It is opened only when a command needs its cache or a remote."""

import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from evmill.engine.hashes import MD5, FileHashes
from evmill.errors import EvmillError
from evmill.tools import git
from evmill.versioning.privacy import RAW_REMOTE, anonymised_sensors
from evmill.versioning.store.cache import Cache, Listing
from evmill.versioning.store.pointers import Out, out_of, write_pointer
from evmill.versioning.store.remotes import Remote, RemoteError

_HELD_BACK = {"push": False, "meta": {"waits_for_remote": RAW_REMOTE}}
"""The options of a private entry while there is no remote for it. DVC fails on the name of one that it lacks."""
NO_REMOTE = (
    "This project has no default DVC remote to hold the data. Add one, and commit .dvc/config:\n"
    "  dvc remote add --default storage /absolute/folder    (or s3://bucket/path, with the `s3` extra)"
)


def dvc_folder() -> Path:
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / ".dvc").is_dir():
            return folder / ".dvc"
    raise EvmillError("This project has no DVC repository. Run `evmill init .`, which keeps your files.")


class Repository:
    def __init__(self, hashes: FileHashes) -> None:
        self._hashes = hashes
        self._caches: dict[str, Cache] = {}
        self._remotes: dict[tuple[str, str], Remote] = {}
        self.changed: list[Path] = []
        """The files for git that this command has written or removed."""

    @cached_property
    def config(self) -> dict[str, Any]:
        from dvc.config import Config, ConfigError

        try:
            return dict(Config(str(dvc_folder())))
        except ConfigError as error:
            raise EvmillError(f"DVC cannot read its settings: {error}. Mend .dvc/config.") from None

    @cached_property
    def repo(self) -> Any:
        """DVC's own `Repo`."""
        os.environ["DVC_NO_ANALYTICS"] = "1"
        from dvc.exceptions import DvcException
        from dvc.repo import Repo

        for library in ("dvc", "dvc_data", "dvc_objects"):
            logging.getLogger(library).setLevel(logging.CRITICAL)
        try:
            return Repo(str(dvc_folder().parent))
        except DvcException as error:
            raise EvmillError(f"DVC cannot open this project: {error}.") from None

    @property
    def has_raw_remote(self) -> bool:
        return RAW_REMOTE in self.config["remote"]

    @cached_property
    def anonymised(self) -> list[str]:
        """The kinds of camera that the settings want anonymised."""
        return anonymised_sensors()

    def routed(self, out: Out, is_private: bool) -> Out:
        """Gives an entry the options by which evmill and plain DVC both send it to the right remote, or to none."""
        if _HELD_BACK.items() <= out.options.items():
            out = replace(out, options={key: value for key, value in out.options.items() if key not in _HELD_BACK})
        if not is_private or out.remote:
            return out
        if self.has_raw_remote:
            return replace(out, remote=RAW_REMOTE)
        return replace(out, options={**out.options, **_HELD_BACK}) if self.anonymised and out.is_pushed else out

    def cache(self, hash_name: str = MD5) -> Cache:
        if hash_name not in self._caches:
            odb = self.repo.cache.local if hash_name == MD5 else self.repo.cache.legacy
            stated_links = list(odb.cache_types) if self.config["cache"].get("type") else None
            self._caches[hash_name] = Cache(odb, stated_links, self._hashes)
        return self._caches[hash_name]

    def remote(self, name: str | None = None, hash_name: str = MD5) -> Remote:
        """Opens the remote of this name, or the default one."""
        name = (name or self.config["core"].get("remote", "")).lower()
        if not name:
            raise RemoteError(NO_REMOTE)
        if name not in self.config["remote"]:
            raise RemoteError(f"There is no DVC remote {name} here. Add it with `dvc remote add {name} URL`.")
        if (name, hash_name) not in self._remotes:
            self._remotes[name, hash_name] = Remote(self.repo, name, hash_name)
        return self._remotes[name, hash_name]

    def remote_of(self, out: Out) -> Remote:
        return self.remote(out.remote, out.hash_name)

    def listing(self, out: Out) -> Listing:
        """Gives the files of a version, and fetches that list if need be."""
        if out.is_folder:
            self.fetch(out, [out.md5])
        return self.cache(out.hash_name).listing(out) or {}

    def fetch(self, out: Out, md5s: Iterable[str]) -> None:
        """Brings those objects into the cache, from the remote of `out`, that it lacks or that are damaged there."""
        cache = self.cache(out.hash_name)
        lacking = [md5 for md5 in sorted(set(md5s)) if not cache.is_sound(md5)]
        if not lacking:
            return
        for md5 in lacking:
            cache.odb.delete(md5)
        try:
            remote = self._holder(out, lacking)
            remote.download_into(cache.odb, lacking)
            if damaged := [md5 for md5 in lacking if not cache.is_sound(md5)]:
                for md5 in damaged:
                    cache.odb.delete(md5)
                raise remote.damage(damaged[0])
        except RemoteError as error:
            raise RemoteError(f"Cannot fetch {out.path}. {error}") from None

    def _holder(self, out: Out, md5s: list[str]) -> Remote:
        """Gives the remote to fetch from. What was pushed before it counted as private is still on the default one."""
        if out.remote == RAW_REMOTE:
            with suppress(RemoteError):
                if (default := self.remote(None, out.hash_name)).sizes(md5s[:1]) and len(default.sizes(md5s)) == len(
                    md5s
                ):
                    return default
        return self.remote_of(out)

    def write_pointer(self, path: Path, outs: list[Out], meta: dict[str, Any] | None = None) -> None:
        write_pointer(self.repo, path, outs, meta)
        self.changed.append(path)

    def other_outs(self, known: set[Path]) -> list[Out]:
        """Lists what the pipelines and all pointers but the `known` ones record. Imports stay with their source."""
        from dvc.dvcfile import load_file
        from dvc.exceptions import DvcException

        names = git("ls-files", "-z", "--cached", "--others", "--exclude-standard", "--", "*.dvc", "*dvc.yaml")
        paths = {Path(name) for name in names.split("\0") if name} - known
        outs = []
        for path in sorted(path for path in paths if path.suffix == ".dvc" or path.name == "dvc.yaml"):
            try:
                file = load_file(self.repo, str(path.absolute()))
                stages = list(file.stages.values()) if file.exists() else []
            except DvcException as error:
                raise EvmillError(f"DVC cannot read {path}: {error}. `dvc status` says more.") from None
            for stage in stages:
                recorded = [out for out in stage.outs if out.hash_info and out.is_in_repo and not stage.is_repo_import]
                outs += [out_of(out.dumpd(), os.path.relpath(stage.wdir)) for out in recorded]
        return outs

    def stage_changes(self, *others: Path) -> None:
        """Hands the files that changed to git, where DVC is set to do so with its own."""
        names = sorted({*map(str, self.changed), *map(str, others)})
        self.changed.clear()
        if names and self.config["core"].get("autostage"):
            for start in range(0, len(names), 500):
                # A busy index costs the user only a `git add`.
                git("update-index", "--add", "--remove", "--", *names[start : start + 500], check=False)
