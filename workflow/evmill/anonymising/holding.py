"""Keeps a box on an object through the frames in which a detector missed it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import centres, iou

_SAME_OBJECT_IOU = 0.15
"""A box continues a track if it overlaps the forecast this much. That may be low: a wrong link only moves a blur from
one object to its neighbour, which has its own."""
_VELOCITY_BOXES = 5
"""A track's velocity at each end is taken over this many boxes, which evens out the detector's jitter."""


class _SampleBox(NamedTuple):
    """An object's box in one sample, which is given by its row in the sequence."""

    row: int
    box: Array


def held_boxes(found: Sequence[Array], t_us: Array, hold_us: float) -> list[Array]:
    """Gives for each sample the boxes to add to those `found` in it.

    Gaps of up to `hold_us` are interpolated. A track also goes on at its speed before its first box and after its
    last: for `hold_us`, or for as many samples as it has boxes if that is less, so that one false box stays small.
    """
    added: list[list[Array]] = [[] for _ in found]
    for track in _link(found, t_us, hold_us):
        between = _interpolated(track, t_us)
        before = _continued(track[::-1], -1, t_us, hold_us)
        after = _continued(track, 1, t_us, hold_us)
        for row, box in between + before + after:
            added[row].append(box)
    return [np.reshape(boxes, (-1, 4)) for boxes in added]


def _link(found: Sequence[Array], t_us: Array, hold_us: float) -> list[list[_SampleBox]]:
    """Links each sample's boxes into tracks, the largest overlap first."""
    tracks: list[list[_SampleBox]] = []
    alive: list[list[_SampleBox]] = []
    for row, boxes in enumerate(found):
        alive = [track for track in alive if t_us[row - 1] - t_us[track[-1].row] <= hold_us]
        forecasts = np.reshape([_forecast(track, t_us, row) for track in alive], (-1, 4))
        overlaps = iou(boxes, forecasts)

        is_linked = np.zeros(len(boxes), bool)
        while overlaps.size and overlaps.max() >= _SAME_OBJECT_IOU:
            box_index, track_index = np.unravel_index(overlaps.argmax(), overlaps.shape)
            alive[track_index].append(_SampleBox(row, boxes[box_index]))
            is_linked[box_index] = True
            overlaps[box_index] = 0
            overlaps[:, track_index] = 0

        for box in boxes[~is_linked]:
            track = [_SampleBox(row, box)]
            alive.append(track)
            tracks.append(track)
    return tracks


def _interpolated(track: list[_SampleBox], t_us: Array) -> list[_SampleBox]:
    """Gives a box for each sample that a track misses between its first and its last."""
    rows = np.array([seen.row for seen in track])
    boxes = np.array([seen.box for seen in track])
    missed_rows = np.setdiff1d(np.arange(rows[0], rows[-1]), rows)
    columns = [np.interp(t_us[missed_rows], t_us[rows], column) for column in boxes.T]
    return list(map(_SampleBox, missed_rows.tolist(), np.column_stack(columns)))


def _continued(track: list[_SampleBox], direction: int, t_us: Array, hold_us: float) -> list[_SampleBox]:
    """Gives boxes for the samples beyond a track's last entry. `direction` is -1 for a track that is given reversed."""
    last_row = track[-1].row
    continued = []
    for distance in range(1, len(track) + 1):
        row = last_row + direction * distance
        if 0 <= row < len(t_us) and abs(t_us[row] - t_us[last_row]) <= hold_us:
            continued.append(_SampleBox(row, _forecast(track, t_us, row)))
    return continued


def _forecast(track: list[_SampleBox], t_us: Array, row: int) -> Array:
    """Gives the track's last box, moved on at its velocity to the time of a sample."""
    first = track[-_VELOCITY_BOXES:][0]
    last = track[-1]
    span_us = t_us[last.row] - t_us[first.row]
    if span_us == 0:
        return last.box
    velocity = (centres(last.box) - centres(first.box)) / span_us
    corner = last.box[:2] + velocity * (t_us[row] - t_us[last.row])
    return np.concatenate([corner, last.box[2:]])
