"""evmill's stored events: HDF5 in the DSEC layout, and beside it the filters' verdict on each event.

The layout has the columns t, x, y and p. Its times count in µs from `t_offset`, and `ms_to_idx` gives the first row of
each millisecond.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.artifacts.storage.columns import ColumnWriter, StoredColumn, open_file
from evmill.events.windows import dropouts

_COLUMN_TYPES = {"t": "<u4", "x": "<u2", "y": "<u2", "p": "u1"}
_READ_ROWS = 1 << 19
"""The most events that are read at once, which bounds the memory of a long read."""
_NARROW_TIME_END_US = 1 << 32
"""The first time that DSEC's 32-bit column cannot hold, which comes after 71 minutes."""
_LONG_RUN_EVENTS = 50
"""With more events than this for each removed one, a mask selects the others faster than their indices do."""


class EventWriter:
    """Writes chunks of events that come in order of time.

    `group` is `events` in the DSEC layout, and the root in CoSEC's. The stored times count from `offset_us`, which by
    default is the time of the first event.
    """

    def __init__(self, file: h5py.File, group: str = "events", offset_us: int | None = None) -> None:
        self.offset_us = offset_us
        self.count = 0
        self._file = file
        self._group = file.require_group(group)
        self._columns = {name: ColumnWriter(self._group, name, dtype) for name, dtype in _COLUMN_TYPES.items()}
        self._ms_to_idx = bytearray()  # of int64; a small array kept from each chunk would fragment the heap
        self._next_ms = 0

    def append(self, events: Events) -> None:
        """Writes events that are no earlier than those before, and extends the index of milliseconds."""
        if not len(events):
            return
        if self.offset_us is None:
            self.offset_us = int(events.t[0])
        t = events.t - self.offset_us
        if t[-1] >= _NARROW_TIME_END_US and self._columns["t"].dataset.dtype == np.uint32:
            self._widen_time()

        self._columns["t"].append(t)
        self._columns["x"].append(events.x)
        self._columns["y"].append(events.y)
        self._columns["p"].append(events.p)

        end_ms = int(t[-1]) // 1000 + 1
        ms_starts_us = np.arange(self._next_ms, end_ms) * 1000
        first_rows = self.count + np.searchsorted(t, ms_starts_us)
        self._ms_to_idx += first_rows.tobytes()
        self._next_ms = end_ms
        self.count += len(events)

    def finish(self, size: Size, end_us: int = 0) -> None:
        """Writes the last events and the index. With `end_us`, the index goes on to that time, through a quiet end."""
        for column in self._columns.values():
            column.finish()

        offset_us = self.offset_us or 0
        quiet_ms = 0
        if end_us:
            end_ms = (end_us - offset_us) // 1000 + 1
            quiet_ms = max(end_ms - self._next_ms, 0)
        # DSEC's own reader needs an entry past the last event.
        past_the_end = np.full(quiet_ms + 1, self.count)
        ms_to_idx = np.append(np.frombuffer(self._ms_to_idx, np.int64), past_the_end).astype(np.uint64)

        self._file.create_dataset("ms_to_idx", data=ms_to_idx, track_times=False)
        self._file.create_dataset("t_offset", data=np.int64(offset_us), track_times=False)
        width, height = size
        self._file.attrs["width"] = width
        self._file.attrs["height"] = height

    def _widen_time(self) -> None:
        """Replaces the 32-bit column of times with a 64-bit one that has the same values."""
        narrow = self._columns["t"]
        narrow.finish()
        del self._group["t"]

        wide = ColumnWriter(self._group, "t", "<i8")
        for start in range(0, len(narrow.dataset), _READ_ROWS):
            wide.append(narrow.dataset[start : start + _READ_ROWS])
        self._columns["t"] = wide


class EventStore:
    """Reads stored events by time. With `verdicts`, it gives only those that passed the filters."""

    def __init__(self, path: Path | IO[bytes], verdicts: Path | IO[bytes] | None = None) -> None:
        file = open_file(path)
        group = file["events"]
        self._t = StoredColumn(group["t"])
        self._x = StoredColumn(group["x"])
        self._y = StoredColumn(group["y"])
        self._p = StoredColumn(group["p"])
        self._removed_by = StoredColumn(open_file(verdicts)["removed_by"]) if verdicts else None

        self.ms_to_idx: Array = file["ms_to_idx"][:].view(np.int64)
        """The first row of each millisecond since `start_us`."""
        self.size: Size = (int(file.attrs["width"]), int(file.attrs["height"]))
        self.start_us = int(file["t_offset"][()])

        count = len(self._t)
        last_t = self._t.read(count - 1, count)[0]
        self.end_us = self.start_us + int(last_t) + 1
        """The time just past the last event."""

    def window(self, start_us: int, end_us: int) -> Events:
        """Gives the events of [start, end) in one piece."""
        chunks = list(self.chunks(start_us, end_us))
        return Events.join(chunks)

    def chunks(self, start_us: int | None = None, end_us: int | None = None) -> Iterator[Events]:
        """Gives the events of [start, end) in chunks of bounded size. By default, it gives all."""
        start_us = self.start_us if start_us is None else int(start_us)
        end_us = self.end_us if end_us is None else int(end_us)
        start_ms = (start_us - self.start_us) // 1000
        end_ms = (end_us - self.start_us + 999) // 1000  # rounded up
        end_row = self._first_row_of(end_ms)

        for first in range(self._first_row_of(start_ms), end_row, _READ_ROWS):
            last = min(first + _READ_ROWS, end_row)
            yield self._read(first, last).between(start_us, end_us)

    def holes_us(self) -> Array:
        """Gives rows of the start and end of each time in which the camera sent nothing."""
        counts_per_ms = np.diff(self.ms_to_idx)
        return self.start_us + 1000 * dropouts(counts_per_ms)

    def row_at(self, t_us: int) -> int:
        """Gives the row of the first stored event from that time on, whether a filter removed it or not.

        A time that is a whole number of milliseconds after the start needs no reading.
        """
        elapsed_us = max(t_us - self.start_us, 0)
        ms, rest_us = divmod(elapsed_us, 1000)
        first = self._first_row_of(ms)
        if not rest_us:
            return first
        t = self._t.read(first, self._first_row_of(ms + 1))
        return first + int(np.count_nonzero(t < elapsed_us))

    def pixels(self, first: int, last: int) -> tuple[Array, Array, Array, Array]:
        """Gives x, y and p of the stored rows of [first, last), and True for each row that a filter removed.

        That takes half the time of reading them as events.
        """
        x = self._x.read(first, last)
        y = self._y.read(first, last)
        p = self._p.read(first, last)
        if self._removed_by is None:
            return x, y, p, np.zeros(len(x), bool)
        return x, y, p, self._removed_by.read(first, last) != 0

    def _read(self, first: int, last: int) -> Events:
        """Gives the events of the stored rows of [first, last) that no filter removed."""
        t = self._t.read(first, last)
        x = self._x.read(first, last)
        y = self._y.read(first, last)
        p = self._p.read(first, last)

        kept = self._kept_rows(first, last)
        if kept is not None:
            t = t[kept]
            x = x[kept]
            y = y[kept]
            p = p[kept]

        t_us = np.add(t, np.int64(self.start_us), dtype=np.int64)
        return Events(t_us, x, y, p)

    def _kept_rows(self, first: int, last: int) -> Array | None:
        """Gives the rows of [first, last) that no filter removed, as a mask or as indices. None stands for all."""
        if self._removed_by is None:
            return None
        removed_by = self._removed_by.read(first, last)
        if not removed_by.any():
            return None

        is_kept = removed_by == 0
        # A mask copies run by run, which is quick only while runs are long.
        has_long_runs = _LONG_RUN_EVENTS * np.count_nonzero(removed_by) < len(removed_by)
        return is_kept if has_long_runs else np.flatnonzero(is_kept)

    def _first_row_of(self, ms: int) -> int:
        """Gives the first row of a millisecond since the start. One outside the recording gives the nearer end."""
        last_ms = len(self.ms_to_idx) - 1
        return int(self.ms_to_idx[min(max(ms, 0), last_ms)])
