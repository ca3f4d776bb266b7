"""Writes Prophesee RAW files, so that simulated recordings go through the same readers as real ones."""

from typing import BinaryIO

import numpy as np

from evmill.arrays import Array, Events, Size

# The kinds of words, which stand in their upper four bits. A row word's kind is 0.
_EVT3_EVENT = 2
_EVT3_TIME_LOW = 6
_TIME_HIGH = 8
_TRIGGER = 10

_LONG_AGO_US = -(1 << 40)
"""This stands for the time before the first word, so that the file opens with its time words."""


class RawWriter:
    """Takes time-sorted chunks, and writes EVT2 or EVT3 without vector words."""

    def __init__(self, file: BinaryIO, encoding: str, size: Size) -> None:
        """Writes the header. `encoding` is `evt2` or `evt3`."""
        self._file = file
        self._encoding = encoding
        self._last_us = _LONG_AGO_US
        width, height = size
        file.write(f"% format {encoding.upper()};height={height};width={width}\n% end\n".encode())

    def write(self, events: Events, triggers: Array) -> None:
        """Writes the next events and trigger edges, merged by time. At equal times, events come first."""
        t_us = np.concatenate([events.t, triggers["t_us"]])
        if not len(t_us):
            return
        order = np.argsort(t_us, kind="stable")
        t_us = t_us[order]
        previous_us = np.concatenate([[self._last_us], t_us[:-1]])
        trigger_bits = (triggers["channel"].astype(np.int64) << 8) | triggers["rising"]

        encode = _evt2_words if self._encoding == "evt2" else _evt3_words
        self._file.write(encode(events, trigger_bits, order, t_us, previous_us).tobytes())
        self._last_us = int(t_us[-1])


# For both encoders, `order` sorts the events, followed by the triggers, by time. `t_us` and `previous_us` are in that
# order, and give the time of each and of the one before it.


def _evt2_words(events: Events, trigger_bits: Array, order: Array, t_us: Array, previous_us: Array) -> Array:
    """Gives a word for each event or trigger, after a time word wherever the time's upper bits change."""
    x, y, p = _wide_columns(events)
    event_words = (p << 28) | (x << 11) | y
    trigger_words = (_TRIGGER << 28) | trigger_bits
    own_words = np.concatenate([event_words, trigger_words])[order]
    own_words |= (t_us & 63) << 22

    high_words = (_TIME_HIGH << 28) | ((t_us >> 6) & 0xFFFFFFF)
    has_new_high = (t_us >> 6) != (previous_us >> 6)
    always = np.ones(len(t_us), bool)
    return _interleaved([high_words, own_words], [has_new_high, always]).astype("<u4")


def _evt3_words(events: Events, trigger_bits: Array, order: Array, t_us: Array, previous_us: Array) -> Array:
    """Gives a word for each event or trigger, after the time words that change. An event also gets a row word."""
    x, y, p = _wide_columns(events)
    event_words = (_EVT3_EVENT << 12) | (p << 11) | x
    trigger_words = (_TRIGGER << 12) | trigger_bits
    own_words = np.concatenate([event_words, trigger_words])[order]
    row_words = np.concatenate([y, np.zeros_like(trigger_bits)])[order]
    high_words = (_TIME_HIGH << 12) | ((t_us >> 12) & 4095)
    low_words = (_EVT3_TIME_LOW << 12) | (t_us & 4095)

    has_new_high = (t_us >> 12) != (previous_us >> 12)
    has_new_time = t_us != previous_us
    is_event = order < len(events)
    always = np.ones(len(t_us), bool)
    words = [high_words, low_words, row_words, own_words]
    return _interleaved(words, [has_new_high, has_new_time, is_event, always]).astype("<u2")


def _wide_columns(events: Events) -> list[Array]:
    """Gives x, y and p as int64, so that they can be shifted into a word."""
    return [column.astype(np.int64) for column in (events.x, events.y, events.p)]


def _interleaved(words: list[Array], are_needed: list[Array]) -> Array:
    """Takes one word from each array in turn, and leaves out those that are not needed."""
    return np.stack(words, axis=1)[np.stack(are_needed, axis=1)]
