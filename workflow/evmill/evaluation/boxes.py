"""Detection scores: COCO's, by pycocotools, and DSEC-MOD's video mAP."""

import io
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import pandas as pd
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from evmill.evaluation.pairs import Pair
from evmill.geometry.boxes import iou

_BOX = ["x", "y", "w", "h"]
_SUMMARY = ("map", "ap50", "ap75", "ap_small", "ap_medium", "ap_large")


def box_scores(pairs: list[Pair]) -> dict[str, Any]:
    """Precision and recall count every result box, at an IoU of 0.5. A score that has no truth to rest on is None."""
    truth, result = (
        pd.concat([getattr(pair, side).assign(sequence=number) for number, pair in enumerate(pairs)])
        for side in ("truth", "result")
    )
    scores: dict[str, Any] = dict.fromkeys(_SUMMARY, 0.0 if len(truth) else None)
    hits = 0
    if len(truth) and len(result):
        evaluation = _coco(truth, result)
        scores = {
            name: float(value) if value >= 0 else None for name, value in zip(_SUMMARY, evaluation.stats, strict=False)
        }
        whole = (image for image in evaluation.evalImgs if image and image["aRng"] == evaluation.params.areaRng[0])
        hits = sum(int((image["dtMatches"][0] > 0).sum()) for image in whole)
    rates = {
        "precision": hits / len(result) if len(result) else None,
        "recall": hits / len(truth) if len(truth) else None,
    }
    has_tracks = len(truth) and (truth["track_id"] >= 0).all() and (result["track_id"] >= 0).all()
    videos = {
        f"video_map{round(100 * least)}": _video_map(truth, result, least) if has_tracks else None
        for least in (0.2, 0.5)
    }
    return (
        rates
        | scores
        | {"frame_map50": scores["ap50"]}
        | videos
        | {"truth_boxes": len(truth), "result_boxes": len(result)}
    )


def _coco(truth: pd.DataFrame, result: pd.DataFrame) -> COCOeval:
    both = pd.concat([truth, result])
    images = {
        key: number for number, key in enumerate(dict.fromkeys(zip(both["sequence"], both["frame"], strict=True)))
    }
    classes = {label: number for number, label in enumerate(sorted(set(both["label"])))}

    def indexed(table: pd.DataFrame) -> COCO:
        coco = COCO()
        annotations = [
            {"id": number, "image_id": images[box.sequence, box.frame], "category_id": classes[box.label], "iscrowd": 0}
            | {"bbox": [box.x, box.y, box.w, box.h], "area": box.w * box.h, "score": box.confidence}
            for number, box in enumerate(table.itertuples(), 1)
        ]
        listed = {"images": images.values(), "categories": classes.values()}
        coco.dataset = {key: [{"id": i} for i in ids] for key, ids in listed.items()} | {"annotations": annotations}
        coco.createIndex()
        return coco

    with redirect_stdout(io.StringIO()):
        evaluation = COCOeval(indexed(truth), indexed(result), "bbox")
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()
    return evaluation


def _video_map(truth: pd.DataFrame, result: pd.DataFrame, least: float) -> float:
    """Tubes are matched by falling mean score; AP is the area under the curve of best precision."""
    precisions = []
    for label, true_boxes in truth.groupby("label"):
        free = dict(list(true_boxes.groupby(["sequence", "track_id"])))
        count, tubes = (
            len(free),
            [tube for _, tube in result[result["label"] == label].groupby(["sequence", "track_id"])],
        )
        hits = []
        for tube in sorted(tubes, key=lambda tube: -tube["confidence"].mean()):
            overlaps = {
                key: _tube_iou(tube, other) for key, other in free.items() if key[0] == tube["sequence"].iloc[0]
            }
            best = max(overlaps, key=overlaps.__getitem__, default=None)
            hits.append(best is not None and overlaps[best] >= least and free.pop(best) is not None)
        precision = np.maximum.accumulate((np.cumsum(hits) / np.arange(1, len(hits) + 1))[::-1])[::-1]
        precisions.append(precision[np.array(hits, bool)].sum() / count)
    return float(np.mean(precisions))


def _tube_iou(a: pd.DataFrame, b: pd.DataFrame) -> float:
    """The IoU in time, times the mean IoU of the boxes in the shared frames."""
    shared, ours, theirs = np.intersect1d(a["frame"], b["frame"], return_indices=True)
    if not len(shared):
        return 0.0
    boxes = zip(a[_BOX].to_numpy()[ours], b[_BOX].to_numpy()[theirs], strict=True)
    return float(sum(iou(one[None], other[None])[0, 0] for one, other in boxes) / (len(a) + len(b) - len(shared)))
