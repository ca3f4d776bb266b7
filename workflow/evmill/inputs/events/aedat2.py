"""AEDAT 2, as jAER writes it: a `#` header, then big-endian pairs of address and time."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from evmill.arrays import Events, trigger_table
from evmill.errors import EvmillError
from evmill.inputs.containers.streams import MAX_HEADER_BYTES
from evmill.inputs.events.source import EventFileExtras, EventOptions, read_words, unwrap

_RECORD = np.dtype([("address", ">u4"), ("t", ">u4")])
_CHIPS = {
    "dvs128": (128, 128),
    "tmpdiff128": (128, 128),
    "davis240": (240, 180),
    "sbret10": (240, 180),
    "davis346": (346, 260),
    "davis640": (640, 480),
}


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    found.format = "AEDAT 2"
    with path.open("rb") as file:
        chip = _chip_name(path, file)
        size = next((size for name, size in _CHIPS.items() if name in chip.lower()), options.size)
        if size is None:
            raise EvmillError(
                f"{path}: its header names {f'the unknown chip {chip}' if chip else 'no chip'}. Set "
                "`events: {size: [width, height]}` in sequence.yaml: 128x128 is read as a DVS128, others as a DAVIS."
            )
        found.size = width, height = size
        last_us, skipped = None, 0
        for records in read_words(file, _RECORD, options.chunk_events):
            if not len(records):
                continue
            t_us, address = unwrap(records["t"], 1 << 32, last_us), records["address"].astype(np.int64)
            last_us = int(t_us[-1])
            # jAER counts rows from the bottom and columns from the right.
            if size == (128, 128):
                is_trigger = address & 0x8000 != 0
                is_event = ~is_trigger
                x, y, p = 127 - (address >> 1 & 127), 127 - (address >> 8 & 127), 1 - (address & 1)
                rising = np.ones(len(address), bool)
            else:
                is_trigger = (address >> 31 == 0) & (address & 1024 != 0)
                is_event = (address >> 31 == 0) & ~is_trigger
                x, y, p = width - 1 - (address >> 12 & 1023), height - 1 - (address >> 22 & 511), address >> 11 & 1
                rising = address & 7 != 2
            skipped += int((~is_event & ~is_trigger).sum())
            if is_trigger.any():
                found.triggers.append(trigger_table(t_us[is_trigger], 0, rising[is_trigger]))
            yield Events.of(t_us, x, y, p)[is_event]
        if skipped:
            found.notes.leave_out(path, "frame and IMU words", "of AEDAT 2, evmill reads events and triggers", skipped)


def _chip_name(path: Path, file: BinaryIO) -> str:
    """Leaves the file at its first record, which may itself start with `#`."""
    chip = ""
    while True:
        start = file.tell()
        if start > MAX_HEADER_BYTES:
            raise EvmillError(f"{path}: its header is over {MAX_HEADER_BYTES >> 20} MB long, so the file is damaged.")
        line = file.readline(1 << 20)
        if not re.fullmatch(rb"#[^\x00-\x08]*\n", line):
            file.seek(start)
            return chip
        if match := re.match(rb"# ?AEChip: *(\S+)", line):
            chip = match[1].decode(errors="replace")
        if line.startswith(b"#End Of ASCII Header"):
            return chip
