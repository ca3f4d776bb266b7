"""Reads LiDAR sweeps in order of time, from a folder of files, a ROS bag or a Velodyne capture."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from evmill.errors import EvmillError, Notes
from evmill.inputs.bags.stamps import rising_rows
from evmill.inputs.lidar.bare_floats import column_names
from evmill.inputs.lidar.captures import capture_loaders
from evmill.inputs.lidar.cloud_files import LFS_POINTER, TEXT_SUFFIXES, DamagedCloudError, cloud_format, read_fields
from evmill.inputs.lidar.lidar_messages import bag_loaders
from evmill.inputs.lidar.sweeps import RecordedSweep, SweepLoader, SweepMaker, median_period_us
from evmill.inputs.sniff import is_bag, signed_format, sniff
from evmill.inputs.text.file_times import TimeSource, timed_files
from evmill.inputs.text.timestamps import check_rising
from evmill.layout import is_junk
from evmill.parts import Located, Parts, files_of, folder_of, names_of, paths_of

CLOUD_SUFFIXES = {".pcd", ".bin", ".npy", ".npz", ".ply", ".las", ".laz", ".feather", ".parquet"}
_MAX_LOST_SHARE = 0.2
"""This share of the sweeps, or one sweep, may be damaged or out of order. More point to a fault of the whole set."""
_MAX_LEADING_FAULTS = 50
"""Reading stops if this many sweeps at the start are all damaged, since the rest will hardly differ."""
_CHECKED_SWEEPS = 5
"""The quick check tries this many sweeps to find one that can be read."""
_MAX_PROBED_BYTES = 1 << 26
"""A larger array or table is not opened to see whether it is a sweep. It is too large to be one."""
_MIN_FRACTIONAL_VALUES = 100
"""An array is a sweep if this many of its y values have fractions. The pixels of events have none."""
_MIN_SWEEP_STEP_US = 1000
"""Sweeps whose first points lie less far apart are taken to restart their clock, so they have no times of their own."""
_OUT_OF_ORDER = "the time repeats or lies out of order"


@dataclass(frozen=True, kw_only=True)
class CloudOptions(TimeSource):
    """The `lidar` keys of sequence.yaml that say how to read the sweeps."""

    stream: str | None = None
    """The topic of a bag."""
    columns: list[str] | None = None
    """The names of a point's values, for formats that have none."""
    stamp: str | None = None
    """The instant that a sweep's time marks: its `start`, `middle` or `end`."""


def read_sweeps(path: Located, options: CloudOptions, notes: Notes) -> Iterator[RecordedSweep]:
    """Gives the sweeps with strictly rising times.

    A damaged sweep is dropped and counted. If many are, the first one's fault is raised.
    """
    faults: list[EvmillError] = []
    count = 0
    last_us = None
    for load in _loaders(path, options, notes, limit=None):
        count += 1
        try:
            sweep = load()
        except DamagedCloudError as fault:
            faults.append(fault)
            if len(faults) == count and count >= _MAX_LEADING_FAULTS:
                break
            continue
        if last_us is None or sweep.t_us > last_us:
            last_us = sweep.t_us
            yield sweep
        else:
            notes.drop(path, 1, "sweeps", _OUT_OF_ORDER)

    if not faults:
        return
    if len(faults) == count or _are_too_many(len(faults), count):
        raise EvmillError(f"{faults[0]} That leaves {count - len(faults):,} of {count:,} sweeps.")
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
    """Reads the file of a single sweep whose time is `t_us`."""
    return _load_file(SweepMaker(path, notes or Notes()), path, t_us, columns)


def is_cloud(path: Path) -> bool:
    """Tells whether a file holds one sweep. Arrays and tables do only if they have coordinates that are no pixels."""
    if not path.is_file():
        return False
    kind = cloud_format(path)
    if kind in ("pcd", "ply", "las"):
        return True
    if kind in (None, "text", LFS_POINTER) or path.stat().st_size > _MAX_PROBED_BYTES:
        return False

    try:
        stated = read_fields(path, _stand_in_columns(path), Notes())
    except (EvmillError, ValueError, EOFError):
        return False
    fields = {name.lower(): values for name, values in stated.items()}
    if not {"x", "y", "z"} <= set(fields):
        return False
    fractions = np.nan_to_num(fields["y"]) % 1
    return int(np.count_nonzero(fractions)) >= _MIN_FRACTIONAL_VALUES


def _stand_in_columns(path: Path) -> list[str] | None:
    """Gives names for the columns of a .npy table that has five to ten, which could not be read without names."""
    if path.suffix.lower() != ".npy":
        return None
    shape = np.load(path, mmap_mode="r").shape
    if len(shape) == 2 and 5 <= shape[1] <= 10:
        return column_names(shape[1])
    return None


def _are_too_many(lost: int, total: int) -> bool:
    """Tells whether so many sweeps are lost that the whole set is in doubt."""
    return lost > max(_MAX_LOST_SHARE * total, 1)


def _loaders(path: Located, options: CloudOptions, notes: Notes, limit: int | None) -> Iterator[SweepLoader]:
    """Gives a loader for each sweep of any kind of source. With a `limit`, a bag is read no further than so many."""
    if is_bag(path):
        return bag_loaders(path, options.stream, options.stamp, notes, limit)
    first = paths_of(path)[0]
    if first.is_file() and signed_format(first) in ("pcap", "pcapng"):
        return chain.from_iterable(capture_loaders(capture, notes) for capture in files_of(path))
    if first.is_dir() or isinstance(path, Parts):
        return _file_loaders(path, options, notes)

    if cloud_format(path) in ("pcd", "ply", "las", "bare", "numpy"):
        raise EvmillError(f"{path} is one sweep. Point `lidar: {{path: ...}}` at the folder that holds them all.")
    kind = sniff(path)
    if kind == "ros":
        return bag_loaders(path, options.stream, options.stamp, notes, limit)
    hint = " M3ED's hold Ouster packets, which ouster-sdk can save as PCD files." if kind == "hdf5" else ""
    raise EvmillError(f"{path} is no folder of sweeps, no bag and no capture. Check `lidar: {{path: ...}}`.{hint}")


def _file_loaders(source: Located, options: CloudOptions, notes: Notes) -> Iterator[SweepLoader]:
    """Gives a loader for each file of a folder. If nothing gives the files times, their points' times serve."""
    folder = folder_of(source)
    names = _sweep_names(source, options, notes)
    timed = timed_files(source, names, options.listed("lidar", notes), options, "lidar", notes)
    if timed is None:
        paths = [folder / name for name in names]
        _check_running_clock(folder, paths, options.columns, notes)
        maker = SweepMaker(folder, notes)
        return (partial(_load_file, maker, path, None, options.columns) for path in paths)

    t_us = timed.times.t_us[timed.rows]
    rows = rising_rows(t_us)
    lost = len(t_us) - len(rows)
    time_source = options.timestamps or source
    if _are_too_many(lost, len(t_us)):
        check_rising(time_source, t_us)
    notes.drop(time_source, lost, "sweeps", _OUT_OF_ORDER)
    maker = SweepMaker(folder, notes, median_period_us(t_us[rows]), options.stamp)
    return (partial(_load_file, maker, folder / timed.names[row], int(t_us[row]), options.columns) for row in rows)


def _load_file(maker: SweepMaker, path: Path, t_us: int | None, columns: list[str] | None) -> RecordedSweep:
    return maker.make(str(path), t_us, read_fields(path, columns, maker.notes))


def _sweep_names(source: Located, options: CloudOptions, notes: Notes) -> list[str]:
    """Gives the names of the files that have the commonest suffix of a sweep. Text counts only if there is no other."""
    time_files = paths_of(options.timestamps) if options.timestamps else []
    files = []
    for path in paths_of(source):
        files += list(path.iterdir()) if path.is_dir() else [path]
    counts = Counter(path.suffix.lower() for path in files if path.is_file() and not is_junk(path.name))
    counts -= Counter(path.suffix.lower() for path in time_files if path in files)

    usable = CLOUD_SUFFIXES & set(counts) or TEXT_SUFFIXES & set(counts)
    if not usable:
        raise EvmillError(
            f"{source} holds no sweeps: no PCD, PLY, LAS, .bin, NumPy, Feather or text files. Check "
            "`lidar: {path: ...}`."
        )
    suffix = max(sorted(usable), key=counts.__getitem__)
    for other in sorted(set(counts) - {suffix}):
        notes.leave_out(source, f"the files *{other}", f"the sweeps are the {suffix} files", counts[other])
    folder = folder_of(source)
    return [name for name in names_of(source, [suffix]) if folder / name not in time_files]


def _check_running_clock(folder: Path, paths: list[Path], columns: list[str] | None, notes: Notes) -> None:
    """Refuses sweeps without times, unless the first two show that their points' clock runs on from sweep to sweep."""
    quiet_maker = SweepMaker(folder, Notes())
    sweeps = [_load_file(quiet_maker, path, None, columns) for path in paths[:2]]
    if len(sweeps) < 2 or not _starts_after(*sweeps):
        raise EvmillError(
            f"{folder}: its sweeps have no times. In sequence.yaml, name a file with one time a line, "
            "`lidar: {timestamps: lidar.txt}`, or give a steady rate, `lidar: {rate_hz: 10}`."
        )
    notes.remark(f"{folder}: each sweep's time is that of its first point.")


def _starts_after(first: RecordedSweep, second: RecordedSweep) -> bool:
    """Tells whether the second sweep starts at least half of the first one's duration after it."""
    duration_us = first.delay_us.max(initial=0)
    return bool(second.t_us - first.t_us >= max(duration_us / 2, _MIN_SWEEP_STEP_US))
