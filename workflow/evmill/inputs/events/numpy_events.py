"""Events in .npy and .npz files: a structured array, an N x 4 array, or one array per column. Nothing is unpickled."""

import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from evmill.arrays import Array, Events
from evmill.errors import EvmillError
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.containers.streams import CutFileError, MissingStreamError
from evmill.inputs.events.event_table import table_events
from evmill.inputs.events.source import EventFileExtras, EventOptions, choose_stream
from evmill.inputs.events.stated_size import take_size
from evmill.parts import Parts

_MAX_ROW_BYTES = 256
_PLACES = ("xy", "xys")


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    found.format = "NumPy"
    with ExitStack() as files, path.open("rb") as file:
        if file.read(2) != b"PK":
            yield from _one_array(path, lambda: files.enter_context(path.open("rb")), options, found)
            return
        try:
            archive = zipfile.ZipFile(file)
            openers = {
                name.removesuffix(".npy"): partial(lambda name: files.enter_context(archive.open(name)), name)
                for name in archive.namelist()
                if name.endswith(".npy")
            }
            yield from _archive(path, openers, options, found)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            NotImplementedError,
            RuntimeError,
            OSError,
            ValueError,
        ) as error:
            raise EvmillError(f"{path}: the archive is cut or damaged ({error}). Copy it again.") from None


def are_columns(files: Sequence[Path]) -> bool:
    """Tells whether a few .npy files are named like the columns of one list of events, as `events_xy.npy` is."""
    return 3 <= len(files) <= 4 and all(file.suffix == ".npy" for file in files) and bool(_columns(_own_names(files)))


def read_columns(files: Parts, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    found.format = "NumPy"
    with ExitStack() as stack:
        openers = [partial(lambda file: stack.enter_context(file.open("rb")), file) for file in files]
        yield from _archive(files[0], dict(zip(_own_names(files), openers, strict=True)), options, found)


def _own_names(files: Sequence[Path]) -> list[str]:
    """Gives the files' names without the words that all of them have."""
    words = [re.split(r"[\W_]+", file.stem) for file in files]
    shared = set.intersection(*map(set, words))
    return ["_".join(word for word in own if word not in shared) for own in words]


def _columns(names: list[str]) -> list[str]:
    """Gives the names of the arrays for t, x, y and p, or none. An array named `xy` stands for two."""
    spelt = [own for name in names for own in (["x", "y"] if name in _PLACES else [name])]
    arrays = [own for name in names for own in [name] * (2 if name in _PLACES else 1)]
    return [arrays[place] for place in (named_columns(spelt) or {}).values()]


def _archive(
    path: Path, openers: Mapping[str, Callable[[], IO[bytes]]], options: EventOptions, found: EventFileExtras
) -> Iterator[Events]:
    if not openers:
        raise EvmillError(f"{path} is a zip archive without NumPy arrays. Unpack it, and add the recording inside.")
    headers = {name: _any_header(path, opener()) for name, opener in openers.items()}
    plain = {name: shape for name, (shape, _, dtype) in headers.items() if shape and not dtype.names}
    columns = _columns([name for name, shape in plain.items() if math.prod(shape[1:]) == 1 + (name in _PLACES)])
    tables = [name for name, (shape, _, dtype) in headers.items() if dtype.names or len(shape) == 2]
    wanted = options.stream or ("events" if "events" in tables else None)
    used = columns or [choose_stream(path, "events", tables, wanted)]
    small = {
        name: np.frombuffer(_data(path, openers[name]).read(16), dtype).tolist()
        for name, (shape, _, dtype) in headers.items()
        if name not in used and math.prod(shape) <= 2 and dtype.kind in "iuf"
    }
    sizes = take_size(path, small, options, found)
    for name in sorted(set(headers) - {*used, *sizes}):
        found.notes.leave_out(path, f"array {name}", "an event is its time, x, y and polarity")
    if not columns:
        yield from _one_array(path, openers[used[0]], options, found)
        return
    if len({plain[name][0] for name in columns}) > 1:
        raise EvmillError(f"{path}: the arrays {', '.join(columns)} differ in length. Save one value per event.")
    places = zip(columns, [0, 0, int(columns[1] == columns[2]), 0], strict=True)
    blocks = [_column(path, openers[name], place, options.chunk_events) for name, place in places]
    yield from table_events(path, [columns[0], "x", "y", "p"], zip(*blocks, strict=True), options, found)


def _column(path: Path, opener: Callable[[], IO[bytes]], place: int, step: int) -> Iterator[Array]:
    """Gives one column of an array, `step` rows at a time."""
    shape, column_major, _ = _header(path, opener())
    width = math.prod(shape[1:])
    if column_major or width == 1:
        return _values(path, opener, place * shape[0], shape[0], 1, step)
    return (rows[place::width] for rows in _values(path, opener, 0, shape[0], width, step))


def _one_array(
    path: Path, opener: Callable[[], IO[bytes]], options: EventOptions, found: EventFileExtras
) -> Iterator[Events]:
    shape, column_major, dtype = _header(path, opener())
    step = options.chunk_events
    blocks: Iterator[list[Array]]
    if dtype.names and len(shape) == 1:
        names = dtype.names
        blocks = ([rows[name] for name in names] for rows in _values(path, opener, 0, shape[0], 1, step))
    elif (not dtype.names and len(shape) == 2 and 4 <= min(shape) <= 8) or shape[1:] == (4,):
        upright = shape[1] <= 8
        count, width = shape if upright else shape[::-1]
        if column_major == upright:
            columns = [_values(path, opener, i * count, count, 1, step) for i in range(width)]
            blocks = (list(block) for block in zip(*columns, strict=True))
        else:
            blocks = (list(rows.reshape(-1, width).T) for rows in _values(path, opener, 0, count, width, step))
    else:
        raise MissingStreamError(
            f"{path}: an array of shape {shape} is no list of events. Save N x 4, or fields t, x, y, p."
        )
    yield from table_events(path, dtype.names, blocks, options, found)


def _any_header(path: Path, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        reader = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        return reader(file)
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise EvmillError(f"{path}: its NumPy header is damaged ({error}). Save the file again.") from None


def _header(path: Path, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    shape, column_major, dtype = _any_header(path, file)
    if dtype.hasobject or not 0 < dtype.itemsize <= _MAX_ROW_BYTES:
        raise EvmillError(f"{path} holds Python objects or text, which evmill does not load. Save plain numbers.")
    return shape, column_major, dtype


def _data(path: Path, opener: Callable[[], IO[bytes]]) -> IO[bytes]:
    file = opener()
    _any_header(path, file)
    return file


def _values(
    path: Path, opener: Callable[[], IO[bytes]], skip: int, rows: int, width: int, step: int
) -> Iterator[Array]:
    """`rows` rows of `width` values, from value number `skip` on, `step` rows at a time."""
    file = opener()
    dtype = _header(path, file)[2]
    file.seek(skip * dtype.itemsize, 1)
    for start in range(0, rows, step):
        wanted = min(step, rows - start)
        block = file.read(wanted * width * dtype.itemsize)
        whole = len(block) // (width * dtype.itemsize)
        if whole == wanted or (whole and (width > 1 or dtype.names)):
            yield np.frombuffer(block, dtype, whole * width)
        if whole < wanted:
            raise CutFileError(f"its header announces {rows:,} events")
