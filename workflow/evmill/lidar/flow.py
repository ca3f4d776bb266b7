"""Makes optical flow from depth and the motion of camera and objects (after CoSEC's eq. 2), and checks it on images."""

from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.optical_flow import track
from evmill.geometry.transforms import inside, move_points
from evmill.lidar.depth import DepthMap
from evmill.lidar.depth_buffer import FRONT_SCALE, distances_m, hidden_beyond

_MOST_ERROR_PX = 0.8
"""A moving point gets flow only if the error of its velocity changes that by no more than this."""
_NEAREST_M = 0.1
"""A point that ends nearer to the camera, or behind it, gets no flow."""
_LEAST_LABELS = 200
"""With fewer labels that are seen in both frames, no check is made."""
_MOST_LABELS = 30_000
"""The check thins the labels to no more than this, which bounds its time."""
_MOST_TRACKED = 300
"""No more than this many of them are tracked, for the same reason."""
_LEAST_TRACKED = 20
"""With fewer tracked points, the check says nothing."""
_LEAST_SPREAD = 0.1
"""Tracked points must span this share of the labelled area. Fewer may all lie on one object that moves by itself."""
_ALLOWED_DISAGREEMENT_PX = 1.0
"""Labels may always lie this far from the tracked flow, which has errors of its own."""
_ALLOWED_DISAGREEMENT_SHARE = 0.25
"""In fast motion they may lie as far as this share of the tracked flow."""


@dataclass(frozen=True)
class FlowLabels:
    """The flow from one frame to another, with a row for each labelled pixel."""

    places: Array
    """The pixels, counted row by row."""
    flow_px: Array
    occluded: Array
    """True where the point is hidden or out of view in the other frame."""

    def __getitem__(self, rows: slice | Array) -> "FlowLabels":
        return FlowLabels(self.places[rows], self.flow_px[rows], self.occluded[rows])


def label_flow(
    own: DepthMap, camera: Camera, other_T_camera: Array, elapsed_s: float, other_front_m: Array
) -> FlowLabels:
    """Gives the flow to the other frame. A point that moves at a velocity which is not known well enough gets none."""
    places, points = _points_after(own, camera, elapsed_s)
    arrived = move_points(other_T_camera, points)
    pixels = camera.project(arrived)
    reached_m = distances_m(camera, arrived)

    kept = np.flatnonzero((reached_m > _NEAREST_M) & np.isfinite(pixels[:, 0]))
    places = places[kept]
    pixels = pixels[kept]
    reached_m = reached_m[kept]

    is_in_view = inside(pixels, camera.size)
    cells_per_px = is_in_view[:, None] / FRONT_SCALE  # a point out of view looks up the first cell
    cells = ((pixels + 0.5) * cells_per_px).astype(np.int32)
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
    if len(flow.places) < _LEAST_LABELS:
        return None
    flow = flow[:: len(flow.places) // _MOST_LABELS + 1]
    rows, columns = np.divmod(flow.places, grey.shape[1])
    points = np.column_stack([columns, rows]).astype(np.float32)

    textured = _most_textured(grey, rows, columns)
    flows_px, is_tracked = track(grey, other, points[textured], window_px=15, levels=4)
    tracked = textured[is_tracked]
    tracked_px = flows_px[is_tracked]
    if len(tracked) < _LEAST_TRACKED or _spanned_area(points[tracked]) < _LEAST_SPREAD * _spanned_area(points):
        return None

    here = grey[rows, columns].astype(np.float32)
    there = cv2.remap(other, (points + flow.flow_px)[None], None, cv2.INTER_LINEAR)[0]
    disagreements_px = np.linalg.norm(tracked_px - flow.flow_px[tracked], axis=1)
    return {
        "warped": float(np.abs(there - here).mean()),
        "unwarped": float(np.abs(other[rows, columns] - here).mean()),
        "tracked_px": float(np.median(np.linalg.norm(tracked_px, axis=1))),
        "disagreement_px": float(np.median(disagreements_px)),
    }


def median_scores(checks: list[dict[str, float]]) -> dict[str, float]:
    """Gives the median of each score of `against_images` over several frames. It is empty if there are none."""
    if not checks:
        return {}
    medians = {}
    for name in checks[0]:
        values = [check[name] for check in checks]
        medians[name] = round(float(np.median(values)), 3)
    return medians


def is_contradicted(scores: dict[str, float]) -> bool:
    """Tells whether the scores of `against_images` show the labels to be wrong."""
    allowed_px = max(_ALLOWED_DISAGREEMENT_PX, _ALLOWED_DISAGREEMENT_SHARE * scores["tracked_px"])
    return scores["disagreement_px"] > allowed_px


def _points_after(own: DepthMap, camera: Camera, elapsed_s: float) -> tuple[Array, Array]:
    """Gives the pixels that may get flow, and where their points are after a time, in this frame's camera pose.

    A point whose travel is not known well enough is NaN.
    """
    places, depths_m, moving = own.followable
    rays = camera.pixel_rays.reshape(-1, 3).take(places, axis=0)
    points = rays * (depths_m / rays[:, 2])[:, None]

    travels_m = own.motion_m_s * np.float32(elapsed_s)
    px_per_m = camera.focal_px / distances_m(camera, points[moving])
    if not camera.is_distorted:
        px_per_m /= rays[moving, 2]
    is_sure = np.abs(travels_m[:, 3]) * px_per_m <= _MOST_ERROR_PX
    points[moving] += np.where(is_sure[:, None], travels_m[:, :3], np.nan)
    return places, points


def _most_textured(grey: Array, rows: Array, columns: Array) -> Array:
    """Gives the numbers of some of the pixels, spread over the quarter of them that has the most texture."""
    textures = cv2.cornerMinEigenVal(grey, 7)[rows, columns]
    best = np.argsort(-textures, kind="stable")[: len(rows) // 4]
    return best[:: len(best) // _MOST_TRACKED + 1]


def _spanned_area(points: Array) -> float:
    return cv2.contourArea(cv2.convexHull(points))
