"""AEDAT 4, as iniVation's DV writes it: packets of events, frames, IMU samples and triggers."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import aedat
import numpy as np

from evmill.arrays import Array, Events, trigger_table
from evmill.errors import EvmillError
from evmill.formats.events.source import (
    IMU_COLUMNS,
    MAX_HEADER_BYTES,
    CutFileError,
    EventOptions,
    Found,
    choose_stream,
    timed_columns,
)

_MAGIC_BYTES = 14
_GRAVITY_M_S2 = 9.80665
# DV's trigger sources as (channel, rising): the input, the generator, frame readout and exposure.
_EDGES = {1: (0, 1), 2: (0, 0), 3: (0, 1), 4: (1, 1), 5: (1, 0), 6: (2, 1), 7: (2, 0), 8: (3, 1), 9: (3, 0)}


def read(path: Path, options: EventOptions, found: Found) -> Iterator[Events]:
    found.format = "AEDAT 4"
    streams = _open(path).id_to_stream()
    chosen = int(choose_stream(path, "events", _stream_names(streams, "events"), options.stream))
    found.size = streams[chosen]["width"], streams[chosen]["height"]
    for packet in _packets(path):
        if packet["stream_id"] == chosen:
            yield Events.of(*(packet["events"][name] for name in ("t", "x", "y", "on")))
        elif "triggers" in packet:
            edges = [(t_us, *_EDGES[source]) for t_us, source in packet["triggers"].tolist() if source in _EDGES]
            found.triggers.append(trigger_table(*np.array(edges, np.uint64).reshape(-1, 3).T))
        elif "imus" in packet:
            imu = packet["imus"]
            values = [imu[f"accelerometer_{axis}"] * _GRAVITY_M_S2 for axis in "xyz"]
            values += [np.radians(imu[f"gyroscope_{axis}"]) for axis in "xyz"]
            found.imu.append(timed_columns(imu["t"], IMU_COLUMNS, np.column_stack(values)))


def read_frames(path: Path, stream: str | None) -> Iterator[tuple[int, int, Array]]:
    """Mid-exposure time, exposure (0 if not recorded) and grey or BGR pixels of each frame."""
    names = _stream_names(_open(path).id_to_stream(), "frame")
    if not names:
        return
    chosen = int(choose_stream(path, "frames", names, stream))
    for packet in _packets(path):
        if packet["stream_id"] == chosen:
            frame = packet["frame"]
            # A frame's own `t` is mid-exposure in some files and the start in others.
            start, end = frame["exposure_begin_t"], frame["exposure_end_t"]
            times = ((start + end) // 2, end - start) if 0 < start <= end else (frame["t"], 0)
            yield *times, frame["pixels"] if frame["pixels"].ndim == 2 else frame["pixels"][..., 2::-1]


def _stream_names(streams: dict[int, dict[str, Any]], kind: str) -> list[str]:
    return [str(number) for number in sorted(streams) if streams[number]["type"] == kind]


def _open(path: Path) -> aedat.Decoder:
    if not 0 < _header_bytes(path) <= MAX_HEADER_BYTES:
        raise EvmillError(f"{path}: its AEDAT 4 header is damaged. Copy the recording again.")
    try:
        return aedat.Decoder(path)
    except BaseException as error:
        raise EvmillError(f"{path}: its AEDAT 4 header is damaged ({_cause(error)}). Copy it again.") from None


def _header_bytes(path: Path) -> int:
    with path.open("rb") as file:
        file.seek(_MAGIC_BYTES)
        return int.from_bytes(file.read(4), "little")


def _cause(error: BaseException) -> str:
    """The library reports some damage as a Rust panic, which is no `Exception`."""
    if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
        raise error
    return str(error)


def _data_end(path: Path) -> int | None:
    """Where the header says that the packets end; None if the recorder never closed the file."""
    with path.open("rb") as file:
        file.seek(_MAGIC_BYTES + 4)
        header = file.read(_header_bytes(path))
    try:
        (table,) = struct.unpack_from("<I", header)
        fields = table - struct.unpack_from("<i", header, table)[0]
        length, _, _, place = struct.unpack_from("<4H", header, fields)
        end = struct.unpack_from("<q", header, table + place)[0] if length >= 8 and place else -1
    except struct.error:
        raise EvmillError(f"{path}: its AEDAT 4 header is damaged. Copy the recording again.") from None
    return end if end >= 0 else None


def _packets(path: Path) -> Iterator[dict[str, Any]]:
    """Walks the packet lengths beside the library, which trusts them and ends a cut file without a word."""
    decoder, file_bytes = _open(path), path.stat().st_size
    end = _data_end(path) or file_bytes
    position = _MAGIC_BYTES + 4 + _header_bytes(path)
    with path.open("rb") as file:
        while position < end:
            file.seek(position + 4)
            following = position + 8 + int.from_bytes(file.read(4), "little")
            if following > file_bytes:
                raise CutFileError(f"it ends inside the packet at byte {position:,}")
            try:
                packet = next(decoder)
            except BaseException as error:
                raise CutFileError(f"the packet at byte {position:,} is damaged ({_cause(error)})") from None
            yield packet
            position = following
