"""Optical flow from depth and the motion of camera and objects (after CoSEC's eq. 2), and its check on the images."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.lidar.depth import FRONT_SCALE, DepthMap, is_behind

_MOST_ERROR_PX = 0.8


def label_flow(
    own: DepthMap, K: Array, other_T_camera: Array, elapsed_s: float, other_front_m: Array
) -> tuple[Array, Array]:
    """Flow to the other frame, and where the point is hidden or out of view there.

    It is NaN where there is no depth, and where a point moves at a velocity that is not known well enough.
    """
    depth_m, (height, width) = own.depth_m, own.depth_m.shape
    # Feet, and the side of a walker that faces a wall, are often missed, so what borders on a moving point gets none.
    is_still = cv2.dilate(own.moving.view(np.uint8), np.ones((5, 5), np.uint8)) == 0
    rows, columns = np.nonzero(~np.isnan(depth_m) & (is_still | ~np.isnan(own.velocity_error_m_s)))
    slant = np.hypot(K[0, 0], np.hypot(columns - K[0, 2], rows - K[1, 2]))
    is_unsure = own.velocity_error_m_s[rows, columns] * abs(elapsed_s) * slant > _MOST_ERROR_PX * depth_m[rows, columns]
    rows, columns = rows[~is_unsure], columns[~is_unsure]
    places, travel = rows * width + columns, K @ np.nan_to_num(own.velocity_m_s[rows, columns]).T * elapsed_s
    rows, columns, z = rows.astype(np.float32), columns.astype(np.float32), depth_m.ravel()[places]
    turn, shift = (K @ other_T_camera[:3, :3] @ np.linalg.inv(K)).astype(np.float32), K @ other_T_camera[:3, 3]
    moved = np.stack([columns * z, rows * z, z]) + travel.astype(np.float32)
    u, v, w = turn @ moved + shift.astype(np.float32)[:, None]
    w = np.where(w > 0.1, w, np.float32("nan"))
    u, v = u / w, v / w
    flow_px, occluded = np.full((height * width, 2), np.nan, np.float32), np.zeros(height * width, bool)
    flow_px[places, 0], flow_px[places, 1] = u - columns, v - rows
    is_seen = (u >= -0.5) & (u < width - 0.5) & (v >= -0.5) & (v < height - 0.5)
    cells = tuple((values[is_seen] + 0.5).astype(np.int32) // FRONT_SCALE for values in (v, u))
    is_seen[is_seen] = ~is_behind(w[is_seen], other_front_m[cells])
    occluded[places] = ~is_seen & ~np.isnan(w)
    return flow_px.reshape(height, width, 2), occluded.reshape(height, width)


def against_images(flow_px: Array, occluded: Array, grey: Array, other: Array) -> dict[str, float] | None:
    """How the labels fare on the pixels themselves; None where there are too few.

    `warped` and `unwarped` are mean grey differences with and without the flow. `tracked_px` is the median flow that
    Lucas-Kanade finds on textured pixels, and `disagreement_px` its median distance from the labels.
    """
    rows, columns = np.nonzero(~np.isnan(flow_px[..., 0]) & ~occluded)
    if len(rows) < 200:
        return None
    rows, columns = rows[:: len(rows) // 30_000 + 1], columns[:: len(rows) // 30_000 + 1]
    points, labels = np.column_stack([columns, rows]).astype(np.float32), flow_px[rows, columns]
    here, there = (
        grey[rows, columns].astype(np.float32),
        cv2.remap(other, (points + labels)[None], None, cv2.INTER_LINEAR),
    )
    scores = {"warped": np.abs(there[0] - here).mean(), "unwarped": np.abs(other[rows, columns] - here).mean()}
    best = np.argsort(-cv2.cornerMinEigenVal(grey, 7)[rows, columns], kind="stable")[: len(rows) // 4]
    best = best[:: len(best) // 300 + 1]
    tracked, found, _ = cv2.calcOpticalFlowPyrLK(grey, other, points[best], None, winSize=(15, 15), maxLevel=4)
    seen = (tracked - points[best])[found.ravel() > 0]
    if len(seen) < 20:
        return None
    scores["tracked_px"] = np.median(np.linalg.norm(seen, axis=1))
    scores["disagreement_px"] = np.median(np.linalg.norm(seen - labels[best][found.ravel() > 0], axis=1))
    return {name: float(value) for name, value in scores.items()}
