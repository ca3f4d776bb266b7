"""Puts event times in order: small faults are repaired, strays dropped, both counted, and large faults refused."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numba import njit

from evmill.arrays import Array, Events
from evmill.errors import EvmillError, Notes, Source

MAX_REVERSAL_US = 10_000
MAX_REPAIRED_SHARE = 0.2
MAX_STRAY_RUN = 50_000
_HEAD_EVENTS = 100_000
_FREE_SPAN_US = 600_000_000
_SPAN_PER_EVENT_US = 100_000
_RESET_MEND = "Sort the events by time, or split the file where the clock was reset."


@dataclass
class Repairs:
    reversed: int = 0
    """Events whose time was raised to that of the event before."""
    stale: int = 0
    """Events dropped from the start: leftovers in the camera's buffer, with times far from the rest."""
    stray: int = 0
    """Events dropped elsewhere, whose times lie far from those before and after them."""

    def report(self, source: Source, notes: Notes) -> None:
        notes.repair(source, self.reversed, "events", "the time was slightly out of order, and is now the one before")
        notes.drop(source, self.stale, "events", "they open the file with times far from the rest")
        notes.drop(source, self.stray, "events", "the time lies far from those before and after")


def in_order(chunks: Iterable[Events], max_gap_us: int, repairs: Repairs, is_lenient: bool = False) -> Iterator[Events]:
    """The same events with times that never fall. The result does not depend on the chunks' sizes.

    A hundredth of the events may be strays; with `is_lenient`, a third.
    """
    chunks = iter(chunks)
    head = _without_stale_start(chunks, max_gap_us, repairs)
    if not len(head):
        return
    first_us = latest_us = None
    count = repairs.stale
    for events in _Strays(max_gap_us, repairs, is_lenient).removed(chain([head], chunks)):
        if first_us is None or latest_us is None:
            first_us = latest_us = int(events.t[0])
        t = np.empty_like(events.t)
        fault, raised = _raise_times(events.t, t, latest_us, max_gap_us)
        if fault >= 0:
            before_us, fault_us = int(t[fault - 1]) if fault else latest_us, int(events.t[fault])
            place = _place(count + fault, before_us, fault_us)
            if fault_us < before_us:
                raise EvmillError(f"{place} {_RESET_MEND}")
            raise EvmillError(f"{place} If the pause is real, raise `events: {{max_gap_s: ...}}` in sequence.yaml.")
        repairs.reversed += raised
        count += len(t)
        latest_us = int(t[-1])
        if latest_us - first_us > _FREE_SPAN_US + count * _SPAN_PER_EVENT_US:
            span_s = (latest_us - first_us) / 1e6
            raise EvmillError(f"its first {count:,} events span {span_s:,.0f} s. Check `events: {{time_unit: ...}}`.")
        yield Events(t, events.x, events.y, events.p)
    if repairs.reversed > max(MAX_REPAIRED_SHARE * count, 10):
        raise EvmillError(f"{repairs.reversed:,} of its {count:,} events are out of order. Sort the events by time.")


def ordered(
    source: Source, chunks: Iterable[Events], max_gap_us: int, repairs: Repairs, is_lenient: bool
) -> Iterator[Events]:
    """`in_order`, with refusals that name their source."""
    try:
        yield from in_order(chunks, max_gap_us, repairs, is_lenient)
    except EvmillError as error:
        raise EvmillError(str(error) if str(source) in str(error) else f"{source}: {error}") from None


def _place(index: int, before_us: int, after_us: int) -> str:
    return f"at event {index + 1:,}, time goes from {before_us:,} to {after_us:,} µs."


def _without_stale_start(chunks: Iterator[Events], max_gap_us: int, repairs: Repairs) -> Events:
    parts, held = [], 0
    while held < _HEAD_EVENTS and (events := next(chunks, None)) is not None:
        parts.append(events)
        held += len(events)
    head = Events.join(parts)
    known = min(held, _HEAD_EVENTS)
    t = head.t[: max(known // 100, min(known // 10, 16)) + 1]
    breaks = np.flatnonzero((np.diff(t) < -MAX_REVERSAL_US) | (np.diff(t) > max_gap_us))
    if len(breaks) and not -MAX_REVERSAL_US <= head.t[min(breaks[-1] + 2, held - 1)] - t[0] <= max_gap_us:
        repairs.stale = int(breaks[-1]) + 1  # else the file starts well, and the breaks are those of strays
    return head[repairs.stale :]


class _Strays:
    """Finds short runs of events that jump away from the stream's time and back. A reset clock never jumps back."""

    def __init__(self, max_gap_us: int, repairs: Repairs, is_lenient: bool) -> None:
        self._max_gap_us, self._repairs, self._is_lenient = max_gap_us, repairs, is_lenient
        self._passed = 0
        self._first_fault = ""

    def removed(self, chunks: Iterable[Events]) -> Iterator[Events]:
        """Holds back enough events to see both ends of a run, and copies them only where time falls."""
        held: deque[Events] = deque()
        count, has_fall = 0, False
        for events in filter(len, chunks):
            has_fall = has_fall or _falls(events.t, held[-1].t[-1] if held else events.t[0])
            held.append(events)
            count += len(events)
            if has_fall and count < 4 * MAX_STRAY_RUN:
                continue
            if has_fall:
                mended = self._mended(Events.join(held), count - MAX_STRAY_RUN)
                held = deque(filter(len, (mended[: -2 * MAX_STRAY_RUN], mended[-2 * MAX_STRAY_RUN :])))
                count, has_fall = len(mended), _falls(held[-1].t, held[-1].t[0])
                self._check_share(max(self._passed + count, 100 * MAX_STRAY_RUN))
            while count - len(held[0]) >= 2 * MAX_STRAY_RUN:
                count -= len(held[0])
                self._passed += len(held[0])
                yield held.popleft()
        rest = self._without_late_end(self._mended(Events.join(held), count))
        self._check_share(self._passed + len(rest))
        yield rest

    def _mended(self, events: Events, end: int) -> Events:
        """Without the strays at the falls before `end`."""
        t, keep = events.t, np.ones(len(events), bool)
        for fall in (np.flatnonzero(np.diff(t[:end]) < -MAX_REVERSAL_US) + 1).tolist():
            if not keep[fall] or not keep[fall - 1]:
                continue
            place = _place(self._repairs.stale + self._repairs.stray + self._passed + fall, t[fall - 1], t[fall])
            self._first_fault = self._first_fault or place
            run = _stray_run(t, fall)
            if run is None:
                raise EvmillError(f"{place} {_RESET_MEND}")
            keep[run] = False
        self._repairs.stray += len(keep) - int(keep.sum())
        return events if keep.all() else events[keep]

    def _without_late_end(self, events: Events) -> Events:
        last = events.t[-min(len(events) // 100, 16) - 1 :]
        jumps = np.flatnonzero(np.diff(last) > self._max_gap_us)
        late = len(last) - 1 - int(jumps[0]) if len(jumps) else 0
        self._repairs.stray += late
        return events[: len(events) - late]

    def _check_share(self, kept: int) -> None:
        strays = self._repairs.stray
        if strays <= (kept // 2 if self._is_lenient else max(kept // 100, min(kept // 10, 16))):
            return
        mend = " To go on without them, set `events: {keep_good_part: true}`." if strays <= kept // 2 else ""
        raise EvmillError(f"{self._first_fault} {strays:,} events have such stray times. {_RESET_MEND}{mend}")


def _stray_run(t: Array, fall: int) -> slice | None:
    """The events that are late before the fall, or those that are early after it: the fewer, of those that jumped."""
    start = fall - _leading(t[max(fall - MAX_STRAY_RUN, 0) : fall][::-1] > t[fall] + MAX_REVERSAL_US)
    end = fall + _leading(t[fall : fall + MAX_STRAY_RUN] < t[fall - 1] - MAX_REVERSAL_US)
    jump_us = max(MAX_REVERSAL_US, (t[fall - 1] - t[fall]) // 4)
    runs = []
    if fall - start < MAX_STRAY_RUN and start > 0 and t[start] - t[start - 1] > jump_us:
        runs.append(slice(start, fall))
    if end - fall < MAX_STRAY_RUN and (end == len(t) or t[end] - t[end - 1] > jump_us):
        runs.append(slice(fall, end))
    usual_us = np.median(t[max(fall - 16, 0) : fall + 16])
    return min(runs, key=lambda run: (run.stop - run.start, -abs(t[run.start] - usual_us)), default=None)


def _leading(holds: Array) -> int:
    return len(holds) if holds.all() else int(holds.argmin())


@njit(cache=True, nogil=True)
def _falls(t: Array, before: int) -> bool:
    found = t[0] < before - MAX_REVERSAL_US
    for i in range(1, len(t)):
        found |= t[i] < t[i - 1] - MAX_REVERSAL_US
    return bool(found)


@njit(cache=True, nogil=True)
def _raise_times(t: Array, ordered: Array, latest: int, max_gap: int) -> tuple[int, int]:
    raised = 0
    for i in range(len(t)):
        if t[i] < latest - MAX_REVERSAL_US or t[i] > latest + max_gap:
            return i, raised
        raised += t[i] < latest
        latest = max(latest, t[i])
        ordered[i] = latest
    return -1, raised
