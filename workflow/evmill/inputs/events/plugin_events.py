"""Events from a plug-in's reader, held to the same standard as those of our own readers."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.errors import EvmillError
from evmill.inputs.containers.streams import CutFileError
from evmill.inputs.events.column_roles import NUMBER_KINDS
from evmill.inputs.events.glitches import checked_events
from evmill.inputs.events.source import EventFileExtras, EventOptions
from evmill.inputs.sniff import plugin_suffix
from evmill.plugins import READERS


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events that the plug-in for a file's suffix reads, and enters the sensor's size in `found`."""
    suffix = plugin_suffix(path) or ""
    reader_name = f"{path}: the plug-in's reader of {suffix} files"
    found.format = f"{suffix} (plug-in)"

    with _reporting_faults(reader_name):
        result = READERS[suffix](path)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise EvmillError(
            f"{reader_name} must return the sensor's size and the chunks of events: `(width, height), chunks`."
        )
    size, chunks = result
    found.size = _checked_size(reader_name, size)

    first = 0
    for chunk in _guarded(reader_name, chunks):
        columns = _checked_columns(reader_name, chunk)
        yield checked_events(path, first, columns, found.glitches)
        first += len(columns[0])


@contextlib.contextmanager
def _reporting_faults(reader_name: str) -> Iterator[None]:
    """Turns a fault in the user's code into a message that names its line. An `EOFError` means a cut file."""
    try:
        yield
    except EvmillError:
        raise
    except EOFError as error:
        raise CutFileError(str(error) or "it ends early") from None
    except Exception as error:
        call = _first_call_in_plugin(error)
        raise EvmillError(
            f"{reader_name} failed at {call.filename}, line {call.lineno}: {type(error).__name__}: {error}"
        ) from error


def _first_call_in_plugin(error: Exception) -> traceback.FrameSummary:
    """Gives the outermost call of a traceback that is not this module's own, or else the innermost."""
    calls = traceback.extract_tb(error.__traceback__)
    for call in calls:
        if call.filename not in (__file__, contextlib.__file__):
            return call
    return calls[-1]


def _guarded(reader_name: str, chunks: Any) -> Iterator[Any]:
    """Gives the plug-in's chunks, and reports a fault that arises while it makes them."""
    with _reporting_faults(reader_name):
        yield from chunks


def _checked_size(reader_name: str, size: Any) -> Size | None:
    """Gives the size that a plug-in states, and refuses anything but two positive integers or None."""
    if size is None:
        return None
    sides = np.asarray(size)
    if sides.shape != (2,) or sides.dtype.kind not in "iu" or sides.min() < 1:
        raise EvmillError(f"{reader_name} gave {size!r} as the sensor's size. Give (width, height) in pixels, or None.")
    return int(sides[0]), int(sides[1])


def _checked_columns(reader_name: str, chunk: Any) -> list[Array]:
    """Gives a chunk as the columns t_us, x, y and p, and refuses one of another form."""
    columns = _as_columns(chunk)
    are_numbers = all(column.ndim == 1 and column.dtype.kind in NUMBER_KINDS for column in columns)
    if len(columns) != 4 or not are_numbers or len(set(map(len, columns))) != 1:
        raise EvmillError(
            f"{reader_name} must give each chunk as (t_us, x, y, polarity): four number arrays of one length."
        )

    t_us = columns[0]
    if t_us.dtype.kind == "f":
        is_whole = np.isfinite(t_us) & (t_us == np.rint(t_us))
        if not is_whole.all():
            raise EvmillError(f"{reader_name} gave times that are no whole microseconds. Convert them, and round.")
    return columns


def _as_columns(chunk: Any) -> list[Array]:
    """Gives the arrays of a list or tuple, or the fields of a structured array as `evmill.read_events` gives it."""
    if isinstance(chunk, np.ndarray) and set(chunk.dtype.names or ()) >= set("txyp"):
        chunk = [chunk[name] for name in "txyp"]
    if not isinstance(chunk, tuple | list):
        return []
    return [np.asarray(column) for column in chunk]
