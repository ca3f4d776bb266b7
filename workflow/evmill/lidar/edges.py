"""How well a LiDAR's edges in depth and intensity meet the edges that frames and events show."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np
from scipy.spatial import KDTree

from evmill.arrays import Array, Size
from evmill.geometry.transforms import inside, resizing

UNIT_US = 20_000
"""A state is a turn in degrees about three axes, and may have a time offset in this unit as its fourth number."""

_MOST_SAMPLES = 16_000
_MOST_FOCAL_PX = 900

_Feature = tuple[Array, Array, Array]
"""Places, their velocities, and what the LiDAR measured there."""


@dataclass(frozen=True)
class Sighting:
    """One instant, as the LiDAR and a camera saw it."""

    points: Array
    """At the instant, in the camera's frame by the guess."""
    intensity: Array
    grey: Array | None
    activity: Array | None = None
    """The number of events at each pixel, in a few milliseconds around the instant."""
    twist: Array = field(default_factory=lambda: np.zeros(6))
    """The camera's turn and travel in a second, in its own axes."""
    velocities: Array | None = None
    """Of the points, if some move."""


@dataclass(frozen=True)
class _Samples:
    points: Array
    """(samples, one or two, 3)."""
    drifts: Array
    """How far they move in the camera's frame in `UNIT_US`."""
    tops: Array
    """The first row of their image in the stack."""
    values: Array

    @staticmethod
    def of(parts: Sequence[_Feature], twists: Array, height: int) -> "dict[bool | None, _Samples]":
        """Those of either half, in stripes of four degrees, and of both."""
        points, velocities, values = (np.concatenate(columns) for columns in zip(*parts, strict=True))
        numbers = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        # Most samples lie on no edge, and would only cost time.
        order = np.argsort(np.random.default_rng(0).random(len(points)) / (0.15 + np.abs(values)))
        sides = np.floor(np.degrees(np.arctan2(points[order, 0, 0], points[order, 0, 2])) / 4) % 2 > 0
        halves = {}
        for half, rows in ((False, order[~sides]), (True, order[sides]), (None, order)):
            rows = np.sort(rows[:_MOST_SAMPLES])
            twist = twists[numbers[rows], None]
            drifts = (velocities[rows, None] - np.cross(twist[..., :3], points[rows]) - twist[..., 3:]) * UNIT_US / 1e6
            columns = points[rows], drifts, numbers[rows] * height, values[rows]
            halves[half] = _Samples(*(column.astype(np.float32) for column in columns))
        return halves


class Edges:
    """Samples of the sweeps, in two halves, with the images of all sightings stacked into one."""

    def __init__(self, sightings: Sequence[Sighting], K: Array) -> None:
        self.is_usable, self.blur_deg = False, 0.0
        if not sightings:
            return
        size = next(image for image in (sightings[0].grey, sightings[0].activity) if image is not None).shape[::-1]
        scale = min(_MOST_FOCAL_PX / K[0, 0], 32_000 / (size[1] * len(sightings)), 1)
        self._size = round(size[0] * scale), round(size[1] * scale)
        self._K = resizing(size, self._size) @ K
        self._logs = [np.log(self._shrunk(s.grey) + 20) for s in sightings if s.grey is not None]
        self._activities = [np.sqrt(self._shrunk(s.activity)) for s in sightings if s.activity is not None]
        found = [_features(sighting, K, size) for sighting in sightings]
        twists = np.array([sighting.twist for sighting in sightings])
        self._outline, self._texture = (_Samples.of(parts, twists, self._size[1]) for parts in zip(*found, strict=True))
        self.is_usable = min(len(half.values) for half in (*self._outline.values(), *self._texture.values())) >= 100

    def blur(self, blur_deg: float) -> None:
        sigma, self.blur_deg = max(np.radians(blur_deg) * self._K[0, 0], 0.6), blur_deg

        def ridges(image: Array) -> Array:
            blurred = cv2.GaussianBlur(image, (0, 0), sigma)
            return np.asarray(blurred - cv2.blur(blurred, (2 * round(4 * sigma) + 1,) * 2))

        slopes = (cv2.Sobel(cv2.GaussianBlur(log, (0, 0), max(sigma / 3, 0.6)), -1, 1, 0) for log in self._logs)
        self._levels = _stacked([cv2.GaussianBlur(log, (0, 0), sigma) for log in self._logs])
        self._slopes = _stacked([ridges(np.sqrt(np.abs(slope))) for slope in slopes])
        self._stirs = _stacked([ridges(activity) for activity in self._activities])

    def score(self, state: Array, half: bool | None = None, stride: int = 1) -> float:
        """The cues' correlations, added as squares so that the one that suits the scene decides."""
        outline, texture = self._outline[half], self._texture[half]
        at_outline, at_texture = (self._pixels(samples, state, stride) for samples in (outline, texture))
        jumps, steps, cues = outline.values[::stride], texture.values[::stride], []
        if self._levels is not None:
            seen = np.diff(cv2.remap(self._levels, *at_texture, cv2.INTER_LINEAR))[:, 0]
            cues.append(_correlation(steps, seen / np.sqrt(np.abs(seen) + 0.02)))
            cues.append(_correlation(jumps, cv2.remap(self._slopes, *at_outline, cv2.INTER_LINEAR)[:, 0]))
        if self._stirs is not None:
            between = [axis.mean(axis=1, keepdims=True) for axis in at_texture]
            cues.append(_correlation(np.abs(steps), cv2.remap(self._stirs, *between, cv2.INTER_LINEAR)[:, 0]))
            cues.append(_correlation(jumps, cv2.remap(self._stirs, *at_outline, cv2.INTER_LINEAR)[:, 0]))
        total = sum(cue * abs(cue) for cue in cues)
        return float(np.sign(total) * np.sqrt(abs(total)))

    def _pixels(self, samples: _Samples, state: Array, stride: int) -> tuple[Array, Array]:
        points = samples.points[::stride]
        if len(state) > 3:
            points = points + np.float32(state[3]) * samples.drifts[::stride]
        projection = (self._K @ cv2.Rodrigues(np.radians(state[:3]))[0]).astype(np.float32)
        x, y, z = (projection @ points.reshape(-1, 3).T).reshape(3, *points.shape[:2])
        z = np.maximum(z, 0.1)
        return (x / z).clip(0, self._size[0] - 1), (y / z).clip(0, self._size[1] - 1) + samples.tops[::stride, None]

    def _shrunk(self, image: Array) -> Array:
        return np.asarray(cv2.resize(image.astype(np.float32), self._size, interpolation=cv2.INTER_AREA))


def _correlation(ours: Array, theirs: Array) -> float:
    ours = ours - ours.mean()
    return float(ours @ theirs / np.sqrt((ours @ ours) * (theirs @ theirs) + 1e-6))


def _stacked(images: list[Array]) -> Array | None:
    return np.vstack(images) if images else None


def _features(sighting: Sighting, K: Array, size: Size) -> tuple[_Feature, _Feature]:
    """Places between rays with their jump in depth, and pairs on one surface with their step in intensity."""
    seen = sighting.points @ K.T
    is_seen = inside(seen[:, :2] / np.maximum(seen[:, 2:], 0.1), size) & (seen[:, 2] > 2)
    points, intensity = sighting.points[is_seen], np.nan_to_num(sighting.intensity[is_seen]).clip(0)
    if len(points) < 200:
        return (np.empty((0, 1, 3)), np.empty((0, 3)), np.empty(0)), (
            np.empty((0, 2, 3)),
            np.empty((0, 3)),
            np.empty(0),
        )
    velocities = np.zeros_like(points) if sighting.velocities is None else sighting.velocities[is_seen]
    ranges_m = np.linalg.norm(points, axis=1)
    rays = points / ranges_m[:, None]
    angles_rad, neighbours = KDTree(rays).query(rays, 17)
    jumps, is_close = ranges_m[neighbours] / ranges_m[:, None] - 1, angles_rad < 8 * np.median(angles_rad[:, 2])

    ours, ranks = np.nonzero((angles_rad[:, 1:3] < 3 * np.median(angles_rad[:, 2])) & (jumps[:, 1:3] >= 0))
    # At the nearer range, so that it lies on the near object's outline from any viewpoint.
    places = (rays[ours] + rays[neighbours[ours, ranks + 1]]) / 2 * ranges_m[ours, None]
    outline = places[:, None], velocities[ours], np.clip((jumps[ours, ranks + 1] - 0.05) / 0.2, 0, 1)

    levels, is_alike = np.log(intensity + 0.1 * intensity.mean() + 1e-6), is_close & (np.abs(jumps) < 0.12)
    levels = (levels[neighbours[:, :3]] * is_alike[:, :3]).sum(axis=1) / np.maximum(is_alike[:, :3].sum(axis=1), 1)
    ours, ranks = np.nonzero(is_alike & np.isin(np.arange(17), (3, 7, 11, 16)))
    theirs = neighbours[ours, ranks]
    ends = np.stack([points[ours], points[theirs]], axis=1)
    return outline, (ends, velocities[ours], np.clip(levels[theirs] - levels[ours], -1, 1))
