"""Scores a turn of the LiDAR by several cues, each a correlation between what it and a camera saw.

| Cue | Correlates |
|---|---|
| Shading | Steps in intensity with steps in the frame's brightness |
| Outlines | Jumps in range with the frame's edges |
| Event markings, event outlines | Both with the events |
| Motion | The brightness of a still point in one frame with that in a later one |

What is scored is a state: a turn in degrees about the camera's three axes, and maybe a time offset as a fourth number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import resizing
from evmill.lidar.mounting.places import Places, places_in
from evmill.lidar.mounting.sightings import Sighting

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
    """(probes, one or two, 3), in the camera's frame."""
    drifts_m: Array
    """How far the points move in the camera's frame in `UNIT_US`."""
    stack_rows: Array
    """The first row of each probe's picture in the stack."""
    values: Array
    """What the LiDAR measured."""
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
            points=points.astype(np.float32),
            drifts_m=drifts_m.astype(np.float32),
            stack_rows=(sightings * camera.size[1]).astype(np.float32),
            values=values[rows].astype(np.float32),
            blocks=_blocks_of(camera.project(points[:, 0])),
        )

    def first(self, share: float) -> "_Probes":
        """Gives this share of the probes."""
        end = round(share * len(self.values))
        return _Probes(
            self.points[:end], self.drifts_m[:end], self.stack_rows[:end], self.values[:end], self.blocks[:end]
        )


class Cues:
    """Probes of the sweeps, with the pictures of all sightings stacked into one tall image for each cue."""

    def __init__(self, sightings: Sequence[Sighting], camera: Camera, viewpoints: Viewpoints) -> None:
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
        places = [places_in(sighting, camera, viewpoints.lidar_m) for sighting in sightings]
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
        self._stacks = {}
        if self._activities:
            self._stacks["events"] = np.vstack([_ridges(activity, sigma_px) for activity in self._activities])
        if not self._logs:
            return

        self._stacks["markings"] = np.vstack([_blurred(log, sigma_px) for log in self._logs])
        sharp_logs = [_blurred(log, max(sigma_px / 3, _LEAST_SIGMA_PX)) for log in self._logs]
        self._stacks["sides"] = _edge_stack(sharp_logs, sigma_px, dx=1, dy=0)
        self._stacks["tops"] = _edge_stack(sharp_logs, sigma_px, dx=0, dy=1)
        if "surfaces" in self._probes:
            self._stacks["surfaces"] = _texture_stack(self._logs, sigma_px)
            self._stacks["revisits"] = _texture_stack(self._revisit_logs, sigma_px)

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
                seen = self._read("events", middles)[:, 0]
                found.append(_moments(probes.blocks, np.abs(probes.values), seen))
        return np.array(found)

    def _against_frames(self, kind: str, probes: _Probes, state: Array) -> tuple[Array, Array]:
        """Gives the value that is expected at each probe, and the one that the frames show."""
        pixels = self._pixels(probes, state, self._viewpoints.frames_m)
        if kind == "surfaces":
            at_first = self._read("surfaces", pixels[:, :1])
            at_revisit = self._read("revisits", pixels[:, 1:])
            return at_first[:, 0], at_revisit[:, 0]
        seen = self._read(kind, pixels)
        if kind == "markings":
            return probes.values, _softened(seen[:, 1] - seen[:, 0])
        return probes.values, seen[:, 0]

    def _read(self, stack: str, pixels: Array) -> Array:
        """Gives a stack's values at (probes, ends, 2) pixels."""
        in_long_rows = np.ascontiguousarray(pixels.swapaxes(0, 1))  # `remap` pays for each row
        return np.asarray(cv2.remap(self._stacks[stack], in_long_rows, None, cv2.INTER_LINEAR).T)

    def _pixels(self, probes: _Probes, state: Array, viewpoint_m: Array) -> Array:
        """Gives the probes' pixels in the stack as seen from a viewpoint, once the LiDAR is turned about itself."""
        points = probes.points
        if len(state) > 3:
            points = points + np.float32(state[3]) * probes.drifts_m
        turn = cv2.Rodrigues(np.radians(state[:3]))[0]
        lidar_m = self._viewpoints.lidar_m
        shift_m = lidar_m - turn @ lidar_m - viewpoint_m
        turned = points.reshape(-1, 3) @ turn.T.astype(np.float32) + shift_m.astype(np.float32)

        pixels = np.nan_to_num(self._camera.project(turned).astype(np.float32), copy=False)
        pixels = pixels.reshape(len(points), -1, 2)
        width, height = self._camera.size
        pixels[..., 0] = pixels[..., 0].clip(0, width - 1)
        pixels[..., 1] = pixels[..., 1].clip(0, height - 1) + probes.stack_rows[:, None]
        return pixels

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


def _edge_stack(logs: list[Array], sigma_px: float, dx: int, dy: int) -> Array:
    """Stacks the strength of the pictures' edges, by their derivative along x or along y."""
    edges = []
    for log in logs:
        strength = np.sqrt(np.abs(cv2.Sobel(log, -1, dx, dy)))
        edges.append(_ridges(strength, sigma_px))
    return np.vstack(edges)


def _texture_stack(logs: list[Array], sigma_px: float) -> Array:
    """Stacks the pictures' detail of about half the blur's size."""
    detail_px = max(sigma_px / 2, 0.8)
    return np.vstack([_softened(_ridges(log, detail_px)) for log in logs])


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
