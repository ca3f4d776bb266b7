"""Reads the values that label files hold beside a box: flags, attributes, and numbers that are written as text."""

import math
from collections.abc import Container, Iterable, Mapping
from typing import Any

from evmill.errors import EvmillError
from evmill.inputs.boxes.records import Role
from evmill.inputs.text.lines import is_number

DERIVED_FIELDS = {"clipped", "source", "provenance", "distance_m", "speed_m_s"}
"""The fields of evmill's own exports that a build works out again."""
_FALSE_WORDS = ("", "0", "0.0", "false", "no", "none", "__undefined__")
_MAX_NUMBER = 1e15
"""A cell with a larger magnitude is refused. Not far beyond it, floats no longer hold whole numbers exactly."""


def is_set(value: Any) -> bool:
    """Tells whether a flag is true. Some tools write flags as text."""
    if isinstance(value, str):
        return value.strip().lower() not in _FALSE_WORDS
    return bool(value)


def stated_flag(value: Any) -> bool | None:
    """Gives a flag's value, or None if the file does not state it."""
    return None if value is None else is_set(value)


def role_of(fields: Mapping[str, Any], crowd_flags: Iterable[str], ignore_flags: Iterable[str]) -> Role:
    """Gives a box's role from its fields, given the names that the format has for the two kinds of flag."""
    for name in crowd_flags:
        if is_set(fields.get(name)):
            return "crowd"
    for name in ignore_flags:
        if is_set(fields.get(name)):
            return "ignored"
    return "object"


def split_attributes(fields: Mapping[str, Any], known: Container[str]) -> tuple[dict[str, Any], set[str]]:
    """Splits the fields of a box that are not `known` into attributes, and the names of those that cannot be kept.

    An attribute is a flag, a finite number or a text. An empty list or mapping says nothing, so it is in neither.
    """
    attributes = {}
    unused = set()
    for name, value in fields.items():
        if name in known or value is None:
            continue
        if _is_plain(value):
            attributes[name] = value
        elif is_set(value):
            unused.add(name)
    return attributes, unused


def parse_numbers(place: str, cells: list[str]) -> list[float]:
    """Gives the numbers in a row's cells, which may be NaN. `place` names the row in the error for any other text."""
    for cell in cells:
        if cell.lower() == "nan":
            continue
        if not is_number(cell) or abs(float(cell)) > _MAX_NUMBER:
            raise EvmillError(f"{place}: {cell[:40]!r} is not a number.")
    return [float(cell) for cell in cells]


def _is_plain(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, bool | int | str)
