"""Real pedestrian clips with MOTChallenge's tracks, and scores by that benchmark's rules."""

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Events
from evmill.geometry.boxes import iou
from evmill.geometry.transforms import resizing
from evmill.geometry.warp import shrink
from evmill.labels.table import BOX, FRAME_BOX, box_table, named, rows_by_frame
from evmill.labels.tracking.trackers import assign
from evmill.outputs.evaluation.pairs import BoxPairing
from evmill.outputs.evaluation.tracks import track_scores
from evmill.simulation.sensor import EventSensor, SensorModel
from support.recordings import Recording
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
    scores = track_scores([BoxPairing(truth[truth["label"] == "pedestrian"], result[counts])])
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


def save_with_events(folder, frames, rate_hz):
    """With events simulated from the frames, by a sensor of 480 columns that has the same view."""
    t_us = np.round(1e6 * np.arange(len(frames)) / rate_hz).astype(np.int64)
    small = [shrink(cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY), 480).astype(np.float32) / 255 for frame in frames]
    size = small[0].shape[::-1]
    sensor = EventSensor(size, SensorModel(), 0)
    # The first and the last frame are held for a moment, so that the events cover every frame.
    shown = zip([0, *(t_us + 40_000).tolist(), int(t_us[-1]) + 80_000], [small[0], *small, small[-1]], strict=True)
    events = Events.join([sensor.see(t, grey)[0] for t, grey in shown])
    event_H_frame = resizing(frames[0].shape[1::-1], size)
    Recording(events, size, frames, t_us + 40_000, event_H_frame).save(folder)
    (folder / "calibration.yaml").write_text(f"event_H_frame: {event_H_frame.tolist()}\n")


def in_frames(boxes):
    """A built sequence's boxes, in the frames' own pixels."""
    return boxes.assign(**named(BOX, boxes[FRAME_BOX].to_numpy()))


def matches(truth, result):
    """For each row of `truth`, the row of `result` that is right about it, or -1."""
    found, rows_of = np.full(len(truth), -1), rows_by_frame(result)
    for frame, rows in rows_by_frame(truth).items():
        others = rows_of.get(frame, np.empty(0, int))
        for row, column in assign(iou(truth[BOX].to_numpy()[rows], result[BOX].to_numpy()[others]), 0.5):
            found[rows[row]] = others[column]
    return found
