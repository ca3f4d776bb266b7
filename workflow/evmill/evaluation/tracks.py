"""Tracking scores, by TrackEval's metrics. Classes are scored apart and pooled by their detections."""

from typing import Any

import numpy as np
import pandas as pd
from trackeval.metrics import CLEAR, HOTA, Identity

from evmill.errors import EvmillError
from evmill.evaluation.pairs import Pair
from evmill.geometry.boxes import iou

_FRACTIONS = {"mota": "MOTA", "motp": "MOTP", "idf1": "IDF1", "idp": "IDP", "idr": "IDR", "hota": "HOTA"}
_FRACTIONS |= {"deta": "DetA", "assa": "AssA", "precision": "CLR_Pr", "recall": "CLR_Re"}
_COUNTS = {"mt": "MT", "pt": "PT", "ml": "ML", "switches": "IDSW", "fp": "CLR_FP", "fn": "CLR_FN", "fragments": "Frag"}


def track_scores(pairs: list[Pair]) -> dict[str, Any]:
    """MOTP is the mean IoU of the matches, so higher is better."""
    if any((table["track_id"] < 0).any() for pair in pairs for table in (pair.truth, pair.result)):
        raise EvmillError("Some boxes have no track id. Use `evmill evaluate boxes` for plain detections.")
    cases = [
        _case(pair.truth[pair.truth["label"] == label], pair.result[pair.result["label"] == label])
        for pair in pairs
        for label in sorted({*pair.truth["label"], *pair.result["label"]})
    ]
    if not cases:
        return {}
    found: dict[str, Any] = {}
    for metric in (CLEAR({"PRINT_CONFIG": False}), Identity({"PRINT_CONFIG": False}), HOTA()):
        found |= metric.combine_sequences({number: metric.eval_sequence(case) for number, case in enumerate(cases)})
    fractions = {name: float(np.mean(found[key])) for name, key in _FRACTIONS.items()}
    return fractions | {name: int(found[key]) for name, key in _COUNTS.items()}


def _case(truth: pd.DataFrame, result: pd.DataFrame) -> dict[str, Any]:
    frames = sorted({*truth["frame"], *result["frame"]})
    case: dict[str, Any] = {"num_timesteps": len(frames)}
    boxes = []
    for name, table in (("gt", truth), ("tracker", result)):
        ids, distinct = pd.factorize(table["track_id"])
        by_frame = table.groupby("frame").indices
        rows = [by_frame.get(frame, np.empty(0, int)) for frame in frames]
        case |= {
            f"{name}_ids": [ids[part] for part in rows],
            f"num_{name}_ids": len(distinct),
            f"num_{name}_dets": len(table),
        }
        places = table[["x", "y", "w", "h"]].to_numpy(np.float64)
        boxes.append([places[part] for part in rows])
    return case | {"similarity_scores": [iou(ours, theirs) for ours, theirs in zip(*boxes, strict=True)]}
