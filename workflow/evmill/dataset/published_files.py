"""Reads one view's files where a publication has them: in folders and Parquet shards, or in tar files."""

import io
import tarfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any, Protocol

import pandas as pd
import pyarrow.parquet as pq

from evmill.dataset.revision import inner_path
from evmill.errors import EvmillError

ROWS = "rows.parquet"
"""The file of the Hugging Face layout that gives the shard, the row group and the row of each sample or window."""
_IMAGE_SUFFIXES = (".jpg", ".png", ".npy.zlib")
_CACHED_COLUMNS = 8
"""The columns of row groups that stay in memory, so that reading samples in order reads each group once."""
_CACHED_ARCHIVES = 4096
"""The archives whose list of files stays in memory. Making a list reads every header of the archive."""


class ViewFiles(Protocol):
    """Gives the files and images of one published view. `kind` names the archive that holds a file."""

    def open(self, kind: str, name: str) -> IO[bytes]:
        """Opens a file by its path in the view's folder."""

    def image(self, kind: str, series: str, column: str, row: int, frame: int) -> bytes:
        """Gives one sample's or window's encoded image, which is empty if it has none.

        `series` is the windows' folder, or "" for samples. A layout finds the image by its `row` or by its `frame`.
        """


@dataclass(frozen=True)
class HubFiles:
    """Reads a view in the Hugging Face layout, which has plain files in a folder and images in Parquet shards."""

    root: Path
    folder: str

    def open(self, kind: str, name: str) -> IO[bytes]:
        return _downloaded(self.root, f"{self.folder}/{name}").open("rb")

    def image(self, kind: str, series: str, column: str, row: int, frame: int) -> bytes:
        shard_name, group, row_in_group = self._locations(kind, series)[row]
        shard = _downloaded(self.root, shard_name)
        cells = _read_column(shard, shard.stat().st_mtime_ns, group, column)
        cell = cells[row_in_group].as_py()
        if isinstance(cell, dict):  # Hugging Face's type for images
            cell = cell["bytes"]
        return cell or b""

    def _locations(self, kind: str, series: str) -> list[Any]:
        """Gives the shard, the row group and the row of each sample or window of a series."""
        if series not in self._locations_by_series:
            with self.open(kind, PurePosixPath(series, ROWS).as_posix()) as file:
                table = pd.read_parquet(file)
            self._locations_by_series[series] = list(table.itertuples(index=False))
        return self._locations_by_series[series]

    @cached_property
    def _locations_by_series(self) -> dict[str, list[Any]]:
        return {}


@dataclass(frozen=True)
class ArchivedFiles:
    """Reads a view from tar files, without unpacking them."""

    root: Path
    folder: str
    """The view's folder within each archive."""
    archives: Mapping[str, str]
    """The path of each kind's archive, below `root`."""

    def open(self, kind: str, name: str) -> IO[bytes]:
        archive = _downloaded(self.root, self.archives[kind])
        members = _list_members(archive, archive.stat().st_mtime_ns)
        member = f"{self.folder}/{name}"
        if member not in members:
            raise EvmillError(f"{archive} lacks {member}. Download it again.")
        start, size = members[member]
        return io.BufferedReader(_FileSlice(archive, start, size))

    def image(self, kind: str, series: str, column: str, row: int, frame: int) -> bytes:
        archive = _downloaded(self.root, self.archives[kind])
        members = _list_members(archive, archive.stat().st_mtime_ns)
        stem = PurePosixPath(series, column, f"{frame:06d}").as_posix()
        for suffix in _IMAGE_SUFFIXES:
            if f"{self.folder}/{stem}{suffix}" in members:
                with self.open(kind, stem + suffix) as file:
                    return file.read()
        return b""


class _FileSlice(io.RawIOBase):
    """Reads `size` bytes of a file from `start` on, as if they were a file of their own."""

    def __init__(self, path: Path, start: int, size: int) -> None:
        self._file = path.open("rb", buffering=0)
        self._start = start
        self._size = size
        self.seek(0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {
            io.SEEK_SET: self._start,
            io.SEEK_CUR: self._file.tell(),
            io.SEEK_END: self._start + self._size,
        }
        return self._file.seek(origins[whence] + offset) - self._start

    def readinto(self, buffer: Any) -> int:
        remaining = max(self._size - self.tell(), 0)
        return self._file.readinto(memoryview(buffer)[:remaining]) or 0

    def close(self) -> None:
        self._file.close()
        super().close()


def _downloaded(root: Path, name: str) -> Path:
    """Gives the path of a publication's file, and stops if the user has not downloaded it."""
    path = root / inner_path(name)
    if not path.is_file():
        raise EvmillError(f"{path} is missing. Download that file of the dataset too.")
    return path


@lru_cache(_CACHED_COLUMNS)
def _read_column(shard: Path, changed_ns: int, group: int, column: str) -> Any:
    """Reads one column of one row group. `changed_ns` only keeps the cache from answering for a replaced file."""
    with pq.ParquetFile(shard) as file:
        return file.read_row_group(group, [column], use_threads=False)[0]


@lru_cache(_CACHED_ARCHIVES)
def _list_members(archive: Path, changed_ns: int) -> dict[str, tuple[int, int]]:
    """Gives the start and the size in bytes of each file of an archive. `changed_ns` is as in `_read_column`."""
    try:
        with tarfile.open(archive, "r:") as opened:
            return {member.name: (member.offset_data, member.size) for member in opened}
    except tarfile.TarError as error:
        raise EvmillError(f"{archive} is cut or damaged ({error}). Download it again.") from None
