"""The TUMTraf Event paper's calibration (section III-A): match clusters of moving edges in one instant."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from evmill.arrays import Array

_HIT_OR_MISS = (
    ((0, 1, 0), (0, 1, -1), (0, 1, 0)),
    ((0, -1, 0), (1, 1, 1), (0, 0, 0)),
    ((0, -1, 1), (0, 1, 0), (1, 0, 0)),
    ((1, -1, 0), (0, 1, 0), (0, 0, 1)),
)
_MOTION_THRESHOLD = 10
_SHAKE_MARGIN_PX = 0.5
_INSTANCE_MOTION, _INSTANCE_AREA = 0.2, 0.002
_OUTLIER_EXTENSION = 0.5
_CLUSTER_POINTS = 300
# DBSCAN's radius as a share of the width. The first is the paper's for events (eq. 13); dense traffic needs less.
_REACHES = (70 / 640, 1 / 20, 1 / 40)


def event_edges(fired: Array) -> Array:
    """Thin edges from a mask of the pixels that fired (eq. 2)."""
    solid = cv2.medianBlur(cv2.dilate(fired.astype(np.uint8) * 255, np.ones((3, 3), np.uint8)), 3)
    return np.any([cv2.morphologyEx(solid, cv2.MORPH_HITMISS, np.array(k, np.int32)) for k in _HIT_OR_MISS], axis=0)


def frame_edges(frames: Sequence[Array], instances: Sequence[Array] = ()) -> Array:
    """Canny edges of what moves in the last of three or more grey frames (eq. 3 to 5).

    Earlier frames train the background model. `instances` are masks of objects in the last frame.
    """
    before, previous, current = frames[-3:]
    moving = (cv2.absdiff(current, previous) > _MOTION_THRESHOLD) & (cv2.absdiff(previous, before) > _MOTION_THRESHOLD)
    if len(frames) >= 10:
        cv2.setRNGSeed(0)
        subtractor = cv2.createBackgroundSubtractorKNN(history=len(frames), detectShadows=False)
        moving &= [subtractor.apply(frame) for frame in frames][-1] > 0
    moving &= _beyond_shake(previous, current)
    whole = [m for m in instances if m.mean() > _INSTANCE_AREA and moving[m].mean() > _INSTANCE_MOTION]
    moving = np.any([cv2.dilate(moving.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0, *whole], axis=0)
    return (cv2.Canny(current, 50, 150) > 0) & moving


def match_clusters(event_mask: Array, frame_mask: Array) -> list[Array]:
    """An affine `event_H_frame` (eq. 6 and 7, RANSAC, ICP) for each cluster radius at which the edge images match."""
    return [found for reach in _REACHES if (found := _match(event_mask, frame_mask, reach)) is not None]


def _match(event_mask: Array, frame_mask: Array, reach: float) -> Array | None:
    ours, theirs = _clusters(event_mask, reach), _clusters(frame_mask, reach)
    if not ours or not theirs:
        return None
    centres = [
        np.array([np.median(cluster, axis=0) for cluster in clusters]) / mask.shape[::-1]
        for clusters, mask in ((ours, event_mask), (theirs, frame_mask))
    ]
    matches = [_match_points(ours[i], theirs[j]) for i, j in zip(*linear_sum_assignment(cdist(*centres)), strict=True)]
    event_points, frame_points = (np.concatenate(side) for side in zip(*matches, strict=True))
    cv2.setRNGSeed(0)
    affine = cv2.estimateAffine2D(frame_points, event_points, ransacReprojThreshold=5)[0]
    if affine is None or abs(np.linalg.det(affine[:, :2])) < 1e-3:
        return None
    return _icp(np.vstack([affine, [0, 0, 1]]), np.concatenate(theirs), np.concatenate(ours))


def _beyond_shake(previous: Array, current: Array) -> Array:
    """Everywhere if the camera is still; else the surroundings of features that outrun the median (eq. 4)."""
    points = cv2.goodFeaturesToTrack(current, 800, 0.01, 7)
    if points is None:
        return np.ones(current.shape, bool)
    tracked, found, _ = cv2.calcOpticalFlowPyrLK(current, previous, points, None)
    lengths = np.linalg.norm(tracked - points, axis=-1)[found > 0]
    if not len(lengths) or np.median(lengths) < _SHAKE_MARGIN_PX:
        return np.ones(current.shape, bool)
    mask = np.zeros(current.shape, np.uint8)
    for x, y in points[found > 0][lengths >= np.median(lengths) + _SHAKE_MARGIN_PX].astype(int).tolist():
        cv2.circle(mask, (x, y), current.shape[1] // 30, 1, -1)
    return mask > 0


def _clusters(mask: Array, reach: float) -> list[Array]:
    """The radius follows the image size, so that both cameras divide the scene alike."""
    from sklearn.cluster import DBSCAN

    points = np.argwhere(mask)[:, ::-1].astype(np.float64)
    points = points[:: len(points) // 5000 + 1]
    if len(points) < 30:
        return []
    labels = DBSCAN(eps=mask.shape[1] * reach, min_samples=2).fit_predict(points)
    clusters = [points[labels == label] for label in range(labels.max() + 1)]
    return [cluster for cluster in clusters if len(cluster) >= max(0.1 * max(map(len, clusters)), 20)]


def _match_points(ours: Array, theirs: Array) -> tuple[Array, Array]:
    ours, theirs = (points[np.linspace(0, len(points) - 1, _CLUSTER_POINTS).astype(int)] for points in (ours, theirs))
    (low, high), (their_low, their_high) = (np.percentile(points, [13, 87], axis=0) for points in (ours, theirs))
    distances = cdist((ours - low) * (their_high - their_low) / np.maximum(high - low, 1) + their_low, theirs)
    rows, columns = linear_sum_assignment(distances)
    lengths = distances[rows, columns]
    kept = lengths - np.percentile(lengths, 70) <= _OUTLIER_EXTENSION * lengths
    return ours[rows[kept]], theirs[columns[kept]]


def _icp(event_H_frame: Array, frame_points: Array, event_points: Array) -> Array:
    """Point to point, refitting scale, roll and shift."""
    tree = KDTree(event_points)
    for _ in range(20):
        moved = frame_points @ event_H_frame[:2, :2].T + event_H_frame[:2, 2]
        distances, nearest = tree.query(moved)
        close = distances <= np.percentile(distances, 70)
        source, target = moved[close] @ [1, 1j], event_points[nearest[close]] @ [1, 1j]
        (gain, shift), *_ = np.linalg.lstsq(np.column_stack([source, np.ones(len(source))]), target)
        step = [[gain.real, -gain.imag, shift.real], [gain.imag, gain.real, shift.imag], [0, 0, 1]]
        event_H_frame = np.array(step) @ event_H_frame
    return event_H_frame
