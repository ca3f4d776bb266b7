"""Chunks that evmill packs are read by HDF5's own Blosc filter, and the other way round."""

import h5py
import hdf5plugin
import numpy as np
import pytest

from evmill.artifacts.storage.columns import ColumnWriter, StoredColumn, new_file, open_file

TYPES = ["u1", "<u2", "<u4", "<i8", "<f4"]
ROWS = 3 * 65536 + 777


def values(dtype, kind):
    if kind == "noise":  # which no codec makes smaller
        return np.frombuffer(np.random.default_rng(0).bytes(ROWS * np.dtype(dtype).itemsize), dtype)
    return (np.arange(ROWS) // 1000).astype(dtype)


def write(path, parts):
    with new_file(path) as file:
        column = ColumnWriter(file, "column", parts[0].dtype.str)
        for part in parts:
            column.append(part)
        column.finish()
    return path


@pytest.mark.parametrize("kind", ["steps", "noise"])
@pytest.mark.parametrize("dtype", TYPES)
def test_hdf5_reads_what_we_write(dtype, kind, tmp_path):
    written = values(dtype, kind)
    with h5py.File(write(tmp_path / "a.h5", [written])) as file:
        assert file["column"].dtype == dtype
        assert file["column"][:].tobytes() == written.tobytes()


@pytest.mark.parametrize("shuffle", [hdf5plugin.Blosc.SHUFFLE, hdf5plugin.Blosc.BITSHUFFLE])
@pytest.mark.parametrize("kind", ["steps", "noise"])
@pytest.mark.parametrize("dtype", TYPES)
def test_we_read_what_hdf5_writes(dtype, kind, shuffle, tmp_path):
    written = values(dtype, kind)
    with new_file(tmp_path / "a.h5") as file:
        file.create_dataset("column", data=written, chunks=(50_000,), **hdf5plugin.Blosc("lz4", 5, shuffle))
    assert StoredColumn(open_file(tmp_path / "a.h5")["column"]).read(0, ROWS).tobytes() == written.tobytes()


def test_a_range_is_a_slice_and_the_callers_own(tmp_path):
    written = np.arange(ROWS, dtype="<u4")
    column = StoredColumn(open_file(write(tmp_path / "a.h5", [written]))["column"])
    edges = 0, 1, 65535, 65536, 65537, 131072, ROWS - 1, ROWS, ROWS + 70_000
    for first in edges:
        for last in edges:
            found = column.read(first, last)
            assert found.dtype == written.dtype
            assert np.array_equal(found, written[first:last])
            found[:] = 0


def test_the_bytes_do_not_depend_on_how_rows_arrive(tmp_path):
    written = values("<u2", "noise")
    parts = np.split(written, [0, 5, 65536, 65536, 140_000])
    assert write(tmp_path / "a.h5", [written]).read_bytes() == write(tmp_path / "b.h5", parts).read_bytes()
