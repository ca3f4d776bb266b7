"""Events in a Parquet or Feather file."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from evmill.arrays import Array, Events
from evmill.errors import EvmillError
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.events.event_table import table_events
from evmill.inputs.events.source import EventFileExtras, EventOptions
from evmill.inputs.events.stated_size import take_size
from evmill.inputs.sniff import sniff


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    found.format = "Parquet" if sniff(path) == "parquet" else "Feather"
    try:
        with path.open("rb") as file:
            schema, batches = _parquet(file, options.chunk_events) if found.format == "Parquet" else _feather(file)
            values = {key.decode(errors="replace"): value for key, value in (schema.metadata or {}).items()}
            take_size(path, values, options, found)
            places = named_columns(options.columns or schema.names)
            time_type = schema.types[places["t"]] if places and places["t"] < len(schema) else None
            blocks = ([_plain(column) for column in batch.columns] for batch in batches)
            yield from table_events(path, schema.names, blocks, options, found, getattr(time_type, "unit", None))
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise EvmillError(f"{path}: the {found.format} file is cut or damaged ({error}). Copy it again.") from None


def _parquet(file: BinaryIO, rows: int) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    table = pq.ParquetFile(file)
    return table.schema_arrow, table.iter_batches(rows)


def _feather(file: BinaryIO) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    table = pa.ipc.open_file(file)
    return table.schema, map(table.get_batch, range(table.num_record_batches))


def _plain(column: pa.Array) -> Array:
    if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
        column = column.cast(pa.int64())
    return column.to_numpy(zero_copy_only=False)
