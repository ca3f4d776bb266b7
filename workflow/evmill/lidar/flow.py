"""Optical flow from depth and the motion of camera and objects (after CoSEC's eq. 2), and its check on the images."""

from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.optical_flow import track
from evmill.geometry.transforms import inside, move_points
from evmill.lidar.depth import FRONT_SCALE, DepthMap, distances_m, hidden_beyond

_MOST_ERROR_PX = 0.8
_NEAREST_M = 0.1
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


def label_flow(
    own: DepthMap, camera: Camera, other_T_camera: Array, elapsed_s: float, other_front_m: Array
) -> FlowLabels:
    """Gives the flow to the other frame. A point that moves at a velocity which is not known well enough gets none."""
    places, depths_m, moving = own.followable
    rays = camera.pixel_rays.reshape(-1, 3).take(places, axis=0)
    points = rays * (depths_m / rays[:, 2])[:, None]
    travels_m = own.motion_m_s * np.float32(elapsed_s)
    px_per_m = camera.focal_px / distances_m(camera, points[moving])
    if not camera.is_distorted:
        px_per_m /= rays[moving, 2]
    is_sure = np.abs(travels_m[:, 3]) * px_per_m <= _MOST_ERROR_PX
    points[moving] += np.where(is_sure[:, None], travels_m[:, :3], np.nan)

    arrived = move_points(other_T_camera, points)
    pixels = camera.project(arrived)
    reached_m = distances_m(camera, arrived)
    kept = np.flatnonzero((reached_m > _NEAREST_M) & np.isfinite(pixels[:, 0]))
    places, pixels, reached_m = places[kept], pixels[kept], reached_m[kept]
    is_in_view = inside(pixels, camera.size)
    cells = ((pixels + 0.5) * (is_in_view[:, None] / FRONT_SCALE)).astype(np.int32)
    is_hidden = reached_m > hidden_beyond(other_front_m[cells[:, 1], cells[:, 0]])
    rows, columns = np.divmod(places, camera.size[0])
    flow_px = (pixels - np.column_stack([columns, rows])).astype(np.float32)
    return FlowLabels(places, flow_px, is_hidden | ~is_in_view)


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
    flows, is_tracked = track(grey, other, points[best], window_px=15, levels=4)
    seen = flows[is_tracked]
    if len(seen) < 20 or _spanned_area(points[best][is_tracked]) < _LEAST_SPREAD * _spanned_area(points):
        return None
    scores["tracked_px"] = np.median(np.linalg.norm(seen, axis=1))
    scores["disagreement_px"] = np.median(np.linalg.norm(seen - labels[best][is_tracked], axis=1))
    return {name: float(value) for name, value in scores.items()}


def _spanned_area(points: Array) -> float:
    return cv2.contourArea(cv2.convexHull(points))
