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
"""A file with a random name for the remote, which tells it from an empty folder in its place."""
_RECEIPTS = "evmill-checked"
"""Holds an empty file for each version whose content on the remote has been seen to be right."""
_MOST_SINGLE_QUESTIONS = 500


class RemoteError(EvmillError):
    """A remote cannot be reached, or lacks something."""


class Remote:
    def __init__(self, repo: Any, name: str, hash_name: str) -> None:
        from dvc_objects.db import ObjectDB

        self.name = name
        self.url = str(repo.config["remote"][name]["url"])
        self._fault: RemoteError | None = None
        with self._reaching():
            self._odb = repo.cloud.get_remote_odb(name, "evmill", hash_name)
            self._root = repo.cloud.get_remote(name).path
        self._fs = self._odb.fs
        self._receipts = ObjectDB(self._fs, self._fs.join(self._root, _RECEIPTS))
        self.folder: str | None = self._root if self._fs.protocol == "local" else None

    def __str__(self) -> str:
        return f"the remote {self.name} ({self.url})"

    def sizes(self, md5s: Collection[str]) -> dict[str, int | None]:
        """Gives the size of each of these objects that the remote holds. A web server may not tell it."""
        return self._sizes(self._odb, md5s)

    def is_sound(self, md5: str) -> bool:
        """Reads an object back, and tells whether it has the content that its name says."""
        from dvc_data.hashfile.hash import file_md5

        with self._reaching(), suppress(FileNotFoundError, NotADirectoryError):
            return bool(file_md5(self._odb.oid_to_path(md5), self._fs, name=self._odb.hash_name) == md5.split(".")[0])
        return False

    def upload(self, files: Mapping[str, str], replaced: Collection[str] = ()) -> None:
        """Sends local files, given by their MD5. Those in `replaced` are on the remote already, and damaged there."""
        from dvc.fs import localfs

        with self._writing():
            for md5 in files.keys() & set(replaced):
                self._odb.delete(md5)
            paths = list(map(os.path.abspath, files.values()))
            self._odb.add(paths, localfs, list(files), check_exists=False, batch_size=self._fs.jobs, verify=False)

    def download(self, files: Mapping[str, str]) -> None:
        """Makes each local path from the object with its MD5."""
        from dvc.fs import localfs
        from dvc_objects.fs.generic import copy

        with self._fetching():
            copy(self._fs, list(map(self._odb.oid_to_path, files.values())), localfs, list(files))

    def download_into(self, cache_odb: Any, md5s: list[str]) -> None:
        with self._fetching():
            paths = list(map(self._odb.oid_to_path, md5s))
            cache_odb.add(paths, self._fs, md5s, check_exists=False, batch_size=self._fs.jobs, verify=False)

    def damage(self, md5: str) -> RemoteError:
        place = self._odb.oid_to_path(md5)
        return RemoteError(f"It is damaged on {self}. Delete {place}, and run `evmill push` where it is whole.")

    def receipts(self, md5s: Collection[str]) -> set[str]:
        """Gives those of these versions that have a receipt."""
        return set(self._sizes(self._receipts, md5s))

    def add_receipts(self, md5s: Collection[str]) -> None:
        with self._writing():
            list(in_threads(lambda md5: self._receipts.add_bytes(md5, b""), md5s, self._fs.jobs))

    def mark(self) -> str | None:
        with self._reaching(), suppress(FileNotFoundError, NotADirectoryError):
            return str(self._fs.cat_file(self._fs.join(self._root, _MARK)).decode().strip())
        return None

    def set_mark(self, mark: str) -> None:
        with self._writing():
            self._receipts.makedirs(self._root)  # DVC's own way would reset the mode of a folder that exists
            self._fs.pipe_file(self._fs.join(self._root, _MARK), f"{mark}\n".encode())

    def _sizes(self, odb: Any, md5s: Collection[str]) -> dict[str, int | None]:
        paths = {md5: odb.oid_to_path(md5) for md5 in md5s}
        with self._reaching():
            if self.folder:
                return {md5: os.path.getsize(path) for md5, path in paths.items() if os.path.isfile(path)}
            if self._fs.CAN_TRAVERSE and len(paths) > _MOST_SINGLE_QUESTIONS:
                listed = self._fs.fs.find(odb.path, detail=True)
                return {md5: listed[path]["size"] for md5, path in paths.items() if path in listed}
            answers = self._fs.info(list(paths.values()), return_exceptions=True) if paths else []
            sizes = {}
            for md5, answer in zip(paths, answers, strict=True):
                if isinstance(answer, dict):
                    sizes[md5] = answer["size"]
                elif not isinstance(answer, FileNotFoundError):
                    raise answer
            return sizes

    @contextmanager
    def _fetching(self) -> Iterator[None]:
        with self._reaching():
            try:
                yield
            except (FileNotFoundError, NotADirectoryError):
                if self.folder and not os.path.isdir(self._odb.path):
                    raise RemoteError(f"Nothing is at {self}. Mount its disk, and try again.") from None
                raise RemoteError(f"It is not on {self}. Whoever made it must run `evmill push`.") from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Afterwards opens the remote's folders to its group, if its root is open. DVC makes them by the umask."""
        try:
            with self._reaching():
                yield
        finally:
            if self.folder and os.path.isdir(self.folder) and os.stat(self.folder).st_mode & stat.S_IWGRP:
                root = Path(self.folder)
                patterns = ("files/", "files/md5/", "files/md5/??/", "??/", f"{_RECEIPTS}/", f"{_RECEIPTS}/??/")
                for folder in (folder for pattern in patterns for folder in root.glob(pattern)):
                    with suppress(OSError):  # it is somebody else's, or the file system has no modes
                        folder.chmod(folder.stat().st_mode | stat.S_IRWXG)

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """Turns a fault into one sentence. A remote that failed is not tried again, since a try may take a minute."""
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
