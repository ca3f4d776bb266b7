"""Parquet tables, and tables whose cells are encoded images.

Columns are converted between NumPy and Arrow here. pyarrow's own conversions import pandas, which would double the
start-up time of most jobs.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from evmill.arrays import Array
from evmill.json_files import FORMAT_VERSION, check_version

_VERSION_KEY = b"evmill_format_version"
_METADATA = {_VERSION_KEY: str(FORMAT_VERSION).encode()}
_ROW_GROUPS = 2048
"""The most row groups that a table of images aims at. Each costs the writer and every reader some kilobytes."""
_SMALL_IMAGE_ROW_GROUPS = 512
"""The same for a table of small images. Several of those are written at once, so each gets fewer."""
_MOST_GROUP_GROWTH = 32
"""A row group has at most this many times its least number of rows, since reading one row reads its whole group."""
_PAGE_BYTES = 1 << 16
"""The size of a Parquet page. Larger ones leave holes in the heap, which grow with the table."""


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    """Writes columns of one length as a Parquet file that is marked with evmill's format version."""
    arrays = [_to_arrow(np.asarray(values)) for values in columns.values()]
    table = pa.Table.from_arrays(arrays, list(columns), metadata=_METADATA)
    pq.write_table(table, path, compression="zstd")


def read_table(path: Path) -> dict[str, Array]:
    """Reads the columns that `write_table` wrote. Texts come as arrays of objects."""
    with _open(path) as file:
        table = file.read(use_threads=False)

    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        columns[name] = _to_numpy(column.combine_chunks())
    return columns


class ImageTableWriter:
    """Writes rows of int64 numbers and encoded images, in small row groups that let a reader fetch one row alone.

    A table with many `expected_rows` gets larger groups. A table of small images gives a `least_group` of rows.
    """

    def __init__(
        self, path: Path, numbers: Sequence[str], images: Sequence[str], expected_rows: int, least_group: int = 1
    ) -> None:
        number_fields = [(name, pa.int64()) for name in numbers]
        image_fields = [(name, pa.binary()) for name in images]
        self._schema = pa.schema(number_fields + image_fields, _METADATA)
        self._writer = pq.ParquetWriter(
            path,
            self._schema,
            compression="none",
            use_dictionary=False,
            write_statistics=False,
            data_page_size=_PAGE_BYTES,
            write_batch_size=1,
        )
        self._rows: list[tuple[int | bytes, ...]] = []
        self._rows_per_group = _rows_per_group(expected_rows, least_group)

    def add(self, *cells: int | bytes) -> None:
        """Adds one row: first its numbers, then its images."""
        self._rows.append(cells)
        if len(self._rows) == self._rows_per_group:
            self._write_group()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None and self._rows:
            self._write_group()
        self._writer.close()

    def _write_group(self) -> None:
        columns = zip(*self._rows, strict=True)
        arrays = []
        for cells, arrow_type in zip(columns, self._schema.types, strict=True):
            if arrow_type == pa.binary():
                arrays.append(_bytes_to_arrow(cells, arrow_type))
            else:
                arrays.append(_to_arrow(np.array(cells, np.int64)))

        self._writer.write_table(pa.Table.from_arrays(arrays, schema=self._schema))
        self._rows = []


class ImageCells(Protocol):
    """Gives encoded images by row and column. Empty bytes stand for no image."""

    columns: list[str]

    def __len__(self) -> int: ...

    def cell(self, row: int, column: str) -> Any: ...

    def cells(self, column: str, rows: Iterable[int] | None = None) -> Iterator[Any]: ...


class ImageTable:
    """Reads what `ImageTableWriter` wrote. It holds no open file, so it can cross into worker processes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _open(path) as file:
            self._metadata = file.metadata
            self.columns: list[str] = file.schema_arrow.names
        self._rows_per_group = self._metadata.row_group(0).num_rows if len(self) else 1

    def __len__(self) -> int:
        return int(self._metadata.num_rows)

    def cell(self, row: int, column: str) -> Any:
        """Gives one cell: a number, or an encoded image."""
        return next(self.cells(column, [row]))

    def cells(self, column: str, rows: Iterable[int] | None = None) -> Iterator[Any]:
        """Gives a column's cells in the given rows, by default in all. Neighbouring rows share one read."""
        if rows is None:
            rows = range(len(self))
        loaded_group = -1
        values = []
        with pq.ParquetFile(self.path, metadata=self._metadata) as file:
            for row in rows:
                group, row_in_group = divmod(row, self._rows_per_group)
                if group != loaded_group:
                    values = file.read_row_group(group, [column], use_threads=False)[0].to_pylist()
                    loaded_group = group
                yield values[row_in_group]


def _rows_per_group(expected_rows: int, least_group: int) -> int:
    """Chooses the size of an image table's row groups: as small as it can be without making too many."""
    group_count = _ROW_GROUPS if least_group == 1 else _SMALL_IMAGE_ROW_GROUPS
    rows = max(math.ceil(expected_rows / group_count), least_group)
    return min(rows, _MOST_GROUP_GROWTH * least_group)


def _open(path: Path) -> pq.ParquetFile:
    """Opens a Parquet file, and checks its format version."""
    file = pq.ParquetFile(path)
    metadata = file.schema_arrow.metadata or {}
    check_version(path, int(metadata.get(_VERSION_KEY, 0)))
    return file


def _to_arrow(values: Array) -> pa.Array:
    """Converts a column of numbers, truth values or texts. Any other object becomes its text."""
    if values.dtype.kind in "UO":
        texts = [str(value).encode() for value in values]
        return _bytes_to_arrow(texts, pa.string())

    is_boolean = values.dtype == bool  # Arrow stores these as single bits
    data = np.packbits(values, bitorder="little") if is_boolean else np.ascontiguousarray(values)
    buffers = [None, pa.py_buffer(data)]  # the first would mark missing values
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _bytes_to_arrow(cells: Sequence[Any], arrow_type: pa.DataType) -> pa.Array:
    """Converts byte strings to a column of Arrow's binary or string type."""
    offsets = np.cumsum([0, *map(len, cells)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(cells))]
    return pa.Array.from_buffers(arrow_type, len(cells), buffers)


def _to_numpy(column: pa.Array) -> Array:
    """Converts a column without missing values to a new, writable array."""
    if pa.types.is_string(column.type):
        return np.array(column.to_pylist(), object)
    if pa.types.is_boolean(column.type):
        return np.array(column.to_pylist(), bool)

    # Arrow's "float" has 32 bits, and NumPy's has 64. Their other names agree.
    type_name = str(column.type)
    dtype = np.dtype("float32" if type_name == "float" else type_name)
    data = column.buffers()[1] or b""
    offset_bytes = column.offset * dtype.itemsize
    return np.frombuffer(data, dtype, len(column), offset_bytes).copy()
