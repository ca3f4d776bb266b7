"""Scores a turn of the LiDAR by several cues, each a correlation between what it and a camera saw.

| Cue | Correlates |
|---|---|
| Shading | Steps in intensity with steps in the frame's brightness |
| Outlines | Jumps in range with the frame's edges |
| Event markings, event outlines | Both with the events |
| Motion | The brightness of a still point in one frame with that in a later one |
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import resizing
from evmill.lidar.mounting.sightings import Places, Sighting, places_in

UNIT_US = 20_000
"""A state is a turn in degrees about three axes, and may have a time offset in this unit as its fourth number."""
BLOCKS = 32
"""The samples fall into this many parts of the view, whose errors count as independent."""

_MOST_SAMPLES = 24_000
_LEAST_SAMPLES = 200
_MOST_FOCAL_PX = 900
_MOST_ROWS = 32_000
"""OpenCV's `remap` takes no taller stack."""


@dataclass(frozen=True)
class _Samples:
    points: Array
    drifts: Array
    """How far they move in the camera's frame in `UNIT_US`."""
    tops: Array
    """The first row of their image in the stack."""
    values: Array
    blocks: Array

    @staticmethod
    def of(parts: Sequence[Places], twists: Array, camera: Camera) -> "_Samples":
        numbers = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
        values = np.concatenate([part.values for part in parts])
        # Most samples lie on no edge, and would only cost time.
        rows = np.argsort(np.random.default_rng(0).random(len(values)) / (0.1 + np.abs(values)))[:_MOST_SAMPLES]
        points = np.concatenate([part.points for part in parts])[rows]
        velocities = np.concatenate([part.velocities for part in parts])[rows, None]
        twist = twists[numbers[rows], None]
        drifts = (velocities - np.cross(twist[..., :3], points) - twist[..., 3:]) * UNIT_US / 1e6
        pixels = camera.project(points[:, 0])
        ranks = np.argsort(np.argsort(pixels, axis=0), axis=0) / max(len(rows), 1)
        blocks = (ranks[:, 0] * (BLOCKS // 2)).astype(int) * 2 + (ranks[:, 1] * 2).astype(int)
        tops = (numbers[rows] * camera.size[1]).astype(np.float32)
        return _Samples(
            points.astype(np.float32), drifts.astype(np.float32), tops, values[rows].astype(np.float32), blocks
        )

    def first(self, share: float) -> "_Samples":
        return _Samples(*(column[: round(share * len(column))] for column in vars(self).values()))


@dataclass(frozen=True)
class Viewpoints:
    """Where the sensors stand in the grid camera's frame."""

    lidar_m: Array = field(default_factory=lambda: np.zeros(3))
    frames_m: Array = field(default_factory=lambda: np.zeros(3))


class Cues:
    """Samples of the sweeps, with the images of all sightings stacked into one."""

    def __init__(self, sightings: Sequence[Sighting], camera: Camera, viewpoints: Viewpoints) -> None:
        scale = min(_MOST_FOCAL_PX / camera.focal_px, _MOST_ROWS / (camera.size[1] * len(sightings)), 1)
        size = round(camera.size[0] * scale), round(camera.size[1] * scale)
        self._camera = replace(camera, size=size, K=resizing(camera.size, size) @ camera.K)
        self._viewpoints = viewpoints
        self._logs = [self._log(seen.grey) for seen in sightings if seen.grey is not None]
        self._later_logs = [self._log(seen.revisit.grey) if seen.revisit else None for seen in sightings]
        self._activities = [np.sqrt(self._shrunk(seen.activity)) for seen in sightings if seen.activity is not None]
        twists = np.array([seen.twist for seen in sightings])
        found = [places_in(seen, camera, viewpoints.lidar_m) for seen in sightings]
        samples = {kind: _Samples.of([own[kind] for own in found], twists, self._camera) for kind in found[0]}
        self._samples = {kind: own for kind, own in samples.items() if len(own.values) >= _LEAST_SAMPLES}
        self.is_usable = bool(self._samples)
        self.blur_deg = 0.0

    def blur(self, blur_deg: float) -> None:
        """Prepares the pictures with this much detail."""
        if blur_deg == self.blur_deg:
            return
        self.blur_deg = blur_deg
        sigma = max(np.radians(blur_deg) * self._camera.focal_px, 0.6)
        self._stacks = {}
        if self._activities:
            self._stacks["events"] = np.vstack([_ridges(activity, sigma) for activity in self._activities])
        if not self._logs:
            return
        sharp = [cv2.GaussianBlur(log, (0, 0), max(sigma / 3, 0.6)) for log in self._logs]
        self._stacks["markings"] = np.vstack([cv2.GaussianBlur(log, (0, 0), sigma) for log in self._logs])
        for kind, orders in (("sides", (1, 0)), ("tops", (0, 1))):
            self._stacks[kind] = np.vstack(
                [_ridges(np.sqrt(np.abs(cv2.Sobel(log, -1, *orders))), sigma) for log in sharp]
            )
        if "surfaces" in self._samples:
            laters = [own if later is None else later for own, later in zip(self._logs, self._later_logs, strict=True)]
            for kind, logs in (("surfaces", self._logs), ("revisits", laters)):
                self._stacks[kind] = np.vstack([_softened(_ridges(log, max(sigma / 2, 0.8))) for log in logs])

    def moments(self, state: Array, share: float = 1) -> Array:
        """Gives the sums of ours times theirs, of ours squared and of theirs squared, as (cues, 3, blocks)."""
        found = []
        for kind, every in self._samples.items():
            samples = every.first(share)
            if self._logs:
                ours, theirs = self._in_frames(kind, samples, self._pixels(samples, state, self._viewpoints.frames_m))
                found.append(_moments(samples.blocks, ours, theirs))
            if self._activities and kind != "surfaces":
                between = self._pixels(samples, state, np.zeros(3)).mean(axis=1, keepdims=True)
                found.append(_moments(samples.blocks, np.abs(samples.values), self._read("events", between)[:, 0]))
        return np.array(found)

    def _in_frames(self, kind: str, samples: _Samples, pixels: Array) -> tuple[Array, Array]:
        if kind == "surfaces":
            return self._read(kind, pixels[:, :1])[:, 0], self._read("revisits", pixels[:, 1:])[:, 0]
        seen = self._read(kind, pixels)
        return samples.values, _softened(seen[:, 1] - seen[:, 0]) if kind == "markings" else seen[:, 0]

    def _read(self, stack: str, pixels: Array) -> Array:
        in_long_rows = np.ascontiguousarray(pixels.swapaxes(0, 1))  # `remap` pays for each row
        return np.asarray(cv2.remap(self._stacks[stack], in_long_rows, None, cv2.INTER_LINEAR).T)

    def _pixels(self, samples: _Samples, state: Array, viewpoint_m: Array) -> Array:
        """Gives the samples' places in the stack, once the LiDAR is turned about itself."""
        points = samples.points + np.float32(state[3]) * samples.drifts if len(state) > 3 else samples.points
        turn = cv2.Rodrigues(np.radians(state[:3]))[0]
        shift_m = self._viewpoints.lidar_m - turn @ self._viewpoints.lidar_m - viewpoint_m
        turned = points.reshape(-1, 3) @ turn.T.astype(np.float32) + shift_m.astype(np.float32)
        pixels = np.nan_to_num(self._camera.project(turned).astype(np.float32), copy=False).reshape(len(points), -1, 2)
        pixels[..., 0] = pixels[..., 0].clip(0, self._camera.size[0] - 1)
        pixels[..., 1] = pixels[..., 1].clip(0, self._camera.size[1] - 1) + samples.tops[:, None]
        return pixels

    def _log(self, grey: Array) -> Array:
        return np.log(self._shrunk(grey) + 20)

    def _shrunk(self, image: Array) -> Array:
        return np.asarray(cv2.resize(image.astype(np.float32), self._camera.size, interpolation=cv2.INTER_AREA))


def _moments(blocks: Array, ours: Array, theirs: Array) -> list[Array]:
    ours = ours - ours.mean()
    return [np.bincount(blocks, products, BLOCKS) for products in (ours * theirs, ours * ours, theirs * theirs)]


def _ridges(image: Array, sigma: float) -> Array:
    """Keeps the detail of about this size."""
    blurred = cv2.GaussianBlur(image, (0, 0), sigma)
    return np.asarray(blurred - cv2.blur(blurred, (2 * round(4 * sigma) + 1,) * 2))


def _softened(values: Array) -> Array:
    """Keeps a few strong edges from outvoting the rest."""
    return values / np.sqrt(np.abs(values) + np.float32(0.02))
