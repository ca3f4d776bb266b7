"""DVC's remotes, through DVC's own file systems."""

import logging
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from evmill.errors import EvmillError, is_disk_full
from evmill.records.cache import Cache
from evmill.records.files import Hashes, hash_file, replacing
from evmill.records.pointers import Listing, Out
from evmill.records.settings import RAW_REMOTE, dvc_settings

NO_REMOTE = (
    "This project has no default DVC remote to hold the data. Add one, and commit .dvc/config:\n"
    "  dvc remote add --default storage /absolute/folder    (or s3://bucket/path, with the `s3` extra)"
)
_MARK = "evmill-remote"
_AT_ONCE = 8
_MOST_SINGLE_QUESTIONS = 500


class RemoteError(EvmillError):
    """A remote cannot be reached, or lacks something."""


class Remote:
    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        from dvc.fs import get_cloud_fs

        self.name, self.url = name, settings["remote"][name]["url"]
        self.folder: str | None = None
        self._fault: RemoteError | None = None
        logging.getLogger("dvc").setLevel(logging.CRITICAL)
        with self._reaching():
            kind, options, self._root = get_cloud_fs(settings, name=name)
            self._files = kind(**options)
        if options.get("version_aware") or options.get("worktree"):
            raise RemoteError(f"{self} uses cloud versioning, which evmill cannot. Add a plain remote.")
        if self._files.protocol == "local":
            self.folder = self._root

    def __str__(self) -> str:
        return f"the remote {self.name} ({self.folder or self.url})"

    def sizes(self, md5s: Collection[str]) -> dict[str, int]:
        """Of those entries that it holds."""
        with self._reaching():
            if self.folder is None and len(md5s) > _MOST_SINGLE_QUESTIONS:
                found = self._files.fs.find(f"{self._root}/files/md5", detail=True)
                sizes = {"".join(path.split("/")[-2:]): about["size"] for path, about in found.items()}
            else:
                sizes = dict(zip(md5s, self._each(self._size, md5s), strict=True))
        return {md5: sizes[md5] for md5 in md5s if sizes.get(md5) is not None}

    def upload(self, files: Mapping[str, str]) -> None:
        """`files` are by their MD5."""
        with self._reaching():
            if self._files.protocol not in ("s3", "gs", "azure"):
                for folder in {self._files.parent(self._path(md5)) for md5 in files}:
                    self._files.makedirs(folder)
            self._each(lambda md5: self._files.put_file(files[md5], self._path(md5)), files)

    def download(self, files: Mapping[str, str]) -> dict[str, Hashes]:
        """`files` gives the MD5 for each path to make. What arrives is checked."""
        with self._reaching():
            return dict(zip(files, self._each(lambda file: self._download(files[file], file), files), strict=True))

    def mark(self) -> str | None:
        """What tells this remote from an empty folder in its place."""
        with self._reaching():
            try:
                return str(self._files.cat_file(f"{self._root}/{_MARK}").decode().strip())
            except (FileNotFoundError, NotADirectoryError):
                return None

    def set_mark(self, mark: str) -> None:
        with self._reaching():
            if self._files.protocol not in ("s3", "gs", "azure"):
                self._files.makedirs(self._root)
            self._files.pipe_file(f"{self._root}/{_MARK}", f"{mark}\n".encode())

    def _path(self, md5: str) -> str:
        return f"{self._root}/files/md5/{md5[:2]}/{md5[2:]}"

    def _size(self, md5: str) -> int | None:
        try:
            return int(self._files.info(self._path(md5))["size"])
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _download(self, md5: str, file: str) -> Hashes:
        with replacing(file) as partial:
            try:
                self._files.get_file(self._path(md5), partial)
            except FileNotFoundError:
                if self.folder and not os.path.isdir(f"{self.folder}/files"):
                    raise RemoteError(f"Nothing is at {self}. Mount its disk, and try again.") from None
                raise RemoteError(f"It is not on {self}. Whoever made it must run `evmill push`.") from None
            if (hashes := hash_file(partial)).md5 != md5.removesuffix(".dir"):
                raise RemoteError(
                    f"It is damaged on {self}. Delete {self._path(md5)}, and run `evmill push` where it is whole."
                )
        return hashes

    def _each(self, work: Callable[[str], Any], items: Iterable[str]) -> list[Any]:
        pool = ThreadPoolExecutor(_AT_ONCE)
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """A remote that failed once is not tried again, since each try may take a minute."""
        if self._fault:
            raise self._fault
        try:
            yield
        except EvmillError:
            raise
        except Exception as error:  # each kind of remote raises its own
            if is_disk_full(error):
                raise RemoteError(
                    f"The disk is full, here or at {self}. Free some space, and run the same command again."
                ) from None
            extra = " S3 needs evmill's `s3` extra." if "dvc-s3" in str(error) or "dvc_s3" in str(error) else ""
            self._fault = RemoteError(
                f"Cannot use {self}: {str(error).rstrip('.') or type(error).__name__}.{extra} "
                "Check it with `dvc remote list`, and run the same command again; nothing is lost."
            )
            raise self._fault from None


class Remotes:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._opened: dict[str, Remote] = {}

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return dvc_settings()

    @property
    def for_raw(self) -> str | None:
        return RAW_REMOTE if RAW_REMOTE in self._settings["remote"] else None

    def named(self, name: str | None) -> Remote:
        if not (name := name or self._settings["core"].get("remote")):
            raise RemoteError(NO_REMOTE)
        if name.lower() not in self._settings["remote"]:
            raise RemoteError(f"There is no DVC remote {name} here. Add it with `dvc remote add {name} URL`.")
        if name not in self._opened:
            self._opened[name] = Remote(name.lower(), self._settings)
        return self._opened[name]

    def listing(self, out: Out) -> Listing:
        if (listing := self._cache.listing(out)) is None:
            self.fetch(out, [out.md5])
            listing = self._cache.listing(out)
        assert listing is not None
        return listing

    def fetch(self, out: Out, md5s: Iterable[str]) -> None:
        """Into the cache, those entries of `out` that it lacks or that are damaged there."""
        lacking = {self._cache.room_for(md5): md5 for md5 in set(md5s) if not self._cache.checked(md5)}
        if not lacking:
            return
        try:
            arrived = self.named(out.remote).download(lacking)
        except RemoteError as error:
            raise RemoteError(f"Cannot fetch {out.path}. {error}") from None
        for file, hashes in arrived.items():
            self._cache.arrived(lacking[file], hashes)

    def place(self, out: Out, files: Mapping[str, str], is_input: bool) -> dict[str, Hashes]:
        """Makes each path of `files` with its MD5. No file is touched until the cache has them all."""
        self.fetch(out, files.values())
        return {file: self._cache.place(md5, file, is_input) for file, md5 in files.items()}
