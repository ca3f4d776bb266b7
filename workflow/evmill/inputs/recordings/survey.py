"""Everything in a sequence's folder, by what it is. Each file is opened once, and remembered until it changes."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

from evmill.inputs.recordings.items import Item, probe
from evmill.inputs.sniff import IMAGE_SUFFIXES, bag_files, is_bag_folder, plugin_suffix
from evmill.layout import is_junk

SENSOR_ROLES = ("events", "frames", "lidar")
_DEEPEST = 4
_MOST_PROBED_ALIKE = 12
_SEAM_NS = 5 * 10**9
"""The parts of a split bag meet within this."""
_OWN_FILES = re.compile(r"[Ss]equence\.ya?ml|.*\.dvc")


class Memory(Protocol):
    def remembered(self, key: str, compute: Callable[[], Any]) -> Any: ...


class NoMemory:
    """Works everything out anew, for a folder that is looked at only once."""

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        return compute()


def signature(paths: Iterable[Path]) -> str:
    """Changes with a file, and with the names in a folder."""
    statuses = ((path, path.stat()) for path in paths)
    return " ".join(f"{path} {s.st_size} {s.st_mtime_ns} {s.st_ctime_ns} {s.st_ino}" for path, s in statuses)


class Survey:
    def __init__(self, folder: Path, memory: Memory, claimed: Iterable[str] = (), only: str | None = None) -> None:
        """`claimed` files are passed over. With `only`, the survey is of that one file of the folder."""
        self.folder, self._memory = folder, memory
        self._claimed = {Path(name.replace("\\", "/")) for name in claimed}
        self._parts: dict[Item, list[Item]] = {}
        self.items = [self.at(only)] if only else list(self._walk(".", 0))

    def of_kind(self, *kinds: str) -> list[Item]:
        return [item for item in self.items if item.kind in kinds]

    def parts_of(self, item: Item) -> list[Item]:
        """The files of a split bag; of anything else, itself."""
        return self._parts.get(item, [item])

    def at(self, name: str) -> Item:
        """What a path of the manifest names, wherever it lies."""
        name = os.path.normpath(name.replace("\\", "/"))
        path = self.folder / name
        if path.is_dir() and not is_bag_folder(path):
            images = sum(Path(file).suffix.lower() in IMAGE_SUFFIXES for file in os.listdir(path) if not is_junk(file))
            return Item(name, "images" if images else "files", images)
        if not path.exists():
            return Item(name, "unknown")
        if plugin_suffix(path):
            return Item(name, "events")
        files = [path, *bag_files(path), *path.glob("metadata.yaml")] if path.is_dir() else [path]
        known = self._memory.remembered(f"item {signature(files)}", lambda: probe(path, name).as_json())
        return replace(Item.from_json(known), path=name)

    def states_mount(self, name: str) -> bool:
        from evmill.inputs.calibration.rig_files import calibration_files, states_lidar_mount

        path = self.folder / name
        if not path.exists():
            return False
        return bool(
            self._memory.remembered(f"mount {signature(calibration_files(path))}", lambda: states_lidar_mount(path))
        )

    def _walk(self, place: str, depth: int) -> Iterator[Item]:
        folder = self.folder / place
        entries = sorted((entry for entry in os.scandir(folder) if not is_junk(entry.name)), key=lambda e: e.name)
        files = [entry.name for entry in entries if not entry.is_dir() and not _OWN_FILES.fullmatch(entry.name)]
        claimed = {path.name for path in self._claimed if path.parent == Path(place)}
        files = [name for name in files if name not in claimed]
        if "metadata.yaml" in files and is_bag_folder(folder):
            yield self.at(place)
            parts = {"metadata.yaml", *(path.name for path in bag_files(folder))}
            files = [name for name in files if name not in parts and not name.endswith((".zstd", "-wal", "-shm"))]
        alike: dict[str, list[str]] = defaultdict(list)
        for name in files:
            suffix = os.path.splitext(name)[1].lower()
            alike["image" if suffix in IMAGE_SUFFIXES else suffix].append(name)
        items = [item for suffix, names in alike.items() for item in self._alike(place, suffix, names)]
        yield from self._with_parts_joined(place, items)
        for entry in (entry for entry in entries if entry.is_dir()):
            inner = os.path.normpath(f"{place}/{entry.name}")
            yield from self._walk(inner, depth + 1) if depth < _DEEPEST else [Item(inner, "unknown")]

    def _alike(self, place: str, suffix: str, names: list[str]) -> list[Item]:
        """Images and sweeps count as their folder. Of many other files with one suffix, the first speaks for all."""
        paths = [os.path.normpath(f"{place}/{name}") for name in names]
        is_a_series = len(names) > 1 or place != "."
        if suffix == "image":
            return [Item(place, "images", len(names)) if is_a_series else Item(paths[0], "image")]
        first = self.at(paths[0])
        if first.kind == "sweep" and is_a_series and self.at(paths[-1]).kind == "sweep":
            return [Item(place, "sweeps", len(names))]
        if len(names) > _MOST_PROBED_ALIKE and first.kind != "bag" and len({re.sub(r"\d", "", n) for n in names}) == 1:
            return [Item(os.path.normpath(f"{place}/*{suffix}"), "files", len(names))]
        return [self.at(path) for path in paths]

    def _with_parts_joined(self, place: str, items: list[Item]) -> list[Item]:
        """Bags that continue each other's topics are one recording, which their folder stands for."""
        bags = sorted((item for item in items if item.kind == "bag"), key=lambda bag: bag.span_ns)
        spans = defaultdict(list)
        for bag in bags:
            for topic in {stream.name for stream in bag.streams if stream.role in SENSOR_ROLES}:
                spans[topic].append(bag.span_ns)
        seams_ns = [later[0] - earlier[1] for parts in spans.values() for earlier, later in pairwise(parts)]
        overlaps = any(later[0] == earlier[0] for parts in spans.values() for earlier, later in pairwise(parts))
        if not seams_ns or overlaps or max(map(abs, seams_ns)) > _SEAM_NS or not is_bag_folder(self.folder / place):
            return items
        joined = self.at(place)
        self._parts[joined] = bags
        return [joined, *(item for item in items if item.kind != "bag")]
