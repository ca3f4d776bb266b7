"""Decodes the tables of candidates that detection networks give for one image."""

from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.labels.detectors.scales import LEAST_CONFIDENCE


class DecodedTable(NamedTuple):
    """A network's candidates for one image, before any is suppressed."""

    corners: Array
    """(N, 4): left, top, right and bottom in the pixels of the network's input."""
    scores: Array
    classes: Array
    """The numbers of the classes."""


def yolo_table(table: Array, class_count: int, mask_coefficients: int) -> DecodedTable | None:
    """Decodes the table of any YOLO, or gives None for an unknown layout."""
    rows, columns = table.shape
    # YOLOv8 and later have one column for each candidate.
    if rows == 4 + class_count + mask_coefficients and columns > rows:
        score_rows = slice(4, 4 + class_count)
        is_likely = table[score_rows].max(axis=0) >= LEAST_CONFIDENCE
        likely = table[:, is_likely].astype(np.float64)
        return _with_best_class(_from_centres(likely[:4].T), likely[score_rows].T)

    table = table.astype(np.float64)
    # A network that was exported with its suppression gives corners, a score and a class.
    if columns == 6 + mask_coefficients and _are_integers(table[:, 5]):
        return DecodedTable(table[:, :4], table[:, 4], table[:, 5].astype(int))
    # YOLOv5 and v7 have a score for being an object at all.
    if columns == 5 + class_count + mask_coefficients:
        class_scores = table[:, 5 : 5 + class_count] * table[:, 4:5]
        return _with_best_class(_from_centres(table[:, :4]), class_scores)
    return None


def rtdetr_table(table: Array, class_count: int, input_size: Array) -> DecodedTable | None:
    """Decodes Ultralytics' RT-DETR, whose rows start with centre and sides as shares of the input."""
    shares = table[:, :4].astype(np.float64)
    corners = _from_centres(shares * np.tile(input_size, 2))
    columns = table.shape[1]
    if columns == 6 and _are_integers(table[:, 5]):
        return DecodedTable(corners, table[:, 4], table[:, 5].astype(int))
    if columns == 4 + class_count:
        return _with_best_class(corners, table[:, 4:])
    return None


def detr_table(logits: Array, shares: Array, input_size: Array) -> DecodedTable:
    """Decodes DETR. Its last logit is for the background, and its centres and sides are shares of the input."""
    logits = logits.astype(np.float64)
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    class_scores = odds[:, :-1] / odds.sum(axis=1, keepdims=True)
    return _with_best_class(_from_centres(shares * np.tile(input_size, 2)), class_scores)


def _with_best_class(corners: Array, class_scores: Array) -> DecodedTable:
    """Gives each candidate the best class in its row of scores."""
    return DecodedTable(corners, class_scores.max(axis=1), class_scores.argmax(axis=1))


def _are_integers(values: Array) -> bool:
    return bool((values == values.round()).all())


def _from_centres(boxes: Array) -> Array:
    """Turns rows of centre and sides into rows of corners."""
    centres = boxes[:, :2]
    half_sides = boxes[:, 2:] / 2
    return np.hstack([centres - half_sides, centres + half_sides])
