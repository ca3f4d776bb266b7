"""Links the tubelets of overlapping clips into tubes."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import iou
from evmill.labels.table import BOX, box_table, named
from evmill.labels.tracking import assign

_LINK_IOU = 0.3
_SAME_IOU = 0.5


def link_tubelets(clips: Iterable[tuple[Array, Array]], frames: Array) -> pd.DataFrame:
    """Clip i starts at `frames[i]`, and gives boxes of shape (objects, frames, 4) with falling scores.

    A tubelet continues the one of the clip before that it overlaps most in their shared frames. A tube's box is the
    score-weighted mean of the tubelets that cover the frame.
    """
    votes: dict[tuple[int, int], list[Array]] = defaultdict(list)
    last_boxes, last_ids, count = np.empty((0, 1, 4)), np.empty(0, int), 0
    for first, (boxes, scores) in enumerate(clips):
        is_double = np.triu(_overlap(boxes, boxes) > _SAME_IOU, 1).any(axis=0)
        boxes, scores = boxes[~is_double], scores[~is_double]
        ids = count + np.arange(len(boxes))
        for row, column in assign(_overlap(last_boxes[:, 1:], boxes[:, :-1]), _LINK_IOU):
            ids[column] = last_ids[row]
        for number, tubelet, score in zip(ids.tolist(), boxes, scores, strict=True):
            for step, box in enumerate(tubelet):
                votes[first + step, number].append(np.append(box, score))
        last_boxes, last_ids, count = boxes, ids, count + len(boxes)
    keys = sorted(votes)
    tables = [np.array(votes[key]) for key in keys]
    boxes = np.array([np.average(table[:, :4], 0, table[:, 4]) for table in tables])
    scores = np.array([table[:, 4].sum() / last_boxes.shape[1] for table in tables])
    return box_table(
        frame=frames[[row for row, _ in keys]],
        track_id=[number for _, number in keys],
        confidence=scores,
        **named(BOX, boxes),
    )


def _overlap(ours: Array, theirs: Array) -> Array:
    if not len(ours) or not len(theirs):
        return np.zeros((len(ours), len(theirs)))
    return np.mean([iou(ours[:, step], theirs[:, step]) for step in range(ours.shape[1])], axis=0)
