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
    """The files of one configuration and split. A new one starts when one is full."""

    def __init__(self, out: Path, config: str, split: str, schema: pa.Schema) -> None:
        pictures = {field.name: {"_type": "Image"} for field in schema if field.type == IMAGE}
        self._schema = schema.with_metadata({"huggingface": json.dumps({"info": {"features": pictures}})})
        self._out, self._stem = out, f"data/{config}/{split}"
        self._writer: pq.ParquetWriter | None = None
        self._name = ""
        self._count = self._bytes = self._groups = 0

    def add(self, series: Series, rows: list[int], sequence: str, tags: Mapping[str, str]) -> pd.DataFrame:
        """Writes these rows of a series, and gives the file, the row group and the row in which each one stands."""
        places = []
        for table in _row_groups(series, rows, {"sequence": sequence, "tags": tags}, self._schema):
            if self._writer is None:
                self._writer = self._next_file()
            self._writer.write_table(table)
            places += [(self._name, self._groups, row) for row in range(len(table))]
            self._groups += 1
            self._bytes += table.nbytes
            if self._bytes >= SHARD_BYTES:
                self.close()
        return pd.DataFrame(places, rows, ["file", "group", "row"])

    def _next_file(self) -> pq.ParquetWriter:
        self._name = f"{self._stem}-{self._count:05d}.parquet"
        self._count, self._groups = self._count + 1, 0
        (self._out / self._name).parent.mkdir(parents=True, exist_ok=True)
        return pq.ParquetWriter(self._out / self._name, self._schema, use_dictionary=False, write_statistics=False)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
        self._writer, self._bytes = None, 0


def box_type(boxes: pd.DataFrame) -> pa.DataType:
    """A list of boxes with the table's columns, but those that the row has."""
    kinds = boxes.drop(columns=["frame", "t_us"]).dtypes
    numbers = {name: pa.from_numpy_dtype(kind) for name, kind in kinds.items() if kind.kind in "biuf"}
    return pa.list_(pa.struct([(name, numbers.get(name, pa.string())) for name in kinds.index]))


def _row_groups(series: Series, rows: list[int], shared: Mapping[str, Any], schema: pa.Schema) -> Iterator[pa.Table]:
    """Gives these rows of a series, a few at a time. `shared` has the values that all of them have."""
    streams = [series.cells(name, rows) for name in series.columns]
    held: list[tuple[bytes, ...]] = []
    size = 0
    for done, cells in enumerate(zip(*streams, strict=True), 1):
        held.append(cells)
        size += sum(map(len, cells))
        if len(held) == _GROUP_ROWS or size >= _GROUP_BYTES or done == len(rows):
            files = dict(zip(series.columns, zip(*held, strict=True), strict=True))
            yield _table(series, series.frames.loc[rows[done - len(held) : done]], files, shared, schema)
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
