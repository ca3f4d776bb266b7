"""Makes depth from a local cloud of several sweeps (CoSEC, section V-B), without trails and without hidden points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.lidar.depth_buffer import (
    NEAREST_M,
    DepthBuffer,
    Splats,
    as_for_a_pinhole,
    drop_hidden,
    drop_outlines,
    hidden_beyond,
)
from evmill.lidar.objects.kinds import DOUBTFUL, GROUND, MOVING, PointKinds

_LEAST_WIDE_DEPTH_M = 0.2
"""Beside a wide lens the depth along the axis falls to nothing. Below this, its 16-bit steps are too coarse."""
_MOST_DRIFT_M = 0.025
"""A moving point is carried to the frame's time only if the error of its velocity takes it no further astray."""
_MOST_CARRY_US = 260_000
"""No point is carried for longer than this, since vehicles brake and steer."""
_WALKING_M_S = 3.0
"""Whatever is slower than this may be a walker."""
_MOST_WALKER_CARRY_US = 60_000
"""A walker's points are carried for no longer than this. Limbs do not keep to their body's velocity for long."""
_MOVER_PAD_M = 0.12
"""A point of a walker, or of unknown velocity, hides this much more around it, since its place is less sure."""
_MOVER_BORDER_PX = 5
"""Still points get no flow in a square of this side around a moving one."""
_TIMING_STRIDE = 61
"""One point in this many is enough to tell when a sweep crossed the view."""


@dataclass(frozen=True)
class ClassifiedSweep:
    """One sweep, classified, in its own pose. It keeps what drawing it needs, since several frames draw it."""

    t_us: int
    world_T_sweep: Array
    points: Array
    """(n, 3) float32 metres."""
    delay_us: Array
    """Each point's time since `t_us`."""
    movers: PointKinds
    gaps_m: Array
    """For each point, how far it is to the next beam above or below."""
    step_rad: float
    """The angle from a ray to the next one beside it."""

    @cached_property
    def still(self) -> tuple[Array, Array]:
        """The points that stand still as (3, n), and their gaps. Those of the ground are 0, since it hides nothing."""
        kinds = self.movers.kinds
        rows = np.flatnonzero(kinds < DOUBTFUL)
        gaps_m = np.where(kinds == GROUND, np.float32(0), self.gaps_m)
        return _by_axis(self.points, rows), gaps_m[rows]

    @cached_property
    def followed(self) -> "_MovingPoints":
        """The points that do not stand still, with the velocities that are known."""
        return _MovingPoints.of(self, self.movers.kinds == MOVING)

    @cached_property
    def unfollowed(self) -> "_MovingPoints":
        """The points that do not stand still, as if no velocity were known."""
        return _MovingPoints.of(self, np.zeros(len(self.points), bool))

    @cached_property
    def thinned(self) -> tuple[Array, Array]:
        """A few of the points as (3, n), and their delays."""
        rows = slice(None, None, _TIMING_STRIDE)
        return _by_axis(self.points, rows), self.delay_us[rows].copy()


@dataclass(frozen=True)
class DepthRules:
    """The choices of which points give labels."""

    max_depth_m: float = 80.0
    moving_age_us: float = 15_000
    """A point whose motion is in doubt gives a label only if it was measured this near to the frame's time."""
    drop_moving: bool = True
    """If False, moving points count as still, and leave trails."""
    drop_hidden: bool = True
    """If False, points behind a nearer surface give labels too."""
    follow_moving: bool = True
    """If False, the motion of all moving points counts as in doubt."""


@dataclass(frozen=True)
class DepthMap:
    """The depth labels of one frame, with what flow needs to know of them."""

    depth_m: Array
    """NaN where unlabelled."""
    moving: Array
    """True for each pixel that a point won which does not stand still."""
    motion_m_s: Array
    """A row for each moving pixel: its velocity over the ground in the camera's axes, and the error; NaN if unknown."""
    front_m: Array
    """The foremost surface that may cover each cell, as one of `distances_m`; inf where none does."""
    removed: dict[str, int]
    """The number of labels that were removed, by cause."""

    @cached_property
    def followable(self) -> tuple[Array, Array, Array]:
        """The pixels that may get flow, counted row by row, with their depth and whether they move.

        Feet, and the side of a walker that faces a wall, are often missed, so what borders on a moving point gets none.
        """
        border = np.ones((_MOVER_BORDER_PX, _MOVER_BORDER_PX), np.uint8)
        is_clear = cv2.dilate(self.moving.view(np.uint8), border) == 0
        places = np.flatnonzero(self.moving | (is_clear & ~np.isnan(self.depth_m)))
        return places, self.depth_m.take(places), self.moving.take(places)


@dataclass(frozen=True)
class _MovingPoints:
    """The points of a sweep that do not stand still."""

    points: Array
    """(3, n)."""
    velocities_m_s: Array
    """(3, n), and 0 where they are not known."""
    delay_us: Array
    most_carry_us: Array
    """How long each point may be carried by its velocity, or -1 where that is not known."""
    gaps_m: Array
    pads_m: Array
    motion_m_s: Array
    """(n, 4): the velocity and its error, or NaN where they are not known."""

    def __len__(self) -> int:
        return len(self.gaps_m)

    @staticmethod
    def of(cloud: ClassifiedSweep, has_velocity: Array) -> "_MovingPoints":
        """Picks them from a cloud. `has_velocity` tells for all its points whose velocity is to be used."""
        rows = np.flatnonzero(cloud.movers.kinds >= DOUBTFUL)
        is_known = has_velocity[rows]
        velocities_m_s = cloud.movers.velocities_m_s[rows]
        errors_m_s = cloud.movers.errors_m_s[rows]
        motion_m_s = np.column_stack([velocities_m_s, errors_m_s])

        is_walker = np.linalg.norm(velocities_m_s, axis=1) < _WALKING_M_S
        steady_us = np.where(is_walker, _MOST_WALKER_CARRY_US, _MOST_CARRY_US)
        accurate_us = 1e6 * _MOST_DRIFT_M / np.maximum(errors_m_s, 1e-6)
        return _MovingPoints(
            points=_by_axis(cloud.points, rows),
            velocities_m_s=np.ascontiguousarray(np.where(is_known, velocities_m_s.T, 0), np.float32),
            delay_us=cloud.delay_us[rows].astype(np.float32),
            most_carry_us=np.where(is_known, np.minimum(steady_us, accurate_us), -1).astype(np.float32),
            gaps_m=cloud.gaps_m[rows],
            pads_m=np.where(is_known & ~is_walker, 0, _MOVER_PAD_M).astype(np.float32),
            motion_m_s=np.where(is_known[:, None], motion_m_s, np.nan).astype(np.float32),
        )

    def carried(self, since_us: int, rules: DepthRules, is_nearest: bool, all_hide: bool) -> Splats:
        """Gives the points as they are `since_us` after the sweep's stamp.

        One that cannot be carried so long gives a label only in the nearest sweep, and hides only with `all_hide`.
        """
        ages_us = np.float32(since_us) - self.delay_us
        is_carried = np.abs(ages_us) <= self.most_carry_us
        is_fresh = is_nearest & (np.abs(ages_us) <= rules.moving_age_us)
        return Splats(
            points=self.points + self.velocities_m_s * (ages_us / np.float32(1e6)),
            gaps_m=self.gaps_m * (is_carried | all_hide),
            pads_m=self.pads_m,
            gives_label=is_carried | is_fresh | (not rules.drop_moving),
        )


def label_depth(
    clouds: Sequence[ClassifiedSweep], t_us: int, camera: Camera, camera_T_world: Array, rules: DepthRules
) -> DepthMap:
    """Gives the depth along the optical axis. The nearest point in a pixel wins.

    Each upright point stands for a patch of surface as large as the gaps between rays, and hides what lies behind it.
    Points of known velocity are carried to the frame's time. Those in doubt label from the nearest sweep alone; if
    that is too old, those of the next one hide too.
    """
    buffer = DepthBuffer(camera, rules.max_depth_m)
    poses = [camera_T_world @ cloud.world_T_sweep for cloud in clouds]
    in_view_us = []
    for cloud, camera_T_sweep in zip(clouds, poses, strict=True):
        buffer.draw_still(*cloud.still, camera_T_sweep, cloud.step_rad)
        in_view_us.append(_time_in_view(cloud, camera, camera_T_sweep))

    ages_us = np.abs(np.array(in_view_us, np.int64) - t_us)
    age_ranks = np.argsort(np.argsort(ages_us, kind="stable"))
    hiding_sweeps = 1 if (ages_us <= rules.moving_age_us).any() else 2
    follows = rules.follow_moving and rules.drop_moving
    movers = [cloud.followed if follows else cloud.unfollowed for cloud in clouds]
    removed = {"moving": 0, "hidden": 0, "outline": 0}
    drawn = 0
    for cloud, points, camera_T_sweep, rank in zip(clouds, movers, poses, age_ranks, strict=True):
        splats = points.carried(t_us - cloud.t_us, rules, is_nearest=rank == 0, all_hide=rank < hiding_sweeps)
        removed["moving"] += buffer.draw_moving(splats, camera_T_sweep, cloud.step_rad, first_number=drawn)
        drawn += len(points)

    depth_m = buffer.depth_m
    front_m = buffer.front_m()
    if rules.drop_hidden:
        removed["outline"] = drop_outlines(depth_m)
        removed["hidden"] = drop_hidden(depth_m, hidden_beyond(front_m))
    else:
        drop_hidden(depth_m, np.full_like(front_m, np.inf))  # it only marks the empty pixels
    if camera.is_distorted:
        depth_m *= camera.pixel_rays[..., 2]
        depth_m[~(depth_m >= _LEAST_WIDE_DEPTH_M)] = np.nan

    motion_m_s = _motion_in_camera(buffer.sources.take(np.flatnonzero(buffer.moving)), movers, poses)
    return DepthMap(depth_m, buffer.moving, motion_m_s, front_m, removed)


def _motion_in_camera(numbers: Array, movers: list[_MovingPoints], poses: list[Array]) -> Array:
    """Gives the velocity in the camera's axes, and its error, of points that are numbered through all sweeps."""
    motion_m_s = np.empty((len(numbers), 4), np.float32)
    first = 0
    for points, camera_T_sweep in zip(movers, poses, strict=True):
        rows = np.flatnonzero((numbers >= first) & (numbers < first + len(points)))
        motion_m_s[rows] = points.motion_m_s[numbers[rows] - first]
        motion_m_s[rows, :3] = motion_m_s[rows, :3] @ camera_T_sweep[:3, :3].T
        first += len(points)
    return motion_m_s


def _time_in_view(cloud: ClassifiedSweep, camera: Camera, camera_T_sweep: Array) -> int:
    """Gives the time at which the beams swept through the camera's view, or the sweep's stamp if they did not."""
    points, delays_us = cloud.thinned
    points, _, projection = as_for_a_pinhole(camera, camera_T_sweep, points, np.zeros(len(delays_us)))
    scaled_u, _, depths_m = projection[:, :3] @ points + projection[:, 3:]
    is_in_view = (depths_m > NEAREST_M) & (scaled_u >= 0) & (scaled_u < camera.size[0] * depths_m)
    delays_us = np.sort(delays_us[is_in_view])
    if not len(delays_us):
        return cloud.t_us
    return cloud.t_us + int(delays_us[len(delays_us) // 2])


def _by_axis(points: Array, rows: Array | slice) -> Array:
    """Gives some of (n, 3) points as a contiguous (3, n) array."""
    return np.ascontiguousarray(points[rows].T)
