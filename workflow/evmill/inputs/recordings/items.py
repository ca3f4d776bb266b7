"""What one file is, judged by its content. Libraries are imported as a file needs them."""

import re
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from evmill.errors import EvmillError, Notes
from evmill.events.order import MAX_REVERSAL_US
from evmill.inputs.containers.streams import MissingStreamError, Stream, words_of
from evmill.inputs.events.event_files import EventFile, common_options
from evmill.inputs.events.source import EventOptions
from evmill.inputs.sniff import sniff
from evmill.inputs.text.lines import TableLayout, find_layout, is_number, lines_of
from evmill.inputs.text.timestamps import read_times
from evmill.parts import Located, Parts, paths_of

SEAM_US = 5_000_000
"""The parts of one recording meet within this."""
_TIMES_ONLY = EventOptions(subpixels=32)
"""Any coordinates of 16 bits then fit a sensor, so that only the times are judged."""
_PROBED_ROWS = 2000
_MOST_TEXT_BYTES = 64 << 20
_MARKUP_SUFFIXES = {".yaml", ".yml", ".json", ".xml"}
_LABEL_SIGNS = re.compile(rb"\"(annotations|openlabel|bbox|categories)\"|<annotations?>|'class_id'")


@dataclass(frozen=True)
class Item:
    """A file, or the like files of a folder."""

    path: str
    """From the sequence's folder."""
    kind: str
    """Of recordings: bag, container, events, table (which may be of events), video, images, sweeps or capture. Else
    times, image times, spans, poses, imu, gnss, calibration (of a rig), cameras (a calibration that does not say
    which camera is which), labels, image, sweep, aid, files or unknown."""
    count: int = 0
    """Its files, frames or rows."""
    streams: tuple[Stream, ...] = ()
    span: int | None = None
    """The number of files that a numbered series would have without its gaps."""
    fault: str = ""
    """Why it cannot be read, as a whole message."""
    span_ns: tuple[int, int] = (0, 0)
    """When a bag was recorded."""
    has_mount: bool = False
    """Whether a bag's own transforms tie its LiDAR to a camera."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> str:
        return self.path.rpartition("/")[0] or "."

    @property
    def suffix(self) -> str:
        return Path(self.path).suffix.lower()

    @property
    def words(self) -> set[str]:
        return words_of(self.path.removesuffix(Path(self.path).suffix))

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Item":
        streams = tuple(Stream(**stream) for stream in content["streams"])
        fields: dict[str, Any] = content | {"streams": streams, "span_ns": tuple(content["span_ns"])}
        return Item(**fields)


def probe(path: Path, name: str) -> Item:
    """Judges a file, or a folder of a bag's parts. `name` becomes the item's path."""
    from evmill.inputs.lidar.clouds import CLOUD_SUFFIXES, is_cloud

    if path.suffix.lower() in CLOUD_SUFFIXES - {".npy", ".npz"} and is_cloud(path):
        return Item(name, "sweep")
    item = Item(name, "unknown")
    try:
        match kind := sniff(path):
            case "ros":
                item = replace(item, kind="bag")
                return probe_bag(path, item)
            case "aedat4" | "hdf5" | "video":
                item = replace(item, kind="video" if kind == "video" else "container")
                streams = tuple(streams_of(path))
                return replace(item, streams=streams, count=max((stream.count for stream in streams), default=0))
            case "plugin" | "aedat2":
                return Item(name, "events")
            case "prophesee":
                return Item(name, "aid" if _read_as_events(path) == "unknown" else "events")
            case "image":
                return Item(name, "image")
            case "packet capture":
                return Item(name, "capture")
            case "text":
                return _text(path, name)
        if _shows_labels(path):
            return Item(name, "labels")
        kind = _read_as_events(path)
        return Item(name, "sweep" if kind != "events" and is_cloud(path) else kind)
    except EvmillError as error:
        return replace(item, fault=str(error))


def continue_each_other(first: Path, second: Path) -> bool:
    """Tells whether the events of one small file go on in the next."""
    if first.stat().st_size > _MOST_TEXT_BYTES:
        return False
    try:
        options = common_options(Parts((first, second)), _TIMES_ONLY, Notes())
        end_us = max(int(chunk.t[-1]) for chunk in EventFile(first, options))
        return -MAX_REVERSAL_US <= int(next(iter(EventFile(second, options))).t[0]) - end_us <= SEAM_US
    except (EvmillError, ValueError, StopIteration):
        return False


def probe_bag(path: Located, item: Item) -> Item:
    from evmill.inputs.bags.ros_bag import Bag
    from evmill.inputs.calibration.rig_files import states_lidar_mount

    bag = Bag(path)
    span_ns = (bag.parts[0].start_ns, max(part.end_ns for part in bag.parts)) if bag.parts else (0, 0)
    has_mount = {"lidar", "calibration"} <= {stream.role for stream in bag.streams}
    has_mount = has_mount and states_lidar_mount(paths_of(path)[0])
    return replace(item, streams=tuple(bag.streams), span_ns=span_ns, has_mount=has_mount)


def _read_as_events(path: Path) -> str:
    """events; table if it has their columns but needs a setting or has faults; else unknown."""
    source = EventFile(path, EventOptions(chunk_events=_PROBED_ROWS, sample_rows=_PROBED_ROWS))
    try:
        with closing(source.chunks()) as chunks:
            first = next(chunks, None)
    except MissingStreamError:
        return "unknown"
    except EvmillError:
        return "table"
    return "events" if first is not None and len(first) > source.found.glitches.total else "table"


def _text(path: Path, name: str) -> Item:
    from evmill.inputs.calibration.rig_files import is_calibration
    from evmill.inputs.lidar.pose_files import is_pose_file
    from evmill.inputs.lidar.sensor_tables import table_kind

    if _shows_labels(path):
        return Item(name, "labels")
    layout = None
    if path.suffix.lower() not in _MARKUP_SUFFIXES:
        with suppress(EvmillError):
            layout = find_layout(path, notes=Notes())
    width = layout.width if layout else 0
    kind = _read_as_events(path) if width >= 4 else "unknown"
    if kind == "events":
        return Item(name, kind)
    if width and (sensor := table_kind(path)):
        return Item(name, sensor)
    if is_calibration(path):
        return _calibration(path, name)
    if layout and _shows_box_rows(path, layout):
        return Item(name, "labels")
    if width and is_pose_file(path):
        return Item(name, "poses")
    return (_time_list(path, name) if 0 < width <= 6 else None) or Item(name, kind)


def _calibration(path: Path, name: str) -> Item:
    from evmill.inputs.calibration.calibration_file import is_own_format
    from evmill.inputs.calibration.content import read_content
    from evmill.inputs.calibration.rig_files import states_lidar_mount

    return Item(name, "calibration" if is_own_format(read_content(path)) or states_lidar_mount(path) else "cameras")


def _time_list(path: Path, name: str) -> Item | None:
    if path.stat().st_size > _MOST_TEXT_BYTES:
        return None
    for unit in (None, "s"):
        with suppress(EvmillError):
            times = read_times(path, "frames", unit, Notes(), must_rise=False)
            if (np.diff(times.t_us) > 0).sum() < 0.8 * (len(times.t_us) - 1):
                continue
            if times.files:
                return Item(name, "image times", len(times.t_us))
            return Item(name, "times" if times.exposure_us is None else "spans", len(times.t_us))
    return None


def _shows_box_rows(path: Path, layout: TableLayout) -> bool:
    """YOLO's class and four shares of the image, or MOTChallenge's frame, track and box in pixels."""
    rows = [layout.row(line) for line in islice(lines_of(path), layout.first_line, layout.first_line + 20)]
    numbers = [list(map(float, row)) for row in rows if len(row) == layout.width and all(map(is_number, row))]
    if not numbers or layout.width < 5 or not all(row[0].is_integer() and row[0] < 1e6 for row in numbers):
        return False
    table = np.array(numbers)
    if layout.width <= 6:
        return bool(((table[:, 1:5] > 0) & (table[:, 1:5] <= 1)).all())
    return layout.width <= 10 and bool((table[:, 1] % 1 == 0).all() and (table[:, 4:6] > 1).all())


def _shows_labels(path: Path) -> bool:
    with path.open("rb") as file:
        return _LABEL_SIGNS.search(file.read(1 << 16)) is not None


def streams_of(path: Located) -> list[Stream]:
    """Empty for a format that holds one stream."""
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
