"""Events in a Parquet file."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from evmill.arrays import Array, Events
from evmill.errors import EvmillError
from evmill.formats.events.event_table import named_columns, table_events
from evmill.formats.events.source import EventOptions, Found
from evmill.formats.events.stated_size import take_size


def read(path: Path, options: EventOptions, found: Found) -> Iterator[Events]:
    found.format = "Parquet"
    try:
        with pq.ParquetFile(path) as file:
            schema = file.schema_arrow
            values = {key.decode(errors="replace"): value for key, value in (schema.metadata or {}).items()}
            take_size(path, values, options, found)
            places = named_columns(options.columns or schema.names)
            time_type = schema.types[places["t"]] if places and places["t"] < len(schema) else None
            blocks = ([_plain(column) for column in batch] for batch in _batches(file, options.chunk_events))
            yield from table_events(path, schema.names, blocks, options, found, getattr(time_type, "unit", None))
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise EvmillError(f"{path}: the Parquet file is cut or damaged ({error}). Copy it again.") from None


def _batches(file: pq.ParquetFile, rows: int) -> Iterator[list[pa.Array]]:
    return (batch.columns for batch in file.iter_batches(rows))


def _plain(column: pa.Array) -> Array:
    if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
        column = column.cast(pa.int64())
    return column.to_numpy(zero_copy_only=False)
