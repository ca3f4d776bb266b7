"""Puts event times in order: small faults are repaired and counted, large ones refused."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numba import njit

from evmill.arrays import Array, Events
from evmill.errors import EvmillError

MAX_REVERSAL_US = 10_000
MAX_REPAIRED_SHARE = 0.2
_HEAD_EVENTS = 100_000
_FREE_SPAN_US = 600_000_000
_SPAN_PER_EVENT_US = 100_000


@dataclass
class Repairs:
    reversed: int = 0
    """Events whose time was raised to that of the event before."""
    stale: int = 0
    """Events dropped from the start: leftovers in the camera's buffer, with times far from the rest."""


def in_order(chunks: Iterable[Events], max_gap_us: int, repairs: Repairs) -> Iterator[Events]:
    """The same events with times that never fall. The result does not depend on the chunks' sizes."""
    chunks = iter(chunks)
    head = _without_stale_start(chunks, max_gap_us, repairs)
    if not len(head):
        return
    first_us = latest_us = int(head.t[0])
    count = repairs.stale
    for events in chain([head], chunks):
        t = np.empty_like(events.t)
        fault, raised = _raise_times(events.t, t, latest_us, max_gap_us)
        if fault >= 0:
            before_us, fault_us = int(t[fault - 1]) if fault else latest_us, int(events.t[fault])
            place = f"at event {count + fault + 1:,}, time goes from {before_us:,} to {fault_us:,} µs"
            if fault_us < before_us:
                raise EvmillError(f"{place}. Sort the events by time, or split the file where the clock was reset.")
            raise EvmillError(f"{place}. If the pause is real, raise `events: {{max_gap_s: ...}}` in sequence.yaml.")
        repairs.reversed += raised
        count, latest_us = count + len(t), int(t[-1]) if len(t) else latest_us
        if latest_us - first_us > _FREE_SPAN_US + count * _SPAN_PER_EVENT_US:
            span_s = (latest_us - first_us) / 1e6
            raise EvmillError(f"its first {count:,} events span {span_s:,.0f} s. Check `events: {{time_unit: ...}}`.")
        yield Events(t, events.x, events.y, events.p)
    if repairs.reversed > max(MAX_REPAIRED_SHARE * count, 10):
        raise EvmillError(f"{repairs.reversed:,} of its {count:,} events are out of order. Sort the events by time.")


def _without_stale_start(chunks: Iterator[Events], max_gap_us: int, repairs: Repairs) -> Events:
    parts, held = [], 0
    while held < _HEAD_EVENTS and (events := next(chunks, None)) is not None:
        parts.append(events)
        held += len(events)
    head = Events.join(parts)
    known = min(held, _HEAD_EVENTS)
    steps = np.diff(head.t[: max(known // 100, min(known // 10, 16)) + 1])
    breaks = np.flatnonzero((steps < -MAX_REVERSAL_US) | (steps > max_gap_us))
    repairs.stale = int(breaks[-1]) + 1 if len(breaks) else 0
    return head[repairs.stale :]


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
