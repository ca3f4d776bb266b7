"""Parquet tables, and tables whose cells are encoded images."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from evmill.arrays import Array
from evmill.json_files import FORMAT_VERSION, check_version

_METADATA = {b"evmill_format_version": str(FORMAT_VERSION).encode()}
_GROUPS = 2048


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    arrays = [_to_arrow(np.asarray(values)) for values in columns.values()]
    pq.write_table(pa.Table.from_arrays(arrays, list(columns), metadata=_METADATA), path, compression="zstd")


def read_table(path: Path) -> dict[str, Array]:
    with _open(path) as file:
        table = file.read(use_threads=False)
    return {name: _to_numpy(column.combine_chunks()) for name, column in zip(table.column_names, table, strict=True)}


class ImageTableWriter:
    """Rows of int64 numbers and encoded images. Small row groups let a reader fetch one row alone.

    Each group also costs the writer and every reader some kilobytes of memory, so a long table gets larger groups.
    A table of small images has a `least_group`. Several of those are written at once, so each gets fewer groups.
    """

    def __init__(
        self, path: Path, numbers: Sequence[str], images: Sequence[str], expected_rows: int, least_group: int = 1
    ) -> None:
        fields = [(name, pa.int64()) for name in numbers] + [(name, pa.binary()) for name in images]
        self._schema = pa.schema(fields, _METADATA)
        # Small pages keep Arrow's buffers small. Large ones leave holes in the heap, which grow with the table.
        pages = {"data_page_size": 1 << 16, "write_batch_size": 1}
        self._writer = pq.ParquetWriter(
            path, self._schema, compression="none", use_dictionary=False, write_statistics=False, **pages
        )
        self._rows: list[tuple[int | bytes, ...]] = []
        groups = _GROUPS if least_group == 1 else _GROUPS // 4
        self._rows_per_group = min(max(-(-expected_rows // groups), least_group), 32 * least_group)

    def add(self, *cells: int | bytes) -> None:
        self._rows.append(cells)
        if len(self._rows) == self._rows_per_group:
            self._flush()

    def _flush(self) -> None:
        if self._rows:
            arrays = [
                _from_bytes(cells, pa.binary()) if kind == pa.binary() else _to_arrow(np.array(cells, np.int64))
                for cells, kind in zip(zip(*self._rows, strict=True), self._schema.types, strict=True)
            ]
            self._writer.write_table(pa.Table.from_arrays(arrays, schema=self._schema))
        self._rows = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None:
            self._flush()
        self._writer.close()


class ImageCells(Protocol):
    """Encoded images by row and column. An empty one stands for none."""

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
        return next(self.cells(column, [row]))

    def cells(self, column: str, rows: Iterable[int] | None = None) -> Iterator[Any]:
        """Of all rows, or of the given ones."""
        held, values = -1, []
        with pq.ParquetFile(self.path, metadata=self._metadata) as file:
            for group, within in (
                divmod(row, self._rows_per_group) for row in (range(len(self)) if rows is None else rows)
            ):
                if group != held:
                    held, values = group, file.read_row_group(group, [column], use_threads=False)[0].to_pylist()
                yield values[within]


def _open(path: Path) -> pq.ParquetFile:
    file = pq.ParquetFile(path)
    check_version(path, int((file.schema_arrow.metadata or {}).get(b"evmill_format_version", 0)))
    return file


# pyarrow's own conversions import pandas, which would double the start-up time of most jobs.
def _to_arrow(values: Array) -> pa.Array:
    if values.dtype.kind in "UO":
        return _from_bytes([str(value).encode() for value in values], pa.string())
    data = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(data)])


def _from_bytes(cells: Sequence[Any], kind: pa.DataType) -> pa.Array:
    offsets = np.cumsum([0, *map(len, cells)], dtype=np.int32)
    return pa.Array.from_buffers(kind, len(cells), [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(cells))])


def _to_numpy(column: pa.Array) -> Array:
    if pa.types.is_string(column.type) or pa.types.is_boolean(column.type):
        return np.array(column.to_pylist(), bool if pa.types.is_boolean(column.type) else object)
    dtype = np.dtype({"float": "float32"}.get(str(column.type), str(column.type)))
    data = column.buffers()[1] or b""
    return np.frombuffer(data, dtype, len(column), column.offset * dtype.itemsize).copy()
