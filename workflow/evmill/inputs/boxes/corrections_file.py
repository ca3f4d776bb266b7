"""corrections/<sequence>.json: what a person decided about a frame, in the raw pixels that they saw.

Raw pixels outlast a new calibration. One line a frame keeps the file's history readable.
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


@dataclass(frozen=True)
class SeenPicture:
    """Which picture a person looked at."""

    t_us: int
    """A frame's time on its own camera's clock, or the middle of a window of events."""
    file: str
    size: Size
    digest: str
    thumbnail: bytes
    """Recognises the picture where another decoder rounds its pixels differently."""

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"thumbnail": base64.b64encode(self.thumbnail).decode()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        width, height = content["size"]
        thumbnail = base64.b64decode(content["thumbnail"], validate=True)
        return cls(int(content["t_us"]), str(content["file"]), (width, height), str(content["digest"]), thumbnail)


@dataclass(frozen=True)
class ReviewedBox:
    track_id: int
    """The reviewer's own number, or -1."""
    label: str
    box: Box
    moving: bool | None = None
    firm: bool = False
    """A person said where this track begins and ends, so it is never joined to another firm one."""
    ignored: bool = False
    """A region that is neither object nor background."""
    source: str = "corrected"
    confidence: float = 1.0
    """A box that only went along with an edit of its track, unseen, keeps the source and the score that it had."""
    was: Box | None = None
    """The model's box whose place it takes. That ties it to its track, however far it was moved."""
    apart: bool = False
    """It takes the id of no model's track: it is of a new object, or was split off or joined to another track."""

    def as_json(self) -> dict[str, Any]:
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
        if not isinstance(content["label"], str) or not isinstance(content["track_id"], int):
            raise ValueError("a box needs a class name and a whole track_id")
        return cls(
            content["track_id"],
            content["label"],
            _box(content["box"]),
            moving=None if content.get("moving") is None else bool(content["moving"]),
            firm=bool(content.get("firm")),
            ignored=bool(content.get("ignored")),
            source=str(content.get("source", "corrected")),
            confidence=float(content.get("confidence", 1)),
            was=_box(content["was"]) if "was" in content else None,
            apart=bool(content.get("apart")),
        )


@dataclass(frozen=True)
class Correction:
    frame: int
    """Its number when it was reviewed. That decides only where `seen` is None, as in the earliest files."""
    view: str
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
        return [box for box in self.boxes if not box.ignored]

    @cached_property
    def line(self) -> str:
        """Its entry in the file. That is kept, since every edit writes the whole file."""
        return json.dumps(_entry(self), ensure_ascii=False)


def load_corrections(path: Path) -> list[Correction]:
    """Gives a file's corrections, or none if there is no such file."""
    return parse_corrections(path.read_bytes(), path) if path.exists() else []


def parse_corrections(data: bytes, path: Path) -> list[Correction]:
    if not data:
        return []
    try:
        content = json.loads(data, object_pairs_hook=_keeping_repeats)
        check_version(path, content["format_version"])
        return [_correction(int(key.rstrip("+")), entry) for key, entry in content["frames"].items()]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise EvmillError(
            f"{path} is damaged ({error}). After a merge, keep the lines of both sides; or restore it from git."
        ) from None


def dump_corrections(corrections: Iterable[Correction]) -> str:
    ordered = sorted(corrections, key=lambda correction: correction.frame)
    entries = _keeping_repeats([(str(correction.frame), correction.line) for correction in ordered])
    lines = [f'"{key}": {line}' for key, line in entries.items()]
    return f'{{"format_version": {FORMAT_VERSION}, "frames": {{\n' + ",\n".join(lines) + "\n}}\n"


def file_digest(path: Path) -> str | None:
    return short_digest(path.read_bytes() if path.exists() else b"")


def short_digest(data: bytes) -> str | None:
    return hashlib.sha256(data).hexdigest()[:16] if data else None


def _keeping_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Two instants may have had one frame number, before and after a change to the recording."""
    content: dict[str, Any] = {}
    for key, value in pairs:
        while key in content:
            key += "+"
        content[key] = value
    return content


def _correction(frame: int, entry: dict[str, Any]) -> Correction:
    if entry["view"] not in ("frame", "event"):
        raise ValueError(f"frame {frame} has a wrong view")
    is_whole = "added" not in entry
    return Correction(
        frame,
        entry["view"],
        tuple(map(ReviewedBox.from_json, entry["boxes" if is_whole else "added"])),
        SeenPicture.from_json(entry["seen"]) if "seen" in entry else None,
        is_whole,
        tuple(map(_box, entry.get("removed", ()))),
        tuple(map(_box, entry.get("kept", ()))),
    )


def _entry(correction: Correction) -> dict[str, Any]:
    entry: dict[str, Any] = {"view": correction.view}
    boxes = [box.as_json() for box in correction.boxes]
    if correction.is_whole:
        entry["boxes"] = boxes
    else:
        entry |= {"added": boxes, "removed": correction.removed, "kept": correction.kept}
    if correction.seen:
        entry["seen"] = correction.seen.as_json()
    return entry


def _box(values: Iterable[float]) -> Box:
    box = tuple(map(float, values))
    if len(box) != 4 or not all(map(math.isfinite, box)) or min(box[2:]) <= 0:
        raise ValueError(f"{list(box)} is no box")
    return box
