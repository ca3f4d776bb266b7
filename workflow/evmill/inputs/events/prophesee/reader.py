"""Prophesee RAW and DAT files: a text header, then binary words."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from evmill.arrays import Events
from evmill.inputs.containers.streams import MissingStreamError
from evmill.inputs.events.prophesee import header as prophesee_header
from evmill.inputs.events.prophesee.evt_words import WordDecoder
from evmill.inputs.events.source import EventFileExtras, EventOptions, read_words, unwrap
from evmill.inputs.events.stated_size import suggest_size

_DAT_RECORD = np.dtype([("t", "<u4"), ("word", "<u4")])


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    with path.open("rb") as file:
        header = prophesee_header.read_header(path, file)
        if "bookmark_period_us" in header:
            raise MissingStreamError(f"{path} is Metavision's index of a RAW file. Use the RAW file itself.")
        found.size = prophesee_header.stated_size(path, header)
        if found.size is None and (size := prophesee_header.size_of_system(header)):
            suggest_size(path, size, options, found)
        if options.encoding is None and prophesee_header.is_dat(header):
            yield from _read_dat(path, file, options, found)
            return
        decoder = WordDecoder(options.encoding or prophesee_header.encoding(path, header), found.triggers)
        found.format = f"Prophesee {decoder.encoding.upper().replace('21', '2.1')}"
        try:
            for words in read_words(file, decoder.word_type, options.chunk_events):
                yield from decoder.decode(words)
        finally:
            decoder.report(path, found.notes)


def _read_dat(path: Path, file: BinaryIO, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    found.format = "Prophesee DAT"
    if file.read(2) not in (b"\x00\x08", b"\x0c\x08"):
        raise MissingStreamError(
            f"{path}: this DAT file holds no change events. Use the recording's _cd.dat or _td.dat file."
        )
    last_us = None
    for records in read_words(file, _DAT_RECORD, options.chunk_events):
        if len(records):
            t_us, word = unwrap(records["t"], 1 << 32, last_us), records["word"]
            last_us = int(t_us[-1])
            yield Events.of(t_us, word & 16383, word >> 14 & 16383, word >> 28 & 1)
