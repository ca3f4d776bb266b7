"""Recordings in HDF5: the DSEC, CoSEC, M3ED and MVSEC layouts, and plain tables of events."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc and the other filters)
import numpy as np

from evmill.arrays import Array, Events
from evmill.errors import EvmillError
from evmill.formats.events.event_table import named_columns, table_events
from evmill.formats.events.source import IMU_COLUMNS, EventOptions, Found, choose_stream, timed_columns
from evmill.formats.text.units import to_microseconds
from evmill.storage.event_store import with_small_cache


def read(path: Path, options: EventOptions, found: Found) -> Iterator[Events]:
    with _open(path) as file:
        node = file[choose_stream(path, "events", _event_nodes(file), options.stream)]
        unit = _recognise(path, file, node, found)
        step = options.chunk_events
        if isinstance(node, h5py.Group):
            members = _vectors(node)
            names = [members[place] for place in (named_columns(members) or {}).values()]
            columns = [_readable(path, node[name]) for name in names]
            if len({len(column) for column in columns}) > 1:
                raise EvmillError(f"{path}: {', '.join(names)} differ in length, so the file was not written whole.")
            blocks = ([column[i : i + step] for column in columns] for i in range(0, len(columns[0]), step))
        else:
            names = list(_readable(path, node).dtype.names or ())
            fields = tuple(names)
            tables = (node[i : i + step] for i in range(0, len(node), step))
            blocks = ([rows[name] for name in fields] if fields else list(rows.T) for rows in tables)
            if found.format == "HDF5 (MVSEC)":
                names = ["x", "y", "t", "p"]
        offset_us = int(file["t_offset"][()].item()) if "t_offset" in file else 0
        for events in table_events(path, names, blocks, options, found, unit):
            yield Events(events.t + offset_us, events.x, events.y, events.p)


def has_frames(path: Path) -> bool:
    with _open(path) as file:
        return bool(_frame_nodes(file))


def frame_times(path: Path, stream: str | None) -> Array:
    """Frame times in µs of an M3ED or MVSEC file; none for other layouts."""
    with _open(path) as file:
        if not _frame_nodes(file):
            return np.empty(0, np.int64)
        name = choose_stream(path, "frames", _frame_nodes(file), stream)
        if name.startswith("/ovc"):
            t_us = to_microseconds(path, file["ovc/ts"][:], "us")
        else:
            t_us = to_microseconds(path, file[f"{name}_ts"][:], "s")
        if len(t_us) != len(file[name]):
            raise EvmillError(f"{path}: {name} has {len(file[name])} frames for {len(t_us)} times. Copy it again.")
        return t_us


def read_frames(path: Path, stream: str | None, wanted: list[int]) -> Iterator[Array]:
    """Grey or BGR pixels. Colour frames are taken as BGR, the order of the ROS images that M3ED stores."""
    with _open(path) as file:
        frames = _readable(path, file[choose_stream(path, "frames", _frame_nodes(file), stream)])
        for index in wanted:
            yield frames[index]


@contextmanager
def _open(path: Path) -> Iterator[h5py.File]:
    try:
        with with_small_cache(h5py.File(path, "r", locking=False)) as file:
            yield file
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise EvmillError(f"{path}: the HDF5 file is cut or damaged ({error}). Copy it again.") from None


def _vectors(group: h5py.Group) -> list[str]:
    vectors = [name for name, node in group.items() if isinstance(node, h5py.Dataset) and node.ndim == 1]
    return [name for name in vectors if name != "t_offset"]


def _event_nodes(file: h5py.File) -> list[str]:
    def holds_events(node: h5py.HLObject) -> bool:
        if isinstance(node, h5py.Group):
            return named_columns(_vectors(node)) is not None
        if not isinstance(node, h5py.Dataset):
            return False
        if node.dtype.names:
            return node.ndim == 1 and named_columns(node.dtype.names) is not None
        return node.ndim == 2 and node.shape[1] == 4 and "event" in node.name.rsplit("/", 1)[1].lower()

    names = ["/"] if holds_events(file) else []
    file.visititems(lambda _, node: names.append(node.name) if holds_events(node) else None)
    return names


def _frame_nodes(file: h5py.File) -> list[str]:
    names = [f"/ovc/{camera}/data" for camera in ("rgb", "left", "right")]
    names += [f"/davis/{side}/image_raw" for side in ("left", "right")]
    return [name for name in names if name in file]


def _recognise(path: Path, file: h5py.File, node: h5py.HLObject, found: Found) -> str | None:
    """Fills in what the layout tells, and returns its time unit."""
    if {"width", "height"} <= set(file.attrs):
        found.size = int(file.attrs["width"]), int(file.attrs["height"])
    if node.name.startswith("/prophesee/"):
        found.format = "HDF5 (M3ED)"
        if "calib/resolution" in node:
            width, height = node["calib/resolution"][:]
            found.size = int(width), int(height)
        if "ovc/imu" in file:
            imu = file["ovc/imu"]
            found.imu.append(timed_columns(imu["ts"][:], IMU_COLUMNS, np.hstack([imu["accel"], imu["omega"]])))
        return "us"
    if node.name.startswith("/davis/"):
        found.format, side = "HDF5 (MVSEC)", node.parent
        if "image_raw" in side:
            found.size = side["image_raw"].shape[2], side["image_raw"].shape[1]
        if "imu" in side and side["imu"].shape[1:] == (6,):
            found.imu.append(timed_columns(to_microseconds(path, side["imu_ts"][:], "s"), IMU_COLUMNS, side["imu"][:]))
        return "s"
    if "ms_to_idx" in file:
        found.format = "HDF5 (CoSEC)" if node.name == "/" else "HDF5 (DSEC)"
        return "us"
    found.format = "HDF5"
    return "us" if node.name == "/CD/events" or "t_offset" in file else None


def _readable(path: Path, dataset: h5py.Dataset) -> h5py.Dataset:
    """HDF5 reports a missing filter as a directory that it cannot open, so name the filter first."""
    pipeline = dataset.id.get_create_plist()
    for index in range(pipeline.get_nfilters()):
        number, _, _, name = pipeline.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            raise EvmillError(
                f"{path}: {dataset.name} is compressed with HDF5 filter {number} ({name.decode() or 'unnamed'}), which "
                "is not installed. For a Metavision file, use the RAW recording or convert it with "
                "`metavision_file_to_dat`; otherwise run `h5repack -f GZIP=1` where the filter is installed."
            )
    return dataset
