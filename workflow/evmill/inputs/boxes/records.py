"""The records that every reader of label files gives, and the helpers that fill them.

In evmill, 0 is the centre of the first pixel. Most formats put 0 on the image's edge, half a pixel before that.
MOTChallenge and Pascal VOC put 1 there.
"""

import json
import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, Literal, NamedTuple, TypeVar

from evmill.arrays import Size
from evmill.config.yaml_file import read_text
from evmill.errors import EvmillError, Notes
from evmill.inputs.sniff import IMAGE_SUFFIXES

EDGE = 0.5
"""The pixels to add to one of evmill's coordinates, so that 0 lies on the image's edge."""
MOT_EDGE = 1.5
"""The pixels to add to one of evmill's coordinates, so that 1 lies on the image's edge."""
_MAX_JSON_BYTES = 1 << 30
"""A larger JSON file is refused, since it is parsed whole and takes several times its size in memory."""
_FIRST_NAMED_TRACK = 10**9
"""Tracks that have names are numbered from here. A file's own numbers have nine digits at most, so none collides."""
_MAX_LISTED_FIELDS = 20
"""A note names this many unused fields at most, so that it stays readable."""
_NO_ATTRIBUTES: Mapping[str, Any] = {}

Item = TypeVar("Item")
Box = tuple[float, float, float, float]
"""Left, top, width and height in pixels."""
ImageKey = int | str
Role = Literal["object", "ignored", "crowd"]
"""An `ignored` box is one object that is not to be learnt or scored. A `crowd` is a region that may hold any number."""


class FileBox(NamedTuple):
    """One box of a label file."""

    place: str
    """The file and line, for messages."""
    image: ImageKey
    """A frame index from 0, the stem of an image's name, or a time in µs."""
    track_id: int
    """The number of its track, or -1 if it has none."""
    label: str
    """The name of its class. It is empty for a region that stands for any class."""
    box: Box
    confidence: float = 1.0
    moving: bool | None = None
    """True if the object moves, or None if the file does not say."""
    role: Role = "object"
    area: float | None = None
    """COCO's `area` in square pixels, which may be that of a mask."""
    attributes: Mapping[str, Any] = _NO_ATTRIBUTES
    """The file's further fields, by name. Boxes may share one mapping."""


class FileImage(NamedTuple):
    """One image, or one instant, that a label file speaks of."""

    place: str
    """The file and line, for messages."""
    name: str | None = None
    """The image's file name without folder and suffix."""
    number: int | None = None
    """The frame's number as the file writes it."""
    size: Size | None = None
    t_us: int | None = None
    """Its instant in the dataset that evmill exported it from."""
    part: str = ""
    """Its video or folder, in a file that holds several."""
    id: Any = None
    """COCO's image id."""


@dataclass
class BoxFile:
    """All that was read from a label file, or from a folder of them."""

    format: str
    path: Path
    boxes: list[FileBox] = field(default_factory=list)
    images: dict[ImageKey, FileImage] = field(default_factory=dict)
    """Every image that the file speaks of, empty ones too."""
    is_timed: bool = False
    """The boxes have times in place of images."""
    is_relative: bool = False
    """The boxes were fractions of the image, so they fit any size."""
    lists_empty_images: bool = True
    """The file names the images that were labelled and hold no object."""
    first_number: int | None = None
    """The number that the format gives to a recording's first frame, where it has a rule."""
    origin: int = 0
    """The coordinate that the file gives to the image's edge."""
    view: str | None = None
    """The view whose pixels the boxes are in: `frame`, `event` or `grid`. Only evmill's own files say."""
    categories: dict[Any, str] = field(default_factory=dict)
    """The class table that was used, by number."""
    has_public_classes: bool = False
    """The classes are a public dataset's, of which a project may want only some."""
    is_table_guessed: bool = False
    """Nothing in the file or beside it confirms the class table."""
    notes: Notes = field(default_factory=Notes)
    _named_tracks: dict[str, int] = field(default_factory=dict)

    def add(self, box: FileBox) -> None:
        """Adds a box, with its class name in Unicode's composed form. One with a NaN or an infinity is dropped."""
        numbers = (*box.box, box.confidence)
        if not all(map(math.isfinite, numbers)):
            self.notes.drop(self.path, 1, "boxes", "a value is not finite")
            return

        # To save memory, boxes share their class names and their empty attributes.
        label = sys.intern(unicodedata.normalize("NFC", box.label.strip()))
        attributes = box.attributes or _NO_ATTRIBUTES
        self.boxes.append(box._replace(label=label, attributes=attributes))

    def track_number(self, value: Any) -> int:
        """Gives the number for a track id as a file writes it, or -1 for none. A name or a UUID gets a new number."""
        if value is None or value == "":
            return -1
        if re.fullmatch(r"-?\d{1,9}(\.0*)?", str(value)):
            return max(int(float(value)), -1)
        next_number = _FIRST_NAMED_TRACK + len(self._named_tracks)
        return self._named_tracks.setdefault(str(value), next_number)

    def leave_out_fields(self, names: Iterable[str]) -> None:
        """Notes that these fields of the file are not used."""
        ordered = sorted(names)
        if not ordered:
            return
        noun = "fields" if len(ordered) > 1 else "field"
        listed = ", ".join(ordered[:_MAX_LISTED_FIELDS])
        self.notes.leave_out(self.path, f"{noun} {listed}", "evmill keeps a box and its plain attributes")

    @property
    def parts(self) -> list[str]:
        """The names of the videos or folders that the images belong to, in the file's order."""
        return list(dict.fromkeys(image.part for image in self.images.values()))

    def only(self, part: str) -> "BoxFile":
        """Gives a copy with the images and boxes of one video or folder."""
        images = {key: image for key, image in self.images.items() if image.part == part}
        boxes = [box for box in self.boxes if box.image in images]
        return replace(self, images=images, boxes=boxes)


def drain(items: list[Item]) -> Iterator[Item]:
    """Gives a list's items in order, and empties the list as it goes.

    A loop that makes a new record of each item then never holds both sets in memory.
    """
    items.reverse()
    while items:
        yield items.pop()


def image_name(file: str) -> str:
    """Gives an image's name without the folders of any system, the suffix, and the hash that Roboflow adds."""
    name = PurePosixPath(file.replace("\\", "/")).name
    if PurePosixPath(name).suffix.lower() in IMAGE_SUFFIXES:
        name = PurePosixPath(name).stem
    return re.sub(r"(?i)_(png|jpe?g|bmp)\.rf\.[0-9a-z]+$", "", name)


def frame_in_name(stem: str) -> int | None:
    """Gives the whole number that ends an image's name, if there is one."""
    match = re.search(r"(?<![\d.])(\d{1,9})$", stem)
    return int(match[1]) if match else None


def read_json_text(path: Path) -> Any:
    """Parses a JSON file that another tool wrote, in any Unicode encoding."""
    try:
        return json.loads(read_text(path, _MAX_JSON_BYTES))
    except json.JSONDecodeError as error:
        raise EvmillError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise EvmillError(f"{path}: its JSON is nested too deeply.") from None
