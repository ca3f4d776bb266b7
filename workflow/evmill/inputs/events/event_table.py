"""Events that come as a table, whatever holds it: which column is which, and what unit time is in."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events
from evmill.errors import EvmillError
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.containers.streams import MissingStreamError
from evmill.inputs.events.source import EventFileExtras, EventOptions, checked_events
from evmill.inputs.text.units import event_time_unit, to_microseconds, unit_in_name


def table_events(
    path: Path,
    names: Sequence[str] | None,
    blocks: Iterable[Sequence[Array]],
    options: EventOptions,
    found: EventFileExtras,
    known_unit: str | None = None,
) -> Iterator[Events]:
    """Each block is a list of columns. `known_unit` is the unit that the layout prescribes."""
    blocks = iter(blocks)
    head: list[Sequence[Array]] = []
    rows, fault = 0, None
    try:
        while rows < options.sample_rows and (block := next(blocks, None)) is not None:
            head.append(block)
            rows += len(block[0])
    except EvmillError as error:
        fault = error  # the rows before a cut are still owed to the caller
    if rows:
        sample = [np.concatenate(parts)[: options.sample_rows] for parts in zip(*head, strict=True)]
        places = _places(path, options.columns or names, sample, found)
        times = _without_outliers(sample[places["t"]])
        stated_unit = unit_in_name(names[places["t"]]) if names else None
        unit = options.time_unit or stated_unit or known_unit or event_time_unit(path, times, found.notes)
        if unit in ("us", "ns") and np.abs(times).max(initial=0) < 1000 and (times % 1).any():
            raise EvmillError(f"{path}: {times.max()} {unit} may hold a thousands mark. Save plain numbers.")
        subpixels = options.subpixels or _guessed_subpixels(path, sample[places["x"]], sample[places["y"]], found)
        roles = {place: role for role, place in places.items()}
        columns = options.columns or (None if names else tuple(roles.get(place, "_") for place in range(len(sample))))
        found.table = {"time_unit": unit, "subpixels": subpixels, "columns": columns}
        first = 0
        for block in chain(head, blocks):
            t, x, y, p = _timed(path, first, [block[places[role]] for role in "txyp"], found)
            if subpixels:
                x, y = _nearest_pixels(x, subpixels), _nearest_pixels(y, subpixels)
            yield checked_events(path, first, (to_microseconds(path, t, unit), x, y, p), found.glitches)
            first += len(block[0])
    if fault:
        raise fault


def _guessed_subpixels(path: Path, x: Array, y: Array, found: EventFileExtras) -> int | None:
    """Gives 1 if most coordinates lie between pixels. A few such are glitches, and so are shares of the image."""
    if x.dtype.kind != "f" or (x != np.rint(x)).mean() <= 0.5 or max(np.nanmax(x), np.nanmax(y)) <= 2:
        return None
    found.notes.mended(f"{path}: its events lie between pixels, and each is moved to the nearest one.")
    return 1


def _nearest_pixels(values: Array, subpixels: int) -> Array:
    """Rounds coordinates. Those before the picture's edge land past any sensor, as unsigned ones do by themselves."""
    if values.dtype == np.uint16:
        return (values + np.uint16(subpixels // 2)) // np.uint16(subpixels)
    pixels = np.rint(values / subpixels)
    return np.where(pixels < 0, 65535, pixels)


def _timed(path: Path, first: int, columns: list[Array], found: EventFileExtras) -> list[Array]:
    t = columns[0]
    if t.dtype.kind != "f" or (is_timed := np.isfinite(t)).all():
        return columns
    row = int(is_timed.argmin())
    refusal = f"{path}: event {first + row + 1:,} has {t[row]}, which is no time. Check the file."
    found.glitches.add(int((~is_timed).sum()), "the time is no number", refusal)
    return [column[is_timed] for column in columns]


def _without_outliers(times: Array) -> Array:
    """A few stray times must not decide the unit."""
    times = times[np.isfinite(times)]
    if len(times) < 200:
        return times
    low, high = np.percentile(times, [1, 99])
    return times[(times >= 2 * low - high) & (times <= 2 * high - low)]


def _places(path: Path, names: Sequence[str] | None, sample: list[Array], found: EventFileExtras) -> dict[str, int]:
    if names:
        places = named_columns(names) if len(names) == len(sample) else None
        doubt = f"its {len(sample)} columns do not match t, x, y and p by the names {', '.join(names)}"
    else:
        places = _places_by_content(sample)
        doubt = f"its {len(sample)} columns have no names, and their values fit no single order"
    if places is None:
        example = ", ".join(["t", "x", "y", "p", *["_"] * min(len(sample) - 4, 8)])
        raise MissingStreamError(
            f"{path}: {doubt}. Name each one in sequence.yaml, as in `events: {{columns: [{example}]}}`."
        )
    if any(sample[place].dtype.kind not in "biuf" or sample[place].ndim != 1 for place in places.values()):
        raise MissingStreamError(f"{path}: t, x, y and p must be plain columns of numbers.")
    roles = {place: role for role, place in places.items()}
    if not names:
        order = ", ".join(roles.get(place, "_") for place in range(len(sample)))
        found.notes.holds(f"{path} names no columns; read as {order}. Set `events: {{columns: [{order}]}}` to confirm.")
    for place in sorted(set(range(len(sample))) - set(roles)):
        name = names[place].strip("_") if names else ""
        found.notes.leave_out(path, f"column {name or place + 1}", "an event is its time, x, y and polarity")
    return places


def _places_by_content(sample: list[Array]) -> dict[str, int] | None:
    """Time is the column that rises, polarity the one of two values, and x comes before y."""
    places = list(range(len(sample)))
    if len(sample) > 4:
        places = [place for place in places if not _says_nothing(sample[place])]
    if len(places) != 4 or any(sample[place].dtype.kind not in "biuf" for place in places):
        return None
    binary = [place for place in places if np.isin(sample[place], (-1, 0, 1)).mean() >= 0.99]
    rising = [place for place in places if place not in binary and _rises(sample[place])]
    if len(rising) > 1:
        rising = [i for i in rising if sample[i].max() > 8192 or (sample[i] != np.rint(sample[i])).any()]
    if len(binary) != 1 or len(rising) != 1:
        return None
    x, y = sorted(set(places) - {*binary, *rising})
    return {"t": rising[0], "x": x, "y": y, "p": binary[0]}


def _rises(column: Array) -> bool:
    return bool((column[1:] < column[:-1]).sum() <= 0.02 * len(column) and column[-1] != column[0])


def _says_nothing(column: Array) -> bool:
    """A constant, or the rows' own numbers."""
    if column.dtype.kind not in "iuf" or len(column) < 100:
        return False
    steps = np.diff(column)
    return bool((steps == 0).all() or (column[0] in (0, 1) and (steps == 1).all()))
