"""Lists the streams of an HDF5 file, in the layouts of DSEC, CoSEC, M3ED, MVSEC and Metavision or as plain tables."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc and the other filters)

from evmill.errors import EvmillError
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.containers.streams import Stream

_ROLE_BY_PATTERN = {
    r"/ovc/(rgb|left|right)/data|/davis/(left|right)/image_raw": "frames",
    r"/ovc/imu|/davis/(left|right)/imu": "imu",
    r"/EXT_TRIGGER/events": "triggers",
    r".*/calib": "calibration",
    r"/ouster/data": "packets",
}
"""The roles of the groups and datasets that known layouts have beside their events."""
_SIZE_NAMES = "width|height|resolution|geometry|sensor_size"
_AUXILIARY = re.compile(
    rf".*/(ms_to_idx|ms_map_idx|t_offset|indexes|ts_map_\w+|image_raw_event_inds|image_raw_ts|imu_ts|{_SIZE_NAMES})"
    r"|/ovc/ts"
)
"""Datasets that are no streams: indexes, which evmill makes anew, the sensor's size, and the times of other streams."""
_METADATA_CACHE_BYTES = 1 << 16
"""The size of HDF5's cache of metadata. Reading a file from start to end needs little of it."""


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Opens an HDF5 file for reading. A failure of the library while it is open becomes a message about damage."""
    try:
        with with_small_cache(h5py.File(path, "r", locking=False)) as file:
            yield file
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise EvmillError(f"{path}: the HDF5 file is cut or damaged ({error}). Copy it again.") from None


def with_small_cache(file: h5py.File) -> h5py.File:
    """Limits a file's cache of metadata, and gives the file back.

    HDF5 would keep the index of every chunk that passes, and with it the freed memory around each entry.
    """
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = _METADATA_CACHE_BYTES
    config.min_size = _METADATA_CACHE_BYTES
    config.max_size = _METADATA_CACHE_BYTES
    file.id.set_mdc_config(config)
    return file


def streams(file: h5py.File) -> list[Stream]:
    """Lists all streams of a file. A stream's name is its path inside the file."""
    return _streams_under(file, parents=())


def event_columns_of(group: h5py.Group) -> list[str]:
    """Gives the names of a group's datasets for t, x, y and p. The list is empty if it does not have all four."""
    vectors = []
    for name, node in group.items():
        is_vector = isinstance(node, h5py.Dataset) and node.ndim == 1
        if is_vector and not _AUXILIARY.fullmatch(f"/{name}"):
            vectors.append(name)
    places = named_columns(vectors) or {}
    return [vectors[place] for place in places.values()]


def size_datasets(node: h5py.HLObject) -> dict[str, object]:
    """Gives a group's arrays that state the sensor's size."""
    if not isinstance(node, h5py.Group):
        return {}
    values = {}
    for name, member in node.items():
        if re.fullmatch(_SIZE_NAMES, name) and isinstance(member, h5py.Dataset) and member.size in (1, 2):
            values[name] = member[()]
    return values


def readable(path: Path, dataset: h5py.Dataset) -> h5py.Dataset:
    """Gives the dataset back, or refuses it if it is compressed with a filter that is not installed.

    HDF5 itself would report the missing filter as a directory that it cannot open.
    """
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


def _streams_under(node: h5py.Group | h5py.Dataset, parents: tuple[h5py.Group, ...]) -> list[Stream]:
    """Lists the streams that a node is or holds. `parents` are the groups on the way to it."""
    role = _known_role(node.name)
    if isinstance(node, h5py.Dataset):
        return _streams_of_dataset(node, role)
    if role:
        return [Stream(node.name, role)]
    return _streams_in_group(node, parents)


def _known_role(name: str) -> str | None:
    for pattern, role in _ROLE_BY_PATTERN.items():
        if re.fullmatch(pattern, name):
            return role
    return None


def _streams_of_dataset(dataset: h5py.Dataset, known_role: str | None) -> list[Stream]:
    """Gives a dataset's one stream. It has none if it is auxiliary, or if it has a known role and is empty."""
    count = len(dataset) if dataset.ndim else 0
    if known_role:
        return [Stream(dataset.name, known_role, count=count)] if count else []
    if _is_event_table(dataset):
        return [Stream(dataset.name, "events", count=count)]
    if _AUXILIARY.fullmatch(dataset.name):
        return []
    return [Stream(dataset.name, "other", "dataset", count)]


def _streams_in_group(group: h5py.Group, parents: tuple[h5py.Group, ...]) -> list[Stream]:
    """Lists a group's events and the streams of its other members. A group that is wholly unknown is one stream."""
    found = []
    columns = event_columns_of(group)
    if columns:
        found.append(Stream(group.name, "events", count=len(group[columns[0]])))

    ancestors = (*parents, group)
    for name, child in group.items():
        if name in columns or child in ancestors:  # a link may lead back up
            continue
        if isinstance(child, h5py.Group | h5py.Dataset):
            found += _streams_under(child, ancestors)

    is_unknown = all(stream.role == "other" for stream in found)
    if parents and len(found) > 1 and is_unknown:
        return [Stream(group.name, "other", "group")]
    return found


def _is_event_table(dataset: h5py.Dataset) -> bool:
    """Tells whether a dataset has the fields of events, or has four columns and `event` in its name."""
    if dataset.dtype.names:
        return dataset.ndim == 1 and named_columns(dataset.dtype.names) is not None
    if dataset.ndim != 2 or dataset.shape[1] != 4:
        return False
    own_name = dataset.name.rsplit("/", 1)[1]
    return "event" in own_name.lower()
