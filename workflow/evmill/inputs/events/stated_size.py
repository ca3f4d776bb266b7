"""The sensor's size, from whatever a table's attributes, extra arrays or comment lines say of it."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from evmill.arrays import Size
from evmill.inputs.events.source import EventFileExtras, EventOptions

_SIZE_KEYS = (
    ("width", "height"),
    ("sensorwidth", "sensorheight"),
    ("sizex", "sizey"),
    ("geometry",),
    ("resolution",),
    ("sensorresolution",),
    ("sensorsize",),
    ("sensorshape",),
    ("size",),
)
"""The keys that state a size, alone or in pairs, with only their letters in lower case. The first that fits wins."""
_KEY_AND_VALUE = re.compile(
    r"((?:sensor[ _]?)?(?:width|height|geometry|resolution|size))\W{1,4}(\d+(?: ?[x,] ?\d+)?)", re.IGNORECASE
)


def take_size(path: Path, values: Mapping[str, Any], options: EventOptions, found: EventFileExtras) -> list[str]:
    """Sets `found.size` if `values` state one, and gives the keys that do. The sequence's own size wins."""
    key_by_letters = {re.sub(r"[^a-z]", "", str(key).lower()): key for key in values}
    for names in _SIZE_KEYS:
        if not all(name in key_by_letters for name in names):
            continue
        keys = [key_by_letters[name] for name in names]
        size = _size_in([str(values[key]) for key in keys])
        if size is not None:
            suggest_size(path, size, options, found)
            return keys
    return []


def suggest_size(path: Path, size: Size, options: EventOptions, found: EventFileExtras) -> None:
    """Sets `found.size` unless the sequence states a size, and notes if the two disagree.

    It is for a size that follows from a convention, and not from the format's specification.
    """
    if options.size is None:
        found.size = size
    elif sorted(options.size) != sorted(size):
        found.notes.holds(
            f"{path} suggests a sensor of {size[0]}x{size[1]}; the sequence's {options.size[0]}x{options.size[1]} is "
            "used. Check `events: {size: ...}` and the calibration."
        )


def values_in_text(lines: Iterable[str]) -> dict[str, str]:
    """Finds sizes in lines such as `# width: 346, height: 260`, `%geometry:1280,720` or `t,x@346,y@260,on`."""
    text = "\n".join(lines)
    values = dict(_KEY_AND_VALUE.findall(text))

    sides = dict(re.findall(r"\b([xy])@(\d+)", text))
    if len(sides) == 2:
        values["width"] = sides["x"]
        values["height"] = sides["y"]
    return values


def _size_in(texts: list[str]) -> Size | None:
    """Reads a size from the values of a width and a height, or from one value with both."""
    text = " ".join(texts)
    sides = [int(number) for number in re.findall(r"(\d+)(?:\.0*)?", text)]
    if len(sides) != 2 or min(sides) < 1:
        return None
    if len(texts) == 2 or "x" in text:
        return sides[0], sides[1]
    # A bare pair is rows first in some files and columns first in others, and sensors are wider than high.
    return max(sides), min(sides)
