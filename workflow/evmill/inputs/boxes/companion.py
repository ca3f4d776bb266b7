"""NAME.evmill.json beside an exported MOT, YOLO or .npy file: what that format has no place for.

The formats' own tools never open it. With it, evmill reads its export back on the same instants, grid and classes.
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
    view: str
    size: Size
    classes: list[str]
    """In the order of the file's class numbers."""
    images: list[tuple[int, int]]
    """Each labelled image's number or time in the file, with its `t_us` in the dataset."""
    track_classes: dict[str, str] = field(default_factory=dict)
    """By track id, the dataset's class where the format's table is coarser."""

    def text(self) -> str:
        return dump_json({"format_version": FORMAT_VERSION, **asdict(self)}, None)


def companion_path(labels: Path) -> Path:
    return labels.parent / (labels.stem + SUFFIX)


def read_companion(labels: Path) -> Companion | None:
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
