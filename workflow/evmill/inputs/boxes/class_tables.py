"""Gives class numbers their names: from the tables that benchmarks fix, or the lists that tools leave with labels."""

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
"""The classes of public datasets, in the order of their numbers."""
LIST_NAMES = ("labels.txt", "classes.txt", "obj.names", "_darknet.labels")
"""The names of text files that have one class on each line."""
_YAML_NAMES = ("data.yaml", "data.yml", "dataset.yaml")
_METAVISION_NAME = "label_map_dictionary.json"
FILE_NAMES = (*LIST_NAMES, *_YAML_NAMES, _METAVISION_NAME)
"""The names of all files that may hold a class table."""

_NUMBERED_LINE = re.compile(r"(\d+)\s*[:,;\s]\s*(\S.*)")
_MAX_LIST_BYTES = 100_000
"""A larger text file is not taken for a list of classes. A file of boxes may be called labels.txt too."""
_MAX_NUMBERS_IN_LINE = 3
"""A line with more numbers is a box and no class, since a box alone has four."""

Classes = Sequence[str] | str | None
"""Names in order, the name of one of `TABLES`, or None for the list beside the file. `[]` keeps the numbers."""


@dataclass(frozen=True)
class ClassTable:
    """The names of class numbers. An empty table lets each number stand for itself."""

    names: dict[int, str] = field(default_factory=dict)
    is_numbered: bool = False
    """The table's source states the numbers. Otherwise they are positions in a list, from 0."""
    settings: dict[str, Any] = field(default_factory=dict)
    """All of the Ultralytics data.yaml that it came from, if any."""

    @classmethod
    def of(cls, names: Sequence[Any]) -> "ClassTable":
        """Numbers a list of names from 0."""
        return cls({number: str(name) for number, name in enumerate(names)})

    def counted_from(self, first: int) -> "ClassTable":
        """Gives the table with its first class at `first`, unless its source states the numbers."""
        if self.is_numbered:
            return self
        names = {number + first: name for number, name in self.names.items()}
        return ClassTable(names, is_numbered=True)

    def name(self, place: str, number: float) -> str:
        """Gives the name of a class number. `place` names the box in the error for an unknown one."""
        if not self.names:
            return f"{number:g}"
        if number not in self.names:
            raise EvmillError(
                f"{place}: class {number:g} is not among the {len(self.names)} classes, counted from {min(self.names)}."
            )
        return self.names[int(number)]


def class_table(classes: Classes, folder: Path) -> ClassTable:
    """Gives the table that `classes` states. For None, it gives the nearest one to the labels' `folder`, if any."""
    if isinstance(classes, str):
        return ClassTable.of(TABLES[classes])
    if classes is not None:
        return ClassTable.of(classes)
    for path in table_files(folder):
        table = _read_table(path)
        if table.names:
            return table
    return ClassTable()


def table_files(folder: Path) -> list[Path]:
    """Lists the files in and above a folder of labels that may hold its class table, nearest first."""
    folders = [folder, _parent(folder)]
    if "labels" in (folder.name, folder.parent.name):  # Ultralytics has `labels/train` or `train/labels`
        folders.append(_parent(folders[-1]))
    if folder.parts[-3:-2] == ("sequences",):  # evmill's own export
        folders.append(_parent(folders[-1]))

    files = []
    for searched in folders:
        files += [searched / name for name in FILE_NAMES]
    return [file for file in files if file.is_file()]


def _parent(folder: Path) -> Path:
    """Gives the folder above, also for `.` and `..`, for which `Path.parent` does not."""
    return folder / ".." if folder.name in ("", "..") else folder.parent


def _read_table(path: Path) -> ClassTable:
    """Reads a file that has one of `FILE_NAMES`."""
    if path.name == _METAVISION_NAME:
        return ClassTable(_names_by_number(path, read_json_text(path)), is_numbered=True)
    if path.name not in _YAML_NAMES:
        return _read_list(path)

    settings = read_mapping(path)
    names = settings.get("names") or []
    if isinstance(names, list):
        return ClassTable(ClassTable.of(names).names, settings=settings)
    return ClassTable(_names_by_number(path, names), is_numbered=True, settings=settings)


def _read_list(path: Path) -> ClassTable:
    """Reads one class from each line, with or without its number. A file of boxes gives an empty table."""
    if path.stat().st_size > _MAX_LIST_BYTES:
        return ClassTable()
    lines = []
    for line in lines_of(path):
        text = line.strip(" \t\r\n\xa0\ufeff\x1a,;")
        if text and not text.startswith("#"):
            lines.append(text.strip('"'))
    if any(map(_is_box_row, lines)):
        return ClassTable()

    names = {}
    for line in lines:
        match = _NUMBERED_LINE.fullmatch(line)
        if match is None:
            return ClassTable.of(lines)
        names[int(match[1])] = match[2]
    return ClassTable(names, is_numbered=True)


def _is_box_row(line: str) -> bool:
    cells = re.split(r"[\s,;]+", line)
    return sum(map(is_number, cells)) > _MAX_NUMBERS_IN_LINE


def _names_by_number(path: Path, names: Any) -> dict[int, str]:
    """Checks that a parsed value maps numbers to names, and gives it with those types."""
    if not isinstance(names, dict) or not all(str(number).isdecimal() for number in names):
        raise EvmillError(f"{path}: the classes must be a list of names, or a mapping from numbers to names.")
    return {int(number): str(name) for number, name in names.items()}
