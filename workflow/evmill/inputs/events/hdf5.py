"""Recordings in HDF5: the DSEC, CoSEC, M3ED, MVSEC and Metavision layouts, and plain tables of events."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from evmill.arrays import Array, Events, trigger_table
from evmill.errors import EvmillError
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.containers.hdf5_file import opened, readable, size_datasets, streams, vectors
from evmill.inputs.containers.streams import choose, companions
from evmill.inputs.events.event_table import table_events
from evmill.inputs.events.source import IMU_COLUMNS, EventFileExtras, EventOptions, timed_columns
from evmill.inputs.events.stated_size import take_size
from evmill.inputs.text.units import to_microseconds


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    with opened(path) as file:
        offered = streams(file)
        chosen = choose(path, offered, "events", options.stream)
        node = file[chosen.name]
        unit = _recognise(path, file, node, options, found)
        for stream in companions(offered, chosen):
            _read_companion(path, file[stream.name], found)
        step = options.chunk_events
        if isinstance(node, h5py.Group):
            members = vectors(node)
            names = [members[place] for place in (named_columns(members) or {}).values()]
            columns = [readable(path, node[name]) for name in names]
            if len({len(column) for column in columns}) > 1:
                raise EvmillError(f"{path}: {', '.join(names)} differ in length, so the file was not written whole.")
            blocks = ([column[i : i + step] for column in columns] for i in range(0, len(columns[0]), step))
        else:
            names = list(readable(path, node).dtype.names or ())
            fields = tuple(names)
            tables = (node[i : i + step] for i in range(0, len(node), step))
            blocks = ([rows[name] for name in fields] if fields else list(rows.T) for rows in tables)
            if found.format == "HDF5 (MVSEC)":
                names = ["x", "y", "t", "p"]
        offset_us = int(file["t_offset"][()].item()) if "t_offset" in file else 0
        for events in table_events(path, names, blocks, options, found, unit):
            yield Events(events.t + offset_us, events.x, events.y, events.p)


def frame_times(path: Path, stream: str | None) -> Array:
    """Frame times in µs of an M3ED or MVSEC file."""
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
        frames = readable(path, file[choose(path, streams(file), "frames", stream).name])
        for index in range(len(frames)):
            yield partial(frames.__getitem__, index)


def _recognise(
    path: Path, file: h5py.File, node: h5py.HLObject, options: EventOptions, found: EventFileExtras
) -> str | None:
    """Fills in what the layout tells, and returns its time unit."""
    for holder in (file, node.parent, node):
        take_size(path, holder.attrs, options, found)
        take_size(path, size_datasets(holder), options, found)
    if node.name.startswith("/prophesee/"):
        found.format = "HDF5 (M3ED)"
        if "calib/resolution" in node:
            width, height = node["calib/resolution"][:]
            found.size = int(width), int(height)
        return "us"
    if node.name.startswith("/davis/"):
        found.format, side = "HDF5 (MVSEC)", node.parent
        if "image_raw" in side:
            found.size = side["image_raw"].shape[2], side["image_raw"].shape[1]
        return "s"
    if "ms_to_idx" in file:
        found.format = "HDF5 (CoSEC)" if node.name == "/" else "HDF5 (DSEC)"
        return "us"
    found.format = "HDF5 (Metavision)" if node.name == "/CD/events" else "HDF5"
    return "us" if node.name == "/CD/events" or "t_offset" in file else None


def _read_companion(path: Path, node: h5py.HLObject, found: EventFileExtras) -> None:
    if node.name == "/EXT_TRIGGER/events":
        edges = readable(path, node)[:]
        found.triggers.append(trigger_table(edges["t"], edges["id"], edges["p"] > 0))
    elif node.name == "/ovc/imu":
        found.imu.append(timed_columns(node["ts"][:], IMU_COLUMNS, np.hstack([node["accel"], node["omega"]])))
    elif node.shape[1:] == (6,):
        found.imu.append(timed_columns(to_microseconds(path, node.parent["imu_ts"][:], "s"), IMU_COLUMNS, node[:]))
    else:
        found.notes.leave_out(path, f"dataset {node.name}", "an IMU's table has six columns", len(node))
