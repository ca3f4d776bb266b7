"""Scores a turn of the LiDAR by several cues, each a correlation between what it and a camera saw.

| Cue | Correlates |
|---|---|
| Shading | Steps in intensity with steps in the frame's brightness |
| Outlines | Jumps in range with the frame's edges |
| Event markings, event outlines | Both with the events |
| Motion | The brightness of a still point in one frame with that in a later one |

What is scored is a state: a turn in degrees about the camera's three axes, and maybe a time offset as a fourth number.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import resizing
from evmill.lidar.mounting.places import Places, places_in
from evmill.lidar.mounting.sightings import Sighting
from evmill.threads import in_threads

UNIT_US = 20_000
"""The unit of a state's time offset."""

_BLOCKS = 32
"""The probes fall into this many parts of the view, whose errors count as independent."""
_MOST_PROBES = 24_000
"""No more places of one kind are probed, which bounds the time of a score."""
_LEAST_PROBES = 200
"""A kind with fewer places is left out, since it would correlate by chance."""
_MOST_FOCAL_PX = 900
"""Pictures are shrunk to this focal length. Finer detail would be blurred away."""
_MOST_ROWS = 32_000
"""OpenCV's `remap` takes no taller stack."""
_LEAST_SIGMA_PX = 0.6
"""Every picture is blurred by at least this, so that the score is smooth between pixels."""
_BLACK_OFFSET = 20
"""This many grey levels are added before the logarithm, which would otherwise blow up the noise of dark pixels."""


@dataclass(frozen=True)
class Viewpoints:
    """The positions of the sensors in the grid camera's frame."""

    lidar_m: Array = field(default_factory=lambda: np.zeros(3))
    frames_m: Array = field(default_factory=lambda: np.zeros(3))


@dataclass(frozen=True)
class _Probes:
    """Places of one kind from all sightings, in a random order."""

    points: Array
    """(3, one or two, probes), in the camera's frame. With the probes last, NumPy works on long rows."""
    drifts_m: Array
    """How far the points move in the camera's frame in `UNIT_US`."""
    stack_rows: Array
    """The first row of each probe's picture in the stack."""
    values: Array
    """The jump in range or the step in intensity that the LiDAR measured at each probe."""
    blocks: Array
    """The part of the view that each probe lies in."""

    @staticmethod
    def drawn_from(parts: Sequence[Places], twists: Array, camera: Camera) -> "_Probes":
        """Draws them from the places of each sighting. Those on edges come first, since the rest mostly cost time."""
        values = np.concatenate([part.values for part in parts])
        draws = np.random.default_rng(0).random(len(values))
        rows = np.argsort(draws / (0.1 + np.abs(values)))[:_MOST_PROBES]

        counts = [len(part.values) for part in parts]
        sightings = np.repeat(np.arange(len(parts)), counts)[rows]
        points = np.concatenate([part.points for part in parts])[rows]
        velocities = np.concatenate([part.velocities for part in parts])[rows, None]
        turn_rates = twists[sightings, None, :3]
        travel_rates = twists[sightings, None, 3:]
        drifts_m = (velocities - np.cross(turn_rates, points) - travel_rates) * UNIT_US / 1e6
        return _Probes(
            points=np.ascontiguousarray(points.T, np.float32),
            drifts_m=np.ascontiguousarray(drifts_m.T, np.float32),
            stack_rows=(sightings * camera.size[1]).astype(np.float32),
            values=values[rows].astype(np.float32),
            blocks=_blocks_of(camera.project(points[:, 0])),
        )

    def first(self, share: float) -> "_Probes":
        """Gives this share of the probes."""
        end = round(share * len(self.values))
        return _Probes(*(column[..., :end] for column in vars(self).values()))


class Cues:
    """Probes of the sweeps, with the pictures of all sightings stacked into one tall image for each cue."""

    def __init__(self, sightings: Sequence[Sighting], camera: Camera, viewpoints: Viewpoints, threads: int) -> None:
        self.threads = threads
        self._camera = _shrunk_camera(camera, len(sightings))
        self._viewpoints = viewpoints
        self._stacks: dict[str, Array] = {}
        self.blur_deg = 0.0

        self._logs: list[Array] = []
        self._revisit_logs: list[Array] = []
        self._activities: list[Array] = []
        for sighting in sightings:
            if sighting.grey is not None:
                log = self._log(sighting.grey)
                self._logs.append(log)
                self._revisit_logs.append(self._log(sighting.revisit.grey) if sighting.revisit else log)
            if sighting.activity is not None:
                self._activities.append(np.sqrt(self._shrunk(sighting.activity)))

        twists = np.array([sighting.twist for sighting in sightings])
        places = list(in_threads(lambda sighting: places_in(sighting, camera, viewpoints.lidar_m), sightings, threads))
        self._probes: dict[str, _Probes] = {}
        for kind in places[0]:
            probes = _Probes.drawn_from([by_kind[kind] for by_kind in places], twists, self._camera)
            if len(probes.values) >= _LEAST_PROBES:
                self._probes[kind] = probes

    @property
    def is_usable(self) -> bool:
        """True if the sweeps have enough places of some kind."""
        return bool(self._probes)

    def blur(self, blur_deg: float) -> None:
        """Prepares the pictures with this much blur. It must be called before any score."""
        if blur_deg == self.blur_deg:
            return
        self.blur_deg = blur_deg
        sigma_px = max(np.radians(blur_deg) * self._camera.focal_px, _LEAST_SIGMA_PX)

        def stacked(prepare: Callable[[Array, float], Array], pictures: list[Array]) -> Array:
            return np.vstack(list(in_threads(lambda picture: prepare(picture, sigma_px), pictures, self.threads)))

        self._stacks = {}
        if self._activities:
            self._stacks["events"] = stacked(_ridges, self._activities)
        if not self._logs:
            return

        self._stacks["markings"] = stacked(_blurred, self._logs)
        self._stacks["sides"] = stacked(partial(_edges, dx=1, dy=0), self._logs)
        self._stacks["tops"] = stacked(partial(_edges, dx=0, dy=1), self._logs)
        if "surfaces" in self._probes:
            self._stacks["surfaces"] = stacked(_texture, self._logs)
            self._stacks["revisits"] = stacked(_texture, self._revisit_logs)

    def moments(self, state: Array, share: float = 1) -> Array:
        """Gives the sums that make each cue's correlation, from a share of the probes, as (cues, 3, blocks).

        They are the sums of the expected values times the seen ones, of the expected squared, and of the seen squared.
        """
        found = []
        for kind, all_probes in self._probes.items():
            probes = all_probes.first(share)
            if self._logs:
                expected, seen = self._against_frames(kind, probes, state)
                found.append(_moments(probes.blocks, expected, seen))
            if self._activities and kind != "surfaces":
                middles = self._pixels(probes, state, np.zeros(3)).mean(axis=1, keepdims=True)
                seen = self._read("events", middles)[0]
                found.append(_moments(probes.blocks, np.abs(probes.values), seen))
        return np.array(found)

    def _against_frames(self, kind: str, probes: _Probes, state: Array) -> tuple[Array, Array]:
        """Gives the value that is expected at each probe, and the one that the frames show."""
        pixels = self._pixels(probes, state, self._viewpoints.frames_m)
        if kind == "surfaces":
            at_first = self._read("surfaces", pixels[:, :1])
            at_revisit = self._read("revisits", pixels[:, 1:])
            return at_first[0], at_revisit[0]
        seen = self._read(kind, pixels)
        if kind == "markings":
            return probes.values, _softened(seen[1] - seen[0])
        return probes.values, seen[0]

    def _read(self, stack: str, pixels: Array) -> Array:
        """Gives a stack's values at (2, ends, probes) pixels, as (ends, probes)."""
        x, y = pixels
        return cv2.remap(self._stacks[stack], x, y, cv2.INTER_LINEAR)

    def _pixels(self, probes: _Probes, state: Array, viewpoint_m: Array) -> Array:
        """Gives the probes' pixels in the stack as seen from a viewpoint, once the LiDAR is turned about itself."""
        points = probes.points
        if len(state) > 3:
            points = points + np.float32(state[3]) * probes.drifts_m
        turn = cv2.Rodrigues(np.radians(state[:3]))[0]
        lidar_m = self._viewpoints.lidar_m
        shift_m = lidar_m - turn @ lidar_m - viewpoint_m
        turned = turn.astype(np.float32) @ points.reshape(3, -1) + shift_m.astype(np.float32)[:, None]

        pixels = np.ascontiguousarray(self._camera.project(turned.T).T, np.float32)
        last_pixel = np.array(self._camera.size, np.float32)[:, None] - 1
        pixels = np.fmin(np.fmax(pixels, 0), last_pixel)  # unlike `clip`, this also takes NaN to 0
        pixels = pixels.reshape(2, *points.shape[1:])
        pixels[1] += probes.stack_rows
        return np.asarray(pixels)

    def _log(self, grey: Array) -> Array:
        return np.log(self._shrunk(grey) + _BLACK_OFFSET)

    def _shrunk(self, image: Array) -> Array:
        return np.asarray(cv2.resize(image.astype(np.float32), self._camera.size, interpolation=cv2.INTER_AREA))


def _shrunk_camera(camera: Camera, pictures: int) -> Camera:
    """Gives the camera at the size at which this many of its pictures are stacked."""
    width, height = camera.size
    scale = min(_MOST_FOCAL_PX / camera.focal_px, _MOST_ROWS / (height * pictures), 1)
    size = (round(width * scale), round(height * scale))
    return replace(camera, size=size, K=resizing(camera.size, size) @ camera.K)


def _blocks_of(pixels: Array) -> Array:
    """Gives each pixel's block. The view is cut into two rows and many columns, each with as many of the pixels."""
    quantiles = np.argsort(np.argsort(pixels, axis=0), axis=0) / max(len(pixels), 1)
    columns = (quantiles[:, 0] * (_BLOCKS // 2)).astype(int)
    rows = (quantiles[:, 1] * 2).astype(int)
    return np.asarray(columns * 2 + rows)


def _moments(blocks: Array, expected: Array, seen: Array) -> list[Array]:
    """Gives the three sums of one cue for each block, after taking the mean off the expected values."""
    expected = expected - expected.mean()
    return [
        np.bincount(blocks, expected * seen, _BLOCKS),
        np.bincount(blocks, expected * expected, _BLOCKS),
        np.bincount(blocks, seen * seen, _BLOCKS),
    ]


def _edges(log: Array, sigma_px: float, dx: int, dy: int) -> Array:
    """Gives the strength of a picture's edges, by its derivative along x or along y."""
    sharp = _blurred(log, max(sigma_px / 3, _LEAST_SIGMA_PX))
    strength = np.sqrt(np.abs(cv2.Sobel(sharp, -1, dx, dy)))
    return _ridges(strength, sigma_px)


def _texture(log: Array, sigma_px: float) -> Array:
    """Gives a picture's detail of about half the blur's size."""
    detail_px = max(sigma_px / 2, 0.8)
    return _softened(_ridges(log, detail_px))


def _ridges(image: Array, sigma_px: float) -> Array:
    """Keeps the detail of about this size: the blurred image, less its mean over a wider square."""
    blurred = _blurred(image, sigma_px)
    side_px = 2 * round(4 * sigma_px) + 1
    return np.asarray(blurred - cv2.blur(blurred, (side_px, side_px)))


def _blurred(image: Array, sigma_px: float) -> Array:
    return cv2.GaussianBlur(image, (0, 0), sigma_px)


def _softened(values: Array) -> Array:
    """Gives about the signed square root, which keeps a few strong edges from outvoting the rest."""
    return values / np.sqrt(np.abs(values) + np.float32(0.02))
