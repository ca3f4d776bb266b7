"""Measures the optical flow inside each box of a frame, and compares it with that of the background.

A probe is a point in a box at which the flow is measured. A vote runs from -1 (surely still) to 1 (surely moving).
"""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres, corners
from evmill.geometry.optical_flow import NOISE_PX, corners_by_tile, track
from evmill.labels.motion.ego_motion import fit_ego_motion
from evmill.labels.visibility import far_to_near, open_parts

FLOW_MARGIN_PX = 6
"""This is half a Lucas-Kanade window. Flow nearer than this to another box is mixed with that box's."""

_WINDOW_PX = 11
"""The side of the Lucas-Kanade window."""
_TRAVEL_WINDOW_PX = 7
"""While the camera travels, the background flows nearly as the object does, and no window may mix the two."""
_LEAST_FLOW_PX = 1.5 * NOISE_PX
"""A smaller flow is taken for noise."""
_LEAST_SPEED = 0.04
"""Flow under this many box sizes a second is the sway of something that stands."""
_MOVING_SHARE = 0.35
"""An object moves if this share of its probes does. The others fall on the background between its limbs."""
_TRUSTED_PROBES = 18
"""A box with this many tracked probes, half of all, has a full vote. Fewer give it less."""
_LEAST_SHAKE_POINTS = 12
"""With fewer points in the background, the camera's shake is not fitted."""
_CALM_PERCENTILE = 70
"""The shake is fitted to this percentage of the background's points. The others may lie on something that moves."""
_LEAST_TRAVEL_POINTS = 30
"""With fewer points in the background, the camera is taken to stand."""
_DARK_LEVEL = 60
"""A frame with a lower mean grey level is brightened, since its gradients are too weak to follow."""
_BRIGHTENED = (255 * np.sqrt(np.arange(256) / 255)).astype(np.uint8)
"""The new value of each grey level, for a gamma of 2."""
_BOTTOM_EDGE_PX = 3
"""A box that ends this near to the image's bottom may go on below it."""
_HIDDEN_FOOT_TRUST = 0.05
"""The weight of a pace if the object's foot is not seen, and so its distance is a guess."""
_TRUSTED_ROAD_NOISES = 6
"""A pace has half its weight where the road flows this many times the noise, and less where it flows slower."""


def _probe_pattern(across: Array, down: Array) -> Array:
    """Gives every pair of a place across a box and a place down it, as an array of shape (probes, 2)."""
    return np.stack(np.meshgrid(across, down, indexing="ij"), axis=-1).reshape(-1, 2)


_PROBES = _probe_pattern(np.linspace(0.15, 0.85, 6), np.linspace(0.15, 0.85, 6))
"""The places of the probes, in shares of a box's width and height."""
_TRAVEL_PROBES = _probe_pattern(np.linspace(0.3, 0.7, 4), np.linspace(0.15, 0.7, 9))
"""While the camera travels, the probes keep further from the background."""


@dataclass(frozen=True)
class TrackedPoints:
    """The probes and the background's points that could be followed from one frame to another."""

    pixels: Array
    flows_px: Array
    owners: Array
    """The row of each point's box, or -1 for the background."""

    @property
    def is_background(self) -> Array:
        return self.owners < 0

    @property
    def box_rows(self) -> Array:
        """The rows of the boxes that have any tracked probe."""
        return np.unique(self.owners[~self.is_background])


@dataclass(frozen=True)
class TravelEvidence:
    """The flow's evidence on each box before a travelling camera. A box without tracked probes has zeros."""

    votes: Array
    paces: Array
    """How fast each object flows, in units of the road at its foot."""
    pace_weights: Array


def background_points(boxes: Array, grey: Array) -> Array:
    """Gives corners of the picture that lie well outside all boxes, as an array of shape (points, 2)."""
    points = corners_by_tile(grey)
    return points[~_is_near_box(boxes, points).any(axis=0)]


def track_probes(boxes: Array, background: Array, grey: Array, other: Array) -> TrackedPoints:
    """Follows each box's probes and the background's points from one grey frame to another."""
    return _track(boxes, _PROBES, background, grey, other, _WINDOW_PX)


def track_probes_in_travel(boxes: Array, background: Array, grey: Array, other: Array) -> TrackedPoints:
    """Follows probes with the care that a travelling camera needs: further inside, and in smaller windows."""
    if grey.mean() < _DARK_LEVEL:
        grey = _BRIGHTENED[grey]
        other = _BRIGHTENED[other]
    return _track(boxes, _TRAVEL_PROBES, background, grey, other, _TRAVEL_WINDOW_PX)


def flow_without_shake_px(points: TrackedPoints) -> Array:
    """Gives the length of each point's flow, less an affine flow that is fitted to the background.

    Shake and slow drift move the whole picture alike (TUMTraf Event's eq. 4), and travel does not.
    """
    is_background = points.is_background
    design = np.column_stack([points.pixels, np.ones(len(points.pixels))])
    shake = np.zeros((3, 2))
    if is_background.sum() >= _LEAST_SHAKE_POINTS:
        shift_px = np.median(points.flows_px[is_background], axis=0)
        errors_px = np.linalg.norm(points.flows_px - shift_px, axis=1)
        is_calm = is_background & (errors_px <= np.percentile(errors_px[is_background], _CALM_PERCENTILE))
        shake = np.linalg.lstsq(design[is_calm], points.flows_px[is_calm])[0]
    return np.linalg.norm(points.flows_px - design @ shake, axis=1)


def camera_travels(background_flow_px: Array) -> bool:
    """Tells whether the background still flows once the shake is taken out."""
    return bool(len(background_flow_px) >= _LEAST_TRAVEL_POINTS and np.median(background_flow_px) > _LEAST_FLOW_PX)


def fixed_camera_votes(boxes: Array, points: TrackedPoints, flow_px: Array, seconds: float) -> Array:
    """Gives each box's vote, by the share of its probes that move. `flow_px` is from `flow_without_shake_px`."""
    sway_px = _LEAST_SPEED * np.sqrt(areas(boxes)) * abs(seconds)
    least_px = np.maximum(sway_px, _LEAST_FLOW_PX)
    votes = np.zeros(len(boxes))
    for row in points.box_rows:
        moves = flow_px[points.owners == row] > least_px[row]
        vote = np.clip((moves.mean() - _MOVING_SHARE) / _MOVING_SHARE, -1, 1)
        votes[row] = vote * min(len(moves) / _TRUSTED_PROBES, 1)
    return votes


def travel_evidence(boxes: Array, points: TrackedPoints, K: Array, height_px: int) -> TravelEvidence:
    """Tests whether each object flows as a still one does before a travelling camera.

    A still object flows along the epipolar lines, which gives the vote. It also flows as fast as the road at its foot,
    which gives the pace. Only the pace catches what goes the camera's own way, or against it.
    """
    focal_px = K[0, 0]
    principal_px = K[:2, 2]
    rays = (points.pixels + points.flows_px / 2 - principal_px) / focal_px
    flows = points.flows_px / focal_px
    noise = NOISE_PX / focal_px
    ego = fit_ego_motion(rays[points.is_background], flows[points.is_background], noise)
    flow = ego.split(rays, flows)

    feet_px = np.column_stack([centres(boxes)[:, 0], corners(boxes)[:, 3]])
    foot_trust = np.where(_is_foot_hidden(boxes, feet_px, height_px), _HIDDEN_FOOT_TRUST, 1)

    votes, paces, pace_weights = np.zeros((3, len(boxes)))
    for row in points.box_rows:
        is_own = points.owners == row
        along = flow.along[is_own]
        lever = flow.lever[is_own]
        trust = min(is_own.sum() / _TRUSTED_PROBES, 1)

        # A larger flow has a larger error. Flow along the line does not prove an object still, so that vote is weaker.
        tolerance = 2 * noise + 0.1 * np.abs(along)
        surprise = np.median(np.abs(flow.across[is_own]) / tolerance)
        votes[row] = trust * np.clip(2 * (surprise - 1), -0.5, 1)

        inverse_depth = ego.inverse_depth_at((feet_px[row] - principal_px) / focal_px)
        if inverse_depth > 0:
            road_flow = inverse_depth * np.median(lever)
            paces[row] = np.median(along / lever) / inverse_depth
            pace_weights[row] = trust * foot_trust[row] / (1 + (_TRUSTED_ROAD_NOISES * noise / road_flow) ** 2)
    return TravelEvidence(votes, paces, pace_weights)


def _track(boxes: Array, pattern: Array, background: Array, grey: Array, other: Array, window_px: int) -> TrackedPoints:
    """Follows the background's points, and those probes of the pattern that no nearer box covers."""
    probes = boxes[:, None, :2] + boxes[:, None, 2:] * pattern
    is_visible = np.zeros(probes.shape[:2], bool)
    for row, is_open in open_parts(boxes, grey.shape[::-1], far_to_near(boxes), FLOW_MARGIN_PX):
        if is_open.size:
            x, y = (pattern * is_open.shape[::-1]).astype(int).T
            is_visible[row] = is_open[y, x]

    pixels = np.vstack([probes[is_visible], background])
    owners = np.append(np.nonzero(is_visible)[0], np.full(len(background), -1))
    flows_px, is_tracked = track(grey, other, pixels, window_px)
    return TrackedPoints(pixels[is_tracked], flows_px[is_tracked], owners[is_tracked])


def _is_foot_hidden(boxes: Array, feet_px: Array, height_px: int) -> Array:
    """Tells for each box whether its foot lies in a nearer box, or at the image's bottom."""
    without_margin = boxes + FLOW_MARGIN_PX * np.array([1, 1, -2, -2])
    covers_foot = _is_near_box(without_margin, feet_px)
    # Of two things on the ground, the one that ends lower in the image is nearer.
    bottoms_px = feet_px[:, 1]
    is_nearer = bottoms_px[:, None] > bottoms_px[None]
    is_covered = (covers_foot & is_nearer).any(axis=0)
    return np.asarray(is_covered | (bottoms_px > height_px - _BOTTOM_EDGE_PX))


def _is_near_box(boxes: Array, points: Array) -> Array:
    """Tells whether each point lies in each box or its margin, as an array of shape (boxes, points)."""
    spans = corners(boxes)[:, None]
    is_after_start = points >= spans[..., :2] - FLOW_MARGIN_PX
    is_before_end = points <= spans[..., 2:] + FLOW_MARGIN_PX
    return np.asarray((is_after_start & is_before_end).all(axis=-1))
