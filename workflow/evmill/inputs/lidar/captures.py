"""Reads sweeps from a capture of a Velodyne's network packets, and recognises the packets of other makers."""

import struct
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.lidar.sweeps import RecordedSweep, SweepLoader
from evmill.inputs.sniff import signed_format
from evmill.parts import Located

_CONVERSIONS = {
    "Ouster": "Convert them to PCD, PLY or LAS files with `ouster-cli source FILE save`, or record the driver's points",
    "Hesai": "Replay them through Hesai's driver, and record its PointCloud2 topic",
    "RoboSense": "Replay them through rslidar_sdk, and record its PointCloud2 topic",
    "Livox": "Replay them through Livox's driver, and record its CustomMsg or PointCloud2 topic",
}
_PROBED_PACKETS = 500
"""The maker is told from this many UDP packets at the start, among which there may be other traffic."""
_MAX_FRAME_BYTES = 1 << 18
"""No more is read of one Ethernet frame, so that a damaged length cannot use up the memory."""
_VELODYNE_PAYLOAD_BYTES = 1206
"""The length of a Velodyne's data packet."""
_MAX_OTHER_PAYLOAD_BYTES = 3000
"""A longer packet is taken for an Ouster's, whichever port it goes to."""
_OUSTER_PORT = 7502
"""The UDP port to which an Ouster sends its points by default."""
_LIVOX_PORTS = (56300, 56301)
"""The UDP ports of a Livox's points."""


class _UdpPacket(NamedTuple):
    port: int
    """The port that it goes to."""
    payload_bytes: int
    head: bytes
    """The first four bytes of its payload."""


def capture_loaders(path: Path, notes: Notes) -> Iterator[SweepLoader]:
    """Gives a loader for each sweep of a pcap file. Damage after the first sweep ends the capture with a note."""
    import velodyne_decoder

    _check_capture(path)
    count = 0
    try:
        for stamp, table in velodyne_decoder.read_pcap(str(path)):
            place = f"{path}, sweep {count}"
            count += 1
            yield partial(velodyne_sweep, place, stamp.host, table)
    except Exception as error:  # the decoder and its pcap reader raise many kinds
        if not count:
            raise EvmillError(f"{path}: its Velodyne packets cannot be decoded ({error}).") from None
        notes.leave_out(path, f"all after sweep {count:,}", f"the capture is cut or damaged there ({error})")


def velodyne_sweep(place: str, stamp_s: float, table: Array) -> RecordedSweep:
    """Makes a sweep from the decoder's rows, which begin with x, y, z, intensity and the seconds after `stamp_s`."""
    delay_us = np.rint(table[:, 4] * 1e6).astype(np.int32)
    return RecordedSweep(place, round(stamp_s * 1e6), points=table[:, :3], intensity=table[:, 3], delay_us=delay_us)


def undecoded_packets(path: Located, maker: str, where: str = "") -> EvmillError:
    """Makes the error for the raw packets of a maker other than Velodyne, which says how to convert them."""
    return EvmillError(f"{path} holds {maker} packets{where}, which evmill does not decode. {_CONVERSIONS[maker]}.")


def _check_capture(path: Path) -> None:
    """Refuses a capture that is not a Velodyne's, and says what it is."""
    if signed_format(path) == "pcapng":
        raise EvmillError(f"{path} is a pcapng capture. Convert it with `editcap -F pcap {path.name} lidar.pcap`.")
    makers = Counter[str]()
    for packet in islice(_udp_packets(path), _PROBED_PACKETS):
        maker = _maker_of(packet)
        if maker:
            makers[maker] += 1
    if not makers:
        raise EvmillError(f"{path}: its first packets are no LiDAR's that evmill knows. It decodes Velodyne's.")
    if "Velodyne" not in makers:
        commonest, _ = makers.most_common(1)[0]
        raise undecoded_packets(path, commonest)


def _udp_packets(path: Path) -> Iterator[_UdpPacket]:
    """Gives the UDP packets in a pcap file of Ethernet frames."""
    with path.open("rb") as file:
        file_header = file.read(24)
        byte_order = ">" if file_header.startswith(b"\xa1") else "<"
        record_header = struct.Struct(f"{byte_order}4I")
        while len(record := file.read(record_header.size)) == record_header.size:
            _, _, stored_bytes, _ = record_header.unpack(record)
            packet = _udp_packet_in(file.read(min(stored_bytes, _MAX_FRAME_BYTES)))
            if packet:
                yield packet


def _udp_packet_in(frame: bytes) -> _UdpPacket | None:
    """Gives the UDP packet that starts in an Ethernet frame, if one does."""
    has_vlan_tag = frame[12:14] == b"\x81\x00"
    ip = frame[18:] if has_vlan_tag else frame[14:]
    if len(ip) < 32:  # too short for the IP header, the UDP header and four bytes
        return None
    is_udp = ip[9] == 17
    fragment_offset = int.from_bytes(ip[6:8]) & 0x1FFF
    if not is_udp or fragment_offset:
        return None

    ip_header_bytes = (ip[0] & 15) * 4
    udp = ip[ip_header_bytes:]
    port = int.from_bytes(udp[2:4])
    payload_bytes = int.from_bytes(udp[4:6]) - 8
    return _UdpPacket(port, payload_bytes, head=udp[8:12])


def _maker_of(packet: _UdpPacket) -> str | None:
    """Tells which maker's LiDAR sent a packet, by its length, its first bytes or its port."""
    if packet.payload_bytes == _VELODYNE_PAYLOAD_BYTES:
        return "Velodyne"
    if packet.head.startswith(b"\xee\xff"):
        return "Hesai"
    if packet.head.startswith(b"\x55\xaa"):
        return "RoboSense"
    if packet.port == _OUSTER_PORT or packet.payload_bytes > _MAX_OTHER_PAYLOAD_BYTES:
        return "Ouster"
    return "Livox" if packet.port in _LIVOX_PORTS else None
