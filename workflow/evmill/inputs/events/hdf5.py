"""Recordings in HDF5: the DSEC, CoSEC, M3ED, MVSEC and Metavision layouts, and plain tables of events."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from evmill.arrays import Array, Events, trigger_table
from evmill.errors import EvmillError
from evmill.inputs.containers.hdf5_file import event_columns_of, opened, readable, size_datasets, streams
from evmill.inputs.containers.streams import choose, companions
from evmill.inputs.events.event_table import Block, columns_of, table_events
from evmill.inputs.events.source import IMU_COLUMNS, EventFileExtras, EventOptions, timed_columns
from evmill.inputs.events.stated_size import take_size
from evmill.inputs.text.units import to_microseconds

_MVSEC = "HDF5 (MVSEC)"
_MVSEC_COLUMNS = ["x", "y", "t", "p"]


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of one camera in an HDF5 file, and enters its size, triggers and IMU samples in `found`."""
    with opened(path) as file:
        offered = streams(file)
        chosen = choose(path, offered, "events", options.stream)
        node = file[chosen.name]

        for holder in (file, node.parent, node):
            take_size(path, holder.attrs, options, found)
            take_size(path, size_datasets(holder), options, found)
        unit = _recognise_layout(file, node, found)
        for stream in companions(offered, chosen):
            _read_companion(path, file[stream.name], found)

        if isinstance(node, h5py.Group):
            names = event_columns_of(node)
            blocks = _blocks_of_columns(_equal_columns(path, node, names), options.chunk_events)
        else:
            names = _MVSEC_COLUMNS if found.format == _MVSEC else list(node.dtype.names or ())
            blocks = _blocks_of_table(readable(path, node), options.chunk_events)

        offset_us = int(file["t_offset"][()].item()) if "t_offset" in file else 0
        for events in table_events(path, names, blocks, options, found, unit):
            yield Events(events.t + offset_us, events.x, events.y, events.p)


def frame_times(path: Path, stream: str | None) -> Array:
    """Gives the frame times of an M3ED or MVSEC file, in µs."""
    with opened(path) as file:
        name = choose(path, streams(file), "frames", stream).name
        if name.startswith("/ovc"):
            t_us = to_microseconds(path, file["ovc/ts"][:], "us")
        else:
            t_us = to_microseconds(path, file[f"{name}_ts"][:], "s")
        if len(t_us) != len(file[name]):
            raise EvmillError(f"{path}: {name} has {len(file[name])} frames for {len(t_us)} times. Copy it again.")
        return t_us


def lazy_frames(path: Path, stream: str | None) -> Iterator[Callable[[], Array]]:
    """Gives a call for each frame's pixels. Colour is taken as BGR, the order of the ROS images that M3ED stores."""
    with opened(path) as file:
        name = choose(path, streams(file), "frames", stream).name
        frames = readable(path, file[name])
        for index in range(len(frames)):
            yield partial(frames.__getitem__, index)


def _recognise_layout(file: h5py.File, node: h5py.HLObject, found: EventFileExtras) -> str | None:
    """Enters the layout's name and any size that it states in `found`. It gives the layout's time unit, if known."""
    if node.name.startswith("/prophesee/"):
        found.format = "HDF5 (M3ED)"
        if "calib/resolution" in node:
            width, height = node["calib/resolution"][:]
            found.size = int(width), int(height)
        return "us"

    if node.name.startswith("/davis/"):
        found.format = _MVSEC
        if "image_raw" in node.parent:
            shape = node.parent["image_raw"].shape  # frames, rows, columns
            found.size = shape[2], shape[1]
        return "s"

    if "ms_to_idx" in file:
        found.format = "HDF5 (CoSEC)" if node.name == "/" else "HDF5 (DSEC)"
        return "us"
    if node.name == "/CD/events":
        found.format = "HDF5 (Metavision)"
        return "us"
    found.format = "HDF5"
    return "us" if "t_offset" in file else None


def _equal_columns(path: Path, group: h5py.Group, names: list[str]) -> list[h5py.Dataset]:
    """Gives these datasets of a group, and refuses them unless they have one length."""
    columns = [readable(path, group[name]) for name in names]
    if len(set(map(len, columns))) > 1:
        raise EvmillError(f"{path}: {', '.join(names)} differ in length, so the file was not written whole.")
    return columns


def _blocks_of_columns(columns: list[h5py.Dataset], block_rows: int) -> Iterator[Block]:
    for start in range(0, len(columns[0]), block_rows):
        yield [column[start : start + block_rows] for column in columns]


def _blocks_of_table(table: h5py.Dataset, block_rows: int) -> Iterator[Block]:
    for start in range(0, len(table), block_rows):
        yield columns_of(table[start : start + block_rows])


def _read_companion(path: Path, node: h5py.HLObject, found: EventFileExtras) -> None:
    """Enters in `found` the triggers of Metavision, or the IMU samples of M3ED or MVSEC."""
    if node.name == "/EXT_TRIGGER/events":
        edges = readable(path, node)[:]
        found.triggers.append(trigger_table(edges["t"], edges["id"], edges["p"] > 0))
    elif node.name == "/ovc/imu":
        t_us = node["ts"][:]
        readings = np.hstack([node["accel"], node["omega"]])
        found.imu.append(timed_columns(t_us, IMU_COLUMNS, readings))
    elif node.shape[1:] == (len(IMU_COLUMNS),):
        t_us = to_microseconds(path, node.parent["imu_ts"][:], "s")
        found.imu.append(timed_columns(t_us, IMU_COLUMNS, node[:]))
    else:
        found.notes.leave_out(path, f"dataset {node.name}", "an IMU's table has six columns", len(node))
