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
"""In the layout for Hugging Face: the shard, the row group and the row of each sample or window."""


class ViewFiles(Protocol):
    def open(self, kind: str, name: str) -> IO[bytes]:
        """Opens a file by its path in the view's folder. `kind` names its archive."""

    def image(self, kind: str, series: str, column: str, row: int, frame: int) -> bytes:
        """Gives one sample's or window's encoded image, which is empty if it has none."""


@dataclass(frozen=True)
class HubFiles:
    root: Path
    folder: str

    def open(self, kind: str, name: str) -> IO[bytes]:
        return _downloaded(self.root / inner_path(f"{self.folder}/{name}")).open("rb")

    def image(self, kind: str, series: str, column: str, row: int, frame: int) -> bytes:
        if series not in self._rows:
            with self.open(kind, PurePosixPath(series, ROWS).as_posix()) as file:
                self._rows[series] = list(pd.read_parquet(file).itertuples(index=False))
        name, group, within = self._rows[series][row]
        shard = _downloaded(self.root / inner_path(name))
        cell = _column_of(shard, shard.stat().st_mtime_ns, group, column)[within].as_py()
        return (cell["bytes"] if isinstance(cell, dict) else cell) or b""

    @cached_property
    def _rows(self) -> dict[str, list[Any]]:
        return {}


@dataclass(frozen=True)
class ArchivedFiles:
    root: Path
    folder: str
    archives: Mapping[str, str]
    """By kind."""

    def open(self, kind: str, name: str) -> IO[bytes]:
        path = self._archive(kind)
        if (place := _members(path, path.stat().st_mtime_ns).get(f"{self.folder}/{name}")) is None:
            raise EvmillError(f"{path} lacks {self.folder}/{name}. Download it again.")
        return io.BufferedReader(_Stretch(path, *place))

    def image(self, kind: str, series: str, column: str, row: int, frame: int) -> bytes:
        path, stem = self._archive(kind), PurePosixPath(series, column, f"{frame:06d}").as_posix()
        members = _members(path, path.stat().st_mtime_ns)
        for suffix in (".jpg", ".png", ".npy.zlib"):
            if f"{self.folder}/{stem}{suffix}" in members:
                with self.open(kind, stem + suffix) as file:
                    return file.read()
        return b""

    def _archive(self, kind: str) -> Path:
        return _downloaded(self.root / inner_path(self.archives[kind]))


class _Stretch(io.RawIOBase):
    """Some bytes of a file, as a file of their own."""

    def __init__(self, path: Path, start: int, size: int) -> None:
        self._file, self._start, self._size = path.open("rb", buffering=0), start, size
        self.seek(0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: self._start, io.SEEK_CUR: self._file.tell(), io.SEEK_END: self._start + self._size}
        return self._file.seek(origin[whence] + offset) - self._start

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(memoryview(buffer)[: max(self._size - self.tell(), 0)]) or 0

    def close(self) -> None:
        self._file.close()
        super().close()


def _downloaded(path: Path) -> Path:
    if not path.is_file():
        raise EvmillError(f"{path} is missing. Download that file of the dataset too.")
    return path


@lru_cache(8)
def _column_of(shard: Path, changed_ns: int, group: int, column: str) -> Any:
    with pq.ParquetFile(shard) as file:
        return file.read_row_group(group, [column], use_threads=False)[0]


@lru_cache(4096)
def _members(archive: Path, changed_ns: int) -> dict[str, tuple[int, int]]:
    """Gives where each file of an archive starts, and its size."""
    try:
        with tarfile.open(archive, "r:") as opened:
            return {member.name: (member.offset_data, member.size) for member in opened}
    except tarfile.TarError as error:
        raise EvmillError(f"{archive} is cut or damaged ({error}). Download it again.") from None
