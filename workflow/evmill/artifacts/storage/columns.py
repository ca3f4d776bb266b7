"""Long columns in HDF5 files, compressed with Blosc, which any HDF5 reader with that filter opens.

The chunks are packed and unpacked here. The filter that h5py loads has no AVX2, and lets one thread work at a time.
"""

from functools import lru_cache
from pathlib import Path
from typing import IO, Final

import blosc
import h5py
import hdf5plugin
import numpy as np
from blosc.blosc_extension import compress

from evmill.arrays import Array
from evmill.inputs.containers.hdf5_file import with_small_cache
from evmill.json_files import FORMAT_VERSION, check_version

_CHUNK_ROWS = 1 << 16
_HELD_CHUNKS = 8
_CODEC: Final = "lz4"
_LEVEL = 5

blosc.set_releasegil(True)
blosc.set_nthreads(1)  # its threads write their blocks in the order that they finish, which changes a file's bytes


def new_file(path: Path) -> h5py.File:
    file = with_small_cache(h5py.File(path, "w", locking=False))
    file.attrs["evmill_format_version"] = FORMAT_VERSION
    return file


def open_file(path: Path | IO[bytes]) -> h5py.File:
    file = with_small_cache(h5py.File(path, "r", locking=False))
    check_version(Path(file.filename), file.attrs.get("evmill_format_version"))
    return file


class ColumnWriter:
    """It writes whole chunks only, so the file's bytes do not depend on how rows arrive."""

    def __init__(self, file: h5py.Group, name: str, dtype: str) -> None:
        packing = hdf5plugin.Blosc(_CODEC, _LEVEL, hdf5plugin.Blosc.BITSHUFFLE)
        self.dataset = file.create_dataset(
            name, (0,), dtype, maxshape=(None,), chunks=(_CHUNK_ROWS,), track_times=False, **packing
        )
        self._chunk, self._waiting, self._written = np.empty(_CHUNK_ROWS, dtype), 0, 0

    def append(self, values: Array) -> None:
        while len(values):
            taken = min(len(values), _CHUNK_ROWS - self._waiting)
            self._chunk[self._waiting : self._waiting + taken] = values[:taken]
            self._waiting, values = self._waiting + taken, values[taken:]
            if self._waiting == _CHUNK_ROWS:
                self._write()

    def finish(self) -> None:
        """Nothing may be appended after this."""
        if self._waiting:
            self._chunk[self._waiting :] = 0
            self._write()

    def _write(self) -> None:
        # `blosc.compress` only adds checks, and they parse two version strings at each call.
        packed = compress(self._chunk.view(np.uint8).data, self._chunk.itemsize, _LEVEL, blosc.BITSHUFFLE, _CODEC)
        self.dataset.id.set_extent((self._written + self._waiting,))
        self.dataset.id.write_direct_chunk((self._written,), packed)
        self._waiting, self._written = 0, self._written + self._waiting


class StoredColumn:
    """Threads may share one."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._count, self._dtype, chunk_rows = len(dataset), dataset.dtype, dataset.chunks[0]
        stored, dtype = dataset.id, dataset.dtype

        def chunk(first_row: int) -> Array:
            is_plain, data = stored.read_direct_chunk((first_row,))  # the filter skips what it cannot make smaller
            return np.frombuffer(data if is_plain else blosc.decompress(data), dtype, chunk_rows)

        self._chunk, self._chunk_rows = lru_cache(_HELD_CHUNKS)(chunk), chunk_rows

    def __len__(self) -> int:
        return self._count

    def read(self, first: int, last: int) -> Array:
        """The rows of [first, last), as an array of the caller's own."""
        last = min(last, self._count)
        starts = range(first - first % self._chunk_rows, last, self._chunk_rows) if first < last else ()
        parts = [self._chunk(start)[max(first - start, 0) : last - start] for start in starts]
        return np.concatenate(parts) if parts else np.empty(0, self._dtype)
