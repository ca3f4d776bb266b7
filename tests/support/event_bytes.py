"""Event files built from their specifications, word by word, without evmill's writers."""

import struct

import flatbuffers
import h5py
import hdf5plugin
import lz4.frame
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

SIZE = (64, 48)


def rows(events):
    return list(zip(*(getattr(events, name).tolist() for name in "txyp"), strict=True))


def header(name, more=""):
    return f"% format {name};height={SIZE[1]};width={SIZE[0]}\n{more}% end\n".encode()


def evt2(path, events):
    words = [
        word
        for t, x, y, p in rows(events)
        for word in (8 << 28 | t >> 6 & 0xFFFFFFF, p << 28 | (t & 63) << 22 | x << 11 | y)
    ]
    path.write_bytes(header("EVT2") + np.array(words, "<u4").tobytes())


def evt21(path, events, order="little"):
    halves = []
    for t, x, y, p in rows(events):
        halves += [(0, 8 << 28 | t >> 6 & 0xFFFFFFF), (1 << x % 32, p << 28 | (t & 63) << 22 | (x - x % 32) << 11 | y)]
    words = np.array(halves, "<u4")[:, :: -1 if order == "legacy" else 1]
    path.write_bytes(header("EVT21", f"% endianness {order}\n") + words.tobytes())


def evt3(path, events):
    """Every other event is written as a vector of one."""
    words = []
    for index, (t, x, y, p) in enumerate(rows(events)):
        words += [8 << 12 | t >> 12 & 4095, 6 << 12 | t & 4095, y]
        vector = [3 << 12 | p << 11 | x - x % 20, 4 << 12 | 1 << x % 20 & 4095, 5 << 12 | 1 << x % 20 >> 12]
        words += vector if index % 2 else [2 << 12 | p << 11 | x]
    path.write_bytes(header("EVT3") + np.array(words, "<u2").tobytes())


def dat(path, events):
    body = b"".join(struct.pack("<II", t % 2**32, x | y << 14 | p << 28) for t, x, y, p in rows(events))
    path.write_bytes(b"% Data file containing CD events.\n% Version 2\n% Width 64\n% Height 48\n\x00\x08" + body)


def aedat2(path, events):
    body = b"".join(
        struct.pack(">II", (179 - y) << 22 | (239 - x) << 12 | p << 11, t % 2**32) for t, x, y, p in rows(events)
    )
    path.write_bytes(b"#!AER-DAT2.0\r\n# AEChip: eu.seebetter.ini.chips.davis.DAVIS240C\r\n" + body)


def dsec(path, events, offset_us=1000):
    with h5py.File(path, "w") as file:
        for name, values in zip(
            "txyp", ((events.t - offset_us).astype("u4"), events.x, events.y, events.p), strict=True
        ):
            file.create_dataset(f"events/{name}", data=values, **hdf5plugin.Blosc("zstd"))
        file["t_offset"], file["ms_to_idx"] = np.int64(offset_us), np.zeros(3, "u8")


def cosec(path, events):
    with h5py.File(path, "w") as file:
        file.update({name: getattr(events, name) for name in "txyp"} | {"ms_to_idx": np.zeros(3, "u8")})


def m3ed(path, events):
    with h5py.File(path, "w") as file:
        for name in "txyp":
            file.create_dataset(
                f"prophesee/left/{name}",
                data=getattr(events, name).astype({"p": "i1"}.get(name, "i8")),
                compression="lzf",
            )
        file["prophesee/left/ms_map_idx"], file["prophesee/left/calib/resolution"] = np.zeros(3, "u8"), SIZE


def mvsec(path, events):
    with h5py.File(path, "w") as file:
        file["davis/left/events"] = np.column_stack([events.x, events.y, events.t / 1e6, 2.0 * events.p - 1])


def _saved(save):
    def write(path, events):
        with path.open("wb") as file:
            save(file, events)

    return write


def parquet(path, events):
    pq.write_table(pa.table({"polarity": events.p > 0, "x": events.x, "y": events.y, "timestamp_us": events.t}), path)


def text(path, events):
    path.write_text("".join(f"{t / 1e6:.6f} {x} {y} {p}\n" for t, x, y, p in rows(events)))


def aedat4_packet(kind, elements):
    """EVTS takes events, IMUS rows of (t, temperature, ax, ay, az in g), and others rows of (t, a small number)."""
    builder = flatbuffers.Builder()
    if kind == "EVTS":
        builder.StartVector(16, len(elements), 8)
        for t, x, y, p in reversed(rows(elements)):
            builder.PrependInt64(x | y << 16 | p << 32)
            builder.PrependInt64(t)
    else:
        tables = []
        for t, *values in elements:
            builder.StartObject(1 + len(values))
            builder.PrependInt64Slot(0, t, 0)
            for slot, value in enumerate(values, 1):
                (builder.PrependFloat32Slot if kind == "IMUS" else builder.PrependInt8Slot)(slot, value, 0)
            tables.append(builder.EndObject())
        builder.StartVector(4, len(tables), 4)
        for table in reversed(tables):
            builder.PrependUOffsetTRelative(table)
    vector = builder.EndVector()
    builder.StartObject(1)
    builder.PrependUOffsetTRelativeSlot(0, vector, 0)
    builder.FinishSizePrefixed(builder.EndObject(), kind.encode())
    return lz4.frame.compress(bytes(builder.Output()))


def aedat4_streams(path, streams):
    """Each stream is its type, its camera and its packets."""
    nodes = "".join(
        f'<node name="{number}"><attr key="typeIdentifier">{kind}</attr><node name="info"><attr key="sizeX">{SIZE[0]}'
        f'</attr><attr key="sizeY">{SIZE[1]}</attr><attr key="source">{camera}</attr></node></node>'
        for number, (kind, camera, _) in enumerate(streams)
    )
    builder = flatbuffers.Builder()
    description = builder.CreateString(f'<dv version="2.0"><node name="outInfo">{nodes}</node></dv>')
    builder.StartObject(3)
    builder.PrependInt32Slot(0, 1, 0)
    builder.PrependUOffsetTRelativeSlot(2, description, 0)
    builder.FinishSizePrefixed(builder.EndObject(), b"IOHE")
    packets = [struct.pack("<ii", n, len(data)) + data for n, stream in enumerate(streams) for data in stream[2]]
    path.write_bytes(b"#!AER-DAT4.0\r\n" + builder.Output() + b"".join(packets))


def aedat4(path, events):
    packets = [aedat4_packet("EVTS", events[start : start + 50]) for start in range(0, len(events), 50)]
    aedat4_streams(path, [("EVTS", "DVXplorer", packets)])


def dvs_types(version, package="dvs_msgs"):
    store = get_typestore(Stores.ROS1_NOETIC if version == 1 else Stores.ROS2_HUMBLE)
    time = "time" if version == 1 else "builtin_interfaces/Time"
    store.register(get_types_from_msg(f"uint16 x\nuint16 y\n{time} ts\nbool polarity", f"{package}/msg/Event"))
    store.register(get_types_from_msg(f"int8 type\n{time} timestamp", f"{package}/msg/Trigger"))
    store.register(
        get_types_from_msg(
            f"std_msgs/Header header\nuint32 height\nuint32 width\n{package}/Event[] events",
            f"{package}/msg/EventArray",
        )
    )
    return store


class BagWriter:
    """Serialises with rosbags' own code, which evmill's event reader does not use."""

    def __init__(self, path, version, package="dvs_msgs", compression=None, **options):
        self.store, self._version, self._package, self._links = dvs_types(version, package), version, package, {}
        self._writer = rosbag1.Writer(path) if version == 1 else rosbag2.Writer(path, version=8, **options)
        if compression:
            self._writer.set_compression(*compression)
        self._writer.chunk_threshold = 4096
        self._writer.open()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def time(self, t_us):
        return self.store.types["builtin_interfaces/msg/Time"](t_us // 10**6, t_us % 10**6 * 1000)

    def write(self, topic, kind, recorded_us, data):
        """`data` is the message's fields, or its bytes."""
        if topic not in self._links:
            self._links[topic] = self._writer.add_connection(topic, kind, typestore=self.store)
        if not isinstance(data, bytes):
            serialise = self.store.serialize_ros1 if self._version == 1 else self.store.serialize_cdr
            data = serialise(self.store.types[kind](*data), kind)
        self._writer.write(self._links[topic], recorded_us * 1000, data)

    def add(self, topic, kind, t_us, *fields, frame_id="cam", recorded_us=None):
        number = [0] if self._version == 1 else []
        header = self.store.types["std_msgs/msg/Header"](*number, self.time(t_us), frame_id)
        self.write(topic, kind, recorded_us or t_us, (header, *fields))

    def add_events(self, events, size=SIZE, topic="/dvs/events"):
        listed, event = rows(events), self.store.types[f"{self._package}/msg/Event"]
        for start in range(0, len(listed), 97):
            part = [event(x, y, self.time(t), bool(p)) for t, x, y, p in listed[start : start + 97]]
            kind = f"{self._package}/msg/EventArray"
            self.add(topic, kind, listed[start][0], *size[::-1], part, frame_id="c" * (start % 5))

    def add_image(self, t_us, pixels, encoding="mono8", topic="/cam/image_raw", height=None, **options):
        fields = height or len(pixels), pixels.shape[1], encoding, 0, pixels[0].nbytes, pixels.ravel().view(np.uint8)
        self.add(topic, "sensor_msgs/msg/Image", t_us, *fields, **options)

    def add_imu(self, t_us, ax, topic="/dvs/imu", **options):
        vector, types = self.store.types["geometry_msgs/msg/Vector3"], self.store.types
        parts = types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1), vector(0, 0, 0), vector(ax, 0, 9.8)
        fields = (field for part in parts for field in (part, np.zeros(9)))
        self.add(topic, "sensor_msgs/msg/Imu", t_us, *fields, **options)

    def add_cloud(self, t_us, points, topic="/points"):
        fields = [self.store.types["sensor_msgs/msg/PointField"](axis, 4 * i, 7, 1) for i, axis in enumerate("xyz")]
        data = points.astype("<f4").ravel().view(np.uint8)
        self.add(topic, "sensor_msgs/msg/PointCloud2", t_us, 1, len(points), fields, False, 12, len(data), data, True)

    def close(self):
        self._writer.close()


def bag(version):
    def write(path, events):
        writer = BagWriter(path, version)
        writer.add_events(events)
        writer.close()

    return write


WRITERS = {
    "evt2": evt2,
    "evt21": evt21,
    "evt21-legacy": lambda path, events: evt21(path, events, "legacy"),
    "evt3": evt3,
    "dat": dat,
    "aedat2": aedat2,
    "aedat4": aedat4,
    "dsec": dsec,
    "cosec": cosec,
    "m3ed": m3ed,
    "mvsec": mvsec,
    "npy-fields": _saved(lambda file, e: np.save(file, e.records())),
    "npy-xytp": _saved(lambda file, e: np.save(file, np.column_stack([e.x, e.y, e.t, 2 * e.p.astype(int) - 1]))),
    "npy-4xN": _saved(lambda file, e: np.save(file, np.stack([e.t, e.x, e.y, e.p]))),
    "npz-columns": _saved(lambda file, e: np.savez_compressed(file, **{name: getattr(e, name) for name in "txyp"})),
    "npz-table": _saved(lambda file, e: np.savez(file, events=e.records())),
    "parquet": parquet,
    "feather": lambda path, e: feather.write_feather(pa.table({name: getattr(e, name) for name in "txyp"}), path),
    "text": text,
    "ros1": bag(1),
    "ros2": bag(2),
}
