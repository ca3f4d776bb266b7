"""Reads files that are a run of words of one size, and unwraps their time counters."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from evmill.arrays import Array
from evmill.inputs.containers.streams import CutFileError

_COUNTER_PERIOD_US = 1 << 32
"""A 32-bit counter of microseconds wraps after this long, which is about 72 minutes."""
_LONGEST_STEP_OVER_WRAP_US = _COUNTER_PERIOD_US // 16
"""Time may move this far across a wrap. Any other jump is left as it is, for the check of order to judge."""


def read_words(file: BinaryIO, dtype: np.dtype, count: int) -> Iterator[Array]:
    """Gives the rest of a file as arrays of at most `count` words. A cut word at its end raises `CutFileError`."""
    while block := file.read(count * dtype.itemsize):
        whole_words, spare_bytes = divmod(len(block), dtype.itemsize)
        yield np.frombuffer(block, dtype, whole_words)
        if spare_bytes:
            raise CutFileError(f"it ends in the middle of a word, at byte {file.tell():,}")


def read_timed_words(file: BinaryIO, dtype: np.dtype, count: int) -> Iterator[tuple[Array, Array]]:
    """Gives blocks of words whose field `t` is a 32-bit counter, each after its unwrapped times in int64 µs."""
    last_us = None
    for words in read_words(file, dtype, count):
        if len(words):
            t_us = _unwrap(words["t"], last_us)
            last_us = int(t_us[-1])
            yield t_us, words


def _unwrap(counter_us: Array, previous_us: int | None) -> Array:
    """Turns a counter's readings into times that go on from the unwrapped time before them, if there is one."""
    counter_us = counter_us.astype(np.int64)
    start_us = int(counter_us[0]) if previous_us is None else previous_us
    steps_us = np.diff(counter_us, prepend=start_us % _COUNTER_PERIOD_US)

    wrap_step_us = _COUNTER_PERIOD_US - _LONGEST_STEP_OVER_WRAP_US
    wraps_forward = steps_us <= -wrap_step_us
    wraps_back = steps_us > wrap_step_us  # an event from just before a wrap that comes after it
    steps_us[wraps_forward] += _COUNTER_PERIOD_US
    steps_us[wraps_back] -= _COUNTER_PERIOD_US
    return start_us + np.cumsum(steps_us)
