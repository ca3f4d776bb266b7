"""Tells by their names which columns of a table hold an event's time, place and polarity."""

import re
from collections.abc import Sequence

from evmill.inputs.text.units import unit_in_name

_SPELLINGS = {
    "t": {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp"},
    "x": {"x", "xs", "col", "column"},
    "y": {"y", "ys", "row"},
    "p": {"p", "ps", "pol", "polarity", "polarities", "on"},
}
_WEAK_SPELLINGS = {"col", "column", "row", "on"}
"""These words have other meanings too, so they lose against any other spelling."""


def named_columns(names: Sequence[str]) -> dict[str, int] | None:
    """Gives the places of t, x, y and p among column names, or None unless each has exactly one column of its own.

    Where several names fit, the plainest wins: `x` over `x_rect` and `col`, and `t_us` over `host_time`.
    """
    words_by_place = [set(re.findall(r"[a-zµμ]+", name.lower())) for name in names]

    places = {}
    for role, spellings in _SPELLINGS.items():
        fitting = [place for place, words in enumerate(words_by_place) if words & spellings]
        if len(fitting) > 1:
            fitting = [place for place in fitting if _is_plain(words_by_place[place], spellings)]
        if len(fitting) != 1:
            return None
        places[role] = fitting[0]

    are_distinct = len(set(places.values())) == len(places)
    return places if are_distinct else None


def _is_plain(words: set[str], spellings: set[str]) -> bool:
    """Tells whether a name holds nothing but strong spellings and units of time."""
    strong_spellings = spellings - _WEAK_SPELLINGS
    return all(word in strong_spellings or unit_in_name(word) for word in words)
