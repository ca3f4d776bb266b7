"""Puts event times in order.

A time that lies a little too early is raised. Strays, which are short runs of events far from the stream's time, are
dropped. Both are counted. Larger faults, such as a clock that was reset, are refused.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numba import njit

from evmill.arrays import Array, Events
from evmill.errors import EvmillError, Notes, Source

MAX_REVERSAL_US = 10_000
"""Time that steps back by up to this much is repaired. A larger step back is called a fall."""
MAX_REPAIRED_SHARE = 0.2
"""If a larger share of the events needs that repair, the file is not sorted by time, and is refused."""
MAX_STRAY_RUN = 50_000
"""A run of strays has fewer events than this. A longer one is taken for a clock that was reset."""

_ALWAYS_REPAIRED_EVENTS = 10
"""This many events are repaired even in a file so short that they exceed the share."""
_FEW_EVENTS = 16
"""This many strays are tolerated even in a short file, and sought at its ends."""
_HEAD_EVENTS = 100_000
"""Stale events are sought in the first hundredth of at most this many."""
_FREE_SPAN_US = 600_000_000
"""Any number of events may span this long, which is ten minutes."""
_SPAN_PER_EVENT_US = 100_000
"""Each event may add this much to the span. A sparser stream suggests a wrong time unit."""
_RESET_MEND = "Sort the events by time, or split the file where the clock was reset."


@dataclass
class Repairs:
    """Counts the events that were changed or dropped to put a stream in order."""

    reversed: int = 0
    """Events whose time was raised to that of the event before."""
    stale: int = 0
    """Events dropped from the start: leftovers in the camera's buffer, with times far from the rest."""
    stray: int = 0
    """Events dropped elsewhere, whose times lie far from those before and after them."""

    def report(self, source: Source, notes: Notes) -> None:
        """Enters the counts in the notes."""
        notes.repair(source, self.reversed, "events", "the time was slightly out of order, and is now the one before")
        notes.drop(source, self.stale, "events", "they open the file with times far from the rest")
        notes.drop(source, self.stray, "events", "the time lies far from those before and after")


def ordered(
    source: Source, chunks: Iterable[Events], max_gap_us: int, repairs: Repairs, is_lenient: bool
) -> Iterator[Events]:
    """Gives what `in_order` gives, and names the source in each refusal."""
    try:
        yield from in_order(chunks, max_gap_us, repairs, is_lenient)
    except EvmillError as error:
        message = str(error)
        if str(source) not in message:
            message = f"{source}: {message}"
        raise EvmillError(message) from None


def in_order(chunks: Iterable[Events], max_gap_us: int, repairs: Repairs, is_lenient: bool = False) -> Iterator[Events]:
    """Gives the same events with times that never fall. The result does not depend on the chunks' sizes.

    A hundredth of the events may be strays; with `is_lenient`, a third. A pause over `max_gap_us` is refused.
    """
    chunks = iter(chunks)
    head = _without_stale_start(chunks, max_gap_us, repairs)
    if not len(head):
        return

    stray_filter = _StrayFilter(max_gap_us, repairs, is_lenient)
    first_us = None
    latest_us = 0
    count = repairs.stale
    for events in stray_filter.without_strays(chain([head], chunks)):
        if first_us is None:
            first_us = int(events.t[0])
            latest_us = first_us

        t = np.empty_like(events.t)
        jump, raised = _raise_times(events.t, t, latest_us, max_gap_us)
        if jump >= 0:
            before_us = int(t[jump - 1]) if jump else latest_us
            raise _jump_error(count + jump, before_us, int(events.t[jump]))

        repairs.reversed += raised
        count += len(t)
        latest_us = int(t[-1])
        _check_span(latest_us - first_us, count)
        yield Events(t, events.x, events.y, events.p)

    if repairs.reversed > max(MAX_REPAIRED_SHARE * count, _ALWAYS_REPAIRED_EVENTS):
        raise EvmillError(f"{repairs.reversed:,} of its {count:,} events are out of order. Sort the events by time.")


def _describe_jump(index: int, before_us: int, after_us: int) -> str:
    return f"at event {index + 1:,}, time goes from {before_us:,} to {after_us:,} µs."


def _jump_error(index: int, before_us: int, after_us: int) -> EvmillError:
    """Gives the refusal of a jump in time, with the mend that fits its direction."""
    jump = _describe_jump(index, before_us, after_us)
    if after_us < before_us:
        return EvmillError(f"{jump} {_RESET_MEND}")
    return EvmillError(f"{jump} If the pause is real, raise `events: {{max_gap_s: ...}}` in sequence.yaml.")


def _check_span(span_us: int, count: int) -> None:
    """Refuses events that are spread so thinly that their time unit must be wrong."""
    if span_us > _FREE_SPAN_US + count * _SPAN_PER_EVENT_US:
        span_s = span_us / 1e6
        raise EvmillError(f"its first {count:,} events span {span_s:,.0f} s. Check `events: {{time_unit: ...}}`.")


def _tolerated_strays(count: int) -> int:
    """Gives how many strays `count` events may have: a hundredth, or a few if those are at most a tenth."""
    return max(count // 100, min(count // 10, _FEW_EVENTS))


def _without_stale_start(chunks: Iterator[Events], max_gap_us: int, repairs: Repairs) -> Events:
    """Takes the first chunks from the stream, and gives them joined and without their stale events."""
    parts = []
    count = 0
    for events in chunks:
        parts.append(events)
        count += len(events)
        if count >= _HEAD_EVENTS:
            break
    head = Events.join(parts)

    most_stale = _tolerated_strays(min(count, _HEAD_EVENTS))
    steps_us = np.diff(head.t[: most_stale + 1])
    jumps = np.flatnonzero((steps_us < -MAX_REVERSAL_US) | (steps_us > max_gap_us))
    if len(jumps):
        after_jumps = int(jumps[-1]) + 1
        settled_us = head.t[min(after_jumps + 1, count - 1)]
        # If time comes back to where it began, the file starts well, and the jumps are those of strays.
        starts_well = -MAX_REVERSAL_US <= settled_us - head.t[0] <= max_gap_us
        if not starts_well:
            repairs.stale = after_jumps
    return head[repairs.stale :]


class _StrayFilter:
    """Drops short runs of events that jump away from the stream's time and back. A reset clock never jumps back."""

    def __init__(self, max_gap_us: int, repairs: Repairs, is_lenient: bool) -> None:
        self._max_gap_us = max_gap_us
        self._repairs = repairs
        self._is_lenient = is_lenient
        self._passed_count = 0
        self._first_fall = ""

    def without_strays(self, chunks: Iterable[Events]) -> Iterator[Events]:
        """Gives the other events. It holds back enough to see both ends of a run, and copies only where time falls."""
        reserve = 2 * MAX_STRAY_RUN
        held: deque[Events] = deque()
        held_count = 0
        has_fall = False
        for events in filter(len, chunks):
            before_us = held[-1].t[-1] if held else events.t[0]
            has_fall = has_fall or _has_fall(events.t, before_us)
            held.append(events)
            held_count += len(events)

            if has_fall:
                if held_count < 2 * reserve:
                    continue
                # A fall among the newest events waits, since the end of its run may not have come yet.
                mended = self._drop_runs(Events.join(held), held_count - MAX_STRAY_RUN)
                newest = mended[-reserve:]
                held = deque(filter(len, (mended[:-reserve], newest)))
                held_count = len(mended)
                has_fall = _has_fall(newest.t, newest.t[0])
                # The stream goes on, so one run of the longest kind must not be refused by its share yet.
                self._check_share(max(self._passed_count + held_count, 100 * MAX_STRAY_RUN))

            while held_count - len(held[0]) >= reserve:
                held_count -= len(held[0])
                self._passed_count += len(held[0])
                yield held.popleft()

        rest = self._drop_runs(Events.join(held), held_count)
        rest = self._drop_late_end(rest)
        self._check_share(self._passed_count + len(rest))
        yield rest

    def _drop_runs(self, events: Events, end: int) -> Events:
        """Drops the run of strays at each fall before index `end`. A fall without such a run is refused."""
        t = events.t
        first_index = self._repairs.stale + self._repairs.stray + self._passed_count
        falls = np.flatnonzero(np.diff(t[:end]) < -MAX_REVERSAL_US) + 1

        keep = np.ones(len(events), bool)
        for fall in falls.tolist():
            if not keep[fall] or not keep[fall - 1]:
                continue
            description = _describe_jump(first_index + fall, t[fall - 1], t[fall])
            self._first_fall = self._first_fall or description
            run = _stray_run(t, fall)
            if run is None:
                raise EvmillError(f"{description} {_RESET_MEND}")
            keep[run] = False

        self._repairs.stray += len(keep) - int(keep.sum())
        return events if keep.all() else events[keep]

    def _drop_late_end(self, events: Events) -> Events:
        """Drops the stream's last few events if they come after too long a pause. No fall gives those away."""
        most_late = min(len(events) // 100, _FEW_EVENTS)
        last_us = events.t[-most_late - 1 :]
        pauses = np.flatnonzero(np.diff(last_us) > self._max_gap_us)
        if not len(pauses):
            return events

        late_count = len(last_us) - 1 - int(pauses[0])
        self._repairs.stray += late_count
        return events[:-late_count]

    def _check_share(self, kept_count: int) -> None:
        """Refuses the stream if it has too many strays for this number of kept events."""
        strays = self._repairs.stray
        lenient_limit = kept_count // 2
        limit = lenient_limit if self._is_lenient else _tolerated_strays(kept_count)
        if strays <= limit:
            return

        message = f"{self._first_fall} {strays:,} events have such stray times. {_RESET_MEND}"
        if strays <= lenient_limit:
            message += " To go on without them, set `events: {keep_good_part: true}`."
        raise EvmillError(message)


def _stray_run(t: Array, fall: int) -> slice | None:
    """Gives the run of strays that explains why time falls at index `fall`, if there is one.

    Either the events before the fall are late, or those after it are early. A run counts only if time also jumps at its
    other end. If both count, the shorter is taken, and of equals the one further from the times around it.
    """
    last_before_us = t[fall - 1]
    first_after_us = t[fall]
    least_jump_us = max(MAX_REVERSAL_US, (last_before_us - first_after_us) // 4)
    runs = []

    backwards_us = t[max(fall - MAX_STRAY_RUN, 0) : fall][::-1]
    late_count = _count_leading(backwards_us > first_after_us + MAX_REVERSAL_US)
    start = fall - late_count
    if late_count < MAX_STRAY_RUN and start > 0 and t[start] - t[start - 1] > least_jump_us:
        runs.append(slice(start, fall))

    onwards_us = t[fall : fall + MAX_STRAY_RUN]
    early_count = _count_leading(onwards_us < last_before_us - MAX_REVERSAL_US)
    end = fall + early_count
    if early_count < MAX_STRAY_RUN and (end == len(t) or t[end] - t[end - 1] > least_jump_us):
        runs.append(slice(fall, end))

    usual_us = np.median(t[max(fall - _FEW_EVENTS, 0) : fall + _FEW_EVENTS])

    def rank(run: slice) -> tuple[int, float]:
        distance_us = abs(t[run.start] - usual_us)
        return run.stop - run.start, -distance_us

    return min(runs, key=rank, default=None)


def _count_leading(flags: Array) -> int:
    """Counts the True values before the first False."""
    return len(flags) if flags.all() else int(flags.argmin())


@njit(cache=True, nogil=True)
def _has_fall(t: Array, before_us: int) -> bool:
    """Tells whether time steps back by more than can be repaired, within `t` or from the time before it."""
    found = t[0] < before_us - MAX_REVERSAL_US
    for i in range(1, len(t)):
        found |= t[i] < t[i - 1] - MAX_REVERSAL_US
    return bool(found)


@njit(cache=True, nogil=True)
def _raise_times(t: Array, rising: Array, latest_us: int, max_gap_us: int) -> tuple[int, int]:
    """Writes the running maximum of `t` to `rising`, up to the first fall or overlong pause.

    It gives the index at which it stopped, or -1, and the number of times that it raised.
    """
    raised = 0
    for i in range(len(t)):
        if t[i] < latest_us - MAX_REVERSAL_US or t[i] > latest_us + max_gap_us:
            return i, raised
        raised += t[i] < latest_us
        latest_us = max(latest_us, t[i])
        rising[i] = latest_us
    return -1, raised
