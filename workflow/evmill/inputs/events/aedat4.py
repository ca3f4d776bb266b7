"""AEDAT 4, as iniVation's DV writes it: packets of events, frames, IMU samples and triggers."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events, Size, trigger_table
from evmill.inputs.containers.aedat4_file import DAMAGE, Aedat4File, FlatTable
from evmill.inputs.containers.streams import choose, companions
from evmill.inputs.events.source import (
    IMU_COLUMNS,
    Columns,
    DamagedPackets,
    EventFileExtras,
    EventOptions,
    timed_columns,
)
from evmill.inputs.imu_units import GRAVITY_M_S2

_EVENT = np.dtype({"names": list("txyp"), "formats": ["<i8", "<u2", "<u2", "u1"], "itemsize": 16})
# DV's trigger sources as (channel, rising): the input, the generator, frame readout and exposure.
_EDGES = {1: (0, 1), 2: (0, 0), 3: (0, 1), 4: (1, 1), 5: (1, 0), 6: (2, 1), 7: (2, 0), 8: (3, 1), 9: (3, 0)}


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    found.format = "AEDAT 4"
    file = Aedat4File(path)
    chosen = choose(path, file.streams, "events", options.stream)
    found.size = file.sizes.get(chosen.name)
    marks: list[tuple[int, int]] = []
    with DamagedPackets(path, "packets", found.notes) as damaged:
        try:
            for stream, packet in file.packets([chosen, *companions(file.streams, chosen)]):
                damaged.seen += 1
                try:
                    table = file.unpack(stream, packet)
                    if stream.role == "events":
                        records = np.frombuffer(table.vector(0, _EVENT.itemsize), _EVENT)
                        yield Events.of(records["t"], records["x"], records["y"], records["p"] != 0)
                    elif stream.role == "triggers":
                        marks += [(mark.scalar(0, "q"), mark.scalar(1, "b")) for mark in table.tables(0)]
                    else:
                        found.imu.append(_imu(table))
                except DAMAGE as error:
                    damaged.add(f"a packet of {stream.role} is damaged: {error}")
        finally:
            add_triggers(path, marks, found)


def add_triggers(path: Path, marks: list[tuple[int, int]], found: EventFileExtras) -> None:
    """A mark is a time and DV's number for its source."""
    edges = [(t_us, *_EDGES[source]) for t_us, source in marks if source in _EDGES]
    if edges:
        found.triggers.append(trigger_table(*np.array(edges, np.int64).T))
    if len(edges) < len(marks):
        why = "they mark clock resets and the like, not edges"
        found.notes.leave_out(path, "special trigger marks", why, len(marks) - len(edges), quiet=True)


def read_frames(path: Path, stream: str | None) -> Iterator[tuple[int, int, Array | None]]:
    """Mid-exposure time, exposure (0 if not recorded) and grey or BGR pixels of each frame; None if it is damaged."""
    file = Aedat4File(path)
    chosen = choose(path, file.streams, "frames", stream)
    for _, packet in file.packets([chosen]):
        try:
            frame = file.unpack(chosen, packet)
            # A frame's own time is mid-exposure in some files and the start in others.
            start, end = frame.scalar(3, "q"), frame.scalar(4, "q")
            t_us, exposure_us = ((start + end) // 2, end - start) if 0 < start <= end else (frame.scalar(0, "q"), 0)
            yield t_us, exposure_us, _pixels(frame, file.sizes.get(chosen.name))
        except DAMAGE:
            yield 0, 0, None


def _pixels(frame: FlatTable, sensor: Size | None) -> Array:
    """The format is an OpenCV type. A region of interest is put in its place on the sensor."""
    channels, depth = divmod(frame.scalar(5, "b"), 8)
    width, height, left, top = (frame.scalar(field, "h") for field in (6, 7, 8, 9))
    kind = {0: "u1", 2: "<u2"}.get(depth)
    if kind is None or channels not in (0, 2, 3) or min(width, height) < 1 or min(left, top) < 0:
        raise ValueError("its pixels are no 8- or 16-bit image")
    pixels = np.frombuffer(frame.vector(10, 1), kind).reshape(height, width, channels + 1)
    if sensor and left + width <= sensor[0] and top + height <= sensor[1]:
        pixels = np.pad(pixels, ((top, sensor[1] - top - height), (left, sensor[0] - left - width), (0, 0)))
    return pixels[..., :3] if channels else pixels[..., 0]


def _imu(packet: FlatTable) -> Columns:
    """A sample's fields are its time, a temperature, the acceleration in g and the turn rate in degrees a second."""
    samples = list(packet.tables(0))
    values = np.array([[sample.scalar(field, "f") for field in range(2, 8)] for sample in samples], np.float32)
    values = values.reshape(-1, 6)
    values = np.hstack([values[:, :3] * GRAVITY_M_S2, np.radians(values[:, 3:])])
    return timed_columns(np.array([sample.scalar(0, "q") for sample in samples]), IMU_COLUMNS, values)
