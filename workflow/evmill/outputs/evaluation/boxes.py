"""Scores detections by COCO's measures, through pycocotools, and by DSEC-MOD's video mAP."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from evmill.geometry.boxes import iou
from evmill.inputs.boxes.records import EDGE
from evmill.labels.table import BOX
from evmill.outputs.evaluation.pairs import BoxPairing
from evmill.outputs.evaluation.sides import labels_in

_COCO_SCORES = (
    *("map", "ap50", "ap75", "ap_small", "ap_medium", "ap_large"),
    *("ar1", "ar10", "ar100", "ar_small", "ar_medium", "ar_large"),
)
"""The names of `COCOeval.stats`, in their order."""
_TUBE_IOUS = {"video_map20": 0.2, "video_map50": 0.5}
"""The IoU from which two tubes match, for each video mAP. A tube is all boxes of one track."""

SequenceFrame = tuple[int, Any]
"""An image, as its sequence's number and its frame."""


def box_scores(pairs: list[BoxPairing]) -> dict[str, Any]:
    """Gives precision, recall, COCO's twelve scores and the video mAP. A score that has no truth to rest on is None.

    Precision and recall count every result box outside the crowds, at an IoU of 0.5.
    """
    truth = _pooled([pair.truth for pair in pairs])
    result = _pooled([pair.result for pair in pairs])

    coco_scores: dict[str, float | None] = dict.fromkeys(_COCO_SCORES, 0.0 if len(truth) else None)
    hits = in_crowds = 0
    if len(truth) and len(result):
        evaluation = _evaluate_with_coco(truth, result, pairs)
        for name, value in zip(_COCO_SCORES, evaluation.stats, strict=True):
            coco_scores[name] = float(value) if value >= 0 else None
        hits, in_crowds = _count_matches(evaluation)

    counted_results = len(result) - in_crowds
    return {
        "precision": hits / counted_results if counted_results > 0 else None,
        "recall": hits / len(truth) if len(truth) else None,
        **coco_scores,
        "frame_map50": coco_scores["ap50"],
        **_video_scores(truth, result),
        "truth_boxes": len(truth),
        "result_boxes": len(result),
    }


def _pooled(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Joins the sequences' boxes into one table, whose column `sequence` has each one's number."""
    numbered = [table.assign(sequence=number) for number, table in enumerate(tables)]
    filled = [table for table in numbered if len(table)]
    return pd.concat(filled or numbered[:1])


@dataclass(frozen=True)
class _CocoIds:
    """Holds the numbers by which pycocotools knows the images and the classes of both sides."""

    images: dict[SequenceFrame, int]
    classes: dict[str, int]

    def annotations(self, boxes: pd.DataFrame, is_crowd: bool) -> Iterator[dict[str, Any]]:
        """Gives boxes as COCO's annotations without ids. A crowd without a class is given once for each class."""
        for box in boxes.itertuples():
            area = getattr(box, "area", None)
            annotation = {
                "image_id": self.images[box.sequence, box.frame],
                # With the file's own numbers, an IoU that lies on a threshold rounds as it does in pycocotools.
                "bbox": [box.x + EDGE, box.y + EDGE, box.w, box.h],
                "area": box.w * box.h if pd.isna(area) else area,
                "iscrowd": is_crowd,
                "score": box.confidence,
            }
            labels = list(self.classes) if is_crowd and not box.label else [box.label]
            for label in labels:
                if label in self.classes:
                    yield annotation | {"category_id": self.classes[label]}

    def dataset(self, annotations: list[dict[str, Any]]) -> COCO:
        """Gives pycocotools' indexed dataset of these annotations."""
        coco = COCO()
        coco.dataset = {
            "images": [{"id": number} for number in self.images.values()],
            "categories": [{"id": number} for number in self.classes.values()],
            "annotations": [annotation | {"id": number} for number, annotation in enumerate(annotations, 1)],
        }
        coco.createIndex()
        return coco


def _evaluate_with_coco(truth: pd.DataFrame, result: pd.DataFrame, pairs: list[BoxPairing]) -> COCOeval:
    """Runs pycocotools on the pooled boxes, and keeps it from printing."""
    crowds = _pooled([truth[:0] if pair.crowds is None else pair.crowds for pair in pairs])
    images = _ordered_images([truth, result, crowds], pairs)
    labels = sorted(labels_in([truth, result]))
    ids = _CocoIds(
        images={image: number for number, image in enumerate(images)},
        classes={label: number for number, label in enumerate(labels)},
    )

    with redirect_stdout(io.StringIO()):
        coco_truth = ids.dataset([*ids.annotations(truth, is_crowd=False), *ids.annotations(crowds, is_crowd=True)])
        coco_result = ids.dataset(list(ids.annotations(result.assign(area=None), is_crowd=False)))
        evaluation = COCOeval(coco_truth, coco_result, "bbox")
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()
    return evaluation


def _ordered_images(tables: list[pd.DataFrame], pairs: list[BoxPairing]) -> list[SequenceFrame]:
    """Lists the images that have a box. Where all have COCO ids they go by those, as ties do in pycocotools."""
    found: set[SequenceFrame] = set()
    for table in tables:
        found.update(zip(table["sequence"], table["frame"], strict=True))
    images = sorted(found)

    ids: dict[SequenceFrame, Any] = {}
    for sequence, frame in images:
        ids[sequence, frame] = pairs[sequence].image_ids.get(frame)
    if set(map(type, ids.values())) in ({int}, {str}):
        images.sort(key=lambda image: ids[image])
    return images


def _count_matches(evaluation: COCOeval) -> tuple[int, int]:
    """Counts the result boxes that match an object at an IoU of 0.5, and those that match a crowd."""
    all_sizes = evaluation.params.areaRng[0]
    hits = in_crowds = 0
    for image in evaluation.evalImgs:
        if image and image["aRng"] == all_sizes:
            # The first row is that of the lowest IoU threshold.
            is_matched = image["dtMatches"][0] > 0
            is_ignored = image["dtIgnore"][0].astype(bool)
            hits += int((is_matched & ~is_ignored).sum())
            in_crowds += int((is_matched & is_ignored).sum())
    return hits, in_crowds


def _video_scores(truth: pd.DataFrame, result: pd.DataFrame) -> dict[str, float | None]:
    """Gives each video mAP, which is None unless every box has a track."""
    has_tracks = len(truth) and (truth["track_id"] >= 0).all() and (result["track_id"] >= 0).all()
    if not has_tracks:
        return dict.fromkeys(_TUBE_IOUS)
    return {name: _video_map(truth, result, least_iou) for name, least_iou in _TUBE_IOUS.items()}


def _video_map(truth: pd.DataFrame, result: pd.DataFrame, least_iou: float) -> float:
    """Gives the mean over the true classes of their tubes' average precision."""
    precisions = []
    for label, true_boxes in truth.groupby("label"):
        true_tubes = _tubes(true_boxes)
        result_tubes = _tubes(result[result["label"] == label])
        hits = _match_tubes(true_tubes, result_tubes, least_iou)
        precisions.append(_average_precision(hits, len(true_tubes)))
    return float(np.mean(precisions))


def _tubes(boxes: pd.DataFrame) -> dict[tuple[int, int], pd.DataFrame]:
    """Divides boxes by sequence and track."""
    return dict(list(boxes.groupby(["sequence", "track_id"])))


def _match_tubes(
    true_tubes: dict[tuple[int, int], pd.DataFrame], result_tubes: dict[tuple[int, int], pd.DataFrame], least_iou: float
) -> list[bool]:
    """Tells for each result tube, by falling mean score, whether it matches a true tube that is still unmatched."""
    unmatched = dict(true_tubes)
    hits = []
    for tube in sorted(result_tubes.values(), key=lambda tube: -tube["confidence"].mean()):
        sequence = tube["sequence"].iloc[0]
        ious = {key: _tube_iou(tube, true_tube) for key, true_tube in unmatched.items() if key[0] == sequence}
        is_hit = max(ious.values(), default=0) >= least_iou
        if is_hit:
            del unmatched[max(ious, key=lambda key: ious[key])]
        hits.append(is_hit)
    return hits


def _average_precision(hits: list[bool], true_count: int) -> float:
    """Gives the area under the curve of the best precision at each recall. `hits` are in the order of their scores."""
    precision = np.cumsum(hits) / np.arange(1, len(hits) + 1)
    best_from_here = np.maximum.accumulate(precision[::-1])[::-1]
    return float(best_from_here[np.array(hits, bool)].sum() / true_count)


def _tube_iou(tube: pd.DataFrame, other: pd.DataFrame) -> float:
    """Gives two tubes' IoU in time, times the mean IoU of their boxes in the frames that they share."""
    shared, rows, other_rows = np.intersect1d(tube["frame"], other["frame"], return_indices=True)
    if not len(shared):
        return 0.0
    box_pairs = zip(tube[BOX].to_numpy()[rows], other[BOX].to_numpy()[other_rows], strict=True)
    total_iou = sum(iou(box[None], other_box[None])[0, 0] for box, other_box in box_pairs)
    frames_in_either = len(tube) + len(other) - len(shared)
    return float(total_iou / frames_in_either)
