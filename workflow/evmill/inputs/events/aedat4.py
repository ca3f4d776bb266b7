"""AEDAT 4, as iniVation's DV writes it: packets of events, frames, IMU samples and triggers."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events, Size, trigger_table
from evmill.inputs.containers.aedat4_file import DAMAGE, Aedat4File, FlatTable
from evmill.inputs.containers.streams import choose, companions
from evmill.inputs.events.glitches import DamagedPackets
from evmill.inputs.events.source import IMU_COLUMNS, Columns, EventFileExtras, EventOptions, timed_columns
from evmill.inputs.imu_units import GRAVITY_M_S2

TriggerMark = tuple[int, int]
"""A time in µs, and DV's number for what happened then."""

_EVENT = np.dtype({"names": list("txyp"), "formats": ["<i8", "<u2", "<u2", "u1"], "itemsize": 16})
_CHANNEL_AND_RISING = {
    1: (0, True),  # the external input
    2: (0, False),
    3: (0, True),
    4: (1, True),  # the signal generator
    5: (1, False),
    6: (2, True),  # a frame's readout
    7: (2, False),
    8: (3, True),  # a frame's exposure
    9: (3, False),
}
"""The trigger edge that each of DV's numbers stands for."""
_PIXEL_TYPES = {0: "u1", 2: "<u2"}
"""The types of pixels that are read, by OpenCV's number for their depth."""

# The numbers of the fields in DV's schemas.
_ELEMENTS = 0  # of a packet of events, triggers or IMU samples
_TIME = 0  # of a trigger, an IMU sample or a frame
_TRIGGER_SOURCE = 1
_IMU_READINGS = range(2, 8)  # three accelerations in g, and three turn rates in degrees a second
_FRAME_EXPOSURE_START = 3
_FRAME_EXPOSURE_END = 4
_FRAME_FORMAT = 5
_FRAME_WIDTH = 6
_FRAME_HEIGHT = 7
_FRAME_LEFT = 8
_FRAME_TOP = 9
_FRAME_PIXELS = 10


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of one camera in an AEDAT 4 file, and enters its size, triggers and IMU samples in `found`."""
    found.format = "AEDAT 4"
    file = Aedat4File(path)
    chosen = choose(path, file.streams, "events", options.stream)
    found.size = file.sizes.get(chosen.name)
    wanted = [chosen, *companions(file.streams, chosen)]

    marks: list[TriggerMark] = []
    with DamagedPackets(path, "packets", found.notes) as damaged:
        try:
            for stream, packet in file.packets(wanted):
                damaged.seen += 1
                try:
                    table = file.unpack(stream, packet)
                    if stream.role == "events":
                        yield _events_in(table)
                    elif stream.role == "triggers":
                        marks += _marks_in(table)
                    else:
                        found.imu.append(_imu_samples_in(table))
                except DAMAGE as error:
                    damaged.add(f"a packet of {stream.role} is damaged: {error}")
        finally:
            add_triggers(path, marks, found)


def add_triggers(path: Path, marks: list[TriggerMark], found: EventFileExtras) -> None:
    """Enters in `found` those of DV's trigger marks that are edges, and names the others as left out."""
    edges = []
    for t_us, source in marks:
        if source in _CHANNEL_AND_RISING:
            channel, is_rising = _CHANNEL_AND_RISING[source]
            edges.append((t_us, channel, is_rising))

    if edges:
        found.triggers.append(trigger_table(*np.array(edges, np.int64).T))
    if len(edges) < len(marks):
        why = "they mark clock resets and the like, not edges"
        found.notes.leave_out(path, "special trigger marks", why, len(marks) - len(edges), quiet=True)


def read_frames(path: Path, stream: str | None) -> Iterator[tuple[int, int, Array | None]]:
    """Gives each frame's mid-exposure time in µs, its exposure in µs and its grey or BGR pixels.

    An exposure that was not recorded is 0. A damaged frame gives (0, 0, None).
    """
    file = Aedat4File(path)
    chosen = choose(path, file.streams, "frames", stream)
    for _, packet in file.packets([chosen]):
        try:
            frame = file.unpack(chosen, packet)
            t_us, exposure_us = _time_and_exposure_us(frame)
            yield t_us, exposure_us, _pixels_of(frame, file.sizes.get(chosen.name))
        except DAMAGE:
            yield 0, 0, None


def _events_in(packet: FlatTable) -> Events:
    records = np.frombuffer(packet.vector(_ELEMENTS, _EVENT.itemsize), _EVENT)
    return Events.of(records["t"], records["x"], records["y"], records["p"] != 0)


def _marks_in(packet: FlatTable) -> list[TriggerMark]:
    return [(mark.scalar(_TIME, "q"), mark.scalar(_TRIGGER_SOURCE, "b")) for mark in packet.tables(_ELEMENTS)]


def _imu_samples_in(packet: FlatTable) -> Columns:
    """Reads a packet of IMU samples, and converts them to SI units."""
    samples = list(packet.tables(_ELEMENTS))
    rows = []
    for sample in samples:
        rows.append([sample.scalar(field, "f") for field in _IMU_READINGS])
    readings = np.array(rows, np.float32).reshape(-1, len(_IMU_READINGS))

    accelerations_m_s2 = readings[:, :3] * GRAVITY_M_S2
    turns_rad_s = np.radians(readings[:, 3:])
    t_us = np.array([sample.scalar(_TIME, "q") for sample in samples])
    return timed_columns(t_us, IMU_COLUMNS, np.hstack([accelerations_m_s2, turns_rad_s]))


def _time_and_exposure_us(frame: FlatTable) -> tuple[int, int]:
    """Gives the middle and the length of a frame's exposure, or, if that was not recorded, its own time and 0.

    The frame's own time comes second, since it is mid-exposure in some files and the start in others.
    """
    start_us = frame.scalar(_FRAME_EXPOSURE_START, "q")
    end_us = frame.scalar(_FRAME_EXPOSURE_END, "q")
    if 0 < start_us <= end_us:
        return (start_us + end_us) // 2, end_us - start_us
    return frame.scalar(_TIME, "q"), 0


def _pixels_of(frame: FlatTable, sensor: Size | None) -> Array:
    """Gives a frame's grey or BGR pixels. A region of interest is put in its place on the sensor, on black."""
    # The format is an OpenCV type: 8 for each channel after the first, plus the depth.
    further_channels, depth = divmod(frame.scalar(_FRAME_FORMAT, "b"), 8)
    channels = 1 + further_channels
    width = frame.scalar(_FRAME_WIDTH, "h")
    height = frame.scalar(_FRAME_HEIGHT, "h")
    left = frame.scalar(_FRAME_LEFT, "h")
    top = frame.scalar(_FRAME_TOP, "h")

    is_known_format = depth in _PIXEL_TYPES and channels in (1, 3, 4)
    is_sound_region = min(width, height) >= 1 and min(left, top) >= 0
    if not (is_known_format and is_sound_region):
        raise ValueError("its pixels are no 8- or 16-bit image")
    pixels = np.frombuffer(frame.vector(_FRAME_PIXELS, 1), _PIXEL_TYPES[depth]).reshape(height, width, channels)

    if sensor:
        right = sensor[0] - left - width
        bottom = sensor[1] - top - height
        if right >= 0 and bottom >= 0:
            pixels = np.pad(pixels, ((top, bottom), (left, right), (0, 0)))
    return pixels[..., 0] if channels == 1 else pixels[..., :3]
