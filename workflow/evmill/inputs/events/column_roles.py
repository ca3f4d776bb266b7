"""Finds a table's columns of time, x, y and polarity: by their names, or else by their values."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from evmill.arrays import MAX_SENSOR_SIDE, Array
from evmill.errors import Notes
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.containers.streams import MissingStreamError

NUMBER_KINDS = "biuf"
"""NumPy's codes for booleans, signed and unsigned integers, and floats."""
UNUSED_COLUMN_REASON = "an event is its time, x, y and polarity"

_LEAST_POLARITY_SHARE = 0.99
"""A column of polarities has -1, 0 or 1 in at least this share of its rows. The rest may be glitches."""
_MOST_FALLING_SHARE = 0.02
"""A column of times falls in at most this share of its rows. A coordinate falls far more often."""
_LEAST_ROWS_FOR_FILLER = 100
"""In fewer rows than this, a column that is constant or counts up may be so by chance."""
_MOST_SHOWN_EXTRA_COLUMNS = 8
"""The example in a message has at most this many `_` for further columns."""


def find_event_columns(path: Path, names: Sequence[str] | None, sample: list[Array], notes: Notes) -> dict[str, int]:
    """Gives the places of t, x, y and p among the columns of `sample`, and names the other columns as left out."""
    width = len(sample)
    places = _places_by_name(path, names, width) if names else _places_by_content(path, sample)
    for place in places.values():
        if sample[place].dtype.kind not in NUMBER_KINDS or sample[place].ndim != 1:
            raise MissingStreamError(f"{path}: t, x, y and p must be plain columns of numbers.")

    if not names:
        order = ", ".join(role_of_each_column(places, width))
        notes.holds(f"{path} names no columns; read as {order}. Set `events: {{columns: [{order}]}}` to confirm.")
    for place in range(width):
        if place not in places.values():
            name = names[place].strip("_") if names else ""
            notes.leave_out(path, f"column {name or place + 1}", UNUSED_COLUMN_REASON)
    return places


def role_of_each_column(places: dict[str, int], width: int) -> tuple[str, ...]:
    """Spells the places as the `columns` setting does: t, x, y or p for each column, or `_` for one that is unused."""
    roles = ["_"] * width
    for role, place in places.items():
        roles[place] = role
    return tuple(roles)


def _places_by_name(path: Path, names: Sequence[str], width: int) -> dict[str, int]:
    places = named_columns(names) if len(names) == width else None
    if places is None:
        raise _unknown_columns(path, width, f"do not match t, x, y and p by the names {', '.join(names)}")
    return places


def _places_by_content(path: Path, sample: list[Array]) -> dict[str, int]:
    """Takes the column that rises for the time, the one of two values for the polarity, and the others for x and y."""
    refusal = _unknown_columns(path, len(sample), "have no names, and their values fit no single order")
    places = list(range(len(sample)))
    if len(places) > 4:
        places = [place for place in places if not _is_filler(sample[place])]
    are_numbers = all(sample[place].dtype.kind in NUMBER_KINDS for place in places)
    if len(places) != 4 or not are_numbers:
        raise refusal

    polarities = [place for place in places if _holds_polarities(sample[place])]
    times = [place for place in places if place not in polarities and _rises(sample[place])]
    if len(times) > 1:
        times = [place for place in times if not _may_hold_pixels(sample[place])]
    if len(polarities) != 1 or len(times) != 1:
        raise refusal

    x, y = sorted(set(places) - {*polarities, *times})
    return {"t": times[0], "x": x, "y": y, "p": polarities[0]}


def _unknown_columns(path: Path, width: int, doubt: str) -> MissingStreamError:
    """Gives the refusal of a table whose columns cannot be told apart, with an example of the setting."""
    extra_count = min(width - 4, _MOST_SHOWN_EXTRA_COLUMNS)
    example = "t, x, y, p" + ", _" * extra_count
    return MissingStreamError(
        f"{path}: its {width} columns {doubt}. "
        f"Name each one in sequence.yaml, as in `events: {{columns: [{example}]}}`."
    )


def _holds_polarities(column: Array) -> bool:
    return bool(np.isin(column, (-1, 0, 1)).mean() >= _LEAST_POLARITY_SHARE)


def _rises(column: Array) -> bool:
    """Tells whether a column hardly ever falls, and does not end where it began."""
    fall_count = (column[1:] < column[:-1]).sum()
    return bool(fall_count <= _MOST_FALLING_SHARE * len(column) and column[-1] != column[0])


def _may_hold_pixels(column: Array) -> bool:
    """Tells whether a column has only whole numbers, none beyond the largest sensor."""
    is_too_large = column.max() > MAX_SENSOR_SIDE
    return not (is_too_large or (column != np.rint(column)).any())


def _is_filler(column: Array) -> bool:
    """Tells whether a column is a constant, or the rows' own numbers."""
    if column.dtype.kind not in "iuf" or len(column) < _LEAST_ROWS_FOR_FILLER:
        return False
    steps = np.diff(column)
    is_constant = (steps == 0).all()
    counts_rows = column[0] in (0, 1) and (steps == 1).all()
    return bool(is_constant or counts_rows)
