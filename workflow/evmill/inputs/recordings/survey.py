"""Lists everything in a sequence's folder by what it is. Each file is opened once, and cached until it changes.

A `place` is a folder's path from the sequence's folder, which is itself `.`.
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

from evmill.inputs.recordings.items import Item, differ_only_in_digits
from evmill.inputs.recordings.probing import LONGEST_SEAM_US, continue_each_other, probe, probe_bag
from evmill.inputs.sniff import BAG_SUFFIXES, IMAGE_SUFFIXES, is_bag, plugin_suffix
from evmill.inputs.text.file_times import file_numbers
from evmill.layout import is_junk
from evmill.parts import Located, files_of, folder_of, locate, names_of, natural_order, paths_of

SENSOR_ROLES = ("events", "frames", "lidar")
_MOST_FOLDER_LEVELS = 4
"""Folders are searched this many levels deep. One below that is a single unknown item, which ends any loop of links."""
_MOST_PROBED_ALIKE = 12
"""More numbered files than this, of no kind that forms a series, become one item and are not opened one by one."""
_PROJECT_FILES = re.compile(r"[Ss]equence\.ya?ml|.*\.dvc")
"""The files of evmill and DVC, which are no part of a recording."""
_BAG_SIDE_FILES = (".zstd", "-wal", "-shm")
"""The endings of a ROS 2 bag's compressed parts, and of SQLite's working files."""


class ProbeCache(Protocol):
    """Keeps what was learnt from files between runs."""

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        """Gives the value stored under a key, and computes it first if there is none."""


class NoProbeCache:
    """Works everything out anew, for a folder that is looked at only once."""

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        return compute()


def signature(paths: Iterable[Path]) -> str:
    """Gives a text for a cache's key, which changes when a file does, or when the names in a folder do."""
    entries = []
    for path in paths:
        status = path.stat()
        entries.append(f"{path} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}")
    return " ".join(entries)


class Survey:
    """The items in a sequence's folder and the folders below it."""

    def __init__(self, folder: Path, cache: ProbeCache, skipped: Iterable[str] = (), only: str | None = None) -> None:
        """Surveys a folder without its `skipped` files. With `only`, it surveys just that one file."""
        self.folder = folder
        self._cache = cache
        self._skipped = {Path(name.replace("\\", "/")) for name in skipped}
        self._bag_parts: dict[Item, list[Item]] = {}
        self.items = [self.at(only)] if only else list(self._walk(".", 0))

    def of_kind(self, *kinds: str) -> list[Item]:
        """Gives the items of any of these kinds."""
        return [item for item in self.items if item.kind in kinds]

    def parts_of(self, item: Item) -> list[Item]:
        """Gives the files of a bag that is split into several, and for any other item the item itself."""
        return self._bag_parts.get(item, [item])

    def at(self, named: str | list[str]) -> Item:
        """Gives what a path of the manifest names, wherever it lies. Chosen parts go by the first one's name."""
        path = locate(self.folder, named)
        name = os.path.relpath(paths_of(path)[0], self.folder)
        if not all(part.exists() for part in paths_of(path)):
            return Item(name, "unknown")
        if is_bag(path) or (isinstance(path, Path) and path.is_file()):
            return self._probe(path, name)

        place = os.path.relpath(folder_of(path), self.folder)
        images = names_of(path, IMAGE_SUFFIXES)
        if images and Path(images[0]).suffix.lower() in IMAGE_SUFFIXES:
            return _series(place, "images", images)
        if isinstance(path, Path):
            return Item(name, "files")

        # What is left is a list of parts, for which the first speaks.
        first = self.at(name)
        if first.kind == "video":
            frame_count = sum(self._probe(part, name).count for part in files_of(path))
            return replace(first, count=frame_count)
        if first.kind == "sweep":
            return _series(place, "sweeps", names_of(path))
        return first

    def states_mount(self, name: str) -> bool:
        """Tells whether the calibration at this path of the manifest ties a LiDAR to a camera."""
        from evmill.inputs.calibration.rig_files import calibration_files, states_lidar_mount

        path = self.folder / name
        if not path.exists():
            return False
        key = f"mount {signature(calibration_files(path))}"
        return bool(self._cache.remembered(key, lambda: states_lidar_mount(path)))

    def _probe(self, path: Located, name: str) -> Item:
        """Judges one file or one bag, through the cache. A plug-in's file is taken for events without opening it."""
        if plugin_suffix(path) and not is_bag(path):
            return Item(name, "events")

        def compute() -> dict[str, Any]:
            item = probe(path, name) if isinstance(path, Path) else probe_bag(path, name)
            return item.as_json()

        files = paths_of(path) + files_of(path, {*BAG_SUFFIXES, ".yaml"})
        cached = self._cache.remembered(f"item {signature(files)}", compute)
        return replace(Item.from_json(cached), path=name)

    def _walk(self, place: str, depth: int) -> Iterator[Item]:
        """Gives the items of one folder, and then those of the folders in it."""
        file_names, folder_names = self._names_in(place)
        folder = self.folder / place
        if "metadata.yaml" in file_names and is_bag(folder):
            yield self.at(place)
            file_names = _without_bag_files(folder, file_names)

        items = []
        for suffix, names in _by_suffix(file_names).items():
            items += self._items_of_suffix(place, suffix, names)
        yield from self._with_bags_joined(place, items)

        for name in folder_names:
            inner = os.path.normpath(f"{place}/{name}")
            if depth < _MOST_FOLDER_LEVELS:
                yield from self._walk(inner, depth + 1)
            else:
                yield Item(inner, "unknown")

    def _names_in(self, place: str) -> tuple[list[str], list[str]]:
        """Gives the sorted names of a folder's files and of its folders, as far as they may belong to a recording."""
        skipped = {path.name for path in self._skipped if path.parent == Path(place)}
        file_names = []
        folder_names = []
        for entry in os.scandir(self.folder / place):
            if is_junk(entry.name):
                continue
            if entry.is_dir():
                folder_names.append(entry.name)
            elif entry.name not in skipped and not _PROJECT_FILES.fullmatch(entry.name):
                file_names.append(entry.name)
        return sorted(file_names), sorted(folder_names)

    def _items_of_suffix(self, place: str, suffix: str, names: list[str]) -> list[Item]:
        """Gives the items for a folder's files of one suffix: one if they form a series, and otherwise one for each."""
        names = natural_order(names)
        paths = [os.path.normpath(f"{place}/{name}") for name in names]
        may_be_series = len(names) > 1 or place != "."
        if suffix == "image":
            return [_series(place, "images", names) if may_be_series else Item(paths[0], "image")]

        first = self.at(paths[0])
        if may_be_series and first.kind == "sweep" and self.at(paths[-1]).kind == "sweep":
            return [_series(place, "sweeps", names)]

        if first.kind != "bag" and len(names) > 1 and differ_only_in_digits(names):
            pattern = os.path.normpath(f"{place}/*{suffix}")
            if self._are_event_parts(first, paths):
                folder_means_them = place != "." and files_of(self.folder / place)[0].name == names[0]
                return [Item(place if folder_means_them else pattern, "events", len(names))]
            if len(names) > _MOST_PROBED_ALIKE:
                return [Item(pattern, "files", len(names))]
        return [self.at(path) for path in paths]

    def _are_event_parts(self, first: Item, paths: list[str]) -> bool:
        """Tells whether numbered files are the parts of one recording of events.

        It judges by the two in the middle, since the first may be empty.
        """
        if first.kind not in ("events", "table", "container") or plugin_suffix(self.folder / first.path):
            return False
        middle = (len(paths) - 1) // 2
        earlier = self.folder / paths[middle]
        later = self.folder / paths[middle + 1]
        key = f"parts {signature([earlier, later])}"
        return bool(self._cache.remembered(key, lambda: continue_each_other(earlier, later)))

    def _with_bags_joined(self, place: str, items: list[Item]) -> list[Item]:
        """Replaces a folder's bags by one item with the folder's path, if they are the parts of one recording."""
        bags = [item for item in items if item.kind == "bag"]
        bags.sort(key=lambda bag: bag.span_ns)
        if not _are_bag_parts(bags) or not is_bag(self.folder / place):
            return items

        joined = self.at(place)
        self._bag_parts[joined] = bags
        others = [item for item in items if item.kind != "bag"]
        return [joined, *others]


def _series(place: str, kind: str, names: list[str]) -> Item:
    """Builds the item for a series of images or sweeps."""
    numbers = file_numbers(names)
    return Item(place, kind, len(names), span=int(numbers[-1] - numbers[0]) + 1)


def _without_bag_files(folder: Path, names: list[str]) -> list[str]:
    """Leaves out the files that make up the ROS 2 bag in a folder."""
    parts = {path.name for path in files_of(folder, BAG_SUFFIXES)}
    parts.add("metadata.yaml")
    return [name for name in names if name not in parts and not name.endswith(_BAG_SIDE_FILES)]


def _by_suffix(names: list[str]) -> dict[str, list[str]]:
    """Groups file names by their suffix. Images of all formats form one group, `image`."""
    groups = defaultdict(list)
    for name in names:
        suffix = os.path.splitext(name)[1].lower()
        groups["image" if suffix in IMAGE_SUFFIXES else suffix].append(name)
    return groups


def _are_bag_parts(bags: list[Item]) -> bool:
    """Tells whether bags, sorted by time, share a sensor's topic and go on with each such topic without a pause."""
    spans_by_topic = defaultdict(list)
    for bag in bags:
        topics = {stream.name for stream in bag.streams if stream.role in SENSOR_ROLES}
        for topic in topics:
            spans_by_topic[topic].append(bag.span_ns)

    shares_topic = False
    for spans_ns in spans_by_topic.values():
        for (start_ns, end_ns), (next_start_ns, _) in pairwise(spans_ns):
            if next_start_ns == start_ns or abs(next_start_ns - end_ns) > 1000 * LONGEST_SEAM_US:
                return False
            shares_topic = True
    return shares_topic
