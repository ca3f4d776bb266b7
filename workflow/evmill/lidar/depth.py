"""Depth from a local cloud of several sweeps (CoSEC, section V-B), without trails and without hidden points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from evmill.arrays import Array, Size
from evmill.lidar.movers import GROUND, MOVING

FRONT_SCALE = 2
"""The map of the foremost surfaces has one cell for this many pixels each way."""

_NEAREST_M = 0.5
_FRONT_RATIO, _FRONT_MARGIN_M = 1.06, 0.15
_SIDEWAYS_RAD = 0.004
_MOVER_PAD_M = 0.12
_MOST_REACH = 24  # cells


@dataclass(frozen=True)
class Cloud:
    """One sweep, classified, in its own pose."""

    t_us: int
    world_T_sweep: Array
    points: Array
    kinds: Array
    gaps_m: Array
    delay_us: Array


@dataclass(frozen=True)
class DepthRules:
    max_depth_m: float = 80.0
    moving_age_us: float = 15_000
    """A moving point gives a label only if it was measured this near to the frame's time."""
    drop_moving: bool = True
    drop_hidden: bool = True


@dataclass(frozen=True)
class DepthMap:
    depth_m: Array
    """NaN where unlabelled."""
    moving: Array
    front_m: Array
    """The foremost surface that may cover each cell; inf where none does."""
    removed: dict[str, int]


def label_depth(
    clouds: Sequence[Cloud], t_us: int, K: Array, camera_T_world: Array, size: Size, rules: DepthRules
) -> DepthMap:
    """Depth along the optical axis of a pinhole camera; the nearest point in a pixel wins.

    Each upright point stands for a patch of surface as large as the gaps between beams, and hides what lies behind
    it. Moving points label from the nearest sweep alone; if that is too old, those of the next one hide too.
    """
    depth_m, moving = np.full(size[::-1], np.inf, np.float32), np.zeros(size[::-1], np.bool_)
    front_m = np.full([-(-side // FRONT_SCALE) for side in size[::-1]], np.inf, np.float32)
    projections = [(K @ (camera_T_world @ cloud.world_T_sweep)[:3]).astype(np.float32) for cloud in clouds]
    ages_us = np.abs([_time_in_view(*pair, size) - t_us for pair in zip(clouds, projections, strict=True)])
    hiding = 1 if ages_us.min(initial=2**62) <= rules.moving_age_us else 2
    ranks, trails = np.argsort(np.argsort(ages_us, kind="stable")), 0
    for cloud, projection, rank in zip(clouds, projections, ranks, strict=True):
        age_us = np.inf if not rules.drop_moving else rules.moving_age_us if rank == 0 else -1.0
        columns = cloud.points, cloud.kinds == GROUND, cloud.kinds == MOVING, cloud.gaps_m, cloud.delay_us
        limits = float(K[0, 0]), rules.max_depth_m, float(t_us - cloud.t_us), float(age_us), bool(rank < hiding)
        trails += _project(*columns, projection, *limits, depth_m, moving, front_m)
    hidden = _drop_hidden(depth_m, front_m if rules.drop_hidden else np.full_like(front_m, np.inf))
    return DepthMap(depth_m, moving, front_m, {"moving": trails, "hidden": hidden})


def _time_in_view(cloud: Cloud, projection: Array, size: Size) -> int:
    """When the beams swept through the camera's view."""
    u, _, z = projection[:, :3] @ cloud.points[::61].T + projection[:, 3:]
    delays_us = cloud.delay_us[::61][(z > _NEAREST_M) & (u >= 0) & (u < size[0] * z)]
    return cloud.t_us + (int(np.median(delays_us)) if len(delays_us) else 0)


def is_behind(depth_m: Array, front_m: Array) -> Array:
    return depth_m > front_m * np.float32(_FRONT_RATIO) + np.float32(_FRONT_MARGIN_M)


@njit(cache=True, nogil=True)
def _project(
    points: Array,
    on_ground: Array,
    on_mover: Array,
    gaps: Array,
    delays: Array,
    P: Array,
    focal: float,
    max_depth: float,
    frame_delay: float,
    max_age: float,
    movers_hide: bool,
    depth: Array,
    moving: Array,
    front: Array,
) -> int:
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
        x, y, is_moving = int(u), int(v), on_mover[i]
        if is_moving and abs(delays[i] - frame_delay) > max_age:
            dropped += 1
        elif z < depth[y, x]:
            depth[y, x], moving[y, x] = z, is_moving
        if on_ground[i] or (is_moving and not movers_hide):
            continue
        pad = _MOVER_PAD_M / z if is_moving else 0.0
        across = min((_SIDEWAYS_RAD + pad) * cell_focal, _MOST_REACH)
        up = min((gaps[i] / z + pad / 2) * cell_focal, _MOST_REACH)
        left, right = int(max(u / FRONT_SCALE - across, 0)), min(int(u / FRONT_SCALE + across) + 1, front.shape[1])
        for row in range(int(max(v / FRONT_SCALE - up, 0)), min(int(v / FRONT_SCALE + up) + 1, front.shape[0])):
            for column in range(left, right):
                cell = np.uint64(row), np.uint64(column)
                front[cell] = min(front[cell], z)
    return dropped


@njit(cache=True, nogil=True)
def _drop_hidden(depth: Array, front: Array) -> int:
    hidden = 0
    for y in range(depth.shape[0]):
        for x in range(depth.shape[1]):
            if depth[y, x] == np.inf:
                depth[y, x] = np.nan
            elif depth[y, x] > front[y // FRONT_SCALE, x // FRONT_SCALE] * _FRONT_RATIO + _FRONT_MARGIN_M:
                depth[y, x], hidden = np.nan, hidden + 1
    return hidden
