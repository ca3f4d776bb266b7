"""corrections/<sequence>.json: what a person decided about a frame, in the raw pixels that they saw.

Raw pixels outlast a new calibration. One line a frame keeps the file's history readable.
"""

import base64
import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.json_files import FORMAT_VERSION, check_version

Box = tuple[float, ...]


@dataclass(frozen=True)
class Seen:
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

    def as_json(self) -> dict[str, Any]:
        content: dict[str, Any] = {"track_id": self.track_id, "label": self.label, "box": self.box}
        if self.moving is not None:
            content["moving"] = self.moving
        if self.firm:
            content["firm"] = True
        if self.ignored:
            content["ignored"] = True
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        if not isinstance(content["label"], str) or not isinstance(content["track_id"], int):
            raise ValueError("a box needs a class name and a whole track_id")
        moving = None if content.get("moving") is None else bool(content["moving"])
        firm, ignored = bool(content.get("firm")), bool(content.get("ignored"))
        return cls(content["track_id"], content["label"], _box(content["box"]), moving, firm, ignored)


@dataclass(frozen=True)
class Correction:
    frame: int
    """Its number when it was reviewed. That decides only where `seen` is None, as in the earliest files."""
    view: str
    boxes: tuple[ReviewedBox, ...]
    seen: Seen | None = None
    is_whole: bool = True
    """The frame holds these boxes and no others. If not, a person changed some, and said nothing of the rest."""
    removed: tuple[Box, ...] = ()
    """The model's boxes that were deleted or replaced."""
    kept: tuple[Box, ...] = ()
    """The model's boxes that lay near the changed ones, and must not be taken for them."""
    audited: str | None = None
    """The digest of the sample's labels before an audit corrected them."""


def load_corrections(path: Path) -> list[Correction]:
    """Empty if there is no such file."""
    if not path.exists():
        return []
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"), object_pairs_hook=_keeping_repeats)
        check_version(path, content["format_version"])
        return [_correction(int(key.rstrip("+")), entry) for key, entry in content["frames"].items()]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise EvmillError(
            f"{path} is damaged ({error}). After a merge, keep the lines of both sides; or restore it from git."
        ) from None


def dump_corrections(corrections: Iterable[Correction]) -> str:
    ordered = sorted(corrections, key=lambda correction: correction.frame)
    entries = _keeping_repeats([(str(correction.frame), _entry(correction)) for correction in ordered])
    lines = [f'"{key}": {json.dumps(entry, ensure_ascii=False)}' for key, entry in entries.items()]
    return f'{{"format_version": {FORMAT_VERSION}, "frames": {{\n' + ",\n".join(lines) + "\n}}\n"


def file_digest(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16] if path.exists() else None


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
        Seen.from_json(entry["seen"]) if "seen" in entry else None,
        is_whole,
        tuple(map(_box, entry.get("removed", ()))),
        tuple(map(_box, entry.get("kept", ()))),
        entry.get("audited"),
    )


def _entry(correction: Correction) -> dict[str, Any]:
    entry: dict[str, Any] = {"view": correction.view}
    boxes = [box.as_json() for box in correction.boxes]
    if correction.is_whole:
        entry["boxes"] = boxes
    else:
        entry |= {"added": boxes, "removed": correction.removed, "kept": correction.kept}
    if correction.audited:
        entry["audited"] = correction.audited
    if correction.seen:
        entry["seen"] = correction.seen.as_json()
    return entry


def _box(values: Iterable[float]) -> Box:
    box = tuple(map(float, values))
    if len(box) != 4 or not all(map(math.isfinite, box)) or min(box[2:]) <= 0:
        raise ValueError(f"{list(box)} is no box")
    return box
