"""Tracking scores, by TrackEval's metrics. Classes are scored apart and pooled by their detections."""

from typing import Any

import numpy as np
import pandas as pd
from trackeval.metrics import CLEAR, HOTA, Identity

from evmill.errors import EvmillError
from evmill.geometry.boxes import areas, iou, overlaps
from evmill.labels.table import BOX
from evmill.outputs.evaluation.mot_rules import matched_rows
from evmill.outputs.evaluation.pairs import BoxPairing

_FRACTIONS = {"mota": "MOTA", "motp": "MOTP", "idf1": "IDF1", "idp": "IDP", "idr": "IDR", "hota": "HOTA"}
_FRACTIONS |= {"deta": "DetA", "assa": "AssA", "loca": "LocA", "precision": "CLR_Pr", "recall": "CLR_Re"}
_COUNTS = {"mt": "MT", "pt": "PT", "ml": "ML", "switches": "IDSW", "fp": "CLR_FP", "fn": "CLR_FN", "fragments": "Frag"}


def track_scores(pairs: list[BoxPairing]) -> dict[str, Any]:
    """MOTP is the mean IoU of the matches, so higher is better."""
    if any((table["track_id"] < 0).any() for pair in pairs for table in (pair.truth, pair.result)):
        raise EvmillError("Some boxes have no track id. Use `evmill evaluate boxes` for plain detections.")
    cases = []
    for pair in pairs:
        for label in sorted({*pair.truth["label"], *pair.result["label"]}):
            truth, result = (table[table["label"] == label] for table in (pair.truth, pair.result))
            if pair.crowds is not None and len(pair.crowds):
                result = _outside_crowds(truth, result, pair.crowds[pair.crowds["label"].isin([label, ""])])
            cases.append(_case(truth, result))
    if not cases:
        return {}
    found: dict[str, Any] = {}
    for metric in (CLEAR({"PRINT_CONFIG": False}), Identity({"PRINT_CONFIG": False}), HOTA()):
        found |= metric.combine_sequences({number: metric.eval_sequence(case) for number, case in enumerate(cases)})
    fractions = {name: float(np.mean(found[key])) for name, key in _FRACTIONS.items()}
    return fractions | {name: int(found[key]) for name, key in _COUNTS.items()}


def _outside_crowds(truth: pd.DataFrame, result: pd.DataFrame, crowds: pd.DataFrame) -> pd.DataFrame:
    """TrackEval's rule for KITTI and BDD100K: an unmatched box that lies mostly in a crowd is not counted."""
    is_excused, regions = np.zeros(len(result), bool), dict(list(crowds.groupby("frame")))
    places = result[BOX].to_numpy(np.float64)
    for frame, rows in result.groupby("frame").indices.items():
        if frame in regions:
            shared = overlaps(places[rows], regions[frame][BOX].to_numpy(np.float64)).max(axis=1)
            is_excused[rows] = shared > areas(places[rows]) / 2
    return result[~(is_excused & (matched_rows(truth, result) < 0))]


def _case(truth: pd.DataFrame, result: pd.DataFrame) -> dict[str, Any]:
    frames = sorted({*truth["frame"], *result["frame"]})
    case: dict[str, Any] = {"num_timesteps": len(frames)}
    boxes = []
    for name, table in (("gt", truth), ("tracker", result)):
        if (repeated := table.duplicated(["frame", "track_id"])).any():
            side = "truth" if name == "gt" else "result"
            raise EvmillError(f"The {side} has the track id {table['track_id'][repeated].iloc[0]} twice in one frame.")
        ids, distinct = pd.factorize(table["track_id"])
        by_frame = table.groupby("frame").indices
        rows = [by_frame.get(frame, np.empty(0, int)) for frame in frames]
        case |= {
            f"{name}_ids": [ids[part] for part in rows],
            f"num_{name}_ids": len(distinct),
            f"num_{name}_dets": len(table),
        }
        places = table[BOX].to_numpy(np.float64)
        boxes.append([places[part] for part in rows])
    return case | {"similarity_scores": [iou(ours, theirs) for ours, theirs in zip(*boxes, strict=True)]}
