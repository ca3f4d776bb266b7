"""A DVC remote, and the two things that evmill keeps on it beside DVC's objects: a mark, and receipts."""

import os
import stat
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError, is_disk_full
from evmill.threads import in_threads

_MARK = "evmill-remote"
"""A file that holds a random name for the remote, which tells it from an empty folder in its place."""
_RECEIPTS = "evmill-checked"
"""A folder with an empty file for each version whose content on the remote has been seen to be right."""
_SHARED_FOLDERS = ("files/", "files/md5/", "files/md5/??/", "??/", f"{_RECEIPTS}/", f"{_RECEIPTS}/??/")
"""Patterns for the folders of a remote into which every member of a team must be able to write."""
_MOST_SINGLE_REQUESTS = 500
"""For the sizes of more objects than this, the whole remote is listed, which saves a request for each."""
_READING_THREADS = 8
"""The number of threads that read a remote's objects back. They mostly wait for the disk or the network."""


class RemoteError(EvmillError):
    """A remote cannot be reached, or lacks something."""


class Remote:
    """Reads and writes one DVC remote. Whatever goes wrong there is raised as a `RemoteError`."""

    def __init__(self, repo: Any, name: str, hash_name: str) -> None:
        from dvc_objects.db import ObjectDB

        self.name = name
        self.url = str(repo.config["remote"][name]["url"])
        self._failure: RemoteError | None = None
        with self._connecting():
            self._odb = repo.cloud.get_remote_odb(name, "evmill", hash_name)
            self._root = repo.cloud.get_remote(name).path
        self._fs = self._odb.fs
        self._receipts = ObjectDB(self._fs, self._fs.join(self._root, _RECEIPTS))
        self.folder: str | None = self._root if self._fs.protocol == "local" else None
        """The remote's path if it is a folder of this machine, else None."""

    def __str__(self) -> str:
        return f"the remote {self.name} ({self.url})"

    def sizes(self, md5s: Collection[str]) -> dict[str, int | None]:
        """Gives the size in bytes of each of these objects that the remote holds. A web server may not tell it."""
        return self._sizes(self._odb, md5s)

    def read_back(self, md5s: list[str]) -> Iterator[bool]:
        """Reads objects in order, and tells of each whether it is there, with the content that its name says."""
        return in_threads(self._is_intact, md5s, _READING_THREADS)

    def upload(self, files: Mapping[str, str], damaged: Collection[str] = ()) -> None:
        """Sends local files, given as {MD5: path}. Those whose MD5 is in `damaged` are deleted on the remote first."""
        from dvc.fs import localfs

        with self._writing():
            for md5 in files.keys() & set(damaged):
                self._odb.delete(md5)
            paths = [os.path.abspath(file) for file in files.values()]
            self._odb.add(paths, localfs, list(files), check_exists=False, batch_size=self._fs.jobs, verify=False)

    def download(self, files: Mapping[str, str]) -> None:
        """Makes local files, given as {path: MD5}, without passing through the cache."""
        from dvc.fs import localfs
        from dvc_objects.fs.generic import copy

        with self._fetching():
            paths = [self._odb.oid_to_path(md5) for md5 in files.values()]
            copy(self._fs, paths, localfs, list(files))

    def download_into(self, cache_odb: Any, md5s: list[str]) -> None:
        """Copies objects into the cache's object database, without checking their content."""
        with self._fetching():
            paths = [self._odb.oid_to_path(md5) for md5 in md5s]
            cache_odb.add(paths, self._fs, md5s, check_exists=False, batch_size=self._fs.jobs, verify=False)

    def damage_error(self, md5: str) -> RemoteError:
        """Gives the error that tells how to mend an object that is damaged on the remote."""
        path = self._odb.oid_to_path(md5)
        return RemoteError(f"It is damaged on {self}. Delete {path}, and run `evmill push` where it is whole.")

    def receipts(self, md5s: Collection[str]) -> set[str]:
        """Gives those of these versions that have a receipt."""
        return set(self._sizes(self._receipts, md5s))

    def add_receipts(self, md5s: Collection[str]) -> None:
        """Notes on the remote that these versions have been found intact there."""
        with self._writing():
            list(in_threads(lambda md5: self._receipts.add_bytes(md5, b""), md5s, self._fs.jobs))

    def mark(self) -> str | None:
        """Reads the remote's random name, or gives None if it has none."""
        with self._connecting(), suppress(FileNotFoundError, NotADirectoryError):
            content = self._fs.cat_file(self._fs.join(self._root, _MARK))
            return str(content.decode().strip())
        return None

    def set_mark(self, mark: str) -> None:
        with self._writing():
            self._receipts.makedirs(self._root)  # DVC's own way would reset the mode of a folder that exists
            self._fs.pipe_file(self._fs.join(self._root, _MARK), f"{mark}\n".encode())

    def _is_intact(self, md5: str) -> bool:
        from dvc_data.hashfile.hash import file_md5

        with self._connecting(), suppress(FileNotFoundError, NotADirectoryError):
            found = file_md5(self._odb.oid_to_path(md5), self._fs, name=self._odb.hash_name)
            return bool(found == md5.split(".")[0])
        return False

    def _sizes(self, odb: Any, md5s: Collection[str]) -> dict[str, int | None]:
        """Gives the sizes of those objects that are in `odb`, in the way that is quickest for this kind of remote."""
        paths = {md5: odb.oid_to_path(md5) for md5 in md5s}
        with self._connecting():
            if self.folder:
                return {md5: os.path.getsize(path) for md5, path in paths.items() if os.path.isfile(path)}
            if self._fs.CAN_TRAVERSE and len(paths) > _MOST_SINGLE_REQUESTS:
                listed = self._fs.fs.find(odb.path, detail=True)
                return {md5: listed[path]["size"] for md5, path in paths.items() if path in listed}
            return self._request_sizes(paths)

    def _request_sizes(self, paths: dict[str, str]) -> dict[str, int | None]:
        """Asks for the size of each object, given as {MD5: path}, and leaves out those that are absent."""
        if not paths:
            return {}
        answers = self._fs.info(list(paths.values()), return_exceptions=True)
        sizes = {}
        for md5, answer in zip(paths, answers, strict=True):
            if isinstance(answer, dict):
                sizes[md5] = answer["size"]
            elif not isinstance(answer, FileNotFoundError):
                raise answer
        return sizes

    @contextmanager
    def _fetching(self) -> Iterator[None]:
        """Wraps a download, and says of an absent object whether the remote's disk is away or nobody pushed it."""
        with self._connecting():
            try:
                yield
            except (FileNotFoundError, NotADirectoryError):
                if self.folder and not os.path.isdir(self._odb.path):
                    raise RemoteError(f"Nothing is at {self}. Mount its disk, and try again.") from None
                raise RemoteError(f"It is not on {self}. Whoever made it must run `evmill push`.") from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Wraps a write. Even after one that failed, a local remote's new folders are opened to its group."""
        try:
            with self._connecting():
                yield
        finally:
            if self.folder:
                _open_to_group(self.folder)

    @contextmanager
    def _connecting(self) -> Iterator[None]:
        """Turns a failure into a `RemoteError`. A remote that failed is not tried again, as a try may take a minute."""
        if self._failure:
            raise self._failure
        try:
            yield
        except EvmillError:
            raise
        except Exception as error:  # each kind of remote raises its own
            if is_disk_full(error):
                raise RemoteError(
                    f"The disk is full, here or at {self}. Free some space, and run the same command again."
                ) from None
            cause = str(error).rstrip(".") or type(error).__name__
            hint = " S3 needs evmill's `s3` extra." if "dvc-s3" in cause or "dvc_s3" in cause else ""
            self._failure = RemoteError(
                f"Cannot use {self}: {cause}.{hint} "
                "Check it with `dvc remote list`, and run the same command again; nothing is lost."
            )
            raise self._failure from None


def _open_to_group(root: str) -> None:
    """Lets the group write into a remote's folders if it may write into its root. DVC makes them by the umask."""
    if not os.path.isdir(root) or not os.stat(root).st_mode & stat.S_IWGRP:
        return
    for pattern in _SHARED_FOLDERS:
        for folder in Path(root).glob(pattern):
            with suppress(OSError):  # it is somebody else's, or the file system has no modes
                folder.chmod(folder.stat().st_mode | stat.S_IRWXG)
