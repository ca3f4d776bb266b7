"""Keeps a box on an object through the frames in which a detector missed it."""

from collections.abc import Sequence

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import centres, iou

_SAME_OBJECT_IOU = 0.15
_VELOCITY_SPAN = 5
"""A track's speed at its ends is taken over this many boxes."""

Track = list[tuple[int, Array]]
"""Rows of a sequence's samples, each with the object's box there."""


def held_boxes(found: Sequence[Array], t_us: Array, hold_us: float) -> list[Array]:
    """For each sample, the boxes to add to those `found` in it.

    Gaps of up to `hold_us` are interpolated. A track also goes on at its speed before its first box and after its
    last: for `hold_us`, or for as many samples as it has boxes if that is less, so that one false box stays small.
    """
    added: list[list[Array]] = [[] for _ in found]
    for track in _link(found, t_us, hold_us):
        rows, boxes = np.array([row for row, _ in track]), np.array([box for _, box in track])
        missed = np.setdiff1d(np.arange(rows[0], rows[-1]), rows)
        filled = np.column_stack([np.interp(t_us[missed], t_us[rows], column) for column in boxes.T])
        before = _continued(track[::-1], -1, t_us, hold_us)
        after = _continued(track, 1, t_us, hold_us)
        for row, box in (*zip(missed.tolist(), filled, strict=True), *before, *after):
            added[row].append(box)
    return [np.reshape(boxes, (-1, 4)) for boxes in added]


def _link(found: Sequence[Array], t_us: Array, hold_us: float) -> list[Track]:
    """Greedy, by overlap. A wrong link only moves a blur from one object to its neighbour, which has its own."""
    tracks: list[Track] = []
    alive: list[Track] = []
    for row, boxes in enumerate(found):
        alive = [track for track in alive if t_us[row - 1] - t_us[track[-1][0]] <= hold_us]
        expected = np.reshape([_moved(track, t_us, row) for track in alive], (-1, 4))
        overlaps = iou(boxes, expected)
        unmatched = set(range(len(boxes)))
        while overlaps.size and overlaps.max() >= _SAME_OBJECT_IOU:
            box, track = np.unravel_index(overlaps.argmax(), overlaps.shape)
            alive[track].append((row, boxes[box]))
            unmatched.remove(int(box))
            overlaps[box], overlaps[:, track] = 0, 0
        newborn = [[(row, boxes[box])] for box in sorted(unmatched)]
        alive += newborn
        tracks += newborn
    return tracks


def _continued(track: Track, direction: int, t_us: Array, hold_us: float) -> Track:
    last = track[-1][0]
    rows = range(last + direction, last + direction * (len(track) + 1), direction)
    near = [row for row in rows if 0 <= row < len(t_us) and abs(t_us[row] - t_us[last]) <= hold_us]
    return [(row, _moved(track, t_us, row)) for row in near]


def _moved(track: Track, t_us: Array, row: int) -> Array:
    """The track's last box, where its speed takes it by the time of `row`."""
    (first_row, first), (last_row, last) = track[-_VELOCITY_SPAN:][0], track[-1]
    if t_us[first_row] == t_us[last_row]:
        return last
    velocity = (centres(last) - centres(first)) / (t_us[last_row] - t_us[first_row])
    return np.concatenate([last[:2] + velocity * (t_us[row] - t_us[last_row]), last[2:]])
