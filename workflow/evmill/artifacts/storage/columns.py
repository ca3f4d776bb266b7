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
"""The rows that are compressed together. With more, a short read unpacks more rows that it does not need."""
_CACHED_CHUNKS = 8
"""The unpacked chunks that a column keeps, so that neighbouring reads do not unpack them again."""
_CODEC: Final = "lz4"
_LEVEL = 5
"""Blosc's level of compression, from 0 for none to 9 for the smallest and slowest."""

blosc.set_releasegil(True)
blosc.set_nthreads(1)  # its threads write their blocks in the order that they finish, which changes a file's bytes


def new_file(path: Path) -> h5py.File:
    """Creates an HDF5 file that is marked with evmill's format version."""
    file = with_small_cache(h5py.File(path, "w", locking=False))
    file.attrs["evmill_format_version"] = FORMAT_VERSION
    return file


def open_file(path: Path | IO[bytes]) -> h5py.File:
    """Opens an HDF5 file that `new_file` created, and checks its format version."""
    file = with_small_cache(h5py.File(path, "r", locking=False))
    check_version(Path(file.filename), file.attrs.get("evmill_format_version"))
    return file


class ColumnWriter:
    """Writes one column. It writes whole chunks only, so the file's bytes do not depend on how the rows arrive."""

    def __init__(self, file: h5py.Group, name: str, dtype: str) -> None:
        packing = hdf5plugin.Blosc(_CODEC, _LEVEL, hdf5plugin.Blosc.BITSHUFFLE)
        self.dataset = file.create_dataset(
            name, (0,), dtype, maxshape=(None,), chunks=(_CHUNK_ROWS,), track_times=False, **packing
        )
        self._chunk = np.empty(_CHUNK_ROWS, dtype)
        self._rows_in_chunk = 0
        self._rows_written = 0

    def append(self, values: Array) -> None:
        """Adds rows to the current chunk, and writes each chunk that fills."""
        while len(values):
            start = self._rows_in_chunk
            count = min(len(values), _CHUNK_ROWS - start)
            self._chunk[start : start + count] = values[:count]
            self._rows_in_chunk += count
            values = values[count:]
            if self._rows_in_chunk == _CHUNK_ROWS:
                self._write_chunk()

    def finish(self) -> None:
        """Writes the last chunk, padded with zeros. Nothing may be appended after this."""
        if self._rows_in_chunk:
            self._chunk[self._rows_in_chunk :] = 0
            self._write_chunk()

    def _write_chunk(self) -> None:
        chunk_bytes = self._chunk.view(np.uint8).data
        # `blosc.compress` only adds checks, and they parse two version strings at each call.
        packed = compress(chunk_bytes, self._chunk.itemsize, _LEVEL, blosc.BITSHUFFLE, _CODEC)

        first_row = self._rows_written
        self._rows_written += self._rows_in_chunk
        self._rows_in_chunk = 0
        self.dataset.id.set_extent((self._rows_written,))
        self.dataset.id.write_direct_chunk((first_row,), packed)


class StoredColumn:
    """Reads ranges of rows from one column. Threads may share an instance."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        dataset_id = dataset.id
        dtype = dataset.dtype
        chunk_rows = dataset.chunks[0]

        # It does not refer to `self`, so no cycle keeps the cached chunks alive once the column is dropped.
        @lru_cache(_CACHED_CHUNKS)
        def read_chunk(first_row: int) -> Array:
            is_plain, data = dataset_id.read_direct_chunk((first_row,))
            if not is_plain:  # HDF5's filter leaves a chunk plain if it cannot make it smaller
                data = blosc.decompress(data)
            return np.frombuffer(data, dtype, chunk_rows)

        self._read_chunk = read_chunk
        self._chunk_rows = chunk_rows
        self._count = len(dataset)
        self._dtype = dtype

    def __len__(self) -> int:
        return self._count

    def read(self, first: int, last: int) -> Array:
        """Gives the rows of [first, last) as a new array, which the caller may change."""
        last = min(last, self._count)
        if first >= last:
            return np.empty(0, self._dtype)

        first_chunk_start = first - first % self._chunk_rows
        parts = []
        for chunk_start in range(first_chunk_start, last, self._chunk_rows):
            chunk = self._read_chunk(chunk_start)
            skipped = max(first - chunk_start, 0)
            parts.append(chunk[skipped : last - chunk_start])
        return np.concatenate(parts)
