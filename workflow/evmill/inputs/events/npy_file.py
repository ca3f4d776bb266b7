"""Reads one array in NumPy's .npy format in blocks, from a file or from an archive. Nothing is unpickled."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.inputs.containers.streams import CutFileError

_MAX_VALUE_BYTES = 256
"""A larger value, or row of a structured array, is taken for text, and is refused."""
_SMALL_ARRAY_BYTES = 16
"""This much is read of an array that may state a size. It is room for two numbers of 64 bits."""


class NpyHeader(NamedTuple):
    """The description of an array, which precedes its values."""

    shape: tuple[int, ...]
    is_column_major: bool
    dtype: np.dtype

    @property
    def row_width(self) -> int:
        """Gives the number of values for each index of the first axis."""
        return math.prod(self.shape[1:])


@dataclass(frozen=True)
class NpyArray:
    """An array in a file. Each read opens it anew, so that several of its columns can be read side by side."""

    path: Path
    """The file that messages name."""
    open: Callable[[], IO[bytes]]
    """Opens the array at its first byte. Whoever supplies this also closes what it opened."""

    def header(self) -> NpyHeader:
        """Reads the header, whatever the array holds."""
        return self._read_header(self.open())

    def header_of_numbers(self) -> NpyHeader:
        """Reads the header, and refuses an array of Python objects or of text."""
        return self._checked(self.header())

    def first_values(self) -> list[Any]:
        """Gives the values of an array of one or two numbers."""
        file = self.open()
        dtype = self._read_header(file).dtype
        return list(np.frombuffer(file.read(_SMALL_ARRAY_BYTES), dtype).tolist())

    def column(self, place: int, block_rows: int) -> Iterator[Array]:
        """Gives one column of the array, `block_rows` rows at a time."""
        header = self.header_of_numbers()
        row_count = header.shape[0]
        width = header.row_width
        if header.is_column_major or width == 1:
            return self.values(row_count, block_rows, skip=place * row_count)
        return (rows[place::width] for rows in self.values(row_count, block_rows, width=width))

    def values(self, row_count: int, block_rows: int, width: int = 1, skip: int = 0) -> Iterator[Array]:
        """Gives rows of `width` values as flat arrays of `block_rows` rows, after skipping `skip` values.

        A file that ends before `row_count` rows raises `CutFileError`.
        """
        file = self.open()
        dtype = self._checked(self._read_header(file)).dtype
        file.seek(skip * dtype.itemsize, os.SEEK_CUR)
        row_bytes = width * dtype.itemsize
        # A short block of a single column would not match the other columns' blocks.
        rows_are_events = width > 1 or bool(dtype.names)

        for start in range(0, row_count, block_rows):
            wanted_rows = min(block_rows, row_count - start)
            block = file.read(wanted_rows * row_bytes)
            whole_rows = len(block) // row_bytes
            is_cut = whole_rows < wanted_rows
            if not is_cut or (whole_rows and rows_are_events):
                yield np.frombuffer(block, dtype, whole_rows * width)
            if is_cut:
                raise CutFileError(f"its header announces {row_count:,} events")

    def _read_header(self, file: IO[bytes]) -> NpyHeader:
        """Reads the header, and leaves the file at the first value."""
        try:
            if npy.read_magic(file) == (1, 0):
                return NpyHeader(*npy.read_array_header_1_0(file))
            return NpyHeader(*npy.read_array_header_2_0(file))
        except (ValueError, SyntaxError, TypeError, TokenError) as error:
            raise EvmillError(f"{self.path}: its NumPy header is damaged ({error}). Save the file again.") from None

    def _checked(self, header: NpyHeader) -> NpyHeader:
        if header.dtype.hasobject or not 0 < header.dtype.itemsize <= _MAX_VALUE_BYTES:
            raise EvmillError(
                f"{self.path} holds Python objects or text, which evmill does not load. Save plain numbers."
            )
        return header
