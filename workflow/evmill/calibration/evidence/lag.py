"""Sums of events that do not lag behind the light.

A pixel fires only once its brightness has changed by a whole threshold, so a plain sum runs late by a part of the time
between two events. That looks like a clock offset of milliseconds, or a shift along the motion. So each event's
step is spread over the time in which the brightness rose or fell to it.
"""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size

MARGIN_US = 50_000
"""The longest time between two events that still counts as one change."""
LEFTOVER_LAG_US = 1000
"""The lag that even a prompt sum may keep. It is the same everywhere, so no fit can tell it from a clock offset."""


def prompt_sum(events: Events, size: Size, start_us: int, end_us: int) -> Array:
    """Gives each pixel's change of log intensity over a window, in contrast thresholds.

    `events` must reach `MARGIN_US` past both ends of the window.
    """
    image = np.zeros(size[::-1], np.float32)
    _spread(events.t, events.x, events.y, events.p, start_us, end_us, image)
    return image


@njit(cache=True, nogil=True)
def _spread(t: Array, x: Array, y: Array, p: Array, start_us: int, end_us: int, image: Array) -> None:
    """Adds to `image` the share of each event's rise that lies within the window."""
    # Backwards in time: how soon each event's pixel fires again with the same polarity.
    until_next_us = np.full(len(t), MARGIN_US, np.int32)
    last_seen = np.full(image.shape, -1, np.int32)
    for n in range(len(t) - 1, -1, -1):
        following = last_seen[y[n], x[n]]
        last_seen[y[n], x[n]] = n
        if following >= 0 and p[following] == p[n]:
            until_next_us[n] = min(t[following] - t[n], MARGIN_US)

    # Forwards in time: how long the brightness took to rise or fall to each event.
    last_seen[:] = -1
    for n in range(len(t)):
        previous = last_seen[y[n], x[n]]
        last_seen[y[n], x[n]] = n
        since_us = t[n] - t[previous] if previous >= 0 else 3 * MARGIN_US
        if since_us <= MARGIN_US and p[previous] == p[n]:
            rise_us = since_us
        else:  # the change began unseen, and is taken to have had the pace that it goes on at
            rise_us = min(until_next_us[n], since_us // 3, MARGIN_US // 2)

        within_us = min(t[n] + 1, end_us) - max(t[n] - rise_us, start_us)
        if within_us > 0:
            sign = 1 if p[n] else -1
            image[y[n], x[n]] += sign * within_us / (rise_us + 1)
