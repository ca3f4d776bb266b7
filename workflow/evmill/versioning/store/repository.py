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

DVC_CONFIG = Path(".dvc/config")
"""The file of those DVC settings that git holds."""
_HELD_BACK = {"push": False, "meta": {"waits_for_remote": RAW_REMOTE}}
"""The options of a private entry while there is no remote for it. DVC fails on the name of one that it lacks."""
_NO_REMOTE = (
    "This project has no default DVC remote to hold the data. Add one, and commit .dvc/config:\n"
    "  dvc remote add --default storage /absolute/folder    (or s3://bucket/path, with the `s3` extra)"
)
_FILES_PER_GIT_CALL = 500
"""The number of file names that go into one git command, since the system limits a command's length."""


def dvc_folder() -> Path:
    """Finds the `.dvc` folder in the working directory or above it, and stops if there is none."""
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / ".dvc").is_dir():
            return folder / ".dvc"
    raise EvmillError("This project has no DVC repository. Run `evmill init .`, which keeps your files.")


class Repository:
    """Gives DVC's settings, caches and remotes, each opened on first use, and notes which files git must be told of."""

    def __init__(self, hashes: FileHashes) -> None:
        self._hashes = hashes
        self._caches: dict[str, Cache] = {}
        """The open caches, by the name of their hash."""
        self._remotes: dict[tuple[str, str], Remote] = {}
        """The open remotes, by their name and that of their hash."""
        self.changed: list[Path] = []
        """The files for git that this command has written or removed."""

    @cached_property
    def config(self) -> dict[str, Any]:
        """Reads DVC's settings, without opening the repository."""
        from dvc.config import Config, ConfigError

        try:
            return dict(Config(str(dvc_folder())))
        except ConfigError as error:
            raise EvmillError(f"DVC cannot read its settings: {error}. Mend .dvc/config.") from None

    @cached_property
    def repo(self) -> Any:
        """Opens DVC's own `Repo`, with its analytics and its logging off."""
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
        """Lists the kinds of camera that the settings want anonymised."""
        return anonymised_sensors()

    def routed(self, out: Out, is_private: bool) -> Out:
        """Gives an entry the options by which evmill and plain DVC both send it to the right remote, or to none."""
        was_held_back = _HELD_BACK.items() <= out.options.items()
        if was_held_back:
            own_options = {key: value for key, value in out.options.items() if key not in _HELD_BACK}
            out = replace(out, options=own_options)

        if not is_private or out.remote:
            return out
        if self.has_raw_remote:
            return replace(out, remote=RAW_REMOTE)
        if self.anonymised and out.is_pushed:
            return replace(out, options={**out.options, **_HELD_BACK})
        return out

    def cache(self, hash_name: str = MD5) -> Cache:
        """Opens the cache for this kind of hash. Versions from before DVC 3 have one of their own."""
        if hash_name not in self._caches:
            odb = self.repo.cache.local if hash_name == MD5 else self.repo.cache.legacy
            stated_links = list(odb.cache_types) if self.config["cache"].get("type") else None
            self._caches[hash_name] = Cache(odb, stated_links, self._hashes)
        return self._caches[hash_name]

    def remote(self, name: str | None = None, hash_name: str = MD5) -> Remote:
        """Opens the remote of this name, or the default one."""
        name = name or self.config["core"].get("remote", "")
        name = name.lower()
        if not name:
            raise RemoteError(_NO_REMOTE)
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
        """Downloads those objects that are absent or damaged in the cache, from the remote of `out`."""
        cache = self.cache(out.hash_name)
        lacking = [md5 for md5 in sorted(set(md5s)) if not cache.is_intact(md5)]
        if not lacking:
            return

        for md5 in lacking:
            cache.odb.delete(md5)
        try:
            remote = self._remote_to_fetch_from(out, lacking)
            remote.download_into(cache.odb, lacking)
            damaged = [md5 for md5 in lacking if not cache.is_intact(md5)]
            for md5 in damaged:
                cache.odb.delete(md5)
            if damaged:
                raise remote.damage_error(damaged[0])
        except RemoteError as error:
            raise RemoteError(f"Cannot fetch {out.path}. {error}") from None

    def _remote_to_fetch_from(self, out: Out, md5s: list[str]) -> Remote:
        """Gives the version's remote, or the default one if the objects went there before they counted as private."""
        if out.remote == RAW_REMOTE:
            with suppress(RemoteError):
                default = self.remote(None, out.hash_name)
                has_first = bool(default.sizes(md5s[:1]))  # a "no" here saves asking for the rest
                if has_first and len(default.sizes(md5s)) == len(md5s):
                    return default
        return self.remote_of(out)

    def write_pointer(self, path: Path, outs: list[Out], meta: dict[str, Any] | None = None) -> None:
        """Writes a pointer, and notes it for `stage_changes`."""
        write_pointer(self.repo, path, outs, meta)
        self.changed.append(path)

    def other_outs(self, known: set[Path]) -> list[Out]:
        """Lists what the pipelines and all pointers but the `known` ones record. Imports stay with their source."""
        names = git("ls-files", "-z", "--cached", "--others", "--exclude-standard", "--", "*.dvc", "*dvc.yaml")
        paths = {Path(name) for name in names.split("\0") if name}
        outs = []
        for path in sorted(paths - known):
            if path.suffix == ".dvc" or path.name == "dvc.yaml":
                outs += self._outs_in(path)
        return outs

    def _outs_in(self, path: Path) -> list[Out]:
        """Lists the versions that a pointer or a dvc.yaml records inside the project, other than imported ones."""
        from dvc.dvcfile import load_file
        from dvc.exceptions import DvcException

        try:
            file = load_file(self.repo, str(path.absolute()))
            stages = list(file.stages.values()) if file.exists() else []
        except DvcException as error:
            raise EvmillError(f"DVC cannot read {path}: {error}. `dvc status` says more.") from None

        outs = []
        for stage in stages:
            for output in stage.outs:
                if output.hash_info and output.is_in_repo and not stage.is_repo_import:
                    outs.append(out_of(output.dumpd(), os.path.relpath(stage.wdir)))
        return outs

    def stage_changes(self, *others: Path) -> None:
        """Adds the files that changed, and `others`, to git's index, if DVC's `autostage` is on."""
        names = sorted({str(path) for path in (*self.changed, *others)})
        self.changed.clear()
        if not names or not self.config["core"].get("autostage"):
            return

        for start in range(0, len(names), _FILES_PER_GIT_CALL):
            batch = names[start : start + _FILES_PER_GIT_CALL]
            # A busy index costs the user only a `git add`.
            git("update-index", "--add", "--remove", "--", *batch, check=False)
