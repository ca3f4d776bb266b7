"""Joins the evidence of several sequences of one rig, so that one mapping is fitted to them all."""

from dataclasses import replace

import numpy as np

from evmill.arrays import Array, Events
from evmill.calibration.evidence.event_sums import EventSums
from evmill.calibration.evidence.pairs import Evidence

_SEQUENCE_SPACING_US = 1 << 42
"""The sequences start this far apart on the common clock, about 50 days, so that a time tells its sequence."""


def pooled(parts: list[Evidence]) -> Evidence:
    """Gives several sequences as one, laid far apart on a common clock. What any of them masks is left out."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]

    shifts_us = []
    changes = []
    spans_us = []
    holes_us = []
    for number, part in enumerate(parts):
        shift_us = number * _SEQUENCE_SPACING_US - int(part.spans_us[0, 0])
        shifts_us.append(shift_us)
        changes += part.changes
        spans_us.append(part.spans_us + shift_us)
        holes_us.append(part.holes_us + shift_us)

    def window(start_us: int, end_us: int) -> Events:
        number = round(start_us / _SEQUENCE_SPACING_US)
        shift_us = shifts_us[number]
        events = parts[number].events.window(start_us - shift_us, end_us - shift_us)
        return replace(events, t=events.t + shift_us)

    return replace(
        parts[0],
        changes=changes,
        spans_us=np.concatenate(spans_us),
        holes_us=np.concatenate(holes_us),
        events=EventSums(window, parts[0].events.undistort),
        frame_visible=_in_all([part.frame_visible for part in parts]),
        event_visible=_in_all([part.event_visible for part in parts]),
    )


def _in_all(masks: list[Array | None]) -> Array | None:
    """Gives the pixels that every mask keeps. None stands for a mask that keeps all."""
    given = [mask for mask in masks if mask is not None]
    return np.all(given, axis=0) if given else None
