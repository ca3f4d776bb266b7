"""Windows of time, all half-open: [start, end)."""

from collections.abc import Iterable, Iterator

import numpy as np

from evmill.arrays import Array, Events

_SHARE_BEFORE = {"end": 1.0, "middle": 0.5, "start": 0.0}


def anchored(t_us: int, length_us: int, anchor: str) -> tuple[int, int]:
    """The window that has its start, middle or end at `t_us`."""
    start_us = t_us - int(length_us * _SHARE_BEFORE[anchor])
    return start_us, start_us + length_us


class WindowCutter:
    """Cuts a time-sorted stream into back-to-back windows. One that the stream does not finish is never given."""

    def __init__(self, start_us: int, length_us: int) -> None:
        self._start_us, self._length_us = start_us, length_us
        self._held: list[Events] = []

    def add(self, events: Events) -> Iterator[tuple[int, Events]]:
        """The start and the events of each window that this chunk completes."""
        while len(events) and events.t[-1] >= self._start_us + self._length_us:
            cut = int(np.searchsorted(events.t, self._start_us + self._length_us))
            yield self._close(events[:cut])
            events = events[cut:]
        self._held.append(events)

    def finish(self, end_us: int) -> Iterator[tuple[int, Events]]:
        while self._start_us + self._length_us <= end_us:
            yield self._close(Events.allocate(0))

    def _close(self, last: Events) -> tuple[int, Events]:
        window = Events.join([part for part in (*self._held, last) if len(part)])
        self._held, self._start_us = [], self._start_us + self._length_us
        return self._start_us - self._length_us, window


def blocks(chunks: Iterable[Events], start_us: int, end_us: int, length_us: int) -> Iterator[tuple[int, int, Events]]:
    """Windows that cover [start, end) whole: the last takes the remainder, and so is up to twice as long."""
    cutter, whole = WindowCutter(start_us, length_us), max((end_us - start_us) // length_us, 1)
    last_us = start_us + (whole - 1) * length_us
    tail = []
    for events in chunks:
        cut = int(np.searchsorted(events.t, last_us))
        yield from ((begin_us, begin_us + length_us, window) for begin_us, window in cutter.add(events[:cut]))
        tail += [events[cut:]] if cut < len(events) else []
    yield from ((begin_us, begin_us + length_us, window) for begin_us, window in cutter.finish(last_us))
    yield last_us, end_us, Events.join(tail)


def dropouts(counts_per_ms: Array, least_ms: int = 5, least_missing: int = 200) -> Array:
    """Rows of first and past-the-last millisecond of each silence that the rate on both sides cannot explain."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], counts_per_ms == 0, [0]]))).reshape(-1, 2)
    holes = []
    for start, end in edges[edges[:, 1] - edges[:, 0] >= least_ms]:
        # A source that ticks slower than 1 kHz, such as events made from video, is silent on both sides too.
        sides = counts_per_ms[max(start - 20, 0) : start], counts_per_ms[end : end + 20]
        if all(len(side) and np.median(side) * (end - start) >= least_missing for side in sides):
            holes.append((start, end))
    return np.array(holes, np.int64).reshape(-1, 2)
