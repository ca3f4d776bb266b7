"""Prophesee RAW and DAT files: a text header, then binary words."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from evmill.arrays import Events
from evmill.inputs.containers.streams import MissingStreamError
from evmill.inputs.events.binary_words import read_timed_words, read_words
from evmill.inputs.events.prophesee import header as prophesee_header
from evmill.inputs.events.prophesee.evt_words import WordDecoder
from evmill.inputs.events.source import EventFileExtras, EventOptions
from evmill.inputs.events.stated_size import suggest_size

_DAT_RECORD = np.dtype([("t", "<u4"), ("address", "<u4")])
_DAT_CHANGE_EVENTS = (b"\x00\x08", b"\x0c\x08")
"""The two bytes after a DAT header give its records' type and size. These are the types of change events."""


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of a RAW or DAT file, and enters its size and triggers in `found`."""
    with path.open("rb") as file:
        header = prophesee_header.read_header(path, file)
        if "bookmark_period_us" in header:
            raise MissingStreamError(f"{path} is Metavision's index of a RAW file. Use the RAW file itself.")

        found.size = prophesee_header.stated_size(path, header)
        system_size = prophesee_header.size_of_system(header)
        if found.size is None and system_size:
            suggest_size(path, system_size, options, found)

        if options.encoding is None and prophesee_header.is_dat(header):
            yield from _read_dat(path, file, options, found)
        else:
            encoding = options.encoding or prophesee_header.encoding(path, header)
            yield from _read_raw(path, file, encoding, options, found)


def _read_raw(
    path: Path, file: BinaryIO, encoding: str, options: EventOptions, found: EventFileExtras
) -> Iterator[Events]:
    """Decodes the words after a RAW file's header."""
    decoder = WordDecoder(encoding, found.triggers)
    found.format = "Prophesee " + encoding.upper().replace("21", "2.1")
    try:
        for words in read_words(file, decoder.word_type, options.chunk_events):
            yield from decoder.decode(words)
    finally:
        decoder.report(path, found.notes)


def _read_dat(path: Path, file: BinaryIO, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Decodes the records after a DAT file's header."""
    found.format = "Prophesee DAT"
    if file.read(2) not in _DAT_CHANGE_EVENTS:
        raise MissingStreamError(
            f"{path}: this DAT file holds no change events. Use the recording's _cd.dat or _td.dat file."
        )

    for t_us, records in read_timed_words(file, _DAT_RECORD, options.chunk_events):
        address = records["address"]
        x = address & 0x3FFF
        y = (address >> 14) & 0x3FFF
        p = (address >> 28) & 1
        yield Events.of(t_us, x, y, p)
