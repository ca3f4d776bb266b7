"""Optical flow from depth and the motion of camera and objects (after CoSEC's eq. 2), and its check on the images."""

from dataclasses import dataclass

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.lidar.depth import FRONT_SCALE, DepthMap, hidden_beyond

_MOST_ERROR_PX = 0.8
_LEAST_SPREAD = 0.1
"""Tracked points must span this share of the labelled area. Fewer may all lie on one object that moves by itself."""


@dataclass(frozen=True)
class FlowLabels:
    """A row for each labelled pixel."""

    places: Array
    """Counted row by row."""
    flow_px: Array
    occluded: Array
    """The point is hidden or out of view in the other frame."""

    def __getitem__(self, rows: slice | Array) -> "FlowLabels":
        return FlowLabels(self.places[rows], self.flow_px[rows], self.occluded[rows])


def label_flow(own: DepthMap, K: Array, other_T_camera: Array, elapsed_s: float, other_front_m: Array) -> FlowLabels:
    """Flow to the other frame. A point that moves at a velocity which is not known well enough gets none."""
    places, depths_m, moving = own.followable
    labels = FlowLabels(np.empty_like(places), np.empty((len(places), 2), np.float32), np.empty(len(places), bool))
    travels_m = own.motion_m_s.astype(np.float64) * elapsed_s
    view = K, K @ other_T_camera[:3], hidden_beyond(other_front_m), 1 / FRONT_SCALE
    return labels[: _follow(places, depths_m, moving, *own.depth_m.shape, travels_m, *view, *vars(labels).values())]


@njit(cache=True, nogil=True, error_model="numpy")
def _follow(
    places: Array,
    depth: Array,
    moving: Array,
    height: int,
    width: int,
    travels: Array,
    K: Array,
    P: Array,
    hidden_from: Array,
    cells_per_px: float,
    labelled: Array,
    flow: Array,
    occluded: Array,
) -> int:
    """`places` rise, and include all moving pixels, which have a row of `travels` each. Returns the number labelled."""
    count, mover, y, per_fx, per_fy = 0, -1, 0, 1 / K[0, 0], 1 / K[1, 1]
    for i, place in enumerate(places):
        while place >= (y + 1) * width:
            y += 1
        x = place - y * width
        z = np.float64(depth[i])
        py = (y - K[1, 2]) * per_fy * z
        px = ((x - K[0, 2]) * z - K[0, 1] * py) * per_fx
        if moving[i]:
            mover += 1
            slant = np.sqrt(K[0, 0] ** 2 + (x - K[0, 2]) ** 2 + (y - K[1, 2]) ** 2)
            if not abs(travels[mover, 3]) * slant <= _MOST_ERROR_PX * z:
                continue
            px, py, z = px + travels[mover, 0], py + travels[mover, 1], z + travels[mover, 2]
        w = P[2, 0] * px + P[2, 1] * py + P[2, 2] * z + P[2, 3]
        if not w > 0.1:
            continue
        u = (P[0, 0] * px + P[0, 1] * py + P[0, 2] * z + P[0, 3]) / w
        v = (P[1, 0] * px + P[1, 1] * py + P[1, 2] * z + P[1, 3]) / w
        is_in_view = -0.5 <= u < width - 0.5 and -0.5 <= v < height - 0.5
        labelled[count], flow[count, 0], flow[count, 1] = place, u - x, v - y
        occluded[count] = (
            not is_in_view or w > hidden_from[int((v + 0.5) * cells_per_px), int((u + 0.5) * cells_per_px)]
        )
        count += 1
    return count


def against_images(flow: FlowLabels, grey: Array, other: Array) -> dict[str, float] | None:
    """Scores the labels on the pixels themselves. Gives None where too few have texture, or all lie on one thing.

    `warped` and `unwarped` are mean grey differences with and without the flow. `tracked_px` is the median flow that
    Lucas-Kanade finds on textured pixels, and `disagreement_px` its median distance from the labels.
    """
    flow = flow[~flow.occluded]
    if len(flow.places) < 200:
        return None
    flow = flow[:: len(flow.places) // 30_000 + 1]
    rows, columns = np.divmod(flow.places, grey.shape[1])
    points, labels = np.column_stack([columns, rows]).astype(np.float32), flow.flow_px
    here, there = (
        grey[rows, columns].astype(np.float32),
        cv2.remap(other, (points + labels)[None], None, cv2.INTER_LINEAR),
    )
    scores = {"warped": np.abs(there[0] - here).mean(), "unwarped": np.abs(other[rows, columns] - here).mean()}
    best = np.argsort(-cv2.cornerMinEigenVal(grey, 7)[rows, columns], kind="stable")[: len(rows) // 4]
    best = best[:: len(best) // 300 + 1]
    tracked, found, _ = cv2.calcOpticalFlowPyrLK(grey, other, points[best], None, winSize=(15, 15), maxLevel=4)
    seen = (tracked - points[best])[found.ravel() > 0]
    if len(seen) < 20 or _spanned_area(points[best][found.ravel() > 0]) < _LEAST_SPREAD * _spanned_area(points):
        return None
    scores["tracked_px"] = np.median(np.linalg.norm(seen, axis=1))
    scores["disagreement_px"] = np.median(np.linalg.norm(seen - labels[best][found.ravel() > 0], axis=1))
    return {name: float(value) for name, value in scores.items()}


def _spanned_area(points: Array) -> float:
    return cv2.contourArea(cv2.convexHull(points))
