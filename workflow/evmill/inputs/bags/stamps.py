"""The times of a topic's messages, where a driver's header stamps are missing, repeated or astray."""

from bisect import bisect_left

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.parts import Located

_MOST_DROPPED_SHARE = 0.2


def usable_times(path: Located, stamps_us: Array, recorded_us: Array, what: str, notes: Notes) -> tuple[Array, Array]:
    """The messages to keep, and their strictly rising times. `what` is the messages' plural noun."""
    stamps_us, recorded_us = np.asarray(stamps_us, np.int64), np.asarray(recorded_us, np.int64)
    is_stamped = stamps_us != 0
    t_us = stamps_us
    if is_stamped.any():
        delay_us = int(np.median((recorded_us - stamps_us)[is_stamped]))
        t_us = np.where(is_stamped, stamps_us, recorded_us - delay_us)
    rows = rising_rows(t_us)
    is_hopeless = len(t_us) - len(rows) > max(_MOST_DROPPED_SHARE * len(t_us), 1) or not is_stamped.any()
    if is_hopeless:
        fault = "do not rise" if is_stamped.any() else "are 0"
        why = f"their stamps {fault}, so they have the time of recording, which is late by the driver's delay"
        t_us, rows = recorded_us, rising_rows(recorded_us)
    else:
        why = "they have no stamp, and got the time of recording less the usual delay"
    notes.repair(path, int((t_us != stamps_us)[rows].sum()), what, why)
    notes.drop(path, len(t_us) - len(rows), what, "the time repeats or lies out of order")
    return rows, t_us[rows]


def rising_rows(t_us: Array) -> Array:
    """The most rows whose times rise strictly. Of equal times, the first is kept."""
    if (np.diff(t_us) > 0).all():
        return np.arange(len(t_us))
    ends: list[int] = []  # the lowest time on which a run of each length ends
    end_rows: list[int] = []
    before = np.full(len(t_us), -1)
    for row, time in enumerate(t_us.tolist()):
        length = bisect_left(ends, time)
        if length < len(ends) and ends[length] == time:
            continue
        before[row] = end_rows[length - 1] if length else -1
        ends[length : length + 1], end_rows[length : length + 1] = [time], [row]
    rows = [end_rows[-1]]
    while before[rows[-1]] >= 0:
        rows.append(before[rows[-1]])
    return np.array(rows[::-1])
