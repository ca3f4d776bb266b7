"""Turns the shapes of label files into upright boxes in evmill's coordinates.

Unless a function says otherwise, it takes pixels with 0 on the image's edge, as numbers or as text.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from evmill.inputs.boxes.records import EDGE, Box, BoxFile


def box_from_corner(values: Iterable[Any], origin: int = 0) -> Box:
    """Converts left, top, width and height. `origin` is the coordinate that the file gives to the image's edge."""
    left, top, width, height = map(_number, values)
    return left - origin - EDGE, top - origin - EDGE, width, height


def box_from_centre(values: Iterable[Any], turn_rad: float = 0.0) -> Box:
    """Converts centre x, centre y, width and height. A box that is turned gives the upright one around it."""
    x, y, width, height = map(_number, values)
    if turn_rad:
        width, height = _upright_sides(width, height, turn_rad)
    left = x - width / 2
    top = y - height / 2
    return box_from_corner((left, top, width, height))


def box_around(outline: Iterable[Any]) -> Box:
    """Gives the box around points that are listed as x, y, x, y and so on."""
    values = list(map(_number, outline))
    xs = values[::2]
    ys = values[1::2]
    left = min(xs)
    top = min(ys)
    return box_from_corner((left, top, max(xs) - left, max(ys) - top))


def apply_rotation(found: BoxFile, box: Box, fields: Mapping[str, Any]) -> Box:
    """Gives the upright box around one whose fields have CVAT's `rotation` in degrees, and notes the change.

    `box` is in evmill's coordinates already.
    """
    degrees = float(fields.get("rotation") or 0)
    if not degrees:
        return box

    left, top, width, height = box
    centre_x = left + EDGE + width / 2
    centre_y = top + EDGE + height / 2
    found.notes.repair(found.path, 1, "boxes", "one with a `rotation` became the upright box around it")
    return box_from_centre((centre_x, centre_y, width, height), math.radians(degrees))


def _upright_sides(width: float, height: float, turn_rad: float) -> tuple[float, float]:
    """Gives the width and height of the upright box around a turned one."""
    cos = abs(math.cos(turn_rad))
    sin = abs(math.sin(turn_rad))
    return width * cos + height * sin, width * sin + height * cos


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(f"a box has {str(value)[:40]!r} in the place of a number") from None
