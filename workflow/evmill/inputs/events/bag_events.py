"""A bag's events, with the triggers, IMU and GNSS that accompany them."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evmill.arrays import Events, Size, trigger_table
from evmill.errors import EvmillError
from evmill.inputs.bags import ros_messages
from evmill.inputs.bags.message_types import EVENT_PACKETS
from evmill.inputs.bags.ros_bag import Bag
from evmill.inputs.bags.ros_messages import EventPacket
from evmill.inputs.containers.streams import choose, companions
from evmill.inputs.events.aedat4 import TriggerMark, add_triggers
from evmill.inputs.events.bag_tables import BagTableRows
from evmill.inputs.events.glitches import DamagedPackets
from evmill.inputs.events.libcaer import CompressedLibcaerDecoder
from evmill.inputs.events.prophesee.evt_words import WordDecoder
from evmill.inputs.events.source import EventFileExtras, EventOptions
from evmill.inputs.text.units import ns_to_us

_SENSOR_CLOCK_ENCODINGS = ("evt3", "mono")
"""Events in these encodings keep the sensor's clock, while a bag's images and IMU samples carry the host's."""


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of one camera in a bag, and enters its size, triggers, IMU and GNSS samples in `found`."""
    bag = Bag(path)
    found.format = "ROS 2 bag" if bag.cdr else "ROS 1 bag"
    chosen = choose(path, bag.streams, "events", options.stream)
    wanted = [chosen, *companions(bag.streams, chosen)]
    role_by_topic = {stream.name: stream.role for stream in wanted}

    decoder = _EventMessageDecoder(path, bag.cdr, found)
    tables = {"imu": BagTableRows(bag, "imu"), "gnss": BagTableRows(bag, "gnss")}
    with DamagedPackets(path, "messages", found.notes) as damaged:
        try:
            for topic, kind, recorded_ns, raw in bag.timed_messages(role_by_topic):
                role = role_by_topic[topic]
                if role in tables:
                    tables[role].add(kind, recorded_ns, raw)
                    continue

                damaged.seen += 1
                try:
                    yield from decoder.decode(kind, recorded_ns, raw)
                except (ValueError, OverflowError, struct.error) as error:
                    damaged.add(f"message {damaged.seen:,}, on {topic}, is damaged: {error}")
        finally:
            decoder.finish()
            if imu := tables["imu"].columns(found.notes):
                found.imu.append(imu)
            if gnss := tables["gnss"].columns(found.notes):
                found.gnss.append(gnss)


class _EventMessageDecoder:
    """Decodes one camera's messages of events and triggers, in the order of their recording."""

    def __init__(self, path: Path, cdr: bool, found: EventFileExtras) -> None:
        self._path = path
        self._cdr = cdr
        self._found = found
        self._evt3 = WordDecoder("evt3", found.triggers)
        self._libcaer = CompressedLibcaerDecoder()
        self._marks: list[TriggerMark] = []
        self._last_packet_number: int | None = None
        self._lost_packets = 0
        self._untimed_events = 0
        self._has_host_offset = False

    def decode(self, kind: str, recorded_ns: int, raw: bytes) -> Iterator[Events]:
        """Gives the events of one message, and keeps its triggers."""
        if kind in EVENT_PACKETS:
            yield from self._decode_packet(ros_messages.event_packet(raw, self._cdr), recorded_ns)
        elif kind.endswith("/Trigger"):
            self._marks.append(ros_messages.dv_trigger(raw, self._cdr))
        else:
            yield self._decode_array(raw, recorded_ns)

    def finish(self) -> None:
        """Enters in `found` what was gathered over all messages."""
        notes = self._found.notes
        add_triggers(self._path, self._marks, self._found)
        self._evt3.report(self._path, notes)
        why = "they have no time of their own, and got their message's"
        notes.repair(self._path, self._untimed_events, "events", why)
        if self._lost_packets:
            notes.omitted(f"{self._path}: {self._lost_packets:,} event packets were lost while it was recorded.")

    def _take_size(self, size: Size) -> None:
        """Keeps the first size that is not 0. Some drivers leave it empty, and one odd message must not change it."""
        if all(size) and self._found.size is None:
            self._found.size = size

    def _decode_array(self, raw: bytes, recorded_ns: int) -> Events:
        """Gives the events of a dvs_msgs/EventArray. If their times are all 0, they get the message's."""
        size, events = ros_messages.event_array(raw, self._cdr)
        self._take_size(size)
        if len(events) > 1 and not events.t.any():
            message_ns = ros_messages.header_stamp_ns(raw, self._cdr) or recorded_ns
            events.t[:] = ns_to_us(message_ns)
            self._untimed_events += len(events)
        return events

    def _decode_packet(self, packet: EventPacket, recorded_ns: int) -> Iterator[Events]:
        """Gives the events of an EventPacket, counts lost packets, and takes the host's offset from the first event."""
        if packet.encoding == "trigger":
            edges = ros_messages.mono_events(packet)
            self._found.triggers.append(trigger_table(edges.t, channel=0, rising=edges.p))
            return

        self._take_size((packet.width, packet.height))
        if self._last_packet_number is not None:
            self._lost_packets += max(packet.number - self._last_packet_number - 1, 0)
        self._last_packet_number = packet.number

        for events in self._decode_payload(packet):
            if len(events) and not self._has_host_offset and packet.encoding in _SENSOR_CLOCK_ENCODINGS:
                host_ns = packet.stamp_ns or recorded_ns
                self._found.host_offset_us = int(events.t[0]) - host_ns // 1000
                self._has_host_offset = True
            yield events

    def _decode_payload(self, packet: EventPacket) -> Iterator[Events]:
        if packet.encoding == "evt3":
            yield from self._evt3.decode(np.frombuffer(bytes(packet.payload), "<u2"))
        elif packet.encoding == "mono":
            yield ros_messages.mono_events(packet)
        elif packet.encoding == "libcaer":
            yield ros_messages.libcaer_events(packet)
        elif packet.encoding == "libcaer_cmp":
            yield self._libcaer.decode(packet)
        else:
            raise EvmillError(
                f"{self._path}: events encoded as {packet.encoding[:40]!r} are not read. "
                "Republish them as dvs_msgs with event_camera_tools."
            )
