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
from evmill.inputs.events.source import EventFileExtras, EventOptions, checked_events
from evmill.inputs.sniff import plugin_suffix
from evmill.plugins import READERS


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    suffix = plugin_suffix(path) or ""
    place = f"{path}: the plug-in's reader of {suffix} files"
    found.format = f"{suffix} (plug-in)"
    with _blaming(place):
        result = READERS[suffix](path)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise EvmillError(f"{place} must return the sensor's size and the chunks of events: `(width, height), chunks`.")
    found.size = _size(place, result[0])
    first = 0
    for chunk in _chunks(place, result[1]):
        columns = _columns(place, chunk)
        yield checked_events(path, first, columns, found.glitches)
        first += len(columns[0])


@contextlib.contextmanager
def _blaming(place: str) -> Iterator[None]:
    """Turns a fault in the user's code into a message that names its line."""
    try:
        yield
    except EvmillError:
        raise
    except EOFError as error:
        raise CutFileError(str(error) or "it ends early") from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        line = next((frame for frame in frames if frame.filename not in (__file__, contextlib.__file__)), frames[-1])
        raise EvmillError(
            f"{place} failed at {line.filename}, line {line.lineno}: {type(error).__name__}: {error}"
        ) from error


def _chunks(place: str, chunks: Any) -> Iterator[Any]:
    with _blaming(place):
        yield from chunks


def _size(place: str, size: Any) -> Size | None:
    if size is None:
        return None
    sides = np.asarray(size)
    if sides.shape != (2,) or sides.dtype.kind not in "iu" or sides.min() < 1:
        raise EvmillError(f"{place} gave {size!r} as the sensor's size. Give (width, height) in pixels, or None.")
    return int(sides[0]), int(sides[1])


def _columns(place: str, chunk: Any) -> list[Array]:
    """A chunk is four arrays, or one structured array with the fields that `evmill.read_events` gives."""
    if isinstance(chunk, np.ndarray) and set(chunk.dtype.names or ()) >= set("txyp"):
        chunk = [chunk[name] for name in "txyp"]
    columns = [np.asarray(column) for column in chunk] if isinstance(chunk, tuple | list) else []
    are_numbers = all(column.ndim == 1 and column.dtype.kind in "biuf" for column in columns)
    if len(columns) != 4 or not are_numbers or len({len(column) for column in columns}) != 1:
        raise EvmillError(f"{place} must give each chunk as (t_us, x, y, polarity): four number arrays of one length.")
    t_us = columns[0]
    if t_us.dtype.kind == "f" and not (np.isfinite(t_us) & (t_us == np.rint(t_us))).all():
        raise EvmillError(f"{place} gave times that are no whole microseconds. Convert them, and round.")
    return columns
