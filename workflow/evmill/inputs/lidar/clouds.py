"""LiDAR sweeps in order of time: a folder of files, a ROS bag, or a Velodyne capture."""

import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.bags.message_types import LIDAR_TYPES, PACKET_TYPES, VELODYNE_SCAN
from evmill.inputs.bags.stamps import rising_rows, usable_times
from evmill.inputs.containers.streams import CutFileError
from evmill.inputs.events.source import choose_stream
from evmill.inputs.lidar import lidar_messages
from evmill.inputs.lidar.bare_floats import column_names
from evmill.inputs.lidar.cloud_files import TEXT_SUFFIXES, DamagedCloudError, cloud_format, read_fields
from evmill.inputs.lidar.sweeps import RecordedSweep, SweepMaker
from evmill.inputs.sniff import is_bag, signed_format, sniff
from evmill.inputs.text.file_times import TimeSource, timed_files
from evmill.inputs.text.timestamps import check_rising
from evmill.layout import is_junk
from evmill.parts import Located, Parts, files_of, folder_of, names_of, paths_of

CLOUD_SUFFIXES = {".pcd", ".bin", ".npy", ".npz", ".ply", ".las", ".laz", ".feather", ".parquet"}
_MOST_LOST_SHARE = 0.2
_CHECKED_SWEEPS = 5

Loader = Callable[[], RecordedSweep]


@dataclass(frozen=True, kw_only=True)
class CloudOptions(TimeSource):
    """The `lidar` keys of sequence.yaml that say how to read it."""

    stream: str | None = None
    columns: list[str] | None = None
    stamp: str | None = None


def read_sweeps(path: Located, options: CloudOptions, notes: Notes) -> Iterator[RecordedSweep]:
    """Times rise strictly. A damaged sweep is dropped and counted; if many are, the first one's fault is raised."""
    faults: list[EvmillError] = []
    count, last_us = 0, None
    for count, load in enumerate(_loaders(path, options, notes, None), 1):
        try:
            sweep = load()
        except DamagedCloudError as fault:
            faults.append(fault)
            if len(faults) == count >= 50:
                break
            continue
        if last_us is None or sweep.t_us > last_us:
            last_us = sweep.t_us
            yield sweep
        else:
            notes.drop(path, 1, "sweeps", "the time repeats or lies out of order")
    if len(faults) == count > 0 or len(faults) > max(_MOST_LOST_SHARE * count, 1):
        raise EvmillError(f"{faults[0]} That leaves {count - len(faults):,} of {count:,} sweeps.")
    if faults:
        notes.drop(path, len(faults), "sweeps", f"they cannot be read. The first: {str(faults[0]).rstrip('.')}")


def check_sweeps(path: Located, options: CloudOptions, notes: Notes) -> None:
    """Raises what `read_sweeps` would raise for the times or for all sweeps alike, and reads only the first."""
    faults = []
    for load in islice(_loaders(path, options, notes, _CHECKED_SWEEPS), _CHECKED_SWEEPS):
        try:
            load()
            return
        except DamagedCloudError as fault:
            faults.append(fault)
    if faults:
        raise faults[0]


def read_cloud(
    path: Path, t_us: int = 0, columns: list[str] | None = None, notes: Notes | None = None
) -> RecordedSweep:
    return _from_file(SweepMaker(path, notes or Notes()), path, t_us, columns)


def is_cloud(path: Path) -> bool:
    """Whether a file holds one sweep. Arrays and tables count only if they have coordinates that are no pixels."""
    if not path.is_file() or (kind := cloud_format(path)) in (None, "text", "a Git LFS pointer"):
        return False
    if kind in ("pcd", "ply", "las"):
        return True
    if path.stat().st_size > 1 << 26:
        return False
    try:
        fields = read_fields(path, _bare_names(path), Notes())
    except (EvmillError, ValueError, EOFError):
        return False
    fields = {name.lower(): values for name, values in fields.items()}
    return {"x", "y", "z"} <= set(fields) and int(np.count_nonzero(np.nan_to_num(fields["y"]) % 1)) >= 100


def _bare_names(path: Path) -> list[str] | None:
    if path.suffix.lower() != ".npy":
        return None
    shape = np.load(path, mmap_mode="r").shape
    return column_names(shape[1]) if len(shape) == 2 and 4 < shape[1] <= 10 else None


def _loaders(path: Located, options: CloudOptions, notes: Notes, limit: int | None) -> Iterator[Loader]:
    """With a `limit`, a bag is read no further than so many sweeps."""
    if is_bag(path):
        return _bag(path, options, notes, limit)
    first = paths_of(path)[0]
    if first.is_file() and signed_format(first) in ("pcap", "pcapng"):
        return chain.from_iterable(_capture(capture, notes) for capture in files_of(path))
    if first.is_dir() or isinstance(path, Parts):
        return _files(path, options, notes)
    if cloud_format(path) in ("pcd", "ply", "las", "bare", "numpy"):
        raise EvmillError(f"{path} is one sweep. Point `lidar: {{path: ...}}` at the folder that holds them all.")
    if sniff(path) != "ros":
        hint = " M3ED's hold Ouster packets, which ouster-sdk can save as PCD files." if sniff(path) == "hdf5" else ""
        raise EvmillError(f"{path} is no folder of sweeps, no bag and no capture. Check `lidar: {{path: ...}}`.{hint}")
    return _bag(path, options, notes, limit)


def _period_us(t_us: Array) -> int | None:
    return int(np.median(np.diff(t_us))) if len(t_us) > 1 else None


def _from_file(maker: SweepMaker, path: Path, t_us: int | None, columns: list[str] | None) -> RecordedSweep:
    return maker.make(str(path), t_us, read_fields(path, columns, maker.notes))


def _files(place: Located, options: CloudOptions, notes: Notes) -> Iterator[Loader]:
    folder, names = folder_of(place), _sweep_names(place, options, notes)
    timed = timed_files(place, names, options.listed("lidar", notes), options, "lidar", notes)
    if timed is None:
        maker = SweepMaker(folder, notes)
        _check_own_times(maker, [folder / name for name in names], options.columns)
        return (partial(_from_file, maker, folder / name, None, options.columns) for name in names)
    t_us = timed.times.t_us[timed.rows]
    rows = rising_rows(t_us)
    if len(t_us) - len(rows) > max(_MOST_LOST_SHARE * len(t_us), 1):
        check_rising(options.timestamps or place, t_us)
    notes.drop(options.timestamps or place, len(t_us) - len(rows), "sweeps", "the time repeats or lies out of order")
    maker = SweepMaker(folder, notes, _period_us(t_us[rows]), options.stamp)
    return (partial(_from_file, maker, folder / timed.names[row], int(t_us[row]), options.columns) for row in rows)


def _sweep_names(place: Located, options: CloudOptions, notes: Notes) -> list[str]:
    """Gives the files of the commonest kind."""
    folder, lists = folder_of(place), paths_of(options.timestamps) if options.timestamps else []
    files = [path for named in paths_of(place) for path in (named.iterdir() if named.is_dir() else [named])]
    kinds = Counter(path.suffix.lower() for path in files if path.is_file() and not is_junk(path.name))
    kinds -= Counter(path.suffix.lower() for path in lists if path in files)
    usable = sorted(CLOUD_SUFFIXES & set(kinds)) or sorted(TEXT_SUFFIXES & set(kinds))
    if not usable:
        raise EvmillError(
            f"{place} holds no sweeps: no PCD, PLY, LAS, .bin, NumPy, Feather or text files. Check "
            "`lidar: {path: ...}`."
        )
    suffix = max(usable, key=kinds.__getitem__)
    for other in sorted(set(kinds) - {suffix}):
        notes.leave_out(place, f"the files *{other}", f"the sweeps are the {suffix} files", kinds[other])
    return [name for name in names_of(place, [suffix]) if folder / name not in lists]


def _check_own_times(maker: SweepMaker, paths: list[Path], columns: list[str] | None) -> None:
    """Sweeps need no list of times if their points are on a running clock."""
    sweeps = [_from_file(SweepMaker(maker.source, Notes()), path, None, columns) for path in paths[:2]]
    if len(sweeps) < 2 or sweeps[1].t_us - sweeps[0].t_us < max(sweeps[0].delay_us.max(initial=0) / 2, 1000):
        raise EvmillError(
            f"{maker.source}: its sweeps have no times. In sequence.yaml, name a file with one time a line, "
            "`lidar: {timestamps: lidar.txt}`, or give a steady rate, `lidar: {rate_hz: 10}`."
        )
    maker.notes.remark(f"{maker.source}: each sweep's time is that of its first point.")


def _velodyne(place: str, stamp_s: float, table: Array) -> RecordedSweep:
    return RecordedSweep(
        place, round(stamp_s * 1e6), table[:, :3], table[:, 3], np.rint(table[:, 4] * 1e6).astype(np.int32)
    )


def _capture(path: Path, notes: Notes) -> Iterator[Loader]:
    import velodyne_decoder

    lidar_messages.check_capture(path)
    number = 0
    try:
        for number, (stamp, table) in enumerate(velodyne_decoder.read_pcap(str(path)), 1):
            yield partial(_velodyne, f"{path}, sweep {number - 1}", stamp.host, table)
    except Exception as error:  # the decoder and its pcap reader raise many kinds
        if not number:
            raise EvmillError(f"{path}: its Velodyne packets cannot be decoded ({error}).") from None
        notes.leave_out(path, f"all after sweep {number:,}", f"the capture is cut or damaged there ({error})")


def _bag(path: Located, options: CloudOptions, notes: Notes, limit: int | None) -> Iterator[Loader]:
    from evmill.inputs.bags.ros_bag import Bag
    from evmill.inputs.bags.ros_messages import header_stamp_ns

    bag = Bag(path)
    offered = bag.topics(LIDAR_TYPES)
    for kind, maker_name in PACKET_TYPES.items() if not offered else ():
        if topics := bag.topics({kind}):
            raise lidar_messages.undecoded(path, maker_name, f" ({kind} on {topics[0]})")
    topic = choose_stream(path, "lidar", offered, options.stream)
    stamps_ns = []
    try:
        for _, _, recorded_ns, raw in islice(bag.timed_messages({topic}), limit):
            stamps_ns.append((header_stamp_ns(raw, bag.cdr), recorded_ns))
    except (CutFileError, ValueError, struct.error) as error:
        if not stamps_ns:
            raise EvmillError(f"{path} is cut or damaged: {error}. Copy it again.") from None
        notes.leave_out(path, f"all after sweep {len(stamps_ns):,}", f"the bag is cut or damaged there ({error})")
    stamps_us, recorded_us = (np.array(stamps_ns, np.int64).T + 500) // 1000
    rows, t_us = usable_times(path, stamps_us, recorded_us, "sweeps", notes)
    maker, times_us = SweepMaker(path, notes, _period_us(t_us), options.stamp), dict(zip(rows, t_us, strict=True))
    scans = lidar_messages.VelodyneScans() if topic in bag.topics({VELODYNE_SCAN}) else None

    def load(number: int, kind: str, raw: bytes) -> RecordedSweep:
        place = f"{path}, sweep {number}"
        try:
            if scans:
                return _velodyne(place, *scans.decode(bag.parse(raw, kind)))
            fields = lidar_messages.message_fields(bag, kind, raw)
        except (CutFileError, ValueError, RuntimeError, KeyError, TypeError, struct.error) as error:
            raise DamagedCloudError(f"{place} cannot be decoded ({error}).") from None
        return maker.make(place, int(times_us[number]), fields)

    for number, (_, kind, raw) in enumerate(islice(bag.messages({topic}), len(stamps_ns))):
        if number in times_us:
            yield partial(load, number, kind, raw)
