"""Reads events from a file of any format, and checks them against the sensor."""

import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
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

EventReader = Callable[[Any, EventOptions, EventFileExtras], Iterator[Events]]

_SURELY_MISREAD = 100_000
"""Once the faulty events outnumber both this and the good ones, the file is refused without reading the rest."""
_EVENTS_PER_GLITCH = 1000
"""One event in this many may be faulty. With more, the file is likely to be misread."""
_SHORT_FILE_GLITCHES = 10
"""A short file may have this many faulty events all the same."""
_SHORT_FILE_EVENTS_PER_GLITCH = 100
"""Even so, no more than one of its events in this many may be faulty."""
_LENIENT_EVENTS_PER_GLITCH = 10
"""With `keep_good_part`, one event in this many may be faulty."""
_WARPED_EVENTS_PER_GLITCH = 3
"""Events between pixels were warped, so their edges reach past the picture. One in this many may be faulty."""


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
    """Gives the events of a recording in file order, as structured arrays of at most `chunk_events` rows.

    The fields are `t` (int64 µs on the file's own clock), `x`, `y` and `p` (0 or 1). The other arguments are the
    `events` keys of sequence.yaml. A fault raises `EvmillError`, and a guess or a dropped glitch gives an
    `EvmillWarning`.
    """
    if chunk_events < 1 or time_unit not in (None, *MICROSECONDS):
        raise ValueError("chunk_events must be at least 1, and time_unit one of s, ms, us and ns")
    if polarity not in ("normal", "inverted"):
        raise ValueError("polarity must be normal or inverted")

    options = EventOptions(
        size=size,
        time_unit=time_unit,
        columns=tuple(columns) if columns else None,
        stream=stream,
        encoding=encoding,
        keep_good_part=keep_good_part,
        chunk_events=chunk_events,
        polarity=polarity,
        subpixels=subpixels,
    )
    paths = [path] if isinstance(path, str | PathLike) else path
    located = locate(Path(), [fspath(one) for one in paths])
    source = EventFile(located, options)

    warned: set[str] = set()
    for events in source:
        _warn_of_new_notices(source.found.notes, warned)
        yield events.records()
    _warn_of_new_notices(source.found.notes, warned)


def _warn_of_new_notices(notes: Notes, warned: set[str]) -> None:
    """Passes each notice on once, as a warning that points at the caller of `read_events`."""
    for message in notes.notices:
        if message not in warned:
            warned.add(message)
            warnings.warn(message, EvmillWarning, stacklevel=3)


@dataclass
class _OutsideEvents:
    """Records where the events outside the sensor begin and how far they reach, for the refusal."""

    first_number: int
    """The number in the file, from 1, of the first such event."""
    max_x: int = 0
    max_y: int = 0


class EventFile:
    """Makes one pass over a recording. Every chunk holds events, and all lie inside the sensor if its size is known."""

    def __init__(self, path: Located, options: EventOptions, found: EventFileExtras | None = None) -> None:
        self.path = path
        self.options = options
        self.found = found or EventFileExtras()
        self.count = 0
        """The number of good events so far."""
        self.extent: Size = (0, 0)
        """The smallest sensor that holds the events so far."""
        self._outside: _OutsideEvents | None = None

    @property
    def size(self) -> Size | None:
        """Gives the sensor's size as the file states it, or else as the sequence does."""
        return self.found.size or self.options.size

    @property
    def share_read(self) -> float:
        """Guesses the share of the recording that has been read, for showing progress. It never passes 1.

        Most formats take two to eight bytes an event.
        """
        return 1 - 2 ** (-8 * self.count / max(self._total_bytes, 1))

    @cached_property
    def _total_bytes(self) -> int:
        suffixes = BAG_SUFFIXES if is_bag(self.path) else None
        return sum(file.stat().st_size for file in files_of(self.path, suffixes))

    def __iter__(self) -> Iterator[Events]:
        """Gives chunks of at most `chunk_events`. Small packets are joined until they make a quarter of that."""
        most = self.options.chunk_events
        least = max(most // 4, 1)
        pending: list[Events] = []
        pending_count = 0
        for events in self.chunks():
            pending.append(events)
            pending_count += len(events)
            if pending_count >= least:
                yield from _split(Events.join(pending), most)
                pending = []
                pending_count = 0
        yield from _split(Events.join(pending), most)

    def chunks(self) -> Generator[Events, None, None]:
        """Gives the checked events in the chunks of the format's reader, which have any length and may be empty."""
        try:
            for events in _read_parts(self.path, self.options, self.found):
                if len(events):
                    self._check_size()
                    events = self._drop_outside(events)
                self.count += len(events)
                if self.found.glitches.total > max(self.count, _SURELY_MISREAD):
                    raise self._glitch_error()
                if self.options.polarity == "inverted":
                    events = replace(events, p=events.p ^ 1)
                yield events
        except CutFileError as error:
            self._note_or_refuse_cut(error)
        self._note_or_refuse_glitches()

    @property
    def _read_count(self) -> int:
        """Gives the number of events so far, good and faulty."""
        return self.count + self.found.glitches.total

    def _note_or_refuse_cut(self, error: CutFileError) -> None:
        fault = f"{self.path} is cut or damaged after {self.count:,} good events: {error}."
        if not self.options.keep_good_part:
            raise EvmillError(
                f"{fault} Copy it again, or set `events: {{keep_good_part: true}}` in sequence.yaml."
            ) from None
        self.found.notes.omitted(f"{fault} The good part is kept.")

    def _note_or_refuse_glitches(self) -> None:
        glitches = self.found.glitches
        if glitches.total > self._allowed_glitches():
            raise self._glitch_error()
        for why, count in glitches.counts.items():
            self.found.notes.drop(self.path, count, "events", why)

    def _allowed_glitches(self) -> int:
        """Gives how many of the events so far may be faulty."""
        count = self._read_count
        if self.found.table.get("subpixels"):
            return count // _WARPED_EVENTS_PER_GLITCH
        if self.options.keep_good_part:
            return count // _LENIENT_EVENTS_PER_GLITCH
        in_short_file = min(count // _SHORT_FILE_EVENTS_PER_GLITCH, _SHORT_FILE_GLITCHES)
        return max(count // _EVENTS_PER_GLITCH, in_short_file)

    def _glitch_error(self) -> EvmillError:
        """Gives the refusal of too many faulty events. It offers `keep_good_part` if that would be enough."""
        glitches = self.found.glitches
        message = f"{glitches.refusal} {glitches.total:,} of the {self._read_count:,} events read are faulty."
        if glitches.total <= self._read_count // _LENIENT_EVENTS_PER_GLITCH:
            message += " To go on without them, set `events: {keep_good_part: true}`."
        return EvmillError(message)

    def _check_size(self) -> None:
        """Refuses a sensor whose size in the file contradicts the sequence, or that is too large."""
        if self.found.size == (0, 0):
            self.found.size = None  # some drivers leave the size fields empty

        in_file = self.found.size
        in_sequence = self.options.size
        if in_file and in_sequence and tuple(in_sequence) != in_file:
            raise EvmillError(
                f"{self.path} says that its sensor is {in_file[0]}x{in_file[1]}, but the sequence "
                f"gives {in_sequence[0]}x{in_sequence[1]}. Mend `events: {{size: ...}}` or the calibration."
            )

        if self.size:
            width, height = self.size
            if max(width, height) > MAX_SENSOR_SIDE or width * height > MAX_EVENT_PIXELS:
                limit = f"{MAX_SENSOR_SIDE} a side and {MAX_EVENT_PIXELS:,} pixels"
                raise EvmillError(f"{self.path}: a sensor of {width}x{height} is past the limit of {limit}.")

    def _drop_outside(self, events: Events) -> Events:
        """Drops and counts the events outside the sensor, and widens `extent` to hold the others."""
        width, height = self.size or (MAX_SENSOR_SIDE, MAX_SENSOR_SIDE)
        max_x = int(events.x.max())
        max_y = int(events.y.max())
        if max_x >= width or max_y >= height:
            is_outside = (events.x >= width) | (events.y >= height)
            self._count_outside(is_outside, max_x, max_y)
            events = events[~is_outside]
            max_x = int(events.x.max(initial=0))
            max_y = int(events.y.max(initial=0))

        extent_x, extent_y = self.extent
        self.extent = max(extent_x, max_x + 1), max(extent_y, max_y + 1)
        return events

    def _count_outside(self, is_outside: Array, max_x: int, max_y: int) -> None:
        """Counts a chunk's events outside the sensor as glitches."""
        if self._outside is None:
            self._outside = _OutsideEvents(first_number=self._read_count + int(is_outside.argmax()) + 1)
        outside = self._outside
        outside.max_x = max(outside.max_x, max_x)
        outside.max_y = max(outside.max_y, max_y)

        sensor = f"the {self.size[0]}x{self.size[1]} sensor" if self.size else "any sensor"
        why = f"the place lies outside {sensor}"
        refusal = (
            f"{self.path}: event {outside.first_number:,} lies outside {sensor}; events reach x={outside.max_x}, "
            f"y={outside.max_y}. Check `events: {{size: ...}}` and the column order, or copy the file again."
        )
        self.found.glitches.add(int(is_outside.sum()), why, refusal)
        self.found.glitches.refusals[why] = refusal  # the latest one knows best how far the events reach


def _split(events: Events, most: int) -> Iterator[Events]:
    for start in range(0, len(events), most):
        yield events[start : start + most]


def _read_parts(path: Located, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of one file or bag, of files that hold a column each, or of parts one after another."""
    parts = stream_parts(path)
    if len(parts) == 1:
        yield from _read_part(parts[0], options, found)
        return

    from evmill.inputs.events.numpy_events import are_columns, read_columns

    files = Parts(files_of(path))
    if are_columns(files):
        yield from read_columns(files, options, found)
        return

    options = common_options(path, options, found.notes)
    stream_notes = found.notes
    for file in files:
        size_before = found.size
        # Each part's notes are renamed to the whole stream, so that their counts add up.
        found.notes = Notes()
        try:
            yield from _read_part(file, options, found)
        finally:
            stream_notes.merge(found.notes.renamed(file, path))
            found.notes = stream_notes
        if size_before and found.size != size_before:
            raise EvmillError(f"{file} is from a sensor of another size than the parts before it. Check `path`.")


def common_options(path: Located, options: EventOptions, notes: Notes) -> EventOptions:
    """Settles a table's columns and units once for all parts: on the first if it states them, else on the largest."""
    files = files_of(path)
    in_first = EventFileExtras()
    with suppress(EvmillError):
        next(_read_part(files[0], options, in_first), None)
    if in_first.table and not in_first.notes.findings:
        return replace(options, **in_first.table)

    largest = max(files, key=lambda file: file.stat().st_size)
    in_largest = EventFileExtras()
    with suppress(CutFileError):
        next(_read_part(largest, options, in_largest), None)

    # The parts are read with settled options and guess nothing, so the guesses are noted here.
    guesses = [finding for finding in in_largest.notes.findings if finding.end != "left out"]
    guess_notes = Notes(notices=[guess.text for guess in guesses], findings=guesses)
    notes.merge(guess_notes.renamed(largest, path))
    return replace(options, **in_largest.table)


def _read_part(part: Located, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    read = _reader_for(part)
    return read(part, options, found)


def _reader_for(path: Located) -> EventReader:
    """Gives the reader of a file's format, and imports the libraries of that format alone."""
    kind = sniff(path)
    match kind:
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
