"""LiDAR sweeps: a folder of PCD, KITTI .bin, .npy or .npz files, a ROS bag, or a Velodyne capture."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.formats.events.source import CutFileError, choose_stream
from evmill.formats.sniff import is_bag_folder, is_junk
from evmill.formats.text.timestamps import natural_order, read_times, times_from_names
from evmill.formats.text.units import MICROSECONDS, unit_in_name

CLOUD_SUFFIXES = {".pcd", ".bin", ".npy", ".npz"}
MAX_POINTS = 20_000_000
_PCAP_MAGIC = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a")
_TIME_FIELDS = ("t", "time", "timestamp", "time_stamp", "timestamps", "offset_time", "offset_ns", "t_us", "t_ns", "t_s")
_CLOUD, _SCAN = "sensor_msgs/msg/PointCloud2", "velodyne_msgs/msg/VelodyneScan"
_SWEEP_US = 2000, 1_100_000


@dataclass(frozen=True)
class RawSweep:
    place: str
    t_us: int
    points: Array
    intensity: Array
    delay_us: Array
    """Each point's time after `t_us`; zeros if the file has none."""


@dataclass(frozen=True)
class CloudOptions:
    """The `lidar` keys of sequence.yaml that say how to read it."""

    timestamps: Path | None = None
    time_unit: str | None = None
    rate_hz: float | None = None
    stream: str | None = None
    columns: list[str] | None = None


def read_sweeps(path: Path, options: CloudOptions, notes: Notes) -> Iterator[RawSweep]:
    if path.is_dir() and not is_bag_folder(path):
        yield from _folder(path, options, notes)
        return
    with (path / "metadata.yaml" if path.is_dir() else path).open("rb") as file:
        head = file.read(4)
    try:
        yield from _capture(path) if head in _PCAP_MAGIC else _bag(path, options.stream)
    except CutFileError as error:
        raise EvmillError(f"{path} is cut or damaged: {error}. Copy it again.") from None


def read_cloud(path: Path, t_us: int = 0, columns: list[str] | None = None) -> RawSweep:
    try:
        fields = {".pcd": _pcd, ".bin": _kitti}.get(path.suffix.lower(), _numpy)(path, columns)
    except Exception as error:  # the libraries raise many kinds on damaged bytes
        raise EvmillError(f"{path} is cut or damaged ({error}). Replace it, or remove it and its time.") from None
    return _sweep(str(path), t_us, fields)


def _folder(folder: Path, options: CloudOptions, notes: Notes) -> Iterator[RawSweep]:
    names = natural_order(
        [p.name for p in folder.iterdir() if p.suffix.lower() in CLOUD_SUFFIXES and not is_junk(p.name)]
    )
    if not names:
        raise EvmillError(f"{folder} holds no .pcd, .bin, .npy or .npz sweeps. Check `lidar: {{path: ...}}`.")
    if options.timestamps:
        t_us = read_times(options.timestamps, "lidar", options.time_unit, notes).t_us
        if len(t_us) != len(names):
            raise EvmillError(f"{folder} has {len(names):,} sweeps, but {options.timestamps} has {len(t_us):,} times.")
    elif options.rate_hz:
        t_us = np.rint(np.arange(len(names)) * 1e6 / options.rate_hz).astype(np.int64)
    elif (spelled := times_from_names(folder, names, "lidar", options.time_unit, notes)) is not None:
        t_us = spelled
    else:
        raise EvmillError(
            f"{folder}: its sweeps have no times. Set `lidar: {{timestamps: lidar.txt}}` in sequence.yaml."
        )
    return (read_cloud(folder / name, t, options.columns) for name, t in zip(names, t_us.tolist(), strict=True))


def _pcd(path: Path, _: list[str] | None) -> Mapping[str, Array]:
    from pypcd4 import PointCloud

    with path.open("rb") as file:
        stated = [line.split()[1] for line in file.read(2048).split(b"\n") if line.startswith(b"POINTS ")]
    if not stated or int(stated[0]) > MAX_POINTS:
        raise ValueError(f"its header must give at most {MAX_POINTS:,} POINTS")
    rows = np.atleast_1d(PointCloud.from_path(path).pc_data)
    if len(rows) != int(stated[0]):
        raise ValueError(f"it has {len(rows):,} of its {int(stated[0]):,} points")
    return {name: rows[name] for name in rows.dtype.names or ()}


def _kitti(path: Path, columns: list[str] | None) -> Mapping[str, Array]:
    width = len(columns or "xyzi")
    if path.stat().st_size % (4 * width):
        raise ValueError(f"it is no whole number of points of {width} float32; see `lidar: {{columns: [...]}}`")
    return _named(np.fromfile(path, "<f4").reshape(-1, width), columns)


def _numpy(path: Path, columns: list[str] | None) -> Mapping[str, Array]:
    loaded = np.load(path, allow_pickle=False, mmap_mode="r")
    if isinstance(loaded, np.ndarray):
        return _named(loaded, columns)
    with loaded:
        arrays = dict(loaded)
    tables = [name for name, array in arrays.items() if array.dtype.names or (array.ndim == 2 and array.shape[1] >= 3)]
    return {**arrays, **_named(arrays[tables[0]], columns)} if len(tables) == 1 else arrays


def _named(table: Array, columns: list[str] | None) -> Mapping[str, Array]:
    if table.dtype.names:
        return {name: table[name] for name in table.dtype.names}
    if table.ndim != 2 or (table.shape[1] != len(columns) if columns else table.shape[1] not in (3, 4)):
        raise ValueError(
            f"its shape is {table.shape}; name the columns, as in `lidar: {{columns: [x, y, z, intensity, t]}}`"
        )
    return dict(zip(columns or ("x", "y", "z", "intensity"), table.T, strict=False))


def _sweep(place: str, t_us: int, fields: Mapping[str, Array]) -> RawSweep:
    fields = {name.lower(): np.ravel(values) for name, values in fields.items()}
    if not {"x", "y", "z"} <= set(fields) or len({len(fields[axis]) for axis in "xyz"}) > 1:
        raise EvmillError(f"{place} has no fields x, y and z of one length, only {', '.join(fields)}.")
    points = np.column_stack([fields[axis] for axis in "xyz"]).astype(np.float32)
    own = {name: values for name, values in fields.items() if len(values) == len(points)}
    intensity = next((own[name] for name in ("intensity", "reflectivity", "i") if name in own), np.zeros(len(points)))
    name = next((name for name in _TIME_FIELDS if name in own), None)
    delay_us = _delays(place, name, own[name], t_us) if name and len(points) else np.zeros(len(points))
    return RawSweep(place, t_us, points, np.nan_to_num(intensity).astype(np.float32), delay_us.astype(np.int32))


def _delays(place: str, name: str, times: Array, t_us: int) -> Array:
    """A sweep lasts 2 ms to 1.1 s, which leaves one unit. Times count from the sweep's stamp, or on its clock."""
    times = times.astype(np.float64)
    known = times[np.isfinite(times)]
    if not len(known) or np.ptp(known) == 0:
        return np.zeros(len(times))
    units = [stated] if (stated := unit_in_name(name)) else list(MICROSECONDS)
    for unit in (unit for unit in units if _SWEEP_US[0] <= np.ptp(known) * MICROSECONDS[unit] <= _SWEEP_US[1]):
        times_us = np.nan_to_num(times, nan=known[0]) * MICROSECONDS[unit]
        from_zero = abs(times_us.mean()) < max(0.6 * np.ptp(times_us), abs(times_us.mean() - t_us))
        delays_us = times_us - (0 if from_zero else t_us)
        if np.abs(delays_us).max() > 2 * _SWEEP_US[1]:
            raise EvmillError(
                f"{place}: its points' times start at {times_us.min() / 1e6:,.3f} s, but the sweep's time is "
                f"{t_us / 1e6:,.3f} s. Give the sweeps times on their points' clock."
            )
        return np.rint(delays_us)
    raise EvmillError(
        f"{place}: its point times `{name}` run from {known.min()} to {known.max()}, which fits no sweep."
    )


def _capture(path: Path) -> Iterator[RawSweep]:
    import velodyne_decoder

    try:
        for number, (stamp, table) in enumerate(velodyne_decoder.read_pcap(str(path))):
            yield _velodyne(f"{path}, sweep {number}", stamp.host, table)
    except EvmillError:
        raise
    except Exception as error:
        raise CutFileError(f"no Velodyne packets could be read ({error})") from None


def _velodyne(place: str, stamp_s: float, table: Array) -> RawSweep:
    return RawSweep(place, round(stamp_s * 1e6), table[:, :3], table[:, 3], np.rint(table[:, 4] * 1e6).astype(np.int32))


def _bag(path: Path, stream: str | None) -> Iterator[RawSweep]:
    from evmill.formats.bags.ros_bag import Bag

    bag, decoder = Bag(path), None
    topic = choose_stream(path, "lidar", bag.topics({_CLOUD, _SCAN}), stream)
    for number, (_, kind, raw) in enumerate(bag.messages({topic})):
        place, message = f"{path}, sweep {number}", bag.parse(raw, kind)
        try:
            if kind == _CLOUD:
                yield _sweep(place, round(_seconds(message.header.stamp) * 1e6), _cloud_fields(message))
                continue
            import velodyne_decoder

            decoder = decoder or velodyne_decoder.ScanDecoder(velodyne_decoder.Config())
            packets = [velodyne_decoder.VelodynePacket(_seconds(p.stamp), p.data.tolist()) for p in message.packets]
            stamp, table = decoder.decode(velodyne_decoder.PacketVector(packets))
            yield _velodyne(place, stamp.host, table)
        except (ValueError, RuntimeError, KeyError, TypeError, struct.error) as error:
            raise CutFileError(f"sweep {number} cannot be decoded ({error})") from None


def _seconds(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec / 1e9)


def _cloud_fields(message: Any) -> Mapping[str, Array]:
    kinds = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1))
    shape, strides = (message.height, message.width), (message.row_step, message.point_step)
    order, data = ">" if message.is_bigendian else "<", message.data.tobytes()
    return {f.name: np.ndarray(shape, order + kinds[f.datatype], data, f.offset, strides) for f in message.fields}
