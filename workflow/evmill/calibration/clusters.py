"""The TUMTraf Event paper's calibration (section III-A): match clusters of moving edges in one instant.

The paper picks its instant and its radii by eye, and stops there. Here the best few are picked by how well they
explain the recording, and ICP goes on over all instants at once: one instant pins down too little of the image.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from evmill.arrays import Array, Size
from evmill.geometry.optical_flow import track
from evmill.geometry.transforms import map_points, resizing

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
# DBSCAN's radii for events and for frames, as shares of their widths: the paper's S1 and S2 (eq. 12 and 13), for its
# cameras of 640 and 1920 pixels, and two for dense traffic.
_RADII = ((150 / 640, 150 / 1920), (70 / 640, 40 / 1920), (1 / 20, 1 / 20), (1 / 40, 1 / 40))
_STARTS = 2
_ICP_POINTS = 200


@dataclass(frozen=True)
class Instant:
    """Masks of the pixels that fired, and of the frame's moving edges."""

    fired: Array
    frame_edges: Array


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


def candidates(
    instants: Sequence[Instant], frame_size: Size, scores: Callable[[list[Array]], list[float]]
) -> list[Array]:
    """A few `event_H_frame`, from the instants whose own results get the best `scores`."""
    found = [H for instant in instants for H in match_clusters(event_edges(instant.fired), instant.frame_edges)]
    if not found:
        return []
    small_H_frame = resizing(frame_size, instants[0].frame_edges.shape[::-1])
    ranks = np.argsort(scores([H @ small_H_frame for H in found]))[::-1]
    # The kernels of eq. 2 keep one side of each stroke, a pixel or two off its middle, so this takes whole strokes.
    clouds = [(_points(instant.frame_edges), _points(_without_specks(instant.fired))) for instant in instants]
    clouds = [(theirs, ours) for theirs, ours in clouds if len(theirs) and len(ours)]
    similar = [_icp(found[rank], clouds, _similarity) for rank in ranks[:_STARTS]]
    return [H @ small_H_frame for H in (*similar, *(_icp(H, clouds, _homography) for H in similar))]


def match_clusters(event_mask: Array, frame_mask: Array) -> list[Array]:
    """An `event_H_frame` (eq. 6 and 7, RANSAC, ICP) for each pair of radii at which the edge images match."""
    return [found for radii in _RADII if (found := _match(event_mask, frame_mask, *radii)) is not None]


def _match(event_mask: Array, frame_mask: Array, event_reach: float, frame_reach: float) -> Array | None:
    ours, theirs = _clusters(event_mask, event_reach), _clusters(frame_mask, frame_reach)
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
    return _icp(np.vstack([affine, [0, 0, 1]]), [(np.concatenate(theirs), np.concatenate(ours))], _similarity)


def _beyond_shake(previous: Array, current: Array) -> Array:
    """Everywhere if the camera is still; else the surroundings of features that outrun the median (eq. 4)."""
    points = cv2.goodFeaturesToTrack(current, 800, 0.01, 7)
    if points is None:
        return np.ones(current.shape, bool)
    flows, is_tracked = track(current, previous, points[:, 0], window_px=21)
    lengths = np.linalg.norm(flows[is_tracked], axis=1)
    if not len(lengths) or np.median(lengths) < _SHAKE_MARGIN_PX:
        return np.ones(current.shape, bool)
    mask = np.zeros(current.shape, np.uint8)
    for x, y in points[is_tracked, 0][lengths >= np.median(lengths) + _SHAKE_MARGIN_PX].astype(int).tolist():
        cv2.circle(mask, (x, y), current.shape[1] // 30, 1, -1)
    return mask > 0


def _without_specks(fired: Array) -> Array:
    return fired & (cv2.boxFilter(fired.astype(np.uint8), -1, (5, 5), normalize=False) >= 4)


def _points(mask: Array) -> Array:
    return np.argwhere(mask)[:, ::-1].astype(np.float64)


def _clusters(mask: Array, reach: float) -> list[Array]:
    from sklearn.cluster import DBSCAN

    points = _points(mask)
    points = points[:: len(points) // 2000 + 1]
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


def _icp(event_H_frame: Array, clouds: list[tuple[Array, Array]], fit: Callable[[Array, Array], Array | None]) -> Array:
    """Point to point, within each instant's frame points and event points.

    Points of both sides look for partners, since one side alone would shrink into the other's densest part. Each round
    fits the transform afresh, so the shear that RANSAC's affine one takes from unlike clusters does not last.
    """
    trees = [(KDTree(frame_points), KDTree(event_points)) for frame_points, event_points in clouds]
    for _ in range(25):
        frame_H_event = np.linalg.inv(event_H_frame)
        pairs = []
        for frame_tree, event_tree in trees:
            pairs.append(np.hstack(_with_nearest(frame_tree, event_H_frame, event_tree)))
            pairs.append(np.hstack(_with_nearest(event_tree, frame_H_event, frame_tree)[::-1]))
        source, target = np.hsplit(np.concatenate(pairs), 2)
        distances = np.nan_to_num(np.linalg.norm(target - map_points(event_H_frame, source), axis=1), nan=1e5)
        is_close = distances <= 2 * np.median(distances) + 1
        if (fitted := fit(source[is_close], target[is_close])) is None:
            break
        event_H_frame = fitted
    return event_H_frame


def _with_nearest(own: KDTree, other_H_own: Array, other: KDTree) -> tuple[Array, Array]:
    points = own.data[:: len(own.data) // _ICP_POINTS + 1]
    return points, other.data[other.query(np.nan_to_num(map_points(other_H_own, points), nan=1e5))[1]]


def _similarity(source: Array, target: Array) -> Array | None:
    design = np.column_stack([source @ [1, 1j], np.ones(len(source))])
    gain, shift = np.linalg.lstsq(design, target @ [1, 1j])[0]
    matrix = np.array([[gain.real, -gain.imag, shift.real], [gain.imag, gain.real, shift.imag], [0, 0, 1]])
    return matrix if abs(gain) > 0.02 else None


def _homography(source: Array, target: Array) -> Array | None:
    matrix = cv2.findHomography(source, target)[0] if len(source) > 20 else None
    return matrix if matrix is not None and abs(np.linalg.det(matrix)) > 1e-4 else None
