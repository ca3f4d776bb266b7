"""Whether a recording shows parallax, in which direction, and how much."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.calibration.evidence import Evidence
from evmill.calibration.fitting import Alignment
from evmill.calibration.mapping import HOMOGRAPHY, Mapping
from evmill.calibration.parallax.fields import Matcher
from evmill.calibration.refine import Level, frame_map
from evmill.geometry.parallax import Field, cell_points
from evmill.geometry.warp import resized_mask

_LEAST_RANGE_PX = 0.9
_LEAST_SHIFT_PX = 0.8  # more than the lag of a real sensor
_LEAST_CELLS = 100
_REACH = 0.05  # of the image's longer side
_LEAST_REACH_PX = 12
_OUTLIER_PX = 0.15


@dataclass(frozen=True)
class ParallaxSurvey:
    epipole: Array
    low_px: float
    high_px: float
    """Nine tenths of the measured shifts lie between these."""
    plane: Array
    """The usual shift at x, y is `plane @ (x, y, 1)`, which is exact for a flat road."""
    cells: int

    @property
    def shows_parallax(self) -> bool:
        is_large = self.high_px - self.low_px > _LEAST_RANGE_PX or self.most_px > _LEAST_SHIFT_PX
        return self.cells >= _LEAST_CELLS and is_large

    @property
    def most_px(self) -> float:
        return max(-self.low_px, self.high_px)

    def widened(self, shifts_px: Array) -> "ParallaxSurvey":
        """By shifts that are known otherwise, or NaN."""
        known_px = shifts_px[np.isfinite(shifts_px)]
        if not len(known_px):
            return self
        low_px, high_px = np.percentile(known_px, [5, 95]).round(2).tolist()
        low_px, high_px = min(low_px, self.low_px), max(high_px, self.high_px)
        return replace(self, low_px=low_px, high_px=high_px, cells=self.cells + len(known_px))

    def expected_px(self, points: Array) -> Array:
        return np.clip(points @ self.plane[:2] + self.plane[2], self.low_px, self.high_px)


def reach_px(size: Size) -> float:
    """The longest shift that is looked for."""
    return max(_REACH * max(size), _LEAST_REACH_PX)


def find_epipole(level: Level, mapping: Mapping) -> Array:
    """The direction along which the misfits of all cells in all pairs lie, as a point at infinity.

    A homography that was fitted through parallax is itself a little off across it, so each direction gets its own.
    """
    sums = Alignment(mapping).sums(level)
    pairs = [level.cells(sums, slice(pair, pair + 1)) for pair in range(len(sums))]
    is_sure = np.array([(cells.correlation > 0.5) & (cells.strength > 1e-3) for cells in pairs])
    information = np.array([cells.information[:, :2, :2] for cells in pairs])[is_sure]
    pull = np.array([cells.pull[:, :2] for cells in pairs])[is_sure]
    jacobians = np.nan_to_num(mapping.jacobians(pairs[0].points))[np.nonzero(is_sure)[1], :, HOMOGRAPHY]
    # Only a cell with a corner in it shows a direction. An edge slides along any.
    strength = np.trace(information, axis1=1, axis2=2) + 1e-12
    damped = information + 0.01 * strength[:, None, None] * np.eye(2)
    doubts = np.linalg.inv(damped / strength[:, None, None])
    misfits = np.linalg.solve(damped, pull[..., None])[..., 0]

    def cost(angle: float) -> float:
        normal = np.array([-np.sin(angle), np.cos(angle)])
        scale = 1 / np.sqrt(doubts @ normal @ normal)
        design, across = normal @ jacobians * scale[:, None], misfits @ normal * scale
        left = across
        for _ in range(3):
            weighted = design.T / (1 + (left / _OUTLIER_PX) ** 2)
            left = across - design @ np.linalg.solve(weighted @ design + np.eye(8), weighted @ across)
        return float(np.log1p((left / _OUTLIER_PX) ** 2).sum())

    rough = min(np.radians(np.arange(-90, 90, 10)), key=cost)
    angle = min(rough + np.radians(np.arange(-7, 8)), key=cost)
    return np.array([np.cos(angle), np.sin(angle), 0])


def match_pairs(evidence: Evidence, mapping: Mapping, epipole: Array) -> list[Field]:
    matcher = Matcher(evidence.event_size, epipole, reach_px(evidence.event_size))
    # Shrinking to the events' detail first keeps fine texture from aliasing.
    width, height = (min(round(mapping.scale * side * 1.2), side) for side in evidence.frame_size)
    places, fields = frame_map(mapping, evidence.event_size, (width, height)), []
    # What only one camera shows would draw the match towards the edge of the other's mask.
    visible = resized_mask(evidence.event_visible, evidence.event_size)
    if evidence.frame_visible is not None:
        in_frames = resized_mask(evidence.frame_visible, (width, height)).astype(np.uint8)
        visible = visible & (cv2.remap(in_frames, places, None, cv2.INTER_NEAREST) > 0)
    for events, change in zip(evidence.event_sums(), evidence.changes, strict=True):
        small = cv2.resize(change, (width, height), interpolation=cv2.INTER_AREA)
        change = cv2.remap(small, places, None, cv2.INTER_LINEAR)
        fields.append(matcher.field(matcher.products(events * visible, change * visible)))
    return fields


def survey(fields: list[Field], epipole: Array) -> ParallaxSurvey:
    shifts_px, weights = np.array([f.shift_px for f in fields]), np.array([f.weight for f in fields])
    sure = weights > 0.5
    if not sure.any():
        return ParallaxSurvey(epipole, 0, 0, np.zeros(3), 0)
    points = cell_points(fields[0].size, fields[0].weight.shape)
    shifts_px, places = shifts_px[sure], np.broadcast_to(points, (*sure.shape, 2))[sure]
    low_px, high_px = np.percentile(shifts_px, [5, 95]).round(2).tolist()
    middle = places.mean(axis=0)
    design, trust = np.column_stack([places - middle, np.ones(len(places))]), np.ones(len(places))
    level = np.diag([1.0, 1, 0]) * len(places) * (0.02 * points.max()) ** 2  # holds a plane through a line level
    for _ in range(8):  # towards the least absolute error
        plane = np.linalg.solve((design.T * trust) @ design + level, (design.T * trust) @ shifts_px)
        trust = 1 / np.maximum(np.abs(design @ plane - shifts_px), 0.3)
    plane[2] -= plane[:2] @ middle
    return ParallaxSurvey(epipole, low_px, high_px, plane, len(places))
