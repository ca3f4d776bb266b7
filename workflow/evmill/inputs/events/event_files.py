"""Reads events from a file of any format, and checks them against the sensor."""

import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from evmill.arrays import MAX_EVENT_PIXELS, MAX_SENSOR_SIDE, Array, Events, Size
from evmill.errors import EvmillError, EvmillWarning, Notes
from evmill.inputs.containers.streams import CutFileError, MissingStreamError
from evmill.inputs.events.source import EventFileExtras, EventOptions
from evmill.inputs.sniff import BAG_SUFFIXES, is_bag, sniff, stream_parts
from evmill.inputs.text.units import MICROSECONDS
from evmill.parts import Located, Parts, files_of, locate

_SURELY_MISREAD = 100_000


def read_events(
    path: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    chunk_events: int = 1 << 20,
    size: Size | None = None,
    time_unit: str | None = None,
    columns: Sequence[str] | None = None,
    stream: str | None = None,
    encoding: str | None = None,
    keep_good_part: bool = False,
    polarity: str = "normal",
    subpixels: int | None = None,
) -> Iterator[Array]:
    """The events of a recording in file order, as structured arrays of at most `chunk_events` rows.

    The fields are `t` (int64 µs on the file's own clock), `x`, `y` and `p` (0 or 1). The other arguments are the
    `events` keys of sequence.yaml. A fault raises `EvmillError`, and a guess or a dropped glitch gives an
    `EvmillWarning`.
    """
    if chunk_events < 1 or time_unit not in (None, *MICROSECONDS):
        raise ValueError("chunk_events must be at least 1, and time_unit one of s, ms, us and ns")
    if polarity not in ("normal", "inverted"):
        raise ValueError("polarity must be normal or inverted")
    names = tuple(columns) if columns else None
    options = EventOptions(size, time_unit, names, stream, encoding, keep_good_part, chunk_events, polarity, subpixels)
    named = [path] if isinstance(path, str | PathLike) else path
    source = EventFile(locate(Path(), [fspath(one) for one in named]), options)
    said: set[str] = set()

    def pass_on_warnings() -> None:
        for message in source.found.notes.notices:
            if message not in said:
                said.add(message)
                warnings.warn(message, EvmillWarning, stacklevel=3)

    for events in source:
        pass_on_warnings()
        yield events.records()
    pass_on_warnings()


class EventFile:
    """One pass over a recording. Every chunk holds events, and all lie inside the sensor if its size is known."""

    def __init__(self, path: Located, options: EventOptions, found: EventFileExtras | None = None) -> None:
        self.path, self.options, self.found = path, options, found or EventFileExtras()
        self.count = 0
        self.extent: Size = (0, 0)
        """The smallest sensor that holds the events so far."""
        self._outside: tuple[int, int, int] | None = None
        """The number of the first event outside the sensor, and the largest x and y."""

    @property
    def size(self) -> Size | None:
        return self.found.size or self.options.size

    @property
    def share_read(self) -> float:
        """Rough, for progress: most formats take two to eight bytes an event."""
        return 1 - 2 ** (-8 * self.count / max(self._bytes, 1))

    @cached_property
    def _bytes(self) -> int:
        return sum(file.stat().st_size for file in files_of(self.path, BAG_SUFFIXES if is_bag(self.path) else None))

    def __iter__(self) -> Iterator[Events]:
        step = self.options.chunk_events
        pending: list[Events] = []
        held = 0
        for events in self.chunks():
            pending.append(events)
            held += len(events)
            if held >= max(step // 4, 1):
                yield from _cut(Events.join(pending), step)
                pending, held = [], 0
        yield from _cut(Events.join(pending), step)

    def chunks(self) -> Generator[Events, None, None]:
        """As the format's reader gives them, of any length."""
        try:
            for events in _all_parts(self.path, self.options, self.found):
                inside = self._inside(events) if len(events) else events
                self.count += len(inside)
                if self.found.glitches.total > max(self.count, _SURELY_MISREAD):
                    self._refuse_glitches()
                yield replace(inside, p=inside.p ^ 1) if self.options.polarity == "inverted" else inside
        except CutFileError as error:
            fault = f"{self.path} is cut or damaged after {self.count:,} good events: {error}."
            if not self.options.keep_good_part:
                raise EvmillError(
                    f"{fault} Copy it again, or set `events: {{keep_good_part: true}}` in sequence.yaml."
                ) from None
            self.found.notes.omitted(f"{fault} The good part is kept.")
        glitches = self.found.glitches
        read = self.count + glitches.total
        is_warped = bool(self.found.table.get("subpixels"))  # then its edges reach past the picture
        if glitches.total > (read // 3 if is_warped else _allowed_glitches(read, self.options.keep_good_part)):
            self._refuse_glitches()
        for why, count in glitches.counts.items():
            self.found.notes.drop(self.path, count, "events", why)

    def _refuse_glitches(self) -> None:
        glitches = self.found.glitches
        read = self.count + glitches.total
        message = f"{glitches.refusal} {glitches.total:,} of the {read:,} events read are faulty."
        if glitches.total <= _allowed_glitches(read, is_lenient=True):
            message += " To go on without them, set `events: {keep_good_part: true}`."
        raise EvmillError(message)

    def _inside(self, events: Events) -> Events:
        if self.found.size == (0, 0):
            self.found.size = None  # some drivers leave the size fields empty
        if self.found.size and self.options.size and tuple(self.options.size) != self.found.size:
            raise EvmillError(
                f"{self.path} says that its sensor is {self.found.size[0]}x{self.found.size[1]}, but the sequence "
                f"gives {self.options.size[0]}x{self.options.size[1]}. Mend `events: {{size: ...}}` or the calibration."
            )
        width, height = self.size or (MAX_SENSOR_SIDE, MAX_SENSOR_SIDE)
        if self.size and (max(width, height) > MAX_SENSOR_SIDE or width * height > MAX_EVENT_PIXELS):
            limit = f"{MAX_SENSOR_SIDE} a side and {MAX_EVENT_PIXELS:,} pixels"
            raise EvmillError(f"{self.path}: a sensor of {width}x{height} is past the limit of {limit}.")
        right, bottom = int(events.x.max()), int(events.y.max())
        if right >= width or bottom >= height:
            is_outside = (events.x >= width) | (events.y >= height)
            self._count_outside(is_outside, right, bottom)
            events = events[~is_outside]
            right, bottom = int(events.x.max(initial=0)), int(events.y.max(initial=0))
        self.extent = max(self.extent[0], right + 1), max(self.extent[1], bottom + 1)
        return events

    def _count_outside(self, is_outside: Array, right: int, bottom: int) -> None:
        glitches = self.found.glitches
        first, reach_x, reach_y = self._outside or (self.count + glitches.total + int(is_outside.argmax()) + 1, 0, 0)
        self._outside = first, max(reach_x, right), max(reach_y, bottom)
        sensor = f"the {self.size[0]}x{self.size[1]} sensor" if self.size else "any sensor"
        why = f"the place lies outside {sensor}"
        refusal = (
            f"{self.path}: event {first:,} lies outside {sensor}; events reach x={self._outside[1]}, "
            f"y={self._outside[2]}. Check `events: {{size: ...}}` and the column order, or copy the file again."
        )
        glitches.add(int(is_outside.sum()), why, refusal)
        glitches.refusals[why] = refusal


def _allowed_glitches(count: int, is_lenient: bool) -> int:
    """One event in a thousand; in a short file, up to ten."""
    return count // 10 if is_lenient else max(count // 1000, min(count // 100, 10))


def _cut(events: Events, step: int) -> Iterator[Events]:
    return (events[start : start + step] for start in range(0, len(events), step))


def _all_parts(path: Located, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    parts = stream_parts(path)
    if len(parts) == 1:
        yield from _reader(parts[0])(parts[0], options, found)
        return
    from evmill.inputs.events.numpy_events import are_columns, read_columns

    files = Parts(files_of(path))
    if are_columns(files):
        yield from read_columns(files, options, found)
        return
    options = common_options(path, options, found.notes)
    notes = found.notes
    for file in files:
        size, found.notes = found.size, Notes()
        try:
            yield from _reader(file)(file, options, found)
        finally:
            notes.merge(found.notes.renamed(file, path))
            found.notes = notes
        if size and found.size != size:
            raise EvmillError(f"{file} is from a sensor of another size than the parts before it. Check `path`.")


def common_options(path: Located, options: EventOptions, notes: Notes) -> EventOptions:
    """Settles a table's columns and units once for all parts: on the first if it states them, else on the largest."""
    files = files_of(path)
    first = EventFileExtras()
    with suppress(EvmillError):
        _read_start(files[0], options, first)
    if first.table and not first.notes.findings:
        return replace(options, **first.table)
    largest, found = max(files, key=lambda file: file.stat().st_size), EventFileExtras()
    with suppress(CutFileError):
        _read_start(largest, options, found)
    guesses = [finding for finding in found.notes.findings if finding.end != "left out"]
    notes.merge(Notes([finding.text for finding in guesses], findings=guesses).renamed(largest, path))
    return replace(options, **found.table)


def _read_start(file: Path, options: EventOptions, found: EventFileExtras) -> None:
    next(_reader(file)(file, options, found), None)


def _reader(path: Located) -> Callable[[Any, EventOptions, EventFileExtras], Iterator[Events]]:
    """Imports one format's libraries alone."""
    match kind := sniff(path):
        case "prophesee":
            from evmill.inputs.events.prophesee.reader import read
        case "aedat2":
            from evmill.inputs.events.aedat2 import read
        case "aedat4":
            from evmill.inputs.events.aedat4 import read
        case "hdf5":
            from evmill.inputs.events.hdf5 import read
        case "numpy":
            from evmill.inputs.events.numpy_events import read
        case "parquet" | "feather":
            from evmill.inputs.events.parquet_events import read
        case "plugin":
            from evmill.inputs.events.plugin_events import read
        case "ros":
            from evmill.inputs.events.bag_events import read
        case "text":
            from evmill.inputs.events.text_events import read
        case _:
            section = "frames" if kind in ("image", "video") else "lidar"
            raise MissingStreamError(
                f"{path} holds {kind} data, not events. Name it under `{section}` in sequence.yaml."
            )
    return read
