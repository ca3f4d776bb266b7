"""Prophesee RAW and DAT files: a text header of `%` lines, then binary words."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from evmill.arrays import Events, Size
from evmill.errors import EvmillError
from evmill.formats.events.evt_words import WordDecoder
from evmill.formats.events.source import MAX_HEADER_BYTES, EventOptions, Found, read_words, unwrap

_HEADER_LINE = re.compile(rb"% ?[^\x00-\x08\x0b\x0c\x0e-\x1f]*\n")
_ENCODINGS = {"EVT2": "evt2", "2.0": "evt2", "EVT21": "evt21", "2.1": "evt21", "EVT3": "evt3", "3.0": "evt3"}
_DAT_RECORD = np.dtype([("t", "<u4"), ("word", "<u4")])


def read(path: Path, options: EventOptions, found: Found) -> Iterator[Events]:
    with path.open("rb") as file:
        header = _read_header(path, file)
        found.size = _sensor_size(path, header)
        if options.encoding is None and not {"evt", "format"} & set(header) and {"data", "version"} & set(header):
            yield from _read_dat(path, file, options, found)
            return
        decoder = WordDecoder(options.encoding or _encoding(path, header), found.triggers)
        found.format = f"Prophesee {decoder.encoding.upper().replace('21', '2.1')}"
        for words in read_words(file, decoder.word_type, options.chunk_events):
            yield from decoder.decode(words)
        if decoder.untimed_words:
            found.notes.remark(f"Skipped {decoder.untimed_words:,} event words before the file's first time word.")


def _read_header(path: Path, file: BinaryIO) -> dict[str, str]:
    """Leaves the file at its first word. Old files have no `% end`, and their first word may start with `%`."""
    header: dict[str, str] = {}
    while "end" not in header:
        start = file.tell()
        if start > MAX_HEADER_BYTES:
            raise EvmillError(f"{path}: its header is over {MAX_HEADER_BYTES >> 20} MB long, so the file is damaged.")
        line = file.readline(4096)
        if not (_HEADER_LINE.fullmatch(line) and (line.startswith(b"% ") or line.isascii())):
            file.seek(start)
            break
        key, _, value = line[1:].decode(errors="replace").strip().partition(" ")
        header[key.lower()] = value.strip()
    return header


def _sensor_size(path: Path, header: dict[str, str]) -> Size | None:
    fields = header | dict(part.partition("=")[::2] for part in header.get("format", "").split(";"))
    if "width" in fields and "height" in fields:
        text = f"{fields['width']}x{fields['height']}"
    elif (text := header.get("geometry", "")) == "":
        return None
    if not (match := re.fullmatch(r"([0-9]{1,9})x([0-9]{1,9})", text)):
        raise EvmillError(f"{path}: its header gives the sensor size as {text[:40]!r}, so the file is damaged.")
    return int(match[1]), int(match[2])


def _encoding(path: Path, header: dict[str, str]) -> str:
    name = header.get("format", "").split(";")[0] or header.get("evt", "")
    if name.upper() not in _ENCODINGS:
        stated = f"names the encoding {name[:40]!r}, which evmill does not read" if name else "names no encoding"
        raise EvmillError(
            f"{path}: its header {stated}. If it is evt2, evt21, evt21-legacy or evt3, set "
            "`events: {encoding: ...}` in sequence.yaml. Otherwise convert it with `metavision_file_to_dat`."
        )
    encoding = _ENCODINGS[name.upper()]
    if encoding != "evt21":
        return encoding
    order = header.get("endianness") or ("legacy" if "endianness=legacy" in header.get("format", "") else "")
    if not order and "endianness=little" not in header.get("format", ""):
        raise EvmillError(
            f"{path}: its EVT2.1 header does not give the word order. Set `events: {{encoding: evt21-legacy}}` "
            "for an IMX636, or `events: {encoding: evt21}` for a GenX320, in sequence.yaml."
        )
    return "evt21-legacy" if order == "legacy" else "evt21"


def _read_dat(path: Path, file: BinaryIO, options: EventOptions, found: Found) -> Iterator[Events]:
    found.format = "Prophesee DAT"
    if file.read(2) not in (b"\x00\x08", b"\x0c\x08"):
        raise EvmillError(f"{path}: this DAT file holds no change events. Use the recording's _cd.dat or _td.dat file.")
    last_us = None
    for records in read_words(file, _DAT_RECORD, options.chunk_events):
        if len(records):
            t_us, word = unwrap(records["t"], 1 << 32, last_us), records["word"]
            last_us = int(t_us[-1])
            yield Events.of(t_us, word & 16383, word >> 14 & 16383, word >> 28 & 1)
