"""Depth from a local cloud of several sweeps (CoSEC, section V-B), without trails and without hidden points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import homogeneous, move_points
from evmill.lidar.objects.kinds import DOUBTFUL, GROUND, MOVING, Classified

FRONT_SCALE = 2
"""The map of the foremost surfaces has one cell for this many pixels each way."""

_NEAREST_M = 0.5
_LEAST_WIDE_DEPTH_M = 0.2
"""Beside a wide lens the depth along the axis falls to nothing. Below this, its 16-bit steps are too coarse."""
_BLOCK = 256
_RUN = 6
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
        kinds, rows = self.movers.kinds, np.flatnonzero(self.movers.kinds < DOUBTFUL)
        return _by_axis(self.points, rows), np.where(kinds == GROUND, np.float32(0), self.gaps_m)[rows]

    @cached_property
    def followed(self) -> "_Restless":
        return _Restless.of(self, self.movers.kinds == MOVING)

    @cached_property
    def unfollowed(self) -> "_Restless":
        return _Restless.of(self, np.zeros(len(self.points), bool))

    @cached_property
    def some(self) -> tuple[Array, Array]:
        """A few points, with their delays."""
        return np.ascontiguousarray(self.points[::61].T), self.delay_us[::61].copy()


@dataclass(frozen=True)
class _Restless:
    """The points of a sweep that do not stand still. Points and velocities have a row for each axis."""

    points: Array
    velocities_m_s: Array
    delay_us: Array
    most_carry_us: Array
    """-1 where the velocity is not known."""
    gaps_m: Array
    pads_m: Array
    motion_m_s: Array
    """Velocity and error, NaN where they are not known."""

    @staticmethod
    def of(cloud: Cloud, is_known: Array) -> "_Restless":
        rows = np.flatnonzero(cloud.movers.kinds >= DOUBTFUL)
        is_known, velocities, errors = is_known[rows], cloud.movers.velocities_m_s[rows], cloud.movers.errors_m_s[rows]
        is_walker = np.linalg.norm(velocities, axis=1) < _WALKING_M_S
        most_us = np.where(is_walker, _MOST_WALKER_CARRY_US, _MOST_CARRY_US)
        most_us = np.minimum(most_us, 1e6 * _MOST_DRIFT_M / np.maximum(errors, 1e-6))
        return _Restless(
            _by_axis(cloud.points, rows),
            np.ascontiguousarray(np.where(is_known, velocities.T, 0), np.float32),
            cloud.delay_us[rows].astype(np.float32),
            np.where(is_known, most_us, -1).astype(np.float32),
            cloud.gaps_m[rows],
            np.where(is_known & ~is_walker, 0, _MOVER_PAD_M).astype(np.float32),
            np.where(is_known[:, None], np.column_stack([velocities, errors]), np.nan).astype(np.float32),
        )


def _by_axis(points: Array, rows: Array) -> Array:
    return np.ascontiguousarray(points[rows].T)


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
    """The foremost surface that may cover each cell, as one of `distances_m`; inf where none does."""
    removed: dict[str, int]

    @cached_property
    def followable(self) -> tuple[Array, Array, Array]:
        """The pixels that may get flow, counted row by row, with their depth and whether they move.

        Feet, and the side of a walker that faces a wall, are often missed, so what borders on a moving point gets none.
        """
        is_clear = cv2.dilate(self.moving.view(np.uint8), np.ones((5, 5), np.uint8)) == 0
        places = np.flatnonzero(self.moving | (is_clear & ~np.isnan(self.depth_m)))
        return places, self.depth_m.take(places), self.moving.take(places)


def label_depth(
    clouds: Sequence[Cloud], t_us: int, camera: Camera, camera_T_world: Array, rules: DepthRules
) -> DepthMap:
    """Gives the depth along the optical axis. The nearest point in a pixel wins.

    Each upright point stands for a patch of surface as large as the gaps between rays, and hides what lies behind it.
    Points of known velocity are carried to the frame's time. Those in doubt label from the nearest sweep alone; if
    that is too old, those of the next one hide too.
    """
    size = camera.size
    depth_m, sources = np.full(size[::-1], np.inf, np.float32), np.empty(size[::-1], np.int32)
    moving = np.zeros(size[::-1], bool)
    columns_m = np.full([2, *(-(-side // FRONT_SCALE) for side in size)], np.inf, np.float32)
    poses = [camera_T_world @ cloud.world_T_sweep for cloud in clouds]
    ages_us = np.abs([_time_in_view(cloud, camera, pose) - t_us for cloud, pose in zip(clouds, poses, strict=True)])
    ranks = np.argsort(np.argsort(ages_us, kind="stable"))
    hiding = 1 if ages_us.min(initial=2**62) <= rules.moving_age_us else 2

    def draw(number: int, first: int, points: Array, gaps_m: Array, pads_m: Array, labels: Array) -> int:
        points, gaps_m, projection = _as_for_a_pinhole(camera, poses[number], points, gaps_m)
        lies_on_its_side = abs(poses[number][0, 2]) > abs(poses[number][1, 2]) + 0.2
        reach = camera.focal_px, _SIDEWAYS_STEPS * clouds[number].step_rad, lies_on_its_side, rules.max_depth_m
        return _project(points, gaps_m, pads_m, labels, first, projection, *reach, depth_m, moving, sources, columns_m)

    for number, cloud in enumerate(clouds):
        points, gaps_m = cloud.still
        draw(number, -1, points, gaps_m, np.zeros_like(gaps_m), np.ones(len(gaps_m), np.bool_))
    restless = [cloud.followed if rules.follow_moving and rules.drop_moving else cloud.unfollowed for cloud in clouds]
    firsts, trails = np.cumsum([0, *(len(part.gaps_m) for part in restless)]).tolist(), 0
    for number, (cloud, part, rank) in enumerate(zip(clouds, restless, ranks, strict=True)):
        trails += draw(number, firsts[number], *_carried(part, t_us - cloud.t_us, rules, rank == 0, rank < hiding))
    front_m = _foremost(*columns_m)
    outlines = _drop_outlines(depth_m) if rules.drop_hidden else 0
    hidden = _drop_hidden(depth_m, hidden_beyond(front_m) if rules.drop_hidden else np.full_like(front_m, np.inf))
    if camera.is_distorted:
        depth_m *= camera.pixel_rays[..., 2]
        depth_m[~(depth_m >= _LEAST_WIDE_DEPTH_M)] = np.nan
    numbers = sources.take(np.flatnonzero(moving))
    motion_m_s = np.empty((len(numbers), 4), np.float32)
    for part, pose, first in zip(restless, poses, firsts, strict=False):
        rows = np.flatnonzero((numbers >= first) & (numbers < first + len(part.gaps_m)))
        motion_m_s[rows] = part.motion_m_s[numbers[rows] - first]
        motion_m_s[rows, :3] = motion_m_s[rows, :3] @ pose[:3, :3].T
    removed = {"moving": trails, "hidden": hidden, "outline": outlines}
    return DepthMap(depth_m, moving, motion_m_s, front_m, removed)


def distances_m(camera: Camera, points: Array) -> Array:
    """Gives the measure by which points hide each other: their depth, or behind a wide lens their range."""
    return np.linalg.norm(points, axis=-1) if camera.is_distorted else points[..., 2]


def _as_for_a_pinhole(
    camera: Camera, camera_T_sweep: Array, points: Array, gaps_m: Array
) -> tuple[Array, Array, Array]:
    """Gives points, their gaps and a 3x4 matrix that takes them to their pixels times their `distances_m`."""
    if not camera.is_distorted:
        return points, gaps_m, (camera.K @ camera_T_sweep[:3]).astype(np.float32)
    seen = move_points(camera_T_sweep.astype(np.float32), points.T)
    ranges_m = distances_m(camera, seen)
    pixels = np.nan_to_num(camera.project(seen), nan=-10)
    angles = np.arccos((seen[:, 2] / ranges_m).clip(-0.5, 1))
    stretches = 1 / np.sinc(angles / np.pi)  # a fisheye widens what lies along a circle about its axis
    lifted = np.ascontiguousarray(homogeneous(pixels).T * ranges_m, np.float32)
    return lifted, (gaps_m * stretches).astype(np.float32), np.eye(3, 4, dtype=np.float32)


def _foremost(cells_m: Array, runs_m: Array) -> Array:
    """One map, row by row, of the two layers that `_project` fills."""
    spread_m = cv2.erode(runs_m, np.ones((1, _RUN), np.uint8), anchor=(_RUN - 1, 0), borderType=cv2.BORDER_REPLICATE)
    return cv2.transpose(np.minimum(cells_m, spread_m))


def _carried(
    part: _Restless, since_us: int, rules: DepthRules, is_nearest: bool, is_near: bool
) -> tuple[Array, Array, Array, Array]:
    """The points at the frame's time, their gaps and pads, and whether each gives a label."""
    ages_us = np.float32(since_us) - part.delay_us
    is_carried = np.abs(ages_us) <= part.most_carry_us
    is_fresh = is_nearest & (np.abs(ages_us) <= rules.moving_age_us)
    points = part.points + part.velocities_m_s * (ages_us / np.float32(1e6))
    return points, part.gaps_m * (is_carried | is_near), part.pads_m, is_carried | is_fresh | (not rules.drop_moving)


def _time_in_view(cloud: Cloud, camera: Camera, camera_T_sweep: Array) -> int:
    """Gives the time at which the beams swept through the camera's view."""
    points, delays_us = cloud.some
    points, _, projection = _as_for_a_pinhole(camera, camera_T_sweep, points, np.zeros(len(delays_us)))
    u, _, z = projection[:, :3] @ points + projection[:, 3:]
    delays_us = np.sort(delays_us[(z > _NEAREST_M) & (u >= 0) & (u < camera.size[0] * z)])
    return cloud.t_us + (int(delays_us[len(delays_us) // 2]) if len(delays_us) else 0)


def hidden_beyond(front_m: Array) -> Array:
    """The depth from which on a point lies behind the foremost surface, and not on it."""
    return front_m * np.float32(_FRONT_RATIO) + np.float32(_FRONT_MARGIN_M)


@njit(cache=True, nogil=True, error_model="numpy")
def _project(
    points: Array,
    gaps: Array,
    pads: Array,
    labels: Array,
    first: int,
    P: Array,
    focal: float,
    sideways: float,
    lies_on_its_side: bool,
    max_depth: float,
    depth: Array,
    moving: Array,
    sources: Array,
    columns: Array,
) -> int:
    """Returns the points left out. Still points come first, with a `first` of -1; others' numbers count from it.

    The foremost surfaces are held column by column, since patches are tall, and a sweep scans that way. In
    their second layer a cell stands for a run of `_RUN` cells from there down, which saves most of the writes.
    """
    height, width = depth.shape
    cell_focal, dropped, half = focal / FRONT_SCALE, 0, np.float32(0.5)
    us, vs, zs = np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.float32)
    _, count, stride = columns.shape
    front, xs, ys, ups = columns.ravel(), points[0], points[1], points[2]
    a, b, c = _row(P, 0), _row(P, 1), _row(P, 2)
    for start in range(0, len(gaps), _BLOCK):
        length, in_view = min(_BLOCK, len(gaps) - start), 0
        for k in range(length):  # a loop of its own, which vectorises
            px, py, pz = xs[np.uint64(start + k)], ys[np.uint64(start + k)], ups[np.uint64(start + k)]
            z = c[0] * px + c[1] * py + c[2] * pz + c[3]
            u = (a[0] * px + a[1] * py + a[2] * pz + a[3]) / z + half
            v = (b[0] * px + b[1] * py + b[2] * pz + b[3]) / z + half
            is_seen = (z > _NEAREST_M) & (z < max_depth) & (u >= 0) & (u < width) & (v >= 0) & (v < height)
            us[k], vs[k], zs[k] = u, v, z if is_seen else np.float32(0)
            in_view += is_seen
        for k in range(length if in_view else 0):
            i, u, v, z = np.uint64(start + k), us[k], vs[k], zs[k]
            if z == 0:
                continue
            pixel = np.uint64(np.int32(v)), np.uint64(np.int32(u))
            if first < 0:
                depth[pixel] = min(depth[pixel], z)
            elif not labels[i]:
                dropped += 1
            elif z < depth[pixel]:
                depth[pixel], moving[pixel], sources[pixel] = z, True, first + start + k
            if gaps[i] == 0:
                continue
            across = min(sideways + pads[i] / z, _MOST_REACH_RAD) * cell_focal
            up = min((gaps[i] + pads[i] / 2) / z, _MOST_REACH_RAD) * cell_focal
            if lies_on_its_side:
                across, up = up, across
            left, right = int(max(u / FRONT_SCALE - across, 0)), min(int(u / FRONT_SCALE + across) + 1, count)
            top, bottom = int(max(v / FRONT_SCALE - up, 0)), min(int(v / FRONT_SCALE + up) + 1, stride)
            layer, run = (len(front) // 2, _RUN) if bottom - top >= _RUN else (0, 1)
            for start_row in range(top, bottom, run):
                row = layer + min(start_row, bottom - run)
                for column in range(left, right):
                    cell = np.uint64(column * stride + row)
                    front[cell] = min(front[cell], z)
    return dropped


@njit(cache=True, inline="always")
def _row(P: Array, row: int) -> tuple[float, float, float, float]:
    return P[row, 0], P[row, 1], P[row, 2], P[row, 3]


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
    hidden, limits = 0, np.empty(depth.shape[1], np.float32)
    for y in range(depth.shape[0]):
        row, cells = depth[y], hidden_from[y // FRONT_SCALE]
        for x in range(0 if y % FRONT_SCALE else len(row)):
            limits[x] = cells[np.uint64(x) // np.uint64(FRONT_SCALE)]
        for x in range(len(row)):
            is_empty = row[x] == np.float32(np.inf)
            is_hidden = row[x] > limits[x]
            hidden += is_hidden & ~is_empty
            row[x] = np.float32(np.nan) if is_empty | is_hidden else row[x]
    return hidden
