"""Links tubelets, an object's boxes in the frames of one short clip, into tubes that follow it through a whole run."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import iou
from evmill.labels.table import BOX, box_table, named
from evmill.labels.tracking.trackers import assign

_LINK_IOU = 0.3
"""A tubelet continues one of the clip before only at this mean IoU in their shared frames."""
_DOUBLE_IOU = 0.5
"""Two tubelets of one clip with a higher mean IoU show one object, and the weaker is dropped."""


def link_tubelets(clips: Iterable[tuple[Array, Array]], frames: Array) -> pd.DataFrame:
    """Gives the table of the tubes' boxes, with a track id for each tube.

    Clip i starts at `frames[i]`, and has boxes of shape (objects, frames, 4) with falling scores. A tubelet continues
    the one of the clip before that it overlaps most in their shared frames.
    """
    votes: dict[tuple[int, int], list[Array]] = defaultdict(list)
    last_tubelets = np.empty((0, 1, 4))
    last_ids = np.empty(0, int)
    next_id = 0
    for first_row, (tubelets, scores) in enumerate(clips):
        is_double = np.triu(_mean_iou(tubelets, tubelets) > _DOUBLE_IOU, 1).any(axis=0)
        tubelets = tubelets[~is_double]
        scores = scores[~is_double]

        ids = next_id + np.arange(len(tubelets))
        next_id += len(tubelets)
        for earlier, later in assign(_mean_iou(last_tubelets[:, 1:], tubelets[:, :-1]), _LINK_IOU):
            ids[later] = last_ids[earlier]

        for tube_id, tubelet, score in zip(ids.tolist(), tubelets, scores, strict=True):
            for row, box in enumerate(tubelet, first_row):
                votes[row, tube_id].append(np.append(box, score))
        last_tubelets = tubelets
        last_ids = ids
    return _averaged(votes, frames, clip_frames=last_tubelets.shape[1])


def _averaged(votes: dict[tuple[int, int], list[Array]], frames: Array, clip_frames: int) -> pd.DataFrame:
    """Gives one box for each frame of each tube: the mean of the tubelets that cover it, weighted by their scores.

    `votes` has, by the frame's row and the tube's id, each such tubelet's box followed by its score.
    """
    rows = []
    tube_ids = []
    boxes = []
    confidences = []
    for row, tube_id in sorted(votes):
        boxes_and_scores = np.array(votes[row, tube_id])
        scores = boxes_and_scores[:, 4]
        rows.append(row)
        tube_ids.append(tube_id)
        boxes.append(np.average(boxes_and_scores[:, :4], 0, scores))
        confidences.append(scores.sum() / clip_frames)  # a clip that missed the object counts as 0
    return box_table(frame=frames[rows], track_id=tube_ids, confidence=confidences, **named(BOX, np.array(boxes)))


def _mean_iou(first: Array, second: Array) -> Array:
    """Gives the IoU of each tubelet of one array with each of another, as a mean over their frames."""
    if not len(first) or not len(second):
        return np.zeros((len(first), len(second)))
    by_frame = [iou(first[:, frame], second[:, frame]) for frame in range(first.shape[1])]
    return np.mean(by_frame, axis=0)
