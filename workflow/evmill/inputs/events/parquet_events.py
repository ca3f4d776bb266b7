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
    """Gives the events of a Parquet or Feather file, whose metadata may state the sensor's size."""
    is_parquet = sniff(path) == "parquet"
    found.format = "Parquet" if is_parquet else "Feather"
    try:
        with path.open("rb") as file:
            schema, batches = _open_parquet(file, options.chunk_events) if is_parquet else _open_feather(file)
            metadata = schema.metadata or {}
            values = {key.decode(errors="replace"): value for key, value in metadata.items()}
            take_size(path, values, options, found)

            unit = _unit_of_time_type(schema, options)
            yield from table_events(path, schema.names, map(_numpy_columns, batches), options, found, unit)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise EvmillError(f"{path}: the {found.format} file is cut or damaged ({error}). Copy it again.") from None


def _open_parquet(file: BinaryIO, batch_rows: int) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    table = pq.ParquetFile(file)
    return table.schema_arrow, table.iter_batches(batch_rows)


def _open_feather(file: BinaryIO) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    table = pa.ipc.open_file(file)
    return table.schema, map(table.get_batch, range(table.num_record_batches))


def _unit_of_time_type(schema: pa.Schema, options: EventOptions) -> str | None:
    """Gives the unit of the time's column, if its type has one, as Arrow's timestamps and durations do."""
    places = named_columns(options.columns or schema.names)
    if not places or places["t"] >= len(schema):
        return None
    return getattr(schema.types[places["t"]], "unit", None)


def _numpy_columns(batch: pa.RecordBatch) -> list[Array]:
    """Converts a batch's columns to NumPy. Timestamps and durations become plain integers."""
    columns = []
    for column in batch.columns:
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            column = column.cast(pa.int64())
        columns.append(column.to_numpy(zero_copy_only=False))
    return columns
