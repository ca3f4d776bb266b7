"""The TUMTraf Event paper's calibration (section III-A): match clusters of moving edges in one instant.

The paper picks its instant and its radii by eye, and stops there. Here the best few are picked by how well they
explain the recording, and ICP goes on over all instants at once: one instant pins down too little of the image.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from evmill.arrays import Array, Size
from evmill.calibration.clocks.frame_tables import FrameTable
from evmill.calibration.clusters.dbscan import dbscan
from evmill.calibration.clusters.icp import EdgePoints, fit_homography, fit_similarity, icp
from evmill.calibration.evidence.pairs import FRAME_SIDE, Evidence
from evmill.events.representations import counts
from evmill.geometry.optical_flow import track
from evmill.geometry.transforms import resizing
from evmill.geometry.warp import Undistorter, grey, resized_mask, shrink

_INSTANTS = 12
"""This many instants are matched, spread over the recording."""
_HISTORY_FRAMES = 12
"""This many frames are read for each instant, its own included, to train the background model."""
_FIRED_US = 5000
"""An instant's events are those of this time before its frame. Over a longer time, edges would smear."""
_HIT_OR_MISS = (
    ((0, 1, 0), (0, 1, -1), (0, 1, 0)),
    ((0, -1, 0), (1, 1, 1), (0, 0, 0)),
    ((0, -1, 1), (0, 1, 0), (1, 0, 0)),
    ((1, -1, 0), (0, 1, 0), (0, 0, 1)),
)
"""The kernels of eq. 2, for vertical, horizontal and diagonal edges. 1 must have fired, -1 must not, and 0 is free."""
_MOTION_THRESHOLD = 10
"""A pixel moves if it changes by more than this many grey values in each of two steps. Less may be noise."""
_LEAST_BACKGROUND_FRAMES = 10
"""A background model is trained only on this many frames or more."""
_CANNY_THRESHOLDS = 50, 150
"""The gradients, in grey values, at which Canny's detector continues an edge and starts one."""
_SHAKE_MARGIN_PX = 0.5
"""The camera shakes if the median flow reaches this. A feature then moves only if it outruns the median by as much."""
_INSTANCE_MOTION = 0.2
"""An object counts as moving in whole if more than this share of its mask moves."""
_INSTANCE_AREA = 0.002
"""It must also cover more than this share of the image."""
_LEAST_NEIGHBOURS = 4
"""A pixel that fired is a speck of noise unless this many fired in the 5x5 pixels around it, itself included."""
_RADII = (
    (150 / 640, 150 / 1920),
    (70 / 640, 40 / 1920),
    (1 / 20, 1 / 20),
    (1 / 40, 1 / 40),
)
"""DBSCAN's radii for events and for frames, as shares of their widths: the paper's S1 and S2 (eq. 12 and 13), for its
cameras of 640 and 1920 pixels, and two for dense traffic."""
_MOST_EDGE_POINTS = 2000
"""An edge image is thinned out to at most this many points, which bounds DBSCAN's time."""
_LEAST_EDGE_POINTS = 30
"""An edge image with fewer points has no clusters."""
_LEAST_CLUSTER_POINTS = 20
"""A cluster with fewer points is noise."""
_LEAST_CLUSTER_SHARE = 0.1
"""So is one with less than this share of the largest cluster's points."""
_CLUSTER_POINTS = 300
"""Two matched clusters are both resampled to this many points, so that each point can have one partner."""
_EXTENT_PERCENTILES = 13, 87
"""A cluster's extent in x and in y runs between these percentiles, so that stray points do not stretch it."""
_USUAL_PERCENTILE = 70
"""This percentile of the distances between partners is the usual distance."""
_OUTLIER_EXTENSION = 0.5
"""Two partners are dropped if more than this share of their distance lies beyond the usual one."""
_RANSAC_PX = 5
"""RANSAC counts two partners as inliers within this distance."""
_LEAST_DETERMINANT = 1e-3
"""An affine transform with a smaller determinant has collapsed."""
_STARTS = 2
"""This many of the single instants' results are refined over all instants."""


@dataclass(frozen=True)
class Instant:
    """Masks of the pixels that fired, and of the frame's moving edges."""

    fired: Array
    frame_edges: Array


def instants_of(
    evidence: Evidence,
    table: FrameTable,
    read_frames: Callable[[Array], Iterable[Array]],
    find_instances: Callable[[Array], Sequence[Array]],
) -> Iterator[Instant]:
    """Yields the instants at which some of the evidence's pairs end. The evidence comes from the frames in `table`.

    `read_frames` gives the raw frames of some numbers, and `find_instances` gives the masks of a frame's objects.
    """
    undistort_frame = Undistorter(evidence.frame_camera)
    for t_us in evidence.subset(_INSTANTS).spans_us[:, 1].tolist():
        end = int(np.searchsorted(table["t_us"], t_us)) + 1
        numbers = table["frame"][max(end - _HISTORY_FRAMES, 0) : end]
        frames = [undistort_frame(shrink(frame, FRAME_SIDE)) for frame in read_frames(numbers)]
        if len(frames) < 3:
            continue

        events = evidence.events.window(t_us - _FIRED_US, t_us)
        both_polarities = cv2.add(*counts(events, evidence.event_size))
        fired = evidence.events.undistort(both_polarities) > 0

        edges = frame_edges([grey(frame) for frame in frames], find_instances(frames[-1]))
        edges &= resized_mask(evidence.frame_visible, edges.shape[::-1])
        yield Instant(fired, edges)


def event_edges(fired: Array) -> Array:
    """Gives a mask of thin edges from a mask of the pixels that fired (eq. 2)."""
    solid = cv2.dilate(fired.astype(np.uint8) * 255, np.ones((3, 3), np.uint8))
    solid = cv2.medianBlur(solid, 3)
    edges = np.zeros(fired.shape, bool)
    for kernel in _HIT_OR_MISS:
        edges |= cv2.morphologyEx(solid, cv2.MORPH_HITMISS, np.array(kernel, np.int32)) > 0
    return edges


def frame_edges(frames: Sequence[Array], instances: Sequence[Array] = ()) -> Array:
    """Gives a mask of the Canny edges of what moves in the last of three or more grey frames (eq. 3 to 5).

    Earlier frames train the background model. `instances` are masks of objects in the last frame.
    """
    before, previous, current = frames[-3:]
    moving = cv2.absdiff(current, previous) > _MOTION_THRESHOLD
    moving &= cv2.absdiff(previous, before) > _MOTION_THRESHOLD
    if len(frames) >= _LEAST_BACKGROUND_FRAMES:
        moving &= _foreground(frames)
    moving &= _beyond_shake(previous, current)

    region = cv2.dilate(moving.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    for instance in instances:
        if instance.mean() > _INSTANCE_AREA and moving[instance].mean() > _INSTANCE_MOTION:
            region = np.logical_or(region, instance)
    return (cv2.Canny(current, *_CANNY_THRESHOLDS) > 0) & region


def candidates(
    instants: Sequence[Instant], frame_size: Size, scores: Callable[[list[Array]], list[float]]
) -> list[Array]:
    """Gives a few `event_H_frame`, refined from those of the single instants that get the best `scores`."""
    matches = []
    for instant in instants:
        matches += match_clusters(event_edges(instant.fired), instant.frame_edges)
    if not matches:
        return []
    small_H_frame = resizing(frame_size, instants[0].frame_edges.shape[::-1])
    ranks = np.argsort(scores([match @ small_H_frame for match in matches]))[::-1]

    # The kernels of eq. 2 keep one side of each stroke, a pixel or two off its middle, so this takes whole strokes.
    clouds = []
    for instant in instants:
        cloud = EdgePoints(frame=_points(instant.frame_edges), events=_points(_without_specks(instant.fired)))
        if len(cloud.frame) and len(cloud.events):
            clouds.append(cloud)

    similarities = [icp(matches[rank], clouds, fit_similarity) for rank in ranks[:_STARTS]]
    homographies = [icp(similarity, clouds, fit_homography) for similarity in similarities]
    return [event_H_small @ small_H_frame for event_H_small in similarities + homographies]


def match_clusters(event_mask: Array, frame_mask: Array) -> list[Array]:
    """Gives an `event_H_frame` (eq. 6 and 7, RANSAC, ICP) for each pair of radii at which two edge images match."""
    matches = []
    for event_radius, frame_radius in _RADII:
        event_H_frame = _match_at_radii(event_mask, frame_mask, event_radius, frame_radius)
        if event_H_frame is not None:
            matches.append(event_H_frame)
    return matches


def _match_at_radii(event_mask: Array, frame_mask: Array, event_radius: float, frame_radius: float) -> Array | None:
    """Pairs up the clusters by their places, and their points by their shapes, and fits a similarity to those."""
    event_clusters = _clusters(event_mask, event_radius)
    frame_clusters = _clusters(frame_mask, frame_radius)
    if not event_clusters or not frame_clusters:
        return None

    distances = cdist(_relative_centres(event_clusters, event_mask), _relative_centres(frame_clusters, frame_mask))
    event_points = []
    frame_points = []
    for event_number, frame_number in zip(*linear_sum_assignment(distances), strict=True):
        partners = _match_points(event_clusters[event_number], frame_clusters[frame_number])
        event_points.append(partners.events)
        frame_points.append(partners.frame)

    cv2.setRNGSeed(0)
    affine, _ = cv2.estimateAffine2D(
        np.concatenate(frame_points), np.concatenate(event_points), ransacReprojThreshold=_RANSAC_PX
    )
    if affine is None or abs(np.linalg.det(affine[:, :2])) < _LEAST_DETERMINANT:
        return None
    cloud = EdgePoints(frame=np.concatenate(frame_clusters), events=np.concatenate(event_clusters))
    return icp(np.vstack([affine, [0, 0, 1]]), [cloud], fit_similarity)


def _foreground(frames: Sequence[Array]) -> Array:
    """Gives a mask of what a background model of all the frames does not expect in the last one."""
    cv2.setRNGSeed(0)
    subtractor = cv2.createBackgroundSubtractorKNN(history=len(frames), detectShadows=False)
    for frame in frames:
        foreground = subtractor.apply(frame)
    return foreground > 0


def _beyond_shake(previous: Array, current: Array) -> Array:
    """Gives a mask of the surroundings of features that outrun the median (eq. 4). A still camera's is all true."""
    everywhere = np.ones(current.shape, bool)
    features = cv2.goodFeaturesToTrack(current, maxCorners=800, qualityLevel=0.01, minDistance=7)
    if features is None:
        return everywhere
    points = features[:, 0]
    flows, is_tracked = track(current, previous, points, window_px=21)
    lengths_px = np.linalg.norm(flows[is_tracked], axis=1)
    if not len(lengths_px) or np.median(lengths_px) < _SHAKE_MARGIN_PX:
        return everywhere

    is_fast = lengths_px >= np.median(lengths_px) + _SHAKE_MARGIN_PX
    radius_px = current.shape[1] // 30
    mask = np.zeros(current.shape, np.uint8)
    for x, y in points[is_tracked][is_fast].astype(int).tolist():
        cv2.circle(mask, (x, y), radius_px, 1, cv2.FILLED)
    return mask > 0


def _without_specks(fired: Array) -> Array:
    neighbours = cv2.boxFilter(fired.astype(np.uint8), -1, (5, 5), normalize=False)
    return fired & (neighbours >= _LEAST_NEIGHBOURS)


def _points(mask: Array) -> Array:
    """Gives the x and y of a mask's true pixels."""
    return np.argwhere(mask)[:, ::-1].astype(np.float64)


def _clusters(mask: Array, radius: float) -> list[Array]:
    """Gives the points of each large cluster of a mask's pixels. `radius` is a share of the mask's width."""
    points = _points(mask)
    points = points[:: len(points) // _MOST_EDGE_POINTS + 1]
    if len(points) < _LEAST_EDGE_POINTS:
        return []

    labels = dbscan(points, mask.shape[1] * radius)
    clusters = [points[labels == label] for label in range(labels.max() + 1)]
    largest = max(map(len, clusters), default=0)
    least_points = max(_LEAST_CLUSTER_SHARE * largest, _LEAST_CLUSTER_POINTS)
    return [cluster for cluster in clusters if len(cluster) >= least_points]


def _relative_centres(clusters: list[Array], mask: Array) -> Array:
    """Gives each cluster's median point, in shares of its image's width and height."""
    return np.array([np.median(cluster, axis=0) for cluster in clusters]) / mask.shape[::-1]


def _match_points(event_cluster: Array, frame_cluster: Array) -> EdgePoints:
    """Pairs up the points of two clusters once one is stretched over the other. Partners share a row of the result."""
    events = _resampled(event_cluster)
    frame = _resampled(frame_cluster)
    event_low, event_high = np.percentile(events, _EXTENT_PERCENTILES, axis=0)
    frame_low, frame_high = np.percentile(frame, _EXTENT_PERCENTILES, axis=0)
    event_extent = np.maximum(event_high - event_low, 1)
    stretched = (events - event_low) * (frame_high - frame_low) / event_extent + frame_low

    distances = cdist(stretched, frame)
    rows, columns = linear_sum_assignment(distances)
    lengths = distances[rows, columns]
    is_kept = lengths - np.percentile(lengths, _USUAL_PERCENTILE) <= _OUTLIER_EXTENSION * lengths
    return EdgePoints(frame=frame[columns[is_kept]], events=events[rows[is_kept]])


def _resampled(points: Array) -> Array:
    return points[np.linspace(0, len(points) - 1, _CLUSTER_POINTS).astype(int)]
