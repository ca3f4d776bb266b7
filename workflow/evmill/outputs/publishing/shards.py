"""Writes Parquet shards that Hugging Face's `datasets` reads with their images decoded."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from evmill.arrays import Array
from evmill.outputs.publishing.series import Series

SHARD_BYTES = 500 << 20
"""A shard is closed when it has this much, so that no single file is too large to upload or to fetch again."""
_GROUP_BYTES = 32 << 20
"""A row group ends when its files have this much. Writer and reader both hold a whole group in memory."""
_GROUP_ROWS = 100
"""A row group also ends at this many rows, since a reader of one row must read its whole group."""
IMAGE = pa.struct([("bytes", pa.binary()), ("path", pa.string())])
"""The type in which `datasets` stores a picture."""

FilesByColumn = dict[str, list[bytes]]


class Shards:
    """Writes the files of one configuration and split. A new one starts when one is full."""

    def __init__(self, out: Path, config: str, split: str, schema: pa.Schema) -> None:
        pictures = {field.name: {"_type": "Image"} for field in schema if field.type == IMAGE}
        self._schema = schema.with_metadata({"huggingface": json.dumps({"info": {"features": pictures}})})
        self._out = out
        self._stem = f"data/{config}/{split}"
        self._file_count = 0

        # These describe the open file.
        self._writer: pq.ParquetWriter | None = None
        self._name = ""
        self._bytes = 0
        self._group_count = 0

    def add(self, series: Series, rows: list[int], sequence: str, tags: Mapping[str, str]) -> pd.DataFrame:
        """Writes these rows of a series, and gives the file, the row group and the row in which each one stands."""
        places = []
        for group_rows, files in _row_groups(series, rows):
            table = _as_table(series, group_rows, files, {"sequence": sequence, "tags": tags}, self._schema)
            if self._writer is None:
                self._writer = self._open_next_file()
            self._writer.write_table(table)

            places += [(self._name, self._group_count, row) for row in range(len(table))]
            self._group_count += 1
            self._bytes += table.nbytes
            if self._bytes >= SHARD_BYTES:
                self.close()
        return pd.DataFrame(places, index=rows, columns=["file", "group", "row"])

    def close(self) -> None:
        """Ends the open file, if there is one."""
        if self._writer is not None:
            self._writer.close()
        self._writer = None

    def _open_next_file(self) -> pq.ParquetWriter:
        self._name = f"{self._stem}-{self._file_count:05d}.parquet"
        self._file_count += 1
        self._bytes = 0
        self._group_count = 0

        path = self._out / self._name
        path.parent.mkdir(parents=True, exist_ok=True)
        return pq.ParquetWriter(path, self._schema, use_dictionary=False, write_statistics=False)


def box_type(boxes: pd.DataFrame) -> pa.DataType:
    """Gives the type of a row's list of boxes. It has the table's columns, except those that the row has itself."""
    fields = []
    for name, dtype in boxes.drop(columns=["frame", "t_us"]).dtypes.items():
        is_number_or_bool = dtype.kind in "biuf"
        fields.append((name, pa.from_numpy_dtype(dtype) if is_number_or_bool else pa.string()))
    return pa.list_(pa.struct(fields))


def _row_groups(series: Series, rows: list[int]) -> Iterator[tuple[list[int], FilesByColumn]]:
    """Reads the files of these rows of a series, and gives as many rows at a time as make a row group."""
    streams = [series.cells(name, rows) for name in series.columns]
    group_rows = []
    files: FilesByColumn = {}
    size = 0
    for row, *cells in zip(rows, *streams, strict=True):
        group_rows.append(row)
        for name, data in zip(series.columns, cells, strict=True):
            files.setdefault(name, []).append(data)
            size += len(data)
        if len(group_rows) == _GROUP_ROWS or size >= _GROUP_BYTES:
            yield group_rows, files
            group_rows = []
            files = {}
            size = 0
    if group_rows:
        yield group_rows, files


def _as_table(
    series: Series, rows: list[int], files: FilesByColumn, shared: Mapping[str, Any], schema: pa.Schema
) -> pa.Table:
    """Makes one row group. `shared` has the values that are the same in all rows, and other columns are null."""
    frames = series.frames.loc[rows]
    frame_numbers = frames["frame"].to_numpy()

    values = {name: [value] * len(rows) for name, value in shared.items()}
    for name in frames:
        values[name] = frames[name].tolist()
    values["flags"] = [flags.split() for flags in frames["flags"]]
    values["boxes"] = _by_frame(series.boxes, frame_numbers)
    values["ignored"] = _by_frame(series.ignored, frame_numbers)
    for name, cells in files.items():
        is_picture = schema.field(name).type == IMAGE
        values[name] = [_as_value(data, is_picture) for data in cells]

    nulls = [None] * len(rows)
    arrays = [pa.array(values.get(field.name, nulls), field.type) for field in schema]
    return pa.Table.from_arrays(arrays, schema=schema)


def _as_value(data: bytes, is_picture: bool) -> Any:
    """Gives a file as the value of its cell. An empty file is null."""
    if not data:
        return None
    return {"bytes": data, "path": None} if is_picture else data


def _by_frame(boxes: pd.DataFrame, frames: Array) -> list[list[dict[str, Any]]]:
    """Gives a list of boxes for each of these frames."""
    grouped: dict[int, list[dict[str, Any]]] = {frame: [] for frame in frames.tolist()}
    is_wanted = np.isin(boxes["frame"].to_numpy(), frames)
    for box in boxes[is_wanted].to_dict("records"):
        grouped[box["frame"]].append(box)
    return list(grouped.values())
