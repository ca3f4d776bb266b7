"""What class numbers mean: the tables that benchmarks fix, and the lists that tools leave beside their labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evmill.config.yaml_file import read_mapping
from evmill.errors import EvmillError
from evmill.inputs.boxes.records import read_json_text
from evmill.inputs.text.lines import is_number, lines_of

TABLES = {
    "dsec": ("pedestrian", "rider", "car", "bus", "truck", "bicycle", "motorcycle", "train"),
    "etram": ("pedestrian", "car", "bicycle", "bus", "motorcycle", "truck", "tram", "wheelchair"),
    "gen1": ("car", "pedestrian"),
    "1mpx": ("pedestrian", "two wheeler", "car", "truck", "bus", "traffic sign", "traffic light"),
    "motchallenge": (
        *("pedestrian", "person on vehicle", "car", "bicycle", "motorcycle", "non-motorised vehicle", "static person"),
        *("distractor", "occluder", "occluder on the ground", "occluder full", "reflection", "crowd"),
    ),
}
LIST_NAMES = ("labels.txt", "classes.txt", "obj.names", "_darknet.labels")
_YAML_NAMES = ("data.yaml", "data.yml", "dataset.yaml")
_METAVISION = "label_map_dictionary.json"
FILE_NAMES = (*LIST_NAMES, *_YAML_NAMES, _METAVISION)
_NUMBERED = re.compile(r"(\d+)\s*[:,;\s]\s*(\S.*)")

Classes = Sequence[str] | str | None
"""Names in order, the name of one of `TABLES`, or None for the list beside the file. `[]` keeps the numbers."""


@dataclass(frozen=True)
class ClassTable:
    """An empty one lets each number stand for itself."""

    names: dict[int, str] = field(default_factory=dict)
    is_numbered: bool = False
    """Its source states the numbers. Otherwise they are places from 0."""
    settings: dict[str, Any] = field(default_factory=dict)
    """All of an Ultralytics data.yaml."""

    @classmethod
    def of(cls, names: Sequence[Any]) -> "ClassTable":
        return cls({number: str(name) for number, name in enumerate(names)})

    def counted_from(self, first: int) -> "ClassTable":
        if self.is_numbered:
            return self
        return ClassTable({number + first: name for number, name in self.names.items()}, True)

    def name(self, place: str, number: float) -> str:
        if not self.names:
            return f"{number:g}"
        if number not in self.names:
            raise EvmillError(
                f"{place}: class {number:g} is not among the {len(self.names)} classes, counted from {min(self.names)}."
            )
        return self.names[int(number)]


def class_table(classes: Classes, folder: Path) -> ClassTable:
    if isinstance(classes, str):
        return ClassTable.of(TABLES[classes])
    if classes is not None:
        return ClassTable.of(classes)
    tables = (_read_table(path) for path in table_files(folder))
    return next((table for table in tables if table.names), ClassTable())


def table_files(folder: Path) -> list[Path]:
    """Nearest first. Ultralytics keeps its list two folders above `labels/train` and `train/labels`."""
    places = [folder, _above(folder)]
    if "labels" in (folder.name, folder.parent.name):
        places.append(_above(places[-1]))
    if folder.parts[-3:-2] == ("sequences",):  # evmill's own export
        places.append(_above(places[-1]))
    return [place / name for place in places for name in FILE_NAMES if (place / name).is_file()]


def _above(folder: Path) -> Path:
    return folder / ".." if folder.name in ("", "..") else folder.parent


def _read_table(path: Path) -> ClassTable:
    if path.name == _METAVISION:
        return _numbered(path, read_json_text(path), {})
    if path.name in _YAML_NAMES:
        settings = read_mapping(path)
        names = settings.get("names") or []
        if isinstance(names, list):
            return ClassTable(ClassTable.of(names).names, settings=settings)
        return _numbered(path, names, settings)
    if path.stat().st_size > 100_000:
        return ClassTable()
    lines = [line.strip(" \t\r\n\xa0\ufeff\x1a,;") for line in lines_of(path)]
    lines = [line.strip('"') for line in lines if line and not line.startswith("#")]
    if any(sum(map(is_number, re.split(r"[\s,;]+", line))) > 3 for line in lines):  # rows of boxes
        return ClassTable()
    pairs = [match for line in lines if (match := _NUMBERED.fullmatch(line))]
    if len(pairs) == len(lines):
        return ClassTable({int(pair[1]): pair[2] for pair in pairs}, True)
    return ClassTable.of(lines)


def _numbered(path: Path, names: Any, settings: dict[str, Any]) -> ClassTable:
    if not isinstance(names, dict) or not all(str(number).isdecimal() for number in names):
        raise EvmillError(f"{path}: the classes must be a list of names, or a mapping from numbers to names.")
    return ClassTable({int(number): str(name) for number, name in names.items()}, True, settings)
