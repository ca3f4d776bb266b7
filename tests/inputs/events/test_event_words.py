"""Rare words of the binary formats, put together by hand."""

import struct

import numpy as np

from evmill.arrays import Events
from evmill.inputs.bags.ros_messages import EventPacket, libcaer_events
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.libcaer import CompressedLibcaerDecoder
from evmill.inputs.events.source import EventOptions
from support import event_bytes
from support.event_bytes import rows


def packet(encoding, payload, time_base_ns=0):
    return EventPacket(0, 64, 48, 0, time_base_ns, encoding, memoryview(payload))


def test_an_event_from_just_before_a_wrap_may_come_after_it(tmp_path):
    t_us = [2**32 - 5, 2**32 + 1, 2**32 - 1, 2**32 + 2]
    event_bytes.dat(tmp_path / "a.dat", Events.of(t_us, [1] * 4, [2] * 4, [1] * 4))
    assert Events.join(list(EventFile(tmp_path / "a.dat", EventOptions()))).t.tolist() == t_us


def test_a_davis_tells_falling_from_rising_edges_in_aedat2(tmp_path):
    path = tmp_path / "a.aedat"
    event_bytes.aedat2(path, Events.of([5], [1], [2], [1]))
    rising = struct.pack(">II", 1024 | 3, 10)
    falling = struct.pack(">II", 1024 | 2, 20)
    path.write_bytes(path.read_bytes() + rising + falling)

    source = EventFile(path, EventOptions())
    assert rows(Events.join(list(source))) == [(5, 1, 2, 1)]
    assert np.concatenate(source.found.triggers).tolist() == [(10, 0, True), (20, 0, False)]


def test_libcaer_time_runs_on_across_a_wrap_inside_a_packet():
    address = 7 << 17 | 9 << 2 | 1 << 1
    payload = struct.pack("<IiIi", address, 2**31 - 1, address, 3)
    assert rows(libcaer_events(packet("libcaer", payload))) == [(2**31 - 1, 7, 9, 1), (2**31 + 3, 7, 9, 1)]


def test_compressed_libcaer_gives_single_events_and_vectors_across_packets():
    decoder = CompressedLibcaerDecoder()
    # Upper time 1, lower time 5, column 7, a positive event in row 3, and vectors from row 16 with bits 0 and 2.
    first = struct.pack("<6H", 0x0001, 0x1005, 0x2007, 0x3803, 0x4010, 0x5005)
    assert rows(decoder.decode(packet("libcaer_cmp", first))) == [(4101, 7, 3, 1), (4101, 7, 16, 0), (4101, 7, 18, 0)]

    second = struct.pack("<H", 0x5002)
    assert rows(decoder.decode(packet("libcaer_cmp", second, time_base_ns=9_000_000))) == [(9000, 7, 25, 0)]
