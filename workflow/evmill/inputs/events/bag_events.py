"""A bag's events, with the triggers, IMU and GNSS that accompany them."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evmill.arrays import Events, trigger_table
from evmill.errors import EvmillError
from evmill.inputs.bags import ros_messages
from evmill.inputs.bags.ros_bag import EVENT_PACKETS, Bag
from evmill.inputs.containers.streams import choose, companions
from evmill.inputs.events.aedat4 import add_triggers
from evmill.inputs.events.bag_tables import TableRows
from evmill.inputs.events.libcaer import compressed_libcaer_events
from evmill.inputs.events.prophesee.evt_words import WordDecoder
from evmill.inputs.events.source import DamagedPackets, EventFileExtras, EventOptions


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    bag = Bag(path)
    found.format = "ROS 2 bag" if bag.cdr else "ROS 1 bag"
    chosen = choose(path, bag.streams, "events", options.stream)
    roles = {stream.name: stream.role for stream in (chosen, *companions(bag.streams, chosen))}
    tables = {role: TableRows(bag, role) for role in ("imu", "gnss")}
    decoder = _Decoder(path, bag.cdr, found)
    with DamagedPackets(path, "messages", found.notes) as damaged:
        try:
            for topic, kind, recorded_ns, raw in bag.timed_messages(roles):
                if roles[topic] in tables:
                    tables[roles[topic]].add(kind, recorded_ns, raw)
                    continue
                damaged.seen += 1
                try:
                    yield from decoder.decode(kind, recorded_ns, raw)
                except (ValueError, OverflowError, struct.error) as error:
                    damaged.add(f"message {damaged.seen:,}, on {topic}, is damaged: {error}")
        finally:
            decoder.finish()
            for role, rows in tables.items():
                if columns := rows.columns(found.notes):
                    getattr(found, role).append(columns)


class _Decoder:
    def __init__(self, path: Path, cdr: bool, found: EventFileExtras) -> None:
        self._path, self._cdr, self._found = path, cdr, found
        self._evt3 = WordDecoder("evt3", found.triggers)
        self._libcaer_state = np.zeros(3, np.int64)
        self._marks: list[tuple[int, int]] = []
        self._last_number: int | None = None
        self._lost = self._untimed = 0
        self._is_clock_known = False

    def decode(self, kind: str, recorded_ns: int, raw: bytes) -> Iterator[Events]:
        if kind in EVENT_PACKETS:
            yield from self._packet(ros_messages.event_packet(raw, self._cdr), recorded_ns)
        elif kind.endswith("/Trigger"):
            self._marks.append(ros_messages.dv_trigger(raw, self._cdr))
        else:
            size, events = ros_messages.event_array(raw, self._cdr)
            self._take_size(size)
            if len(events) > 1 and not events.t.any():
                events.t[:] = ((ros_messages.header_stamp_ns(raw, self._cdr) or recorded_ns) + 500) // 1000
                self._untimed += len(events)
            yield events

    def finish(self) -> None:
        notes = self._found.notes
        add_triggers(self._path, self._marks, self._found)
        self._evt3.report(self._path, notes)
        notes.repair(self._path, self._untimed, "events", "they have no time of their own, and got their message's")
        if self._lost:
            notes.omitted(f"{self._path}: {self._lost:,} event packets were lost while it was recorded.")

    def _take_size(self, size: tuple[int, int]) -> None:
        """Some drivers leave the size empty. One message with another size must not change the sensor."""
        if all(size) and self._found.size is None:
            self._found.size = size

    def _packet(self, packet: ros_messages.Packet, recorded_ns: int) -> Iterator[Events]:
        if packet.encoding == "trigger":
            edges = ros_messages.mono_events(packet)
            self._found.triggers.append(trigger_table(edges.t, 0, edges.p))
            return
        self._take_size((packet.width, packet.height))
        if self._last_number is not None:
            self._lost += max(packet.number - self._last_number - 1, 0)
        self._last_number = packet.number
        for events in self._events(packet):
            # These two encodings keep the sensor's clock, while images and IMU samples carry the host's.
            if len(events) and not self._is_clock_known and packet.encoding in ("evt3", "mono"):
                self._found.host_offset_us = int(events.t[0]) - (packet.stamp_ns or recorded_ns) // 1000
                self._is_clock_known = True
            yield events

    def _events(self, packet: ros_messages.Packet) -> Iterator[Events]:
        if packet.encoding == "evt3":
            yield from self._evt3.decode(np.frombuffer(bytes(packet.payload), "<u2"))
        elif packet.encoding == "mono":
            yield ros_messages.mono_events(packet)
        elif packet.encoding == "libcaer":
            yield ros_messages.libcaer_events(packet)
        elif packet.encoding == "libcaer_cmp":
            yield compressed_libcaer_events(packet, self._libcaer_state)
        else:
            raise EvmillError(
                f"{self._path}: events encoded as {packet.encoding[:40]!r} are not read. "
                "Republish them as dvs_msgs with event_camera_tools."
            )
