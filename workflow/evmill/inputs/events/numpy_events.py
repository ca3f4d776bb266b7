"""Events in .npy and .npz files: a structured array, an N x 4 array, or one array for each column."""

import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

from evmill.arrays import Events
from evmill.errors import EvmillError
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.containers.streams import MissingStreamError
from evmill.inputs.events.column_roles import UNUSED_COLUMN_REASON
from evmill.inputs.events.event_table import Block, columns_of, table_events
from evmill.inputs.events.npy_file import NpyArray, NpyHeader
from evmill.inputs.events.source import EventFileExtras, EventOptions, choose_stream
from evmill.inputs.events.stated_size import take_size
from evmill.parts import Parts

_XY_NAMES = ("xy", "xys")
"""An array with such a name has two columns, x and y."""
_MOST_COLUMNS = 8
"""A list of events has at most this many columns. An array with more has its events along the second axis."""
_ARCHIVE_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError, ValueError)


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of a .npy or .npz file."""
    found.format = "NumPy"
    with ExitStack() as open_files, path.open("rb") as file:
        if file.read(2) != b"PK":
            array = _closed_with(open_files, path, partial(_open_binary, path))
            yield from _read_table(array, options, found)
            return

        try:
            archive = zipfile.ZipFile(file)
            arrays = {}
            for name in archive.namelist():
                if name.endswith(".npy"):
                    arrays[name.removesuffix(".npy")] = _closed_with(open_files, path, partial(archive.open, name))
            yield from _read_arrays(path, arrays, options, found)
        except _ARCHIVE_DAMAGE as error:
            raise EvmillError(f"{path}: the archive is cut or damaged ({error}). Copy it again.") from None


def are_columns(files: Sequence[Path]) -> bool:
    """Tells whether a few .npy files are named like the columns of one list of events, as `events_xy.npy` is."""
    if len(files) not in (3, 4) or any(file.suffix != ".npy" for file in files):
        return False
    return bool(_arrays_for_txyp(_distinct_names(files)))


def read_columns(files: Parts, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of .npy files for which `are_columns` holds."""
    found.format = "NumPy"
    with ExitStack() as open_files:
        arrays = {}
        for name, file in zip(_distinct_names(files), files, strict=True):
            arrays[name] = _closed_with(open_files, files[0], partial(_open_binary, file))
        yield from _read_arrays(files[0], arrays, options, found)


def _open_binary(path: Path) -> IO[bytes]:
    return path.open("rb")


def _closed_with(open_files: ExitStack, path: Path, open_array: Callable[[], IO[bytes]]) -> NpyArray:
    """Gives an array whose files stay open until the stack is closed."""
    return NpyArray(path, lambda: open_files.enter_context(open_array()))


def _distinct_names(files: Sequence[Path]) -> list[str]:
    """Gives the files' names without the words that all of them have."""
    words_by_file = [re.split(r"[\W_]+", file.stem) for file in files]
    shared = set.intersection(*map(set, words_by_file))

    names = []
    for words in words_by_file:
        names.append("_".join(word for word in words if word not in shared))
    return names


def _arrays_for_txyp(names: list[str]) -> list[str]:
    """Gives the names of the arrays that hold t, x, y and p, or none. An array named `xy` stands there twice."""
    column_names = []
    array_names = []
    for name in names:
        for column_name in ("x", "y") if name in _XY_NAMES else (name,):
            column_names.append(column_name)
            array_names.append(name)

    places = named_columns(column_names) or {}
    return [array_names[place] for place in places.values()]


def _read_arrays(
    path: Path, arrays: dict[str, NpyArray], options: EventOptions, found: EventFileExtras
) -> Iterator[Events]:
    """Gives the events among named arrays: those of the columns t, x, y and p, or else those of one table."""
    if not arrays:
        raise EvmillError(f"{path} is a zip archive without NumPy arrays. Unpack it, and add the recording inside.")
    headers = {name: array.header() for name, array in arrays.items()}
    columns = _arrays_for_txyp([name for name in headers if _is_column(name, headers[name])])
    used = columns or [_choose_table(path, headers, options.stream)]

    unused = [name for name in headers if name not in used]
    small_values = {name: arrays[name].first_values() for name in unused if _may_state_size(headers[name])}
    size_names = take_size(path, small_values, options, found)
    for name in sorted(unused):
        if name not in size_names:
            found.notes.leave_out(path, f"array {name}", UNUSED_COLUMN_REASON)

    if not columns:
        yield from _read_table(arrays[used[0]], options, found)
        return
    if len({headers[name].shape[0] for name in columns}) > 1:
        raise EvmillError(f"{path}: the arrays {', '.join(columns)} differ in length. Save one value per event.")

    t_name, x_name, y_name, p_name = columns
    blocks = zip(
        arrays[t_name].column(0, options.chunk_events),
        arrays[x_name].column(0, options.chunk_events),
        arrays[y_name].column(1 if y_name == x_name else 0, options.chunk_events),
        arrays[p_name].column(0, options.chunk_events),
        strict=True,
    )
    # The time keeps its own name, which may state its unit.
    yield from table_events(path, [t_name, "x", "y", "p"], blocks, options, found)


def _is_column(name: str, header: NpyHeader) -> bool:
    """Tells whether an array has one plain value for each event, or two if it is named `xy`."""
    if not header.shape or header.dtype.names:
        return False
    return header.row_width == (2 if name in _XY_NAMES else 1)


def _may_state_size(header: NpyHeader) -> bool:
    return math.prod(header.shape) <= 2 and header.dtype.kind in "iuf"


def _choose_table(path: Path, headers: dict[str, NpyHeader], wanted: str | None) -> str:
    """Chooses among the arrays that may be tables: the wanted one, or the one named `events`, or the only one."""
    tables = [name for name, header in headers.items() if header.dtype.names or len(header.shape) == 2]
    if not wanted:
        wanted = "events" if "events" in tables else None
    return choose_stream(path, "events", tables, wanted)


def _read_table(array: NpyArray, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of one array that holds them all."""
    header = array.header_of_numbers()
    blocks: Iterator[Block]
    if header.dtype.names and len(header.shape) == 1:
        blocks = map(columns_of, array.values(header.shape[0], options.chunk_events))
    elif _is_event_matrix(header):
        blocks = _blocks_of_matrix(array, header, options.chunk_events)
    else:
        raise MissingStreamError(
            f"{array.path}: an array of shape {header.shape} is no list of events. Save N x 4, or fields t, x, y, p."
        )
    yield from table_events(array.path, header.dtype.names, blocks, options, found)


def _is_event_matrix(header: NpyHeader) -> bool:
    """Tells whether an array is N x 4, or has 4 to 8 plain values for each event along either axis."""
    if len(header.shape) != 2:
        return False
    if header.shape[1] == 4:
        return True
    return not header.dtype.names and 4 <= min(header.shape) <= _MOST_COLUMNS


def _blocks_of_matrix(array: NpyArray, header: NpyHeader, block_rows: int) -> Iterator[Block]:
    """Gives the blocks of an array of two dimensions, whichever axis its events lie along and however it is stored."""
    if header.shape[1] <= _MOST_COLUMNS:
        count, width = header.shape
        is_stored_by_column = header.is_column_major
    else:
        width, count = header.shape
        is_stored_by_column = not header.is_column_major

    if is_stored_by_column:
        columns = [array.values(count, block_rows, skip=place * count) for place in range(width)]
        yield from zip(*columns, strict=True)
    else:
        for values in array.values(count, block_rows, width=width):
            yield list(values.reshape(-1, width).T)
