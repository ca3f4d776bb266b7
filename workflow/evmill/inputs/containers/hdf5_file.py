"""What an HDF5 file holds, in the layouts of DSEC, CoSEC, M3ED, MVSEC and Metavision or as plain tables."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc and the other filters)

from evmill.errors import EvmillError
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.containers.streams import Stream

_KNOWN = {
    r"/ovc/(rgb|left|right)/data|/davis/(left|right)/image_raw": "frames",
    r"/ovc/imu|/davis/(left|right)/imu": "imu",
    r"/EXT_TRIGGER/events": "triggers",
    r".*/calib": "calibration",
    r"/ouster/data": "packets",
}
_SIZE_NAMES = "width|height|resolution|geometry|sensor_size"
# Indexes, which evmill makes anew, the sensor's size, and the times of the streams above.
_AIDS = re.compile(
    rf".*/(ms_to_idx|ms_map_idx|t_offset|indexes|ts_map_\w+|image_raw_event_inds|image_raw_ts|imu_ts|{_SIZE_NAMES})"
    r"|/ovc/ts"
)


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        with with_small_cache(h5py.File(path, "r", locking=False)) as file:
            yield file
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise EvmillError(f"{path}: the HDF5 file is cut or damaged ({error}). Copy it again.") from None


def streams(file: h5py.File) -> list[Stream]:
    return list(_streams(file))


def vectors(group: h5py.Group) -> list[str]:
    names = [name for name, node in group.items() if isinstance(node, h5py.Dataset) and node.ndim == 1]
    return [name for name in names if not _AIDS.fullmatch(f"/{name}")]


def size_datasets(node: h5py.HLObject) -> dict[str, object]:
    """Gives a group's arrays that state the sensor's size."""
    members = node.items() if isinstance(node, h5py.Group) else ()
    named = {name: member for name, member in members if re.fullmatch(_SIZE_NAMES, name)}
    return {name: own[()] for name, own in named.items() if isinstance(own, h5py.Dataset) and own.size in (1, 2)}


def readable(path: Path, dataset: h5py.Dataset) -> h5py.Dataset:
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


def _streams(node: h5py.Group | h5py.Dataset, parents: tuple[h5py.Group, ...] = ()) -> Iterator[Stream]:
    count = len(node) if isinstance(node, h5py.Dataset) and node.ndim else 0
    if role := next((role for pattern, role in _KNOWN.items() if re.fullmatch(pattern, node.name)), None):
        if count or isinstance(node, h5py.Group):
            yield Stream(node.name, role, count=count)
    elif isinstance(node, h5py.Dataset):
        if _is_event_table(node):
            yield Stream(node.name, "events", count=count)
        elif not _AIDS.fullmatch(node.name):
            yield Stream(node.name, "other", "dataset", count)
    else:
        members = vectors(node)
        columns = [members[place] for place in (named_columns(members) or {}).values()]
        if columns:
            yield Stream(node.name, "events", count=len(node[columns[0]]))
        children = (child for name, child in node.items() if name not in columns and child not in (*parents, node))
        found = [
            stream
            for child in children
            if isinstance(child, h5py.Group | h5py.Dataset)
            for stream in _streams(child, (*parents, node))
        ]
        if parents and len(found) > 1 and not columns and all(stream.role == "other" for stream in found):
            found = [Stream(node.name, "other", "group")]
        yield from found


def _is_event_table(dataset: h5py.Dataset) -> bool:
    if dataset.dtype.names:
        return dataset.ndim == 1 and named_columns(dataset.dtype.names) is not None
    return dataset.ndim == 2 and dataset.shape[1] == 4 and "event" in dataset.name.rsplit("/", 1)[1].lower()


def with_small_cache(file: h5py.File) -> h5py.File:
    """HDF5 would keep the index of every chunk that passes, and with it the freed memory around each entry."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = 1 << 16
    file.id.set_mdc_config(config)
    return file
