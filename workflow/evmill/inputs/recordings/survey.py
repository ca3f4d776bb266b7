"""Everything in a sequence's folder, by what it is. Each file is opened once, and remembered until it changes."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

from evmill.inputs.recordings.items import SEAM_US, Item, continue_each_other, probe, probe_bag
from evmill.inputs.sniff import BAG_SUFFIXES, IMAGE_SUFFIXES, is_bag, plugin_suffix
from evmill.inputs.text.file_times import file_numbers
from evmill.layout import is_junk
from evmill.parts import Located, files_of, folder_of, locate, names_of, natural_order, paths_of

SENSOR_ROLES = ("events", "frames", "lidar")
_DEEPEST = 4
_MOST_PROBED_ALIKE = 12
_OWN_FILES = re.compile(r"[Ss]equence\.ya?ml|.*\.dvc")


class ProbeCache(Protocol):
    def remembered(self, key: str, compute: Callable[[], Any]) -> Any: ...


class NoMemory:
    """Works everything out anew, for a folder that is looked at only once."""

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        return compute()


def signature(paths: Iterable[Path]) -> str:
    """Changes with a file, and with the names in a folder."""
    statuses = ((path, path.stat()) for path in paths)
    return " ".join(f"{path} {s.st_size} {s.st_mtime_ns} {s.st_ctime_ns} {s.st_ino}" for path, s in statuses)


def _series(place: str, kind: str, names: list[str]) -> Item:
    numbers = file_numbers(names)
    return Item(place, kind, len(names), span=int(numbers[-1] - numbers[0]) + 1)


class Survey:
    def __init__(self, folder: Path, memory: ProbeCache, claimed: Iterable[str] = (), only: str | None = None) -> None:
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

    def at(self, named: str | list[str]) -> Item:
        """Gives what a path of the manifest names, wherever it lies. Chosen parts go by the first one's name."""
        path = locate(self.folder, named)
        name = os.path.relpath(paths_of(path)[0], self.folder)
        if not all(part.exists() for part in paths_of(path)):
            return Item(name, "unknown")
        if is_bag(path) or (isinstance(path, Path) and path.is_file()):
            return self._probed(path, name)
        place = os.path.relpath(folder_of(path), self.folder)
        images = names_of(path, IMAGE_SUFFIXES)
        if images and Path(images[0]).suffix.lower() in IMAGE_SUFFIXES:
            return _series(place, "images", images)
        if isinstance(path, Path):
            return Item(name, "files")
        first = self.at(name)
        if first.kind == "video":
            return replace(first, count=sum(self._probed(part, name).count for part in files_of(path)))
        return _series(place, "sweeps", names_of(path)) if first.kind == "sweep" else first

    def _probed(self, path: Located, name: str) -> Item:
        if plugin_suffix(path) and not is_bag(path):
            return Item(name, "events")

        def probed() -> dict[str, Any]:
            return (probe(path, name) if isinstance(path, Path) else probe_bag(path, Item(name, "bag"))).as_json()

        files = [*paths_of(path), *files_of(path, {*BAG_SUFFIXES, ".yaml"})]
        return replace(Item.from_json(self._memory.remembered(f"item {signature(files)}", probed)), path=name)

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
        if "metadata.yaml" in files and is_bag(folder):
            yield self.at(place)
            parts = {"metadata.yaml", *(path.name for path in files_of(folder, BAG_SUFFIXES))}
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
        """A series of files counts as one item. Of many other files with one suffix, the first speaks for all."""
        names = natural_order(names)
        paths = [os.path.normpath(f"{place}/{name}") for name in names]
        is_a_series = len(names) > 1 or place != "."
        if suffix == "image":
            return [_series(place, "images", names) if is_a_series else Item(paths[0], "image")]
        first = self.at(paths[0])
        if first.kind == "sweep" and is_a_series and self.at(paths[-1]).kind == "sweep":
            return [_series(place, "sweeps", names)]
        if first.kind != "bag" and len(names) > 1 and len({re.sub(r"\d", "", name) for name in names}) == 1:
            pattern = os.path.normpath(f"{place}/*{suffix}")
            if self._are_event_parts(first, paths):
                is_alone = place != "." and files_of(self.folder / place)[0].name == names[0]
                return [Item(place if is_alone else pattern, "events", len(names))]
            if len(names) > _MOST_PROBED_ALIKE:
                return [Item(pattern, "files", len(names))]
        return [self.at(path) for path in paths]

    def _are_event_parts(self, first: Item, paths: list[str]) -> bool:
        """Judges by the two in the middle, since the first may be empty."""
        if first.kind not in ("events", "table", "container") or plugin_suffix(self.folder / first.path):
            return False
        middle = (len(paths) - 1) // 2
        pair = [self.folder / path for path in paths[middle : middle + 2]]
        return bool(self._memory.remembered(f"parts {signature(pair)}", lambda: continue_each_other(*pair)))

    def _with_parts_joined(self, place: str, items: list[Item]) -> list[Item]:
        """Bags that continue each other's topics are one recording, which their folder stands for."""
        bags = sorted((item for item in items if item.kind == "bag"), key=lambda bag: bag.span_ns)
        spans = defaultdict(list)
        for bag in bags:
            for topic in {stream.name for stream in bag.streams if stream.role in SENSOR_ROLES}:
                spans[topic].append(bag.span_ns)
        seams_ns = [later[0] - earlier[1] for parts in spans.values() for earlier, later in pairwise(parts)]
        overlaps = any(later[0] == earlier[0] for parts in spans.values() for earlier, later in pairwise(parts))
        if not seams_ns or overlaps or max(map(abs, seams_ns)) > 1000 * SEAM_US or not is_bag(self.folder / place):
            return items
        joined = self.at(place)
        self._parts[joined] = bags
        return [joined, *(item for item in items if item.kind != "bag")]
