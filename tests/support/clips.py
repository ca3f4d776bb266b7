"""Real pedestrian clips with MOTChallenge's tracks, and scores by that benchmark's rules."""

import numpy as np
import pandas as pd

from evmill.evaluation.pairs import Pair
from evmill.evaluation.tracks import track_scores
from evmill.geometry.boxes import iou
from evmill.labels.table import BOX, box_table, named, rows_by_frame
from evmill.labels.tracking import assign
from support.shared import real

RATES_HZ = {"PETS09-S2L1": 7, "TUD-Stadtmitte": 25, "TUD-Campus": 25, "MOT16-11": 30}
_NEITHER_RIGHT_NOR_WRONG = (2, 7, 8, 12)


def frame_files(clip):
    return sorted(real(f"tracks/{clip}/img1").iterdir())


def true_boxes(clip):
    """Targets are `pedestrian`, and the others `ignored` or `other`."""
    rows = np.loadtxt(real(f"tracks/{clip}/gt/gt.txt"), delimiter=",")
    rows = rows[rows[:, 0] <= len(frame_files(clip))]
    labels = np.full(len(rows), "pedestrian", object)
    if clip.startswith("MOT16"):
        labels[(rows[:, 7] != 1) | (rows[:, 6] != 1)] = "other"
        labels[np.isin(rows[:, 7], _NEITHER_RIGHT_NOR_WRONG)] = "ignored"
    boxes = rows[:, 2:6] - [1.5, 1.5, 0, 0]
    table = box_table(frame=rows[:, 0] - 1, track_id=rows[:, 1], label=labels, **named(BOX, boxes))
    return table.sort_values("frame", kind="stable", ignore_index=True)


def clip_scores(truth: pd.DataFrame, result: pd.DataFrame):
    """`result` is in the frames' own pixels. Its boxes of other classes than people do not count."""
    result = result[result["label"].isin(["pedestrian", "object"])].assign(label="pedestrian").reset_index(drop=True)
    counts, true_rows = np.ones(len(result), bool), rows_by_frame(truth)
    ours, theirs, is_ignored = result[BOX].to_numpy(), truth[BOX].to_numpy(), (truth["label"] == "ignored").to_numpy()
    for frame, rows in rows_by_frame(result).items():
        others = true_rows.get(frame, np.empty(0, int))
        for row, column in assign(iou(ours[rows], theirs[others]), 0.5):
            counts[rows[row]] = not is_ignored[others[column]]
    scores = track_scores([Pair(truth[truth["label"] == "pedestrian"], result[counts])])
    precision, recall = scores["precision"], scores["recall"]
    return scores | {"f1": 2 * precision * recall / max(precision + recall, 1e-9)}


def true_speeds(clip):
    """For each row of `true_boxes`, metres a second over the second around it. Two clips give places on the ground."""
    rows = np.loadtxt(real(f"tracks/{clip}/gt/gt.txt"), delimiter=",")
    reach, truth, speeds = round(RATES_HZ[clip] / 2), true_boxes(clip), []
    for frame, number in zip(truth["frame"], truth["track_id"], strict=True):
        near = rows[(rows[:, 1] == number) & (np.abs(rows[:, 0] - 1 - frame) <= reach)]
        speeds.append(np.linalg.norm(near[-1, 7:9] - near[0, 7:9]) * RATES_HZ[clip] / max(np.ptp(near[:, 0]), 1))
    return np.array(speeds)
