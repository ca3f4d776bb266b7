"""evmill's stored events: HDF5 in the DSEC layout, and beside it the filters' verdict on each event."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.artifacts.storage.columns import ColumnWriter, StoredColumn, open_file
from evmill.events.windows import dropouts

_READ_ROWS = 1 << 19


class EventWriter:
    """Takes time-sorted chunks. `group` is `events` in the DSEC layout, and the root in CoSEC's."""

    def __init__(self, file: h5py.File, group: str = "events", offset_us: int | None = None) -> None:
        self._file, self._group, self.offset_us = file, file.require_group(group), offset_us
        types = {"t": "<u4", "x": "<u2", "y": "<u2", "p": "u1"}
        self._columns = {name: ColumnWriter(self._group, name, dtype) for name, dtype in types.items()}
        self._index = bytearray()  # a small array kept from each chunk would fragment the heap
        self._next_ms = self.count = 0

    def append(self, events: Events) -> None:
        if not len(events):
            return
        if self.offset_us is None:
            self.offset_us = int(events.t[0])
        t = events.t - self.offset_us
        if t[-1] >= 1 << 32 and self._columns["t"].dataset.dtype == np.uint32:
            self._widen_time()
        for name, column in self._columns.items():
            column.append(t if name == "t" else getattr(events, name))
        last_ms = int(t[-1]) // 1000
        self._index += (self.count + np.searchsorted(t, np.arange(self._next_ms, last_ms + 1) * 1000)).tobytes()
        self._next_ms, self.count = last_ms + 1, self.count + len(events)

    def finish(self, size: Size, end_us: int = 0) -> None:
        """With `end_us`, the index of milliseconds goes on to that time, through a quiet end."""
        for column in self._columns.values():
            column.finish()
        # DSEC's own reader needs an entry past the last event.
        quiet_ms = max((end_us - (self.offset_us or 0)) // 1000 + 1 - self._next_ms, 0) if end_us else 0
        index = np.append(np.frombuffer(self._index, np.int64), [self.count] * (quiet_ms + 1)).astype(np.uint64)
        self._file.create_dataset("ms_to_idx", data=index, track_times=False)
        self._file.create_dataset("t_offset", data=np.int64(self.offset_us or 0), track_times=False)
        self._file.attrs["width"], self._file.attrs["height"] = size

    def _widen_time(self) -> None:
        """DSEC's 32-bit times end after 71 minutes."""
        narrow = self._columns["t"]
        narrow.finish()
        del self._group["t"]
        self._columns["t"] = ColumnWriter(self._group, "t", "<i8")
        for start in range(0, len(narrow.dataset), _READ_ROWS):
            self._columns["t"].append(narrow.dataset[start : start + _READ_ROWS])


class EventStore:
    """Stored events by time. With `verdicts`, only those that passed the filters."""

    def __init__(self, path: Path | IO[bytes], verdicts: Path | IO[bytes] | None = None) -> None:
        file = open_file(path)
        self._columns = [StoredColumn(file["events"][name]) for name in "txyp"]
        self._removed_by = StoredColumn(open_file(verdicts)["removed_by"]) if verdicts else None
        self.ms_to_idx: Array = file["ms_to_idx"][:].view(np.int64)
        self.size: Size = int(file.attrs["width"]), int(file.attrs["height"])
        self.start_us = int(file["t_offset"][()])
        count = len(self._columns[0])
        self.end_us = self.start_us + int(self._columns[0].read(count - 1, count)[0]) + 1
        """Just past the last event."""

    def window(self, start_us: int, end_us: int) -> Events:
        """The events of [start, end)."""
        return Events.join(list(self.chunks(start_us, end_us)))

    def chunks(self, start_us: int | None = None, end_us: int | None = None) -> Iterator[Events]:
        start_us = self.start_us if start_us is None else int(start_us)
        end_us = self.end_us if end_us is None else int(end_us)
        span_ms = (start_us - self.start_us) // 1000, -((self.start_us - end_us) // 1000)
        first, last = map(self._row_of, span_ms)
        for row in range(first, last, _READ_ROWS):
            rows = row, min(row + _READ_ROWS, last)
            t, x, y, p = (column.read(*rows) for column in self._columns)
            if self._removed_by is not None and (removed := self._removed_by.read(*rows)).any():
                # A mask copies run by run, which is quick only while runs are long.
                kept = removed == 0 if 50 * np.count_nonzero(removed) < len(t) else np.flatnonzero(removed == 0)
                t, x, y, p = t[kept], x[kept], y[kept], p[kept]
            yield Events(np.add(t, np.int64(self.start_us), dtype=np.int64), x, y, p).between(start_us, end_us)

    def holes_us(self) -> Array:
        """Gives rows of start and end of the times in which the camera sent nothing."""
        return self.start_us + 1000 * dropouts(np.diff(self.ms_to_idx))

    def row_at(self, t_us: int) -> int:
        """Of the first stored event from that time on. Whole milliseconds after the start need no reading."""
        ms, rest_us = divmod(max(t_us - self.start_us, 0), 1000)
        first = self._row_of(ms)
        if not rest_us:
            return first
        t = self._columns[0].read(first, self._row_of(ms + 1))
        return first + int(np.count_nonzero(t < t_us - self.start_us))

    def pixels(self, first: int, last: int) -> tuple[Array, Array, Array, Array]:
        """x, y and p of stored rows, and which were removed. That takes half the time of reading them as events."""
        x, y, p = (column.read(first, last) for column in self._columns[1:])
        is_removed = np.zeros(len(x), bool) if self._removed_by is None else self._removed_by.read(first, last) != 0
        return x, y, p, is_removed

    def _row_of(self, ms: int) -> int:
        return int(self.ms_to_idx[min(max(ms, 0), len(self.ms_to_idx) - 1)])
