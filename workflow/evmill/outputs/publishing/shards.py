"""Parquet shards that Hugging Face's `datasets` reads with its images decoded."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from evmill.arrays import Array
from evmill.outputs.publishing.contents import Series

SHARD_BYTES = 500 << 20
_GROUP_BYTES, _GROUP_ROWS = 32 << 20, 100
IMAGE = pa.struct([("bytes", pa.binary()), ("path", pa.string())])
"""How `datasets` stores a picture."""


class Shards:
    """Of one split. A new file starts when one is full."""

    def __init__(self, folder: Path, split: str, schema: pa.Schema) -> None:
        pictures = {field.name: {"_type": "Image"} for field in schema if field.type == IMAGE}
        self.schema = schema.with_metadata({"huggingface": json.dumps({"info": {"features": pictures}})})
        self._folder, self._split = folder, split
        self._writer: pq.ParquetWriter | None = None
        self._count = self._bytes = 0

    def add(self, table: pa.Table) -> None:
        if self._writer is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            path = self._folder / f"{self._split}-{self._count:05d}.parquet"
            self._writer = pq.ParquetWriter(path, self.schema, use_dictionary=False, write_statistics=False)
            self._count += 1
        self._writer.write_table(table)
        self._bytes += table.nbytes
        if self._bytes >= SHARD_BYTES:
            self.close()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
        self._writer, self._bytes = None, 0


def box_type(boxes: pd.DataFrame) -> pa.DataType:
    """A list of boxes with the table's columns, but those that the row has."""
    kinds = boxes.drop(columns=["frame", "t_us"]).dtypes
    numbers = {name: pa.from_numpy_dtype(kind) for name, kind in kinds.items() if kind.kind in "biuf"}
    return pa.list_(pa.struct([(name, numbers.get(name, pa.string())) for name in kinds.index]))


def row_groups(series: Series, rows: Array, shared: Mapping[str, Any], schema: pa.Schema) -> Iterator[pa.Table]:
    """These rows of a series, a few at a time. `shared` has the values that all of them have."""
    streams = [column.table.cells(column.stored_as, rows.tolist()) for column in series.columns.values()]
    held: list[tuple[bytes, ...]] = []
    size = 0
    for done, cells in enumerate(zip(*streams, strict=True), 1):
        held.append(cells)
        size += sum(map(len, cells))
        if len(held) == _GROUP_ROWS or size >= _GROUP_BYTES or done == len(rows):
            files = dict(zip(series.columns, zip(*held, strict=True), strict=True))
            yield _table(series, series.frames.iloc[rows[done - len(held) : done]], files, shared, schema)
            held, size = [], 0


def _table(
    series: Series, frames: pd.DataFrame, files: Mapping[str, Any], shared: Mapping[str, Any], schema: pa.Schema
) -> pa.Table:
    values = {name: [value] * len(frames) for name, value in shared.items()}
    values |= {name: frames[name].tolist() for name in frames}
    values["flags"] = [flags.split() for flags in frames["flags"]]
    for name, boxes in (("boxes", series.boxes), ("ignored", series.ignored)):
        values[name] = _by_frame(boxes, frames["frame"].to_numpy())
    for name, cells in files.items():
        is_picture = schema.field(name).type == IMAGE
        values[name] = [{"bytes": data, "path": None} if data and is_picture else data or None for data in cells]
    arrays = [pa.array(values.get(field.name, [None] * len(frames)), field.type) for field in schema]
    return pa.Table.from_arrays(arrays, schema=schema)


def _by_frame(boxes: pd.DataFrame, frames: Array) -> list[list[dict[str, Any]]]:
    grouped: dict[int, list[dict[str, Any]]] = {frame: [] for frame in frames.tolist()}
    for box in boxes[np.isin(boxes["frame"].to_numpy(), frames)].to_dict("records"):
        grouped[box["frame"]].append(box)
    return list(grouped.values())
