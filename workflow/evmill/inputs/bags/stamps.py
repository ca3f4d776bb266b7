"""The times of a topic's messages, where a driver's header stamps are missing, repeated or astray."""

from bisect import bisect_left

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.parts import Located

_MOST_DROPPED_SHARE = 0.2
"""If a larger share of the stamps is out of order, and more than one, the times of recording are used instead."""


def usable_times(path: Located, stamps_us: Array, recorded_us: Array, what: str, notes: Notes) -> tuple[Array, Array]:
    """Gives the rows of the messages to keep, and their strictly rising times in µs.

    A stamp of 0 is a missing one. `what` is the messages' plural noun, for the notes.
    """
    stamps_us = np.asarray(stamps_us, np.int64)
    recorded_us = np.asarray(recorded_us, np.int64)

    t_us = _with_missing_filled(stamps_us, recorded_us)
    rows = rising_rows(t_us)
    why = "they have no stamp, and got the time of recording less the usual delay"

    has_stamps = stamps_us.any()
    most_dropped = max(_MOST_DROPPED_SHARE * len(t_us), 1)
    if not has_stamps or len(t_us) - len(rows) > most_dropped:
        t_us = recorded_us
        rows = rising_rows(t_us)
        fault = "do not rise" if has_stamps else "are 0"
        why = f"their stamps {fault}, so they have the time of recording, which is late by the driver's delay"

    is_changed = t_us != stamps_us
    notes.repair(path, int(is_changed[rows].sum()), what, why)
    notes.drop(path, len(t_us) - len(rows), what, "the time repeats or lies out of order")
    return rows, t_us[rows]


def _with_missing_filled(stamps_us: Array, recorded_us: Array) -> Array:
    """Replaces each stamp of 0 by its time of recording, less the median delay of the other messages."""
    is_stamped = stamps_us != 0
    if not is_stamped.any():
        return stamps_us
    delays_us = recorded_us - stamps_us
    usual_delay_us = int(np.median(delays_us[is_stamped]))
    return np.where(is_stamped, stamps_us, recorded_us - usual_delay_us)


def rising_rows(t_us: Array) -> Array:
    """Gives the rows of the longest strictly rising subsequence of the times. Of equal times, the first is kept."""
    if (np.diff(t_us) > 0).all():
        return np.arange(len(t_us))

    # Entry n of these two tells the lowest time, and its row, on which a subsequence of length n + 1 ends.
    end_times: list[int] = []
    end_rows: list[int] = []
    previous_row = np.full(len(t_us), -1)
    for row, time in enumerate(t_us.tolist()):
        length = bisect_left(end_times, time)
        if length == len(end_times):
            end_times.append(time)
            end_rows.append(row)
        elif end_times[length] == time:
            continue
        else:
            end_times[length] = time
            end_rows[length] = row
        if length:
            previous_row[row] = end_rows[length - 1]

    rows = [end_rows[-1]]
    while previous_row[rows[-1]] >= 0:
        rows.append(previous_row[rows[-1]])
    return np.array(rows[::-1])
