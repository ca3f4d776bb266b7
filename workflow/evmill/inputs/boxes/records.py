"""What every reader of label files gives.

Most formats put 0 on the image's edge, half a pixel before evmill's 0. MOTChallenge and Pascal VOC put 1 there.
"""

import json
import math
import re
import unicodedata
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, Literal, NamedTuple

from evmill.arrays import Size
from evmill.config.yaml_file import read_text
from evmill.errors import EvmillError, Notes
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.inputs.text.lines import is_number

EDGE = 0.5
MOT_EDGE = 1.5
_MAX_JSON_BYTES = 1 << 30
_FIRST_NAMED_TRACK = 10**9

Box = tuple[float, float, float, float]
ImageKey = int | str
Role = Literal["object", "ignored", "crowd"]
"""An `ignored` box is one object that is not to be learnt or scored. A `crowd` is a region that may hold any number."""


DERIVED = {"clipped", "source", "provenance", "distance_m", "speed_m_s"}
"""Fields of evmill's own exports that a build works out again."""


class FileBox(NamedTuple):
    place: str
    """File and line, for messages."""
    image: ImageKey
    """A frame index from 0, the stem of an image's name, or a time in µs."""
    track_id: int
    label: str
    """Empty for a region that stands for any class."""
    box: Box
    confidence: float = 1.0
    moving: bool | None = None
    role: Role = "object"
    area: float | None = None
    """COCO's, which may be that of a mask."""
    attributes: Mapping[str, Any] = {}
    """The file's further fields, by name."""


class FileImage(NamedTuple):
    place: str
    name: str | None = None
    """Without folder and suffix."""
    number: int | None = None
    """The frame's number as the file writes it."""
    size: Size | None = None
    t_us: int | None = None
    """Its instant in the dataset that evmill exported it from."""
    part: str = ""
    """Its video or folder, in a file that holds several."""
    id: Any = None
    """COCO's."""


@dataclass
class BoxFile:
    format: str
    path: Path
    boxes: list[FileBox] = field(default_factory=list)
    images: dict[ImageKey, FileImage] = field(default_factory=dict)
    """Every image that the file speaks of, empty ones too."""
    is_timed: bool = False
    is_relative: bool = False
    """The boxes were fractions of the image, so they fit any size."""
    lists_empty_images: bool = True
    first_number: int | None = None
    """The number that the format gives to a recording's first frame, where it has a rule."""
    origin: int = 0
    """The coordinate that the file gives to the image's edge."""
    view: str | None = None
    """Whose pixels these are, where evmill wrote the file."""
    categories: dict[Any, str] = field(default_factory=dict)
    """The class table that was used, by number."""
    has_public_classes: bool = False
    """Its classes are a public dataset's, of which a project may want only some."""
    is_table_guessed: bool = False
    """Nothing in the file or beside it confirms that table."""
    notes: Notes = field(default_factory=Notes)
    _named_tracks: dict[str, int] = field(default_factory=dict)

    def add(self, box: FileBox) -> None:
        if not all(map(math.isfinite, (*box.box, box.confidence))):
            self.notes.drop(self.path, 1, "boxes", "a value is not finite")
            return
        self.boxes.append(box._replace(label=unicodedata.normalize("NFC", box.label.strip())))

    def track_number(self, value: Any) -> int:
        """A name or a UUID gets a number of its own."""
        if value is None or value == "":
            return -1
        if re.fullmatch(r"-?\d{1,9}(\.0*)?", str(value)):
            return max(int(float(value)), -1)
        return self._named_tracks.setdefault(str(value), _FIRST_NAMED_TRACK + len(self._named_tracks))

    def leave_out_fields(self, names: Iterable[str]) -> None:
        if listed := sorted(names):
            what = f"{'fields' if len(listed) > 1 else 'field'} {', '.join(listed[:20])}"
            self.notes.leave_out(self.path, what, "evmill keeps a box and its plain attributes")

    @property
    def parts(self) -> list[str]:
        return list(dict.fromkeys(image.part for image in self.images.values()))

    def only(self, part: str) -> "BoxFile":
        images = {key: image for key, image in self.images.items() if image.part == part}
        return replace(self, images=images, boxes=[box for box in self.boxes if box.image in images])


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(f"a box has {str(value)[:40]!r} in the place of a number") from None


def from_corner(values: Iterable[Any], origin: int = 0) -> Box:
    left, top, width, height = map(_number, values)
    return left - origin - EDGE, top - origin - EDGE, width, height


def from_centre(values: Iterable[Any], turn_rad: float = 0.0) -> Box:
    """The upright box around one that is turned about its centre."""
    x, y, width, height = map(_number, values)
    if turn_rad:
        cos, sin = abs(math.cos(turn_rad)), abs(math.sin(turn_rad))
        width, height = width * cos + height * sin, width * sin + height * cos
    return from_corner((x - width / 2, y - height / 2, width, height))


def turned(box: Box, turn_rad: float) -> Box:
    x, y, width, height = box
    return from_centre((x + EDGE + width / 2, y + EDGE + height / 2, width, height), turn_rad)


def around(outline: Iterable[Any]) -> Box:
    """`outline` is x, y, x, y and so on."""
    values = list(map(_number, outline))
    xs, ys = values[::2], values[1::2]
    return from_corner((min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)))


def is_set(value: Any) -> bool:
    """A flag, which some tools write as text."""
    if isinstance(value, str):
        return value.strip().lower() not in ("", "0", "0.0", "false", "no", "none", "__undefined__")
    return bool(value)


def further_fields(fields: Mapping[str, Any], known: Container[str]) -> tuple[dict[str, Any], set[str]]:
    """Gives a box's other plain values, which are kept, and the names of those that say something and are not plain."""
    others = {name: value for name, value in fields.items() if name not in known and value is not None}
    plain = {name: value for name, value in others.items() if isinstance(value, bool | int | float | str)}
    plain = {name: value for name, value in plain.items() if not isinstance(value, float) or math.isfinite(value)}
    return plain, {name for name, value in others.items() if name not in plain and is_set(value)}


def stated_flag(value: Any) -> bool | None:
    return None if value is None else is_set(value)


def numbers_in(place: str, cells: list[str]) -> list[float]:
    for cell in cells:
        if cell.lower() != "nan" and (not is_number(cell) or abs(float(cell)) > 1e15):
            raise EvmillError(f"{place}: {cell[:40]!r} is not a number.")
    return [float(cell) for cell in cells]


def image_name(file: str) -> str:
    """Without the folders of any system, the suffix, and the hash that Roboflow adds."""
    name = PurePosixPath(file.replace("\\", "/")).name
    if PurePosixPath(name).suffix.lower() in IMAGE_SUFFIXES:
        name = PurePosixPath(name).stem
    return re.sub(r"(?i)_(png|jpe?g|bmp)\.rf\.[0-9a-z]+$", "", name)


def frame_in_name(stem: str) -> int | None:
    """The number that ends an image's name."""
    return int(match[1]) if (match := re.search(r"(?<![\d.])(\d{1,9})$", stem)) else None


def read_json_text(path: Path) -> Any:
    try:
        return json.loads(read_text(path, _MAX_JSON_BYTES))
    except json.JSONDecodeError as error:
        raise EvmillError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise EvmillError(f"{path}: its JSON is nested too deeply.") from None
