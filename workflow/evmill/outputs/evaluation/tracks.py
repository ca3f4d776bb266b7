"""Scores tracks by TrackEval's metrics. Classes are scored apart and pooled by their detections."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from trackeval.metrics import CLEAR, HOTA, Identity

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.boxes import areas, iou, overlaps
from evmill.labels.table import BOX
from evmill.outputs.evaluation.mot_rules import matched_rows
from evmill.outputs.evaluation.pairs import BoxPairing
from evmill.outputs.evaluation.sides import labels_in

_FRACTIONS = {
    "mota": "MOTA",
    "motp": "MOTP",
    "idf1": "IDF1",
    "idp": "IDP",
    "idr": "IDR",
    "hota": "HOTA",
    "deta": "DetA",
    "assa": "AssA",
    "loca": "LocA",
    "precision": "CLR_Pr",
    "recall": "CLR_Re",
}
"""TrackEval's name for each score that is a fraction."""
_COUNTS = {"mt": "MT", "pt": "PT", "ml": "ML", "switches": "IDSW", "fp": "CLR_FP", "fn": "CLR_FN", "fragments": "Frag"}
"""TrackEval's name for each score that is a count."""


@dataclass(frozen=True)
class _TracksByFrame:
    """Holds the truth's or the result's tracks of one class, with one array for each frame."""

    ids: list[Array]
    """The tracks, numbered from 0."""
    boxes: list[Array]
    track_count: int


def track_scores(pairs: list[BoxPairing]) -> dict[str, Any]:
    """Gives the CLEAR, Identity and HOTA scores. MOTP is the mean IoU of the matches, so higher is better."""
    for pair in pairs:
        if (pair.truth["track_id"] < 0).any() or (pair.result["track_id"] < 0).any():
            raise EvmillError("Some boxes have no track id. Use `evmill evaluate boxes` for plain detections.")
    cases = list(_cases(pairs))
    if not cases:
        return {}

    measured: dict[str, Any] = {}
    for metric in (CLEAR({"PRINT_CONFIG": False}), Identity({"PRINT_CONFIG": False}), HOTA()):
        by_case = dict(enumerate(map(metric.eval_sequence, cases)))
        measured |= metric.combine_sequences(by_case)

    # HOTA gives one value for each IoU threshold.
    fractions = {name: float(np.mean(measured[key])) for name, key in _FRACTIONS.items()}
    counts = {name: int(measured[key]) for name, key in _COUNTS.items()}
    return fractions | counts


def _cases(pairs: list[BoxPairing]) -> Iterator[dict[str, Any]]:
    """Gives TrackEval's input for each class of each sequence."""
    for pair in pairs:
        for label in sorted(labels_in([pair.truth, pair.result])):
            truth = pair.truth[pair.truth["label"] == label]
            result = pair.result[pair.result["label"] == label]
            if pair.crowds is not None and len(pair.crowds):
                crowds = pair.crowds[pair.crowds["label"].isin([label, ""])]
                result = _outside_crowds(truth, result, crowds)
            yield _case(truth, result)


def _outside_crowds(truth: pd.DataFrame, result: pd.DataFrame, crowds: pd.DataFrame) -> pd.DataFrame:
    """Drops each unmatched result box that lies mostly in a crowd, as TrackEval does for KITTI and BDD100K."""
    crowds_by_frame = dict(list(crowds.groupby("frame")))
    boxes = result[BOX].to_numpy(np.float64)

    is_in_crowd = np.zeros(len(result), bool)
    for frame, rows in result.groupby("frame").indices.items():
        if frame in crowds_by_frame:
            regions = crowds_by_frame[frame][BOX].to_numpy(np.float64)
            shared_areas = overlaps(boxes[rows], regions).max(axis=1)
            is_in_crowd[rows] = shared_areas > areas(boxes[rows]) / 2

    is_unmatched = matched_rows(truth, result) < 0
    return result[~(is_in_crowd & is_unmatched)]


def _case(truth: pd.DataFrame, result: pd.DataFrame) -> dict[str, Any]:
    """Puts the boxes of one class and sequence into the form that TrackEval's metrics take."""
    frames = sorted({*truth["frame"], *result["frame"]})
    true_tracks = _by_frame(truth, frames, "truth")
    result_tracks = _by_frame(result, frames, "result")
    return {
        "num_timesteps": len(frames),
        "gt_ids": true_tracks.ids,
        "num_gt_ids": true_tracks.track_count,
        "num_gt_dets": len(truth),
        "tracker_ids": result_tracks.ids,
        "num_tracker_ids": result_tracks.track_count,
        "num_tracker_dets": len(result),
        "similarity_scores": list(map(iou, true_tracks.boxes, result_tracks.boxes)),
    }


def _by_frame(table: pd.DataFrame, frames: list[Any], side: str) -> _TracksByFrame:
    """Divides boxes among these frames, and refuses a track that has two boxes in one. `side` is for that message."""
    is_repeated = table.duplicated(["frame", "track_id"])
    if is_repeated.any():
        track = table["track_id"][is_repeated].iloc[0]
        raise EvmillError(f"The {side} has the track id {track} twice in one frame.")

    ids, distinct = pd.factorize(table["track_id"])
    boxes = table[BOX].to_numpy(np.float64)
    rows_of = table.groupby("frame").indices
    frame_rows = [rows_of.get(frame, np.empty(0, int)) for frame in frames]
    return _TracksByFrame(
        ids=[ids[rows] for rows in frame_rows],
        boxes=[boxes[rows] for rows in frame_rows],
        track_count=len(distinct),
    )
