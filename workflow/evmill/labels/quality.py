"""The automatic check that stands in for sorting out bad frames by eye."""

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas, overlaps
from evmill.labels.blobs import event_clusters


def any_uncovered(candidates: Array, boxes: Array, most_covered: float) -> bool:
    covered = overlaps(candidates, boxes).sum(axis=1) / np.maximum(areas(candidates), 1e-9)
    return bool((covered < most_covered).any())


def has_unlabelled_motion(fired: Array, boxes: Array) -> bool:
    clusters, scores = event_clusters(fired)
    return any_uncovered(clusters[(scores > 0.95) & (areas(clusters) > 0.004 * fired.size)], boxes, 0.1)
