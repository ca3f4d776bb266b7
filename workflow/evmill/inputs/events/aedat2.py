"""AEDAT 2, as jAER writes it: a `#` header, then big-endian pairs of address and time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from evmill.arrays import Array, Events, Size, trigger_table
from evmill.errors import EvmillError
from evmill.inputs.containers.streams import check_header_length
from evmill.inputs.events.binary_words import read_timed_words
from evmill.inputs.events.source import EventFileExtras, EventOptions

_RECORD = np.dtype([("address", ">u4"), ("t", ">u4")])
_DVS128_SIZE = (128, 128)
_SIZE_BY_CHIP = {
    "dvs128": _DVS128_SIZE,
    "tmpdiff128": _DVS128_SIZE,
    "davis240": (240, 180),
    "sbret10": (240, 180),
    "davis346": (346, 260),
    "davis640": (640, 480),
}
"""The sensor's size, by a part of the chip's name in lower case."""
_MAX_LINE_BYTES = 1 << 20
"""A longer line is no part of the header."""


@dataclass(frozen=True)
class _DecodedAddresses:
    """A block of addresses, each read both as an event and as a trigger. The two masks say which it is, if either."""

    is_event: Array
    x: Array
    y: Array
    p: Array
    is_trigger: Array
    rising: Array


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of an AEDAT 2 file, and enters its size and triggers in `found`."""
    found.format = "AEDAT 2"
    with path.open("rb") as file:
        chip = _read_chip_name(path, file)
        size = _sensor_size(path, chip, options)
        found.size = size

        skipped = 0
        for t_us, records in read_timed_words(file, _RECORD, options.chunk_events):
            address = records["address"].astype(np.int64)
            words = _decode_dvs128(address) if size == _DVS128_SIZE else _decode_davis(address, size)
            skipped += int((~words.is_event & ~words.is_trigger).sum())
            if words.is_trigger.any():
                found.triggers.append(trigger_table(t_us[words.is_trigger], 0, words.rising[words.is_trigger]))
            yield Events.of(t_us, words.x, words.y, words.p)[words.is_event]

        if skipped:
            found.notes.leave_out(path, "frame and IMU words", "of AEDAT 2, evmill reads events and triggers", skipped)


def _decode_dvs128(address: Array) -> _DecodedAddresses:
    """Decodes a DVS128's addresses. jAER counts rows from the bottom and columns from the right."""
    is_trigger = (address & 0x8000) != 0
    return _DecodedAddresses(
        is_event=~is_trigger,
        x=127 - ((address >> 1) & 127),
        y=127 - ((address >> 8) & 127),
        p=1 - (address & 1),
        is_trigger=is_trigger,
        rising=np.ones(len(address), bool),
    )


def _decode_davis(address: Array, size: Size) -> _DecodedAddresses:
    """Decodes a DAVIS's addresses. jAER counts rows from the bottom and columns from the right."""
    width, height = size
    is_frame_or_imu = (address >> 31) != 0
    has_trigger_bit = (address & 1024) != 0
    return _DecodedAddresses(
        is_event=~is_frame_or_imu & ~has_trigger_bit,
        x=width - 1 - ((address >> 12) & 1023),
        y=height - 1 - ((address >> 22) & 511),
        p=(address >> 11) & 1,
        is_trigger=~is_frame_or_imu & has_trigger_bit,
        rising=(address & 7) != 2,  # 2 is the code of a falling edge
    )


def _sensor_size(path: Path, chip: str, options: EventOptions) -> Size:
    """Gives the size of a known chip, or else the one that the sequence states."""
    for name, size in _SIZE_BY_CHIP.items():
        if name in chip.lower():
            return size
    if options.size is not None:
        return options.size

    named = f"the unknown chip {chip}" if chip else "no chip"
    raise EvmillError(
        f"{path}: its header names {named}. Set `events: {{size: [width, height]}}` in sequence.yaml: "
        "128x128 is read as a DVS128, others as a DAVIS."
    )


def _read_chip_name(path: Path, file: BinaryIO) -> str:
    """Reads the header, and gives the chip's name or "". It leaves the file at its first record."""
    chip = ""
    while True:
        start = file.tell()
        check_header_length(path, start)
        line = file.readline(_MAX_LINE_BYTES)
        # The first record may itself start with `#`, but then control codes follow.
        if not re.fullmatch(rb"#[^\x00-\x08]*\n", line):
            file.seek(start)
            return chip

        if match := re.match(rb"# ?AEChip: *(\S+)", line):
            chip = match[1].decode(errors="replace")
        if line.startswith(b"#End Of ASCII Header"):
            return chip
