"""Whether a boxed object moves: by optical flow, as in TUMTraf Event, and by the events that it causes."""

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.boxes import areas, centres, corners, pixel_slices
from evmill.geometry.optical_flow import NOISE_PX, corners_by_tile, track
from evmill.labels.detectors.blobs import background_share
from evmill.labels.ego_motion import fit_ego_motion
from evmill.labels.visibility import far_to_near, open_parts

BASELINE_US = 80_000
"""Flow is measured over about this time."""
LEAST_SUPPORT = 0.004
"""A moving object makes at least this share of its box's pixels fire."""

_LEAST_SPEED = 0.04
"""Flow under this many box sizes a second is the sway of something that stands."""
_MARGIN_PX = 6
"""Half a Lucas-Kanade window: flow nearer than this to another box is mixed with that one's."""
_MOVING_SHARE = 0.35
"""An object moves if this share of its probes does. The others fall on the background between its limbs."""
_VOTE_REACH_US = 400_000
"""The frames this near in time vote together."""
_UPRIGHT = 1.6
"""A box that is this many times as tall as wide is taken for a person's."""
_STANDING_REACH_US = 700_000
_STANDING_SPEED = 0.1
"""A person stands if their box goes under this many heights a second, over that reach. A walker goes about 0.8."""
_STILL_UPRIGHT = (0.92, 1.12)
_STILL_WIDE = (0.65, 1.35)
"""The paces of still objects. A kerb makes one seem faster. A vehicle reaches back from its foot, and seems slower."""
_PROBES = np.array([(u, v) for u in np.linspace(0.15, 0.85, 6) for v in np.linspace(0.15, 0.85, 6)])
_INNER_PROBES = np.array([(u, v) for u in np.linspace(0.3, 0.7, 4) for v in np.linspace(0.15, 0.7, 9)])
"""Where flow is measured, in shares of a box's sides. Before a travelling camera, they keep off the background."""
_DARK_LEVEL = 60
"""A frame with a lower mean grey level is brightened, since its gradients are too weak to follow."""
_BRIGHTENED = (255 * np.sqrt(np.arange(256) / 255)).astype(np.uint8)

FLOW_DTYPE = np.dtype([("vote", float), ("camera_travels", bool), ("pace", float), ("pace_weight", float)])
"""What the flow says of a box. `vote` runs from -1 (surely still) to 1 (surely moving). Before a travelling camera,
`pace` is how fast the object flows, in units of the ground at its foot. All zeros say nothing."""


def flow_evidence(boxes: Array, grey: Array, other: Array, seconds: float, K: Array) -> Array:
    """From two grey frames that are `seconds` apart, in either order."""
    scenery = corners_by_tile(grey)
    scenery = scenery[~_covers(boxes, scenery).any(axis=0)]
    points, flows, owners = _tracked(boxes, _PROBES, scenery, grey, other, 11)
    behind = owners < 0
    least_px = np.maximum(_LEAST_SPEED * np.sqrt(areas(boxes)) * abs(seconds), 1.5 * NOISE_PX)
    # Shake and slow drift move the whole picture alike (the paper's eq. 4); travel does not.
    design = np.column_stack([points, np.ones(len(points))])
    shake = np.zeros((3, 2))
    if behind.sum() >= 12:
        shake[2] = np.median(flows[behind], axis=0)
        errors = np.linalg.norm(flows - shake[2], axis=1)
        calm = behind & (errors <= np.percentile(errors[behind], 70))
        shake = np.linalg.lstsq(design[calm], flows[calm])[0]
    own_px = np.linalg.norm(flows - design @ shake, axis=1)
    if behind.sum() >= 30 and np.median(own_px[behind]) > 1.5 * NOISE_PX:
        # The scenery now flows nearly as the object does, and no window may mix the two.
        if grey.mean() < _DARK_LEVEL:
            grey, other = _BRIGHTENED[grey], _BRIGHTENED[other]
        points, flows, owners = _tracked(boxes, _INNER_PROBES, scenery, grey, other, 7)
        return _while_travelling(boxes, points, flows, owners, K, grey.shape[0])
    evidence = np.zeros(len(boxes), FLOW_DTYPE)
    for box in np.unique(owners[~behind]):
        moves = own_px[owners == box] > least_px[box]
        vote = np.clip((moves.mean() - _MOVING_SHARE) / _MOVING_SHARE, -1, 1)
        evidence["vote"][box] = vote * min(len(moves) / 18, 1)
    return evidence


def _tracked(
    boxes: Array, pattern: Array, scenery: Array, grey: Array, other: Array, window_px: int
) -> tuple[Array, Array, Array]:
    """The points that could be followed, their flows, and the box of each; -1 for the scenery."""
    probes = boxes[:, None, :2] + boxes[:, None, 2:] * pattern
    is_visible = np.zeros(probes.shape[:2], bool)
    for row, is_open in open_parts(boxes, grey.shape[::-1], far_to_near(boxes), _MARGIN_PX):
        if is_open.size:
            columns, rows = (pattern * is_open.shape[::-1]).astype(int).T
            is_visible[row] = is_open[rows, columns]
    probes, is_visible = probes.reshape(-1, 2), is_visible.ravel()
    owners = np.repeat(np.arange(len(boxes)), len(pattern))
    points = np.vstack([probes[is_visible], scenery])
    owners = np.append(owners[is_visible], np.full(len(scenery), -1))
    flows, is_tracked = track(grey, other, points, window_px)
    return points[is_tracked], flows[is_tracked], owners[is_tracked]


def event_support(boxes: Array, fired: Array) -> Array:
    """Gives the share of each box's pixels that fired, beyond the noise. Parts behind a nearer box do not count."""
    noise, support = background_share(fired), np.zeros(len(boxes))
    for row, is_open in open_parts(boxes, fired.shape[::-1], far_to_near(boxes), 2):
        if (part := fired[pixel_slices(boxes[row])]).size:
            support[row] = max((part[is_open] if is_open.mean() > 0.15 else part).mean() - noise, 0)
    return support


def open_shares(boxes: Array, size: Size) -> Array:
    """Gives how much of each of a frame's boxes is well clear of nearer ones."""
    shares = np.ones(len(boxes))
    for row, is_open in open_parts(boxes, size, far_to_near(boxes), _MARGIN_PX) if len(boxes) > 1 else ():
        shares[row] = is_open.mean() if is_open.size else 1
    return shares


def moves_in_pictures(t_us: Array, boxes: Array, flow: Array, support: Array, open_shares: Array) -> Array:
    """Pools a track's flow and events over a short time, which outlasts a passing occlusion but follows a stop."""
    support = np.nan_to_num(support, nan=LEAST_SUPPORT)
    travels = flow["camera_travels"]
    from_events = np.clip(np.log(np.maximum(support, 1e-4) / LEAST_SUPPORT), -1, 1) * ~travels
    # Events also come from shadows and passers-by, so their absence says more than their presence.
    evidence = flow["vote"] + from_events * np.where(from_events > 0, 0.2 * open_shares**2, 0.4)
    moving = pooled(t_us, evidence, _VOTE_REACH_US * (3 if travels.any() else 1)) > 0
    is_upright = bool(np.median(boxes[:, 3] / boxes[:, 2]) > _UPRIGHT)
    if not travels.any():
        return np.asarray(moving & ~(is_upright & _stays_put(t_us, boxes)))
    is_near_travel = pooled(t_us, travels - 0.5, _VOTE_REACH_US, whole_share=0) > 0
    return np.asarray(moving | (is_near_travel & _has_own_pace(t_us, flow, is_upright)))


def pooled(t_us: Array, values: Array, reach_us: int, whole_share: float = 0.2) -> Array:
    """Gives the mean around each time. Where the object is hidden for longer, the rest of its track tips the scale."""
    totals = np.concatenate([[0], np.cumsum(values)])
    first, last = np.searchsorted(t_us, [t_us - reach_us, t_us + reach_us + 1])
    return np.asarray((totals[last] - totals[first]) / (last - first) + whole_share * totals[-1] / len(values))


def _has_own_pace(t_us: Array, flow: Array, is_upright: bool) -> Array:
    """Whether the median pace lies outside what a still object shows. One frame is too noisy to tell a walker."""
    slowest, fastest = _STILL_UPRIGHT if is_upright else _STILL_WIDE
    weights, reach_us = flow["pace_weight"], 3 * _VOTE_REACH_US
    is_slower = pooled(t_us, weights * np.sign(slowest - flow["pace"]), reach_us) > 0
    is_faster = pooled(t_us, weights * np.sign(flow["pace"] - fastest), reach_us) > 0
    return np.asarray(is_slower | is_faster)


def _stays_put(t_us: Array, boxes: Array) -> Array:
    """Someone who waits still sways and gestures, and so has flow and events, but their box gets nowhere."""
    first, last = np.searchsorted(t_us, [t_us - _STANDING_REACH_US, t_us + _STANDING_REACH_US + 1])
    places = np.column_stack([centres(boxes)[:, 0], corners(boxes)[:, 1::2], t_us - t_us[0]])
    totals, middle = np.vstack([np.zeros(4), places.cumsum(axis=0)]), (first + last) // 2
    before = (totals[middle] - totals[first]) / np.maximum(middle - first, 1)[:, None]
    change = (totals[last] - totals[middle]) / (last - middle)[:, None] - before
    span_s = np.maximum(change[:, 3] / 1e6, 1e-6)
    # Going away from the camera moves a box far less than going across does.
    speed = np.linalg.norm(change[:, :3] * [1, 2.5, 2.5], axis=1) / span_s / boxes[:, 3]
    return np.asarray((speed < _STANDING_SPEED) & (span_s > _STANDING_REACH_US / 2.5e6) & (middle > first))


def _while_travelling(boxes: Array, points: Array, flows: Array, owners: Array, K: Array, rows: int) -> Array:
    """A still object flows along the epipolar lines, and as fast as the road at its foot.

    The second test is the one that catches whatever goes the camera's own way, or against it.
    """
    focal_px = K[0, 0]
    rays, noise = (points + flows / 2 - K[:2, 2]) / focal_px, NOISE_PX / focal_px
    ego = fit_ego_motion(rays[owners < 0], flows[owners < 0] / focal_px, noise)
    along, across, lever = ego.split(rays, flows / focal_px)
    feet_px = np.column_stack([centres(boxes)[:, 0], corners(boxes)[:, 3]])
    is_hidden = (_covers(boxes + _MARGIN_PX * np.array([1, 1, -2, -2]), feet_px) & _in_front(boxes)).any(axis=0)
    foot_trust = np.where(is_hidden | (feet_px[:, 1] > rows - 3), 0.05, 1)
    evidence = np.zeros(len(boxes), FLOW_DTYPE)
    evidence["camera_travels"] = True
    for box in np.unique(owners[owners >= 0]):
        own = owners == box
        trust = min(own.sum() / 18, 1)
        surprise = np.median(np.abs(across[own]) / (2 * noise + 0.1 * np.abs(along[own])))
        evidence["vote"][box] = trust * np.clip(2 * (surprise - 1), -0.5, 1)
        if (inverse_depth := ego.inverse_depth_at((feet_px[box] - K[:2, 2]) / focal_px)) > 0:
            expected = inverse_depth * np.median(lever[own])
            evidence["pace"][box] = np.median(along[own] / lever[own]) / inverse_depth
            evidence["pace_weight"][box] = trust * foot_trust[box] / (1 + (6 * noise / expected) ** 2)
    return evidence


def _covers(boxes: Array, points: Array) -> Array:
    spans = corners(boxes)[:, None]
    return np.asarray(((points >= spans[..., :2] - _MARGIN_PX) & (points <= spans[..., 2:] + _MARGIN_PX)).all(axis=-1))


def _in_front(boxes: Array) -> Array:
    """[i, j] if box i ends lower in the image than box j: things on the ground that do are nearer."""
    bottoms = corners(boxes)[:, 3]
    return bottoms[:, None] > bottoms[None]
