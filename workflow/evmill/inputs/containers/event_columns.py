"""Tells by their names which columns of a table hold an event's time, place and polarity."""

import re
from collections.abc import Sequence

from evmill.inputs.text.units import unit_in_name

_ROLES = {
    "t": {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp"},
    "x": {"x", "xs", "col", "column"},
    "y": {"y", "ys", "row"},
    "p": {"p", "ps", "pol", "polarity", "polarities", "on"},
}
_WEAK_NAMES = {"col", "column", "row", "on"}


def named_columns(names: Sequence[str]) -> dict[str, int] | None:
    """The places of t, x, y and p among column names. `x` wins over `x_rect` and `col`, and `t_us` over `host_time`."""
    words = [set(re.findall(r"[a-zµμ]+", name.lower())) for name in names]
    places = {}
    for role, spellings in _ROLES.items():
        found = [place for place, parts in enumerate(words) if parts & spellings]
        if len(found) > 1:
            plain = spellings - _WEAK_NAMES
            found = [place for place in found if all(word in plain or unit_in_name(word) for word in words[place])]
        if len(found) != 1:
            return None
        places[role] = found[0]
    return places if len(set(places.values())) == 4 else None
