"""Whether a boxed object moves: by optical flow, as in TUMTraf Event, and by the events that it causes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres, corners, overlaps, pixel_slices
from evmill.labels.blobs import background_share
from evmill.labels.ego_motion import fit_ego_motion
from evmill.labels.optical_flow import NOISE_PX, corners_by_tile, track
from evmill.labels.table import BOX, rows_by_frame

BASELINE_US = 80_000
"""Flow is measured over about this time."""
LEAST_SUPPORT = 0.004

_LEAST_SPEED = 0.04  # box sizes a second
_MARGIN_PX = 6  # half a Lucas-Kanade window
_MOVING_SHARE = 0.35
_VOTE_REACH_US = 400_000
_PROBES = np.array([(u, v) for u in np.linspace(0.15, 0.85, 6) for v in np.linspace(0.15, 0.85, 6)])


@dataclass(frozen=True)
class FlowVerdict:
    votes: Array
    """For each box, from -1 (surely still) to 1 (surely moving); 0 where the flow says nothing."""
    camera_travels: bool


def flow_votes(boxes: Array, grey: Array, other: Array, seconds: float, K: Array) -> FlowVerdict:
    """From two grey frames that are `seconds` apart, in either order."""
    probes = (boxes[:, None, :2] + boxes[:, None, 2:] * _PROBES).reshape(-1, 2)
    owners = np.repeat(np.arange(len(boxes)), len(_PROBES))
    is_visible = ~(_covers(boxes, probes) & _in_front(boxes)[:, owners]).any(axis=0)
    scenery = corners_by_tile(grey)
    scenery = scenery[~_covers(boxes, scenery).any(axis=0)]
    points, owners = np.vstack([probes[is_visible], scenery]), np.append(owners[is_visible], np.full(len(scenery), -1))
    flows, is_tracked = track(grey, other, points)
    points, flows, owners = points[is_tracked], flows[is_tracked], owners[is_tracked]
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
        return FlowVerdict(_votes_while_travelling(boxes, points, flows, owners, K), True)
    votes = np.zeros(len(boxes))
    for box in np.unique(owners[~behind]):
        moves = own_px[owners == box] > least_px[box]
        votes[box] = np.clip((moves.mean() - _MOVING_SHARE) / _MOVING_SHARE, -1, 1) * min(len(moves) / 18, 1)
    return FlowVerdict(votes, False)


def event_support(boxes: Array, fired: Array) -> Array:
    """The share of each box's pixels that fired, beyond the noise. Parts behind a nearer box do not count."""
    noise, in_front = background_share(fired), _in_front(boxes)
    support = np.zeros(len(boxes))
    for index, box in enumerate(boxes):
        rows, columns = pixel_slices(box)
        part = fired[rows, columns]
        is_open = np.ones(part.shape, bool)
        for nearer in boxes[in_front[:, index]]:
            is_open[pixel_slices(nearer - np.array([columns.start + 2, rows.start + 2, -4, -4]))] = False
        if part.size:
            support[index] = max((part[is_open] if is_open.mean() > 0.15 else part).mean() - noise, 0)
    return support


def decide_moving(table: pd.DataFrame, votes: Array, camera_travels: Array) -> Array:
    """Pools each track's evidence over a short time, which outlasts a passing occlusion but follows a stop."""
    support = np.nan_to_num(table["event_support"].to_numpy(), nan=LEAST_SUPPORT)
    from_events = np.clip(np.log(np.maximum(support, 1e-4) / LEAST_SUPPORT), -1, 1) * ~camera_travels
    # Events also come from shadows and passers-by, so their absence says more than their presence.
    evidence = votes + from_events * np.where(from_events > 0, 0.2 * _open_shares(table) ** 2, 0.4)
    t_us, moving = table["t_us"].to_numpy(), np.zeros(len(table), bool)
    for rows in table.groupby("track_id").indices.values():
        reach_us = _VOTE_REACH_US * (3 if camera_travels[rows].any() else 1)
        totals = np.concatenate([[0], np.cumsum(evidence[rows])])
        first, last = np.searchsorted(t_us[rows], [t_us[rows] - reach_us, t_us[rows] + reach_us + 1])
        # Where the object is hidden for longer than that, the rest of its track tips the scale.
        moving[rows] = (totals[last] - totals[first]) / (last - first) + 0.2 * totals[-1] / len(rows) > 0
    return moving


def _open_shares(table: pd.DataFrame) -> Array:
    """How much of each box is clear of nearer ones."""
    boxes, shares = table[BOX].to_numpy(), np.ones(len(table))
    for rows in rows_by_frame(table).values():
        grown = boxes[rows] + _MARGIN_PX * np.array([-1, -1, 2, 2])
        shares[rows] -= (overlaps(grown, boxes[rows]) * _in_front(boxes[rows])).sum(axis=0) / areas(boxes[rows])
    return shares.clip(0)


def _votes_while_travelling(boxes: Array, points: Array, flows: Array, owners: Array, K: Array) -> Array:
    """A still object flows along the epipolar lines, and as fast as the road at its foot.

    The second test is the one that catches traffic in the camera's own direction.
    """
    focal_px = K[0, 0]
    rays, noise = (points + flows / 2 - K[:2, 2]) / focal_px, NOISE_PX / focal_px
    ego = fit_ego_motion(rays[owners < 0], flows[owners < 0] / focal_px, noise)
    along, across, lever = ego.split(rays, flows / focal_px)
    feet = (np.column_stack([centres(boxes)[:, 0], corners(boxes)[:, 3]]) - K[:2, 2]) / focal_px
    votes = np.zeros(len(boxes))
    for box in np.unique(owners[owners >= 0]):
        own = owners == box
        surprise = np.abs(across[own]) / (2 * noise + 0.1 * np.abs(along[own]))
        clarity = 0.0
        if ego.ground is not None:
            expected = max(ego.ground @ [*feet[box], 1], 0) * lever[own]
            # An object reaches back from its foot, so its points may flow somewhat slower, but hardly faster.
            gap = np.maximum(along[own] - expected, 0.8 * expected - along[own])
            surprise = np.maximum(surprise, gap / (noise + 0.15 * expected))
            clarity = min(float(np.median(expected)) / (6 * noise), 1)
        vote = np.clip(2 * (np.median(surprise) - 1), -clarity, 1)
        votes[box] = vote * min(own.sum() / 18, 1)
    return votes


def _covers(boxes: Array, points: Array) -> Array:
    spans = corners(boxes)[:, None]
    return np.asarray(((points >= spans[..., :2] - _MARGIN_PX) & (points <= spans[..., 2:] + _MARGIN_PX)).all(axis=-1))


def _in_front(boxes: Array) -> Array:
    """[i, j] if box i ends lower in the image than box j: things on the ground that do are nearer."""
    bottoms = corners(boxes)[:, 3]
    return bottoms[:, None] > bottoms[None]
