"""Events that come as a table, whatever holds it: which column is which, and what unit time is in."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events
from evmill.errors import EvmillError
from evmill.formats.events.source import EventOptions, Found, checked_events
from evmill.formats.text.units import event_time_unit, to_microseconds, unit_in_name

SAMPLE_ROWS = 100_000
"""Columns and units are judged on this many rows, whatever the chunk size."""

_ROLES = {
    "t": {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp"},
    "x": {"x", "xs", "col", "column"},
    "y": {"y", "ys", "row"},
    "p": {"p", "ps", "pol", "polarity", "polarities", "on"},
}


def named_columns(names: Sequence[str]) -> dict[str, int] | None:
    """The places of t, x, y and p among column names, if each is there once."""
    words = [set(re.findall(r"[a-z]+", name.lower())) for name in names]
    places = {role: [i for i, parts in enumerate(words) if parts & spellings] for role, spellings in _ROLES.items()}
    if any(len(found) != 1 for found in places.values()) or len({found[0] for found in places.values()}) < 4:
        return None
    return {role: found[0] for role, found in places.items()}


def table_events(
    path: Path,
    names: Sequence[str] | None,
    blocks: Iterable[Sequence[Array]],
    options: EventOptions,
    found: Found,
    known_unit: str | None = None,
) -> Iterator[Events]:
    """Each block is a list of columns. `known_unit` is the unit that the layout prescribes."""
    blocks = iter(blocks)
    head: list[Sequence[Array]] = []
    rows, fault = 0, None
    try:
        while rows < SAMPLE_ROWS and (block := next(blocks, None)) is not None:
            head.append(block)
            rows += len(block[0])
    except EvmillError as error:
        fault = error  # the rows before a cut are still owed to the caller
    if rows:
        sample = [np.concatenate(parts)[:SAMPLE_ROWS] for parts in zip(*head, strict=True)]
        places = _places(path, options.columns or names, sample, found)
        stated_unit = unit_in_name(names[places["t"]]) if names else None
        unit = options.time_unit or stated_unit or known_unit or event_time_unit(path, sample[places["t"]], found.notes)
        if unit in ("us", "ns") and np.abs(times := sample[places["t"]]).max() < 1000 and (times % 1).any():
            raise EvmillError(f"{path}: {times.max()} {unit} may hold a thousands mark. Save plain numbers.")
        first = 0
        for block in chain(head, blocks):
            t, x, y, p = (block[places[role]] for role in "txyp")
            yield checked_events(path, first, to_microseconds(path, t, unit), x, y, p)
            first += len(t)
    if fault:
        raise fault


def _places(path: Path, names: Sequence[str] | None, sample: list[Array], found: Found) -> dict[str, int]:
    if names:
        places = named_columns(names) if len(names) == len(sample) else None
        doubt = f"its {len(sample)} columns do not match t, x, y and p by the names {', '.join(names)}"
    else:
        places = _places_by_content(sample)
        doubt = f"its {len(sample)} columns have no names, and their values fit no single order"
    if places is None:
        raise EvmillError(
            f"{path}: {doubt}. Name each one in sequence.yaml, as in `events: {{columns: [t, x, y, p]}}`."
        )
    if any(sample[place].dtype.kind not in "biuf" or sample[place].ndim != 1 for place in places.values()):
        raise EvmillError(f"{path}: t, x, y and p must be plain columns of numbers.")
    if not names:
        order = ", ".join(sorted(places, key=places.__getitem__))
        found.notes.warn(f"{path} names no columns; read as {order}. Set `events: {{columns: [{order}]}}` to confirm.")
    return places


def _places_by_content(sample: list[Array]) -> dict[str, int] | None:
    """Time is the column that rises, polarity the one of two values, and x comes before y."""
    if len(sample) != 4 or any(column.dtype.kind not in "biuf" for column in sample):
        return None
    binary = [i for i, column in enumerate(sample) if np.isin(column, (-1, 0, 1)).all()]
    rising = [
        i
        for i, column in enumerate(sample)
        if i not in binary and (column[1:] < column[:-1]).sum() <= 0.02 * len(column) and column[-1] != column[0]
    ]
    if len(rising) > 1:
        rising = [i for i in rising if sample[i].max() > 8192 or (sample[i] != np.rint(sample[i])).any()]
    if len(binary) != 1 or len(rising) != 1:
        return None
    x, y = sorted({0, 1, 2, 3} - {*binary, *rising})
    return {"t": rising[0], "x": x, "y": y, "p": binary[0]}
