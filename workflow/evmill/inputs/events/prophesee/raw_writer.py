"""Writes Prophesee RAW files, so that simulated recordings go through the same readers as real ones."""

from typing import BinaryIO

import numpy as np

from evmill.arrays import Array, Events, Size

_TRIGGER = 10


class RawWriter:
    """Takes time-sorted chunks, and writes EVT2 or EVT3 without vector words."""

    def __init__(self, file: BinaryIO, encoding: str, size: Size) -> None:
        self._file, self._encoding = file, encoding
        self._last_us: int | None = None
        file.write(f"% format {encoding.upper()};height={size[1]};width={size[0]}\n% end\n".encode())

    def write(self, events: Events, triggers: Array) -> None:
        t = np.concatenate([events.t, triggers["t_us"]])
        if not len(t):
            return
        x, y, p = (column.astype(np.int64) for column in (events.x, events.y, events.p))
        edges = triggers["channel"].astype(np.int64) << 8 | triggers["rising"]
        order = np.argsort(t, kind="stable")
        t = t[order]
        before = np.concatenate([[-(1 << 40) if self._last_us is None else self._last_us], t[:-1]])
        always = np.ones(len(t), bool)
        if self._encoding == "evt2":
            body = np.concatenate([p << 28 | x << 11 | y, _TRIGGER << 28 | edges])[order] | (t & 63) << 22
            words = [8 << 28 | t >> 6 & 0xFFFFFFF, body]
            needed, word_type = [t >> 6 != before >> 6, always], "<u4"
        else:
            body = np.concatenate([2 << 12 | p << 11 | x, _TRIGGER << 12 | edges])[order]
            rows = np.concatenate([y, np.zeros_like(edges)])[order]
            words = [8 << 12 | t >> 12 & 4095, 6 << 12 | t & 4095, rows, body]
            needed, word_type = [t >> 12 != before >> 12, t != before, order < len(events), always], "<u2"
        self._file.write(np.stack(words, axis=1)[np.stack(needed, axis=1)].astype(word_type).tobytes())
        self._last_us = int(t[-1])
