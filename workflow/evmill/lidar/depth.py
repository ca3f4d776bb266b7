"""Depth from a local cloud of several sweeps (CoSEC, section V-B), without trails and without hidden points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numba import njit

from evmill.arrays import Array, Size
from evmill.lidar.objects.movers import DOUBTFUL, GROUND, MOVING, Classified

FRONT_SCALE = 2
"""The map of the foremost surfaces has one cell for this many pixels each way."""

_NEAREST_M = 0.5
_FRONT_RATIO, _FRONT_MARGIN_M = 1.06, 0.15
_SIDEWAYS_STEPS = 1.15
_MOVER_PAD_M = 0.12
_MOST_REACH_RAD = 0.12
_MOST_DRIFT_M = 0.025
"""A moving point is carried to the frame's time only if the error of its velocity takes it no further astray."""
_MOST_CARRY_US = 260_000
_WALKING_M_S, _MOST_WALKER_CARRY_US = 3.0, 60_000
"""Limbs do not keep to their body's velocity for long."""


@dataclass(frozen=True)
class Cloud:
    """One sweep, classified, in its own pose."""

    t_us: int
    world_T_sweep: Array
    points: Array
    delay_us: Array
    movers: Classified
    gaps_m: Array
    step_rad: float

    @cached_property
    def still(self) -> tuple[Array, Array]:
        """The points that stand still, and the height that each may cover; 0 for the ground, which hides nothing."""
        kinds = self.movers.kinds
        return self.points[kinds < DOUBTFUL], np.where(kinds == GROUND, np.float32(0), self.gaps_m)[kinds < DOUBTFUL]

    @cached_property
    def restless(self) -> "Cloud":
        """Only the points that do not stand still."""
        rows = np.flatnonzero(self.movers.kinds >= DOUBTFUL)
        movers = Classified(self.movers.kinds[rows], self.movers.velocities_m_s[rows], self.movers.errors_m_s[rows])
        return replace(
            self, points=self.points[rows], delay_us=self.delay_us[rows], movers=movers, gaps_m=self.gaps_m[rows]
        )

    @cached_property
    def speeds_m_s(self) -> Array:
        return np.linalg.norm(self.movers.velocities_m_s, axis=1)


@dataclass(frozen=True)
class DepthRules:
    max_depth_m: float = 80.0
    moving_age_us: float = 15_000
    """A point whose motion is in doubt gives a label only if it was measured this near to the frame's time."""
    drop_moving: bool = True
    drop_hidden: bool = True
    follow_moving: bool = True


@dataclass(frozen=True)
class DepthMap:
    depth_m: Array
    """NaN where unlabelled."""
    moving: Array
    motion_m_s: Array
    """A row for each moving pixel: its velocity over the ground in the camera's axes, and the error; NaN if unknown."""
    front_m: Array
    """The foremost surface that may cover each cell; inf where none does."""
    removed: dict[str, int]


def label_depth(
    clouds: Sequence[Cloud], t_us: int, K: Array, camera_T_world: Array, size: Size, rules: DepthRules
) -> DepthMap:
    """Depth along the optical axis of a pinhole camera; the nearest point in a pixel wins.

    Each upright point stands for a patch of surface as large as the gaps between rays, and hides what lies behind it.
    Points of known velocity are carried to the frame's time. Those in doubt label from the nearest sweep alone; if
    that is too old, those of the next one hide too.
    """
    depth_m, sources = np.full(size[::-1], np.inf, np.float32), np.full(size[::-1], -1, np.int32)
    front_m = np.full([-(-side // FRONT_SCALE) for side in size[::-1]], np.inf, np.float32)
    poses = [camera_T_world @ cloud.world_T_sweep for cloud in clouds]
    projections = [(K @ pose[:3]).astype(np.float32) for pose in poses]
    ages_us = np.abs([_time_in_view(*pair, size) - t_us for pair in zip(clouds, projections, strict=True)])
    hiding = 1 if ages_us.min(initial=2**62) <= rules.moving_age_us else 2
    motions, trails = [np.empty((0, 4), np.float32)], 0
    for cloud, pose, projection, rank in zip(
        clouds, poses, projections, np.argsort(np.argsort(ages_us, kind="stable")), strict=True
    ):
        view = projection, float(K[0, 0]), _SIDEWAYS_STEPS * cloud.step_rad, rules.max_depth_m
        maps, (points, gaps_m) = (depth_m, sources, front_m), cloud.still
        _project(points, gaps_m, np.zeros_like(gaps_m), np.ones(len(points), np.bool_), -1, *view, *maps)
        moved = _carried(cloud.restless, t_us, rules, rank == 0, rank < hiding)
        first = sum(map(len, motions))
        trails += _project(moved.points, moved.gaps_m, moved.pads_m, moved.labels, first, *view, *maps)
        motions.append(np.column_stack([moved.velocities_m_s @ pose[:3, :3].T, moved.errors_m_s]))
    outlines = _drop_outlines(depth_m) if rules.drop_hidden else 0
    hidden = _drop_hidden(depth_m, hidden_beyond(front_m) if rules.drop_hidden else np.full_like(front_m, np.inf))
    moving = sources >= 0
    motion_m_s = np.concatenate(motions)[sources[moving]].astype(np.float32)
    removed = {"moving": trails, "hidden": hidden, "outline": outlines}
    return DepthMap(depth_m, moving, motion_m_s, front_m, removed)


@dataclass(frozen=True)
class _Carried:
    """The points of a sweep that do not stand still, at the frame's time."""

    points: Array
    gaps_m: Array
    pads_m: Array
    labels: Array
    velocities_m_s: Array
    errors_m_s: Array


def _carried(cloud: Cloud, t_us: int, rules: DepthRules, is_nearest: bool, is_near: bool) -> _Carried:
    movers, ages_us = cloud.movers, t_us - cloud.t_us - cloud.delay_us.astype(np.int64)
    is_known = (movers.kinds == MOVING) & (rules.follow_moving and rules.drop_moving)
    velocities = np.where(is_known[:, None], movers.velocities_m_s, np.float32(0))
    errors, is_walker = movers.errors_m_s, cloud.speeds_m_s < _WALKING_M_S
    is_recent = np.abs(ages_us) <= np.where(is_walker, _MOST_WALKER_CARRY_US, _MOST_CARRY_US)
    is_carried = is_known & is_recent & (errors * np.abs(ages_us) / 1e6 <= _MOST_DRIFT_M)
    is_fresh = is_nearest & (np.abs(ages_us) <= rules.moving_age_us)
    return _Carried(
        cloud.points + velocities * (ages_us / 1e6).astype(np.float32)[:, None],
        np.where(is_carried | is_near, cloud.gaps_m, np.float32(0)),
        np.where(is_known & ~is_walker, 0, _MOVER_PAD_M).astype(np.float32),
        is_carried | is_fresh | (not rules.drop_moving),
        np.where(is_known[:, None], velocities, np.nan),
        np.where(is_known, errors, np.nan),
    )


def _time_in_view(cloud: Cloud, projection: Array, size: Size) -> int:
    """When the beams swept through the camera's view."""
    u, _, z = projection[:, :3] @ cloud.points[::61].T + projection[:, 3:]
    delays_us = cloud.delay_us[::61][(z > _NEAREST_M) & (u >= 0) & (u < size[0] * z)]
    return cloud.t_us + (int(np.median(delays_us)) if len(delays_us) else 0)


def hidden_beyond(front_m: Array) -> Array:
    """The depth from which on a point lies behind the foremost surface, and not on it."""
    return front_m * np.float32(_FRONT_RATIO) + np.float32(_FRONT_MARGIN_M)


@njit(cache=True, nogil=True)
def _project(
    points: Array,
    gaps: Array,
    pads: Array,
    labels: Array,
    first: int,
    P: Array,
    focal: float,
    sideways: float,
    max_depth: float,
    depth: Array,
    sources: Array,
    front: Array,
) -> int:
    """A labelled pixel's source is its point's number, counted from `first`, or -1. Returns the points left out."""
    height, width = depth.shape
    cell_focal, dropped = focal / FRONT_SCALE, 0
    for i in range(len(points)):
        px, py, pz = points[i, 0], points[i, 1], points[i, 2]
        z = P[2, 0] * px + P[2, 1] * py + P[2, 2] * pz + P[2, 3]
        if not _NEAREST_M < z < max_depth:
            continue
        u = (P[0, 0] * px + P[0, 1] * py + P[0, 2] * pz + P[0, 3]) / z + 0.5
        v = (P[1, 0] * px + P[1, 1] * py + P[1, 2] * pz + P[1, 3]) / z + 0.5
        if not (0 <= u < width and 0 <= v < height):
            continue
        x, y = int(u), int(v)
        if not labels[i]:
            dropped += 1
        elif z < depth[y, x]:
            depth[y, x], sources[y, x] = z, first + i if first >= 0 else -1
        if gaps[i] == 0:
            continue
        across = min(sideways + pads[i] / z, _MOST_REACH_RAD) * cell_focal
        up = min((gaps[i] + pads[i] / 2) / z, _MOST_REACH_RAD) * cell_focal
        left, right = int(max(u / FRONT_SCALE - across, 0)), min(int(u / FRONT_SCALE + across) + 1, front.shape[1])
        for row in range(int(max(v / FRONT_SCALE - up, 0)), min(int(v / FRONT_SCALE + up) + 1, front.shape[0])):
            for column in range(left, right):
                cell = np.uint64(row), np.uint64(column)
                front[cell] = min(front[cell], z)
    return dropped


@njit(cache=True, nogil=True)
def _drop_outlines(depth: Array) -> int:
    """Where a densely labelled surface ends, its last pixel may mostly show what lies behind."""
    before, dropped = depth.copy(), 0
    for y in range(2, depth.shape[0] - 2):
        top, up, row, down, bottom = (
            before[y - 2, 2:],
            before[y - 1, 2:],
            before[y],
            before[y + 1, 2:],
            before[y + 2, 2:],
        )
        out = depth[y, 2:]
        for x in range(depth.shape[1] - 4):  # with no branch and no negative index, so that it vectorises
            own = row[x + 2]
            ends = _ends(row[x + 1], own, row[x + 3], row[x + 4]) | _ends(row[x + 3], own, row[x + 1], row[x])
            ends |= _ends(up[x], own, down[x], bottom[x]) | _ends(down[x], own, up[x], top[x])
            out[x] = np.float32(np.inf) if ends else own
            dropped += ends
    return dropped


@njit(cache=True, inline="always")
def _ends(last: float, own: float, following: float, further: float) -> bool:
    """Of four depths in a line. The road also recedes fast, but evenly."""
    beyond = following if following < further else further
    behind = own * np.float32(_FRONT_RATIO) + np.float32(_FRONT_MARGIN_M)
    return bool((behind + np.float32(3) * abs(last - own) < beyond) & (beyond < np.float32(np.inf)))


@njit(cache=True, nogil=True)
def _drop_hidden(depth: Array, hidden_from: Array) -> int:
    """Also turns what has no label from infinity to NaN."""
    hidden = 0
    for y in range(depth.shape[0]):
        row, limits = depth[y], hidden_from[y // FRONT_SCALE]
        for x in range(len(row)):
            is_empty = row[x] == np.float32(np.inf)
            is_hidden = row[x] > limits[np.uint64(x) // np.uint64(FRONT_SCALE)]
            hidden += is_hidden & ~is_empty
            row[x] = np.float32(np.nan) if is_empty | is_hidden else row[x]
    return hidden
