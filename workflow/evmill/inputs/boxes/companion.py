"""Reads and writes NAME.evmill.json, the companion of an exported MOT, YOLO or .npy file.

It holds what those formats have no place for, and their own tools never open it. With it, evmill reads its export
back on the same instants, grid and classes.
"""

from dataclasses import asdict, dataclass, field
from pathlib import Path

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.records import read_json_text
from evmill.json_files import FORMAT_VERSION, check_version, dump_json

SUFFIX = ".evmill.json"


@dataclass(frozen=True)
class Companion:
    """The content of a companion file."""

    view: str
    """The view whose pixels the boxes are in: `frame`, `event` or `grid`."""
    size: Size
    classes: list[str]
    """The class names, in the order of the file's class numbers."""
    images: list[tuple[int, int]]
    """Each labelled image's number or time in the file, with its `t_us` in the dataset."""
    track_classes: dict[str, str] = field(default_factory=dict)
    """The dataset's class of each track id, where the format's table is coarser."""

    def text(self) -> str:
        """Gives the file's JSON, on one line."""
        return dump_json({"format_version": FORMAT_VERSION, **asdict(self)}, None)


def companion_path(labels: Path) -> Path:
    """Gives the place of the companion of a label file or folder."""
    return labels.parent / (labels.stem + SUFFIX)


def read_companion(labels: Path) -> Companion | None:
    """Reads the companion of a label file or folder, if it has one."""
    path = companion_path(labels)
    if not path.is_file():
        return None
    content = read_json_text(path)
    try:
        check_version(path, content["format_version"])
        width, height = content["size"]
        images = [(int(number), int(t_us)) for number, t_us in content["images"]]
        return Companion(content["view"], (width, height), content["classes"], images, dict(content["track_classes"]))
    except (KeyError, TypeError, ValueError):
        raise EvmillError(f"{path} is damaged. Export it again, or remove it.") from None
