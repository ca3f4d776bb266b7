"""Judges what one file is by its content. Each format's library is imported only when a file needs it."""

import re
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.events.order import MAX_REVERSAL_US
from evmill.inputs.containers.streams import MissingStreamError, Stream
from evmill.inputs.events.event_files import EventFile, common_options
from evmill.inputs.events.source import EventOptions
from evmill.inputs.recordings.items import Item
from evmill.inputs.sniff import sniff
from evmill.inputs.text.lines import TableLayout, find_layout, is_number, lines_of
from evmill.inputs.text.timestamps import read_times
from evmill.parts import Located, Parts, paths_of

LONGEST_SEAM_US = 5_000_000
"""One part of a recording ends within this time of the next one's start. Files further apart are two recordings."""
_TIMES_ONLY = EventOptions(subpixels=32)
"""Any coordinates of 16 bits then fit a sensor, so that only the times are judged."""
_PROBED_EVENTS = 2000
"""Only this many rows are read to tell whether a file holds events, so that a large file costs no more than a small."""
_MOST_BYTES_READ_WHOLE = 64 << 20
"""A larger file is taken for no list of times and no part of a series, since finding out would read all of it."""

_FEWEST_EVENT_COLUMNS = 4
"""A table of events needs a time, x, y and a polarity."""
_MOST_TIME_LIST_COLUMNS = 6
"""A wider table is taken for some sensor's data, even though it has a column of times."""
_LEAST_RISING_SHARE = 0.8
"""In a list of times, this share of the steps must rise. That allows for glitches, but not for other numbers."""
_MARKUP_SUFFIXES = {".yaml", ".yml", ".json", ".xml"}

_LABEL_SIGNS = re.compile(rb"\"(annotations|openlabel|bbox|categories)\"|<annotations?>|'class_id'")
"""The keys that mark a file of labels in JSON or XML, or in a NumPy header."""
_LABEL_HEAD_BYTES = 1 << 16
"""Those keys are searched for in this many bytes at a file's start."""
_PROBED_BOX_ROWS = 20
"""Only this many rows are read to tell whether a table holds boxes."""
_YOLO_COLUMNS = range(5, 7)
"""YOLO's rows hold a class, a box in shares of the image, and perhaps one more number."""
_MOT_COLUMNS = range(7, 11)
"""MOTChallenge's rows hold a frame, a track, a box in pixels, and one to four more numbers."""
_ID_LIMIT = 1e6
"""A table's first column holds no class or frame numbers if it reaches this. It then rather holds times."""


def probe(path: Path, name: str) -> Item:
    """Judges a file, or a folder of a bag's parts. `name` becomes the item's path."""
    from evmill.inputs.lidar.clouds import CLOUD_SUFFIXES, is_cloud

    # NumPy files may hold events or labels too, so those are ruled out first.
    if path.suffix.lower() in CLOUD_SUFFIXES - {".npy", ".npz"} and is_cloud(path):
        return Item(name, "sweep")

    kind_if_faulty = "unknown"
    try:
        match sniff(path):
            case "ros":
                kind_if_faulty = "bag"
                return probe_bag(path, name)
            case "aedat4" | "hdf5":
                kind_if_faulty = "container"
                return _with_streams(Item(name, "container"), path)
            case "video":
                kind_if_faulty = "video"
                return _with_streams(Item(name, "video"), path)
            case "plugin" | "aedat2":
                return Item(name, "events")
            case "prophesee":
                return Item(name, "aid" if _kind_as_events(path) == "unknown" else "events")
            case "image":
                return Item(name, "image")
            case "packet capture":
                return Item(name, "capture")
            case "text":
                return _probe_text(path, name)

        if _has_label_keys(path):
            return Item(name, "labels")
        kind = _kind_as_events(path)
        return Item(name, "sweep" if kind != "events" and is_cloud(path) else kind)
    except EvmillError as error:
        return Item(name, kind_if_faulty, fault=str(error))


def probe_bag(path: Located, name: str) -> Item:
    """Describes a bag: its topics, when it was recorded, and whether it places its LiDAR against a camera."""
    from evmill.inputs.bags.ros_bag import Bag
    from evmill.inputs.calibration.rig_files import states_lidar_mount

    bag = Bag(path)
    span_ns = (0, 0)
    if bag.parts:
        span_ns = (bag.parts[0].start_ns, max(part.end_ns for part in bag.parts))

    roles = {stream.role for stream in bag.streams}
    has_mount = "lidar" in roles and "calibration" in roles and states_lidar_mount(paths_of(path)[0])
    return Item(name, "bag", streams=tuple(bag.streams), span_ns=span_ns, has_mount=has_mount)


def streams_of(path: Located) -> list[Stream]:
    """Lists the streams of a container. The list is empty for a format that can hold only one."""
    first = paths_of(path)[0]
    match sniff(path):
        case "ros":
            from evmill.inputs.bags.ros_bag import Bag

            return Bag(path).streams
        case "aedat4":
            from evmill.inputs.containers.aedat4_file import Aedat4File

            return Aedat4File(first).streams
        case "hdf5":
            from evmill.inputs.containers import hdf5_file

            with hdf5_file.opened(first) as file:
                return hdf5_file.streams(file)
        case "video":
            from evmill.inputs.frames import video

            return video.streams(first)
    return []


def continue_each_other(first: Path, second: Path) -> bool:
    """Tells whether the events of one small file go on in the next."""
    if first.stat().st_size > _MOST_BYTES_READ_WHOLE:
        return False
    try:
        options = common_options(Parts((first, second)), _TIMES_ONLY, Notes())
        end_us = max(int(chunk.t[-1]) for chunk in EventFile(first, options))
        next_chunk = next(iter(EventFile(second, options)))
    except (EvmillError, ValueError, StopIteration):
        return False
    seam_us = int(next_chunk.t[0]) - end_us
    return -MAX_REVERSAL_US <= seam_us <= LONGEST_SEAM_US


def _with_streams(item: Item, path: Path) -> Item:
    """Adds a container's streams to its item, and the count of the longest one."""
    streams = tuple(streams_of(path))
    count = max((stream.count for stream in streams), default=0)
    return replace(item, streams=streams, count=count)


def _kind_as_events(path: Path) -> str:
    """Reads a file's start as events, and gives the kind that this shows: `events`, `table` or `unknown`."""
    source = EventFile(path, EventOptions(chunk_events=_PROBED_EVENTS, sample_rows=_PROBED_EVENTS))
    try:
        with closing(source.chunks()) as chunks:
            first = next(chunks, None)
    except MissingStreamError:
        return "unknown"
    except EvmillError:
        return "table"
    is_mostly_sound = first is not None and len(first) > source.found.glitches.total
    return "events" if is_mostly_sound else "table"


def _probe_text(path: Path, name: str) -> Item:
    """Judges a text file. The order of the tests matters, since one table may pass several."""
    from evmill.inputs.calibration.rig_files import is_calibration
    from evmill.inputs.lidar.pose_files import is_pose_file
    from evmill.inputs.lidar.sensor_tables import table_kind

    if _has_label_keys(path):
        return Item(name, "labels")

    layout = _table_layout(path)
    columns = layout.width if layout else 0
    kind_as_events = _kind_as_events(path) if columns >= _FEWEST_EVENT_COLUMNS else "unknown"
    if kind_as_events == "events":
        return Item(name, "events")

    sensor = table_kind(path) if columns else None
    if sensor:
        return Item(name, sensor)
    if is_calibration(path):
        return Item(name, _calibration_kind(path))
    if layout and _has_box_rows(path, layout):
        return Item(name, "labels")
    if columns and is_pose_file(path):
        return Item(name, "poses")

    times = _probe_time_list(path, name) if 0 < columns <= _MOST_TIME_LIST_COLUMNS else None
    return times or Item(name, kind_as_events)


def _table_layout(path: Path) -> TableLayout | None:
    """Finds a text file's columns, or gives None if it is no table."""
    if path.suffix.lower() in _MARKUP_SUFFIXES:
        return None
    try:
        return find_layout(path, notes=Notes())
    except EvmillError:
        return None


def _calibration_kind(path: Path) -> str:
    """Gives `calibration` for evmill's own format and for a file that places a LiDAR, and otherwise `cameras`."""
    from evmill.inputs.calibration.calibration_file import is_own_format
    from evmill.inputs.calibration.content import read_content
    from evmill.inputs.calibration.rig_files import states_lidar_mount

    describes_rig = is_own_format(read_content(path)) or states_lidar_mount(path)
    return "calibration" if describes_rig else "cameras"


def _probe_time_list(path: Path, name: str) -> Item | None:
    """Reads a table as a list of times, or gives None if it is none. Where no unit is evident, it tries seconds."""
    if path.stat().st_size > _MOST_BYTES_READ_WHOLE:
        return None
    for unit in (None, "s"):
        with suppress(EvmillError):
            times = read_times(path, "frames", unit, Notes(), must_rise=False)
            count = len(times.t_us)
            rising_steps = np.count_nonzero(np.diff(times.t_us) > 0)
            if rising_steps < _LEAST_RISING_SHARE * (count - 1):
                continue
            if times.files:
                return Item(name, "image times", count)
            return Item(name, "times" if times.exposure_us is None else "spans", count)
    return None


def _has_label_keys(path: Path) -> bool:
    with path.open("rb") as file:
        return _LABEL_SIGNS.search(file.read(_LABEL_HEAD_BYTES)) is not None


def _has_box_rows(path: Path, layout: TableLayout) -> bool:
    """Tells whether a table's first rows are boxes, as YOLO or MOTChallenge writes them."""
    table = _first_number_rows(path, layout)
    if not len(table) or (layout.width not in _YOLO_COLUMNS and layout.width not in _MOT_COLUMNS):
        return False
    ids = table[:, 0].tolist()
    if not all(number.is_integer() and number < _ID_LIMIT for number in ids):
        return False

    if layout.width in _YOLO_COLUMNS:
        shares = table[:, 1:5]
        return bool((shares > 0).all() and (shares <= 1).all())
    tracks = table[:, 1]
    sizes_px = table[:, 4:6]
    return bool((tracks % 1 == 0).all() and (sizes_px > 1).all())


def _first_number_rows(path: Path, layout: TableLayout) -> Array:
    """Reads those of a table's first rows that are whole and hold only numbers, as (rows, columns)."""
    rows = []
    for line in islice(lines_of(path), layout.first_line, layout.first_line + _PROBED_BOX_ROWS):
        cells = layout.row(line)
        if len(cells) == layout.width and all(map(is_number, cells)):
            rows.append([float(cell) for cell in cells])
    return np.array(rows)
