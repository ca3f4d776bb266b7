"""Detection scores: COCO's, by pycocotools, and DSEC-MOD's video mAP."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import pandas as pd
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from evmill.geometry.boxes import iou
from evmill.inputs.boxes.records import EDGE
from evmill.outputs.evaluation.pairs import BoxPairing

_BOX = ["x", "y", "w", "h"]
_SUMMARY = ["map", "ap50", "ap75", "ap_small", "ap_medium", "ap_large"]
_SUMMARY += ["ar1", "ar10", "ar100", "ar_small", "ar_medium", "ar_large"]


def box_scores(pairs: list[BoxPairing]) -> dict[str, Any]:
    """Precision and recall count every result box outside the crowds, at an IoU of 0.5.

    A score that has no truth to rest on is None.
    """
    truth, result = _pooled([pair.truth for pair in pairs]), _pooled([pair.result for pair in pairs])
    scores: dict[str, Any] = dict.fromkeys(_SUMMARY, 0.0 if len(truth) else None)
    hits = excused = 0
    if len(truth) and len(result):
        evaluation = _coco(truth, result, pairs)
        scores = {
            name: float(value) if value >= 0 else None for name, value in zip(_SUMMARY, evaluation.stats, strict=True)
        }
        for image in evaluation.evalImgs:
            if image and image["aRng"] == evaluation.params.areaRng[0]:
                is_matched, is_excused = image["dtMatches"][0] > 0, image["dtIgnore"][0].astype(bool)
                hits += int((is_matched & ~is_excused).sum())
                excused += int((is_matched & is_excused).sum())
    rates = {
        "precision": hits / (len(result) - excused) if len(result) > excused else None,
        "recall": hits / len(truth) if len(truth) else None,
    }
    has_tracks = len(truth) and (truth["track_id"] >= 0).all() and (result["track_id"] >= 0).all()
    videos = {
        f"video_map{round(100 * least)}": _video_map(truth, result, least) if has_tracks else None
        for least in (0.2, 0.5)
    }
    counts = {"truth_boxes": len(truth), "result_boxes": len(result)}
    return rates | scores | {"frame_map50": scores["ap50"]} | videos | counts


def _pooled(tables: list[pd.DataFrame]) -> pd.DataFrame:
    numbered = [table.assign(sequence=number) for number, table in enumerate(tables)]
    return pd.concat([table for table in numbered if len(table)] or numbered[:1])


def _coco(truth: pd.DataFrame, result: pd.DataFrame, pairs: list[BoxPairing]) -> COCOeval:
    crowds = _pooled([truth[:0] if pair.crowds is None else pair.crowds for pair in pairs])
    keys = sorted(
        {key for table in (truth, result, crowds) for key in zip(table["sequence"], table["frame"], strict=True)}
    )
    ids = {(sequence, frame): pairs[sequence].image_ids.get(frame) for sequence, frame in keys}
    if {type(value) for value in ids.values()} in ({int}, {str}):
        keys.sort(key=lambda key: ids[key])
    images = {key: number for number, key in enumerate(keys)}
    classes = {label: number for number, label in enumerate(sorted({*truth["label"], *result["label"]}))}

    def entries(table: pd.DataFrame, is_crowd: bool) -> Iterator[dict[str, Any]]:
        for box in table.itertuples():
            # With the file's own numbers, an IoU that lies on a threshold rounds as it does in pycocotools.
            entry = {"image_id": images[box.sequence, box.frame], "bbox": [box.x + EDGE, box.y + EDGE, box.w, box.h]}
            area = getattr(box, "area", None)
            entry |= {"area": box.w * box.h if pd.isna(area) else area, "iscrowd": is_crowd, "score": box.confidence}
            labels = list(classes) if is_crowd and not box.label else [box.label]
            yield from (entry | {"category_id": classes[label]} for label in labels if label in classes)

    def indexed(annotations: list[dict[str, Any]]) -> COCO:
        coco, listed = COCO(), {"images": images.values(), "categories": classes.values()}
        coco.dataset = {key: [{"id": number} for number in numbers] for key, numbers in listed.items()}
        coco.dataset["annotations"] = [entry | {"id": number} for number, entry in enumerate(annotations, 1)]
        coco.createIndex()
        return coco

    with redirect_stdout(io.StringIO()):
        true_boxes = indexed([*entries(truth, False), *entries(crowds, True)])
        evaluation = COCOeval(true_boxes, indexed(list(entries(result.assign(area=None), False))), "bbox")
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()
    return evaluation


def _video_map(truth: pd.DataFrame, result: pd.DataFrame, least: float) -> float:
    """Tubes are matched by falling mean score; AP is the area under the curve of best precision."""
    precisions = []
    for label, true_boxes in truth.groupby("label"):
        free = dict(list(true_boxes.groupby(["sequence", "track_id"])))
        count = len(free)
        tubes = [tube for _, tube in result[result["label"] == label].groupby(["sequence", "track_id"])]
        hits = []
        for tube in sorted(tubes, key=lambda tube: -tube["confidence"].mean()):
            overlaps = {
                key: _tube_iou(tube, other) for key, other in free.items() if key[0] == tube["sequence"].iloc[0]
            }
            best = max(overlaps, key=overlaps.__getitem__, default=None)
            hits.append(best is not None and overlaps[best] >= least)
            if hits[-1]:
                del free[best]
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
