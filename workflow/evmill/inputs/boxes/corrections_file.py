"""Reads and writes corrections/<sequence>.json, which holds what a person decided about each reviewed frame.

Its boxes are in the raw pixels that the person saw, since those outlast a new calibration. One line for each frame
keeps the file's history readable.
"""

import base64
import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.json_files import FORMAT_VERSION, check_version

Box = tuple[float, ...]
"""Left, top, width and height in pixels."""


@dataclass(frozen=True)
class SeenPicture:
    """Identifies the picture that a person looked at."""

    t_us: int
    """A frame's time on its own camera's clock, or the middle of a window of events."""
    file: str
    size: Size
    digest: str
    """A hash of its pixels."""
    thumbnail: bytes
    """A tiny grey copy, which recognises the picture where another decoder rounds its pixels differently."""

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"thumbnail": base64.b64encode(self.thumbnail).decode()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        width, height = content["size"]
        thumbnail = base64.b64decode(content["thumbnail"], validate=True)
        return cls(
            t_us=int(content["t_us"]),
            file=str(content["file"]),
            size=(width, height),
            digest=str(content["digest"]),
            thumbnail=thumbnail,
        )


@dataclass(frozen=True)
class ReviewedBox:
    """A box that a person drew, changed or accepted."""

    track_id: int
    """The reviewer's own number for its track, or -1."""
    label: str
    box: Box
    moving: bool | None = None
    firm: bool = False
    """A person said where this track begins and ends, so it is never joined to another firm one."""
    ignored: bool = False
    """It marks a region that is neither object nor background."""
    source: str = "corrected"
    confidence: float = 1.0
    """A box that only went along with an edit of its track, unseen, keeps the source and the score that it had."""
    was: Box | None = None
    """The model's box whose place it takes. That ties it to its track, however far it was moved."""
    apart: bool = False
    """It takes the id of no model's track: it is of a new object, or was split off or joined to another track."""

    def as_json(self) -> dict[str, Any]:
        """Gives its entry in the file, without the fields that have their defaults."""
        content: dict[str, Any] = {"track_id": self.track_id, "label": self.label, "box": self.box}
        if self.moving is not None:
            content["moving"] = self.moving
        if self.firm:
            content["firm"] = True
        if self.ignored:
            content["ignored"] = True
        if self.source != "corrected":
            content |= {"source": self.source, "confidence": self.confidence}
        if self.was:
            content["was"] = self.was
        if self.apart:
            content["apart"] = True
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        """Reads an entry of the file. It raises KeyError, TypeError or ValueError for a damaged one."""
        if not isinstance(content["label"], str) or not isinstance(content["track_id"], int):
            raise ValueError("a box needs a class name and a whole track_id")
        return cls(
            content["track_id"],
            content["label"],
            _parse_box(content["box"]),
            moving=None if content.get("moving") is None else bool(content["moving"]),
            firm=bool(content.get("firm")),
            ignored=bool(content.get("ignored")),
            source=str(content.get("source", "corrected")),
            confidence=float(content.get("confidence", 1)),
            was=_parse_box(content["was"]) if "was" in content else None,
            apart=bool(content.get("apart")),
        )


@dataclass(frozen=True)
class Correction:
    """A person's decisions about the boxes of one frame."""

    frame: int
    """The frame's number when it was reviewed. It finds the frame only if `seen` is None."""
    view: str
    """The camera whose raw pixels the boxes are in: `frame` or `event`."""
    boxes: tuple[ReviewedBox, ...]
    seen: SeenPicture | None = None
    is_whole: bool = True
    """The frame holds these boxes and no others. If not, a person changed some, and said nothing of the rest."""
    removed: tuple[Box, ...] = ()
    """The model's boxes that were deleted or replaced."""
    kept: tuple[Box, ...] = ()
    """The model's boxes that lay near the changed ones, and must not be taken for them."""

    @property
    def objects(self) -> list[ReviewedBox]:
        """The boxes that are not regions to ignore."""
        return [box for box in self.boxes if not box.ignored]

    @cached_property
    def line(self) -> str:
        """The text of its entry in the file. It is cached, since every edit writes the whole file."""
        return json.dumps(_as_json(self), ensure_ascii=False)


def load_corrections(path: Path) -> list[Correction]:
    """Gives a file's corrections, or none if there is no such file."""
    return parse_corrections(path.read_bytes(), path) if path.exists() else []


def parse_corrections(data: bytes, path: Path) -> list[Correction]:
    """Parses the bytes of a file of corrections, which may be empty. `path` names the file in errors."""
    if not data:
        return []
    try:
        content = json.loads(data, object_pairs_hook=_with_unique_keys)
        check_version(path, content["format_version"])
        corrections = []
        for key, entry in content["frames"].items():
            frame = int(key.rstrip("+"))
            corrections.append(_parse_correction(frame, entry))
        return corrections
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise EvmillError(
            f"{path} is damaged ({error}). After a merge, keep the lines of both sides; or restore it from git."
        ) from None


def dump_corrections(corrections: Iterable[Correction]) -> str:
    """Gives the text of a file of corrections, in the order of their frames."""
    ordered = sorted(corrections, key=lambda correction: correction.frame)
    entries = _with_unique_keys([(str(correction.frame), correction.line) for correction in ordered])
    lines = [f'"{key}": {line}' for key, line in entries.items()]
    return f'{{"format_version": {FORMAT_VERSION}, "frames": {{\n' + ",\n".join(lines) + "\n}}\n"


def file_digest(path: Path) -> str | None:
    """Gives a short hash of a file, or None if it is missing or empty."""
    return short_digest(path.read_bytes() if path.exists() else b"")


def short_digest(data: bytes) -> str | None:
    """Gives the first 16 hex digits of the bytes' SHA-256, or None for no bytes."""
    return hashlib.sha256(data).hexdigest()[:16] if data else None


def _with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Makes a dict that loses no pair, by adding `+` to a key that repeats.

    Two instants may have had one frame number, before and after a change to the recording.
    """
    content: dict[str, Any] = {}
    for key, value in pairs:
        while key in content:
            key += "+"
        content[key] = value
    return content


def _parse_correction(frame: int, entry: dict[str, Any]) -> Correction:
    """Reads one frame's entry. It has `boxes` if the whole frame was reviewed, and `added` if only a part."""
    if entry["view"] not in ("frame", "event"):
        raise ValueError(f"frame {frame} has a wrong view")
    is_whole = "added" not in entry
    boxes = entry["boxes"] if is_whole else entry["added"]
    return Correction(
        frame,
        entry["view"],
        boxes=tuple(map(ReviewedBox.from_json, boxes)),
        seen=SeenPicture.from_json(entry["seen"]) if "seen" in entry else None,
        is_whole=is_whole,
        removed=tuple(map(_parse_box, entry.get("removed", ()))),
        kept=tuple(map(_parse_box, entry.get("kept", ()))),
    )


def _as_json(correction: Correction) -> dict[str, Any]:
    """Gives one frame's entry, as `_parse_correction` reads it."""
    entry: dict[str, Any] = {"view": correction.view}
    boxes = [box.as_json() for box in correction.boxes]
    if correction.is_whole:
        entry["boxes"] = boxes
    else:
        entry["added"] = boxes
        entry["removed"] = correction.removed
        entry["kept"] = correction.kept
    if correction.seen:
        entry["seen"] = correction.seen.as_json()
    return entry


def _parse_box(values: Iterable[float]) -> Box:
    """Checks that the values are four finite numbers with a width and a height above 0, and gives them as floats."""
    box = tuple(map(float, values))
    if len(box) != 4 or not all(map(math.isfinite, box)) or min(box[2:]) <= 0:
        raise ValueError(f"{list(box)} is no box")
    return box
