"""The sensor's size, from whatever a table's attributes, extra arrays or comment lines say of it."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from evmill.arrays import Size
from evmill.inputs.events.source import EventFileExtras, EventOptions

_PAIR_KEYS = ("geometry", "resolution", "sensorresolution", "sensorsize", "sensorshape", "size")
_SIDE_KEYS = (("width", "height"), ("sensorwidth", "sensorheight"), ("sizex", "sizey"))
_IN_TEXT = re.compile(r"(?i)((?:sensor[ _]?)?(?:width|height|geometry|resolution|size))\W{1,4}(\d+(?: ?[x,] ?\d+)?)")


def take_size(path: Path, values: Mapping[str, Any], options: EventOptions, found: EventFileExtras) -> list[str]:
    """Sets `found.size` if `values` state one, and returns the keys that do. The sequence's own size wins."""
    keys = {re.sub(r"[^a-z]", "", str(key).lower()): key for key in values}
    for names in (*_SIDE_KEYS, *((key,) for key in _PAIR_KEYS)):
        if not all(name in keys for name in names):
            continue
        text = " ".join(str(values[keys[name]]) for name in names)
        sides = [int(number) for number in re.findall(r"(\d+)(?:\.0*)?", text)]
        if len(sides) != 2 or min(sides) < 1:
            continue
        # A bare pair is rows first in some files and columns first in others, and sensors are wider than high.
        is_ordered = len(names) == 2 or "x" in text
        size = (sides[0], sides[1]) if is_ordered else (max(sides), min(sides))
        suggest_size(path, size, options, found)
        return [keys[name] for name in names]
    return []


def suggest_size(path: Path, size: Size, options: EventOptions, found: EventFileExtras) -> None:
    """For a size that follows from a convention, not from the format's specification."""
    if options.size is None:
        found.size = size
    elif sorted(options.size) != sorted(size):
        found.notes.holds(
            f"{path} suggests a sensor of {size[0]}x{size[1]}; the sequence's {options.size[0]}x{options.size[1]} is "
            "used. Check `events: {size: ...}` and the calibration."
        )


def values_in_text(lines: Iterable[str]) -> dict[str, str]:
    """From lines such as `# width: 346, height: 260`, `%geometry:1280,720` or the header `t,x@346,y@260,on`."""
    text = "\n".join(lines)
    values = dict(_IN_TEXT.findall(text))
    sides = dict(re.findall(r"\b([xy])@(\d+)", text))
    return values | ({"width": sides["x"], "height": sides["y"]} if len(sides) == 2 else {})
