"""Decides whether a boxed object moves: by optical flow, as in TUMTraf Event, and by the events that it causes.

Each frame gives evidence for its boxes. `moves_in_pictures` then pools that evidence along a track.
"""

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.boxes import centres, corners, pixel_slices
from evmill.labels.detectors.blobs import background_share
from evmill.labels.motion import box_flow
from evmill.labels.tracking.smoothing import pooled, rows_within
from evmill.labels.visibility import far_to_near, open_parts

BASELINE_US = 80_000
"""Flow is measured over about this time."""

FLOW_DTYPE = np.dtype([("vote", float), ("camera_travels", bool), ("pace", float), ("pace_weight", float)])
"""The flow's evidence on a box. `vote` runs from -1 (surely still) to 1 (surely moving). Before a travelling camera,
`pace` is how fast the object flows, in units of the ground at its foot. All zeros say nothing."""

_LEAST_SUPPORT = 0.004
"""A moving object makes at least this share of its box's pixels fire."""
_EVENT_MARGIN_PX = 2
"""Events this near to a nearer box may come from that object's outline."""
_LEAST_OPEN_SHARE = 0.15
"""If nearer boxes leave no more than this share of a box, that is too little to go by, and the whole box counts."""
_EVENTS_WEIGHT = 0.2
"""The weight of events in a box beside the flow's vote. It is low, since shadows and passers-by cause them too."""
_NO_EVENTS_WEIGHT = 0.4
"""The weight of a lack of events, which says more than their presence."""
_VOTE_REACH_US = 400_000
"""The frames this near in time vote together. That outlasts a passing occlusion, and still follows a stop."""
_TRAVEL_REACH_US = 3 * _VOTE_REACH_US
"""Before a travelling camera, one frame's evidence is noisier, so more frames vote together."""
_UPRIGHT_ASPECT = 1.6
"""A box that is more than this many times as tall as wide is taken for a person's."""
_STANDING_REACH_US = 700_000
"""A person's speed is measured between this time before a frame and this time after it."""
_STANDING_SPEED = 0.1
"""A person stands if their box goes under this many heights a second. A walker goes about 0.8."""
_DEPTH_GAIN = 2.5
"""A box's vertical motion counts this many times, since going away from the camera moves it less than going across."""
_STILL_UPRIGHT_PACES = (0.92, 1.12)
"""The range of the paces of a person who stands. A kerb makes one seem faster."""
_STILL_WIDE_PACES = (0.65, 1.35)
"""The range of the paces of a vehicle that stands. It reaches back from its foot, and so may seem slower."""


def flow_evidence(boxes: Array, grey: Array, other: Array, seconds: float, K: Array) -> Array:
    """Gives a `FLOW_DTYPE` for each box in `grey`. The frame `other` is `seconds` later, or earlier."""
    background = box_flow.background_points(boxes, grey)
    points = box_flow.track_probes(boxes, background, grey, other)
    flow_px = box_flow.flow_without_shake_px(points)

    evidence = np.zeros(len(boxes), FLOW_DTYPE)
    if not box_flow.camera_travels(flow_px[points.is_background]):
        evidence["vote"] = box_flow.fixed_camera_votes(boxes, points, flow_px, seconds)
        return evidence

    points = box_flow.track_probes_in_travel(boxes, background, grey, other)
    travel = box_flow.travel_evidence(boxes, points, K, grey.shape[0])
    evidence["camera_travels"] = True
    evidence["vote"] = travel.votes
    evidence["pace"] = travel.paces
    evidence["pace_weight"] = travel.pace_weights
    return evidence


def event_support(boxes: Array, fired: Array) -> Array:
    """Gives the share of each box's pixels that fired, beyond the noise. Parts behind a nearer box do not count."""
    noise_share = background_share(fired)
    support = np.zeros(len(boxes))
    for row, is_open in open_parts(boxes, fired.shape[::-1], far_to_near(boxes), _EVENT_MARGIN_PX):
        inside = fired[pixel_slices(boxes[row])]
        if not inside.size:
            continue
        if is_open.mean() > _LEAST_OPEN_SHARE:
            inside = inside[is_open]
        support[row] = max(inside.mean() - noise_share, 0)
    return support


def open_shares(boxes: Array, size: Size) -> Array:
    """Gives the share of each of a frame's boxes that is well clear of nearer ones."""
    shares = np.ones(len(boxes))
    if len(boxes) < 2:
        return shares
    for row, is_open in open_parts(boxes, size, far_to_near(boxes), box_flow.FLOW_MARGIN_PX):
        if is_open.size:
            shares[row] = is_open.mean()
    return shares


def moves_in_pictures(t_us: Array, boxes: Array, flow: Array, support: Array, open_shares: Array) -> Array:
    """Tells for each box of one track whether the object moves, by the flow and the events around that time.

    The last three arguments hold what `flow_evidence`, `event_support` and `open_shares` gave for these boxes.
    """
    travels = flow["camera_travels"]
    votes = flow["vote"] + _event_votes(support, travels, open_shares)
    is_upright = bool(np.median(boxes[:, 3] / boxes[:, 2]) > _UPRIGHT_ASPECT)

    if not travels.any():
        moves = pooled(t_us, votes, _VOTE_REACH_US) > 0
        return np.asarray(moves & ~(is_upright & _stays_put(t_us, boxes)))

    moves = pooled(t_us, votes, _TRAVEL_REACH_US) > 0
    mostly_travels = pooled(t_us, travels - 0.5, _VOTE_REACH_US, whole_share=0) > 0
    return np.asarray(moves | (mostly_travels & _has_own_pace(t_us, flow, is_upright)))


def _event_votes(support: Array, travels: Array, open_shares: Array) -> Array:
    """Gives each box's weighted vote by its event support. A travelling camera fires everywhere, and so gives none."""
    support = np.nan_to_num(support, nan=_LEAST_SUPPORT)
    log_ratio = np.log(np.maximum(support, 1e-4) / _LEAST_SUPPORT)
    votes = np.clip(log_ratio, -1, 1) * ~travels
    weights = np.where(votes > 0, _EVENTS_WEIGHT * open_shares**2, _NO_EVENTS_WEIGHT)
    return np.asarray(votes * weights)


def _has_own_pace(t_us: Array, flow: Array, is_upright: bool) -> Array:
    """Tells for each box whether the weighted median of the paces around it lies outside those of a still object."""
    slowest, fastest = _STILL_UPRIGHT_PACES if is_upright else _STILL_WIDE_PACES
    slower_votes = flow["pace_weight"] * np.sign(slowest - flow["pace"])
    faster_votes = flow["pace_weight"] * np.sign(flow["pace"] - fastest)
    is_slower = pooled(t_us, slower_votes, _TRAVEL_REACH_US) > 0
    is_faster = pooled(t_us, faster_votes, _TRAVEL_REACH_US) > 0
    return np.asarray(is_slower | is_faster)


def _stays_put(t_us: Array, boxes: Array) -> Array:
    """Tells for each box whether the track gets nowhere around that time.

    Someone who waits still sways and gestures, and so has flow and events.
    """
    tops_and_bottoms = corners(boxes)[:, 1::2]
    places_and_times = np.column_stack([centres(boxes)[:, 0], tops_and_bottoms, t_us - t_us[0]])
    totals = np.vstack([np.zeros(4), places_and_times.cumsum(axis=0)])

    # The change is that from the mean of the earlier half of the boxes in reach to the mean of the later half.
    first, end = rows_within(t_us, _STANDING_REACH_US)
    middle = (first + end) // 2
    earlier = (totals[middle] - totals[first]) / np.maximum(middle - first, 1)[:, None]
    later = (totals[end] - totals[middle]) / (end - middle)[:, None]
    change = later - earlier

    span_s = np.maximum(change[:, 3] / 1e6, 1e-6)
    distance_px = np.linalg.norm(change[:, :3] * [1, _DEPTH_GAIN, _DEPTH_GAIN], axis=1)
    speed = distance_px / span_s / boxes[:, 3]
    is_long_enough = (span_s > _STANDING_REACH_US / 2.5e6) & (middle > first)
    return np.asarray((speed < _STANDING_SPEED) & is_long_enough)
