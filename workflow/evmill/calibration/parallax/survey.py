"""Finds out whether a recording shows parallax along a known direction, and how much."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.mapping import Mapping
from evmill.calibration.parallax.fields import Matcher, SureShifts, sure_shifts
from evmill.geometry.parallax import Field, cell_points
from evmill.geometry.transforms import homogeneous
from evmill.geometry.warp import resized_mask

_LEAST_RANGE_PX = 0.9
"""Shifts that range over more than this show things at several depths, and not only noise."""
LEAST_SHIFT_PX = 0.8
"""A shift beyond this is parallax too, since it is more than the lag of a real sensor gives."""
_LEAST_CELLS = 100
"""Fewer sure cells than this could be one false match, and show no parallax."""
_REACH = 0.05
"""Shifts are looked for up to this share of the image's longer side. The time of a match grows with it."""
_LEAST_REACH_PX = 12
"""On a small image they are still looked for this far."""
_SMALL_MISFIT_PX = 0.3
"""All misfits up to this weigh the same in the plane's fit, so that an exact cell does not take over."""
_LEAST_PLANE_SPREAD = 0.02
"""The plane stays level in a direction in which the cells spread less than this share of the image's longer side."""


@dataclass(frozen=True)
class ParallaxSurvey:
    """The range of a recording's shifts, and the usual shift at each place."""

    epipole: Array
    low_px: float
    high_px: float
    """Nine tenths of the measured shifts lie between these."""
    plane: Array
    """The usual shift at x, y is `plane @ (x, y, 1)`, which is exact for a flat road."""
    cells: int
    """The number of shifts that were measured."""

    @property
    def shows_parallax(self) -> bool:
        """Tells whether the shifts are many and large enough to be worth correcting."""
        is_large = self.high_px - self.low_px > _LEAST_RANGE_PX or self.most_px > LEAST_SHIFT_PX
        return self.cells >= _LEAST_CELLS and is_large

    @property
    def most_px(self) -> float:
        """Gives the length of the longer end of the range."""
        return max(-self.low_px, self.high_px)

    def widened(self, shifts_px: Array) -> "ParallaxSurvey":
        """Widens the range by shifts that are known otherwise, as from depth. NaN is left out."""
        known_px = shifts_px[np.isfinite(shifts_px)]
        if not len(known_px):
            return self
        low_px, high_px = _usual_range_px(known_px)
        return replace(
            self,
            low_px=min(low_px, self.low_px),
            high_px=max(high_px, self.high_px),
            cells=self.cells + len(known_px),
        )

    def expected_px(self, points: Array) -> Array:
        """Gives the usual shift at pixels of shape (..., 2)."""
        on_plane_px = points @ self.plane[:2] + self.plane[2]
        return np.clip(on_plane_px, self.low_px, self.high_px)


def reach_px(size: Size) -> float:
    """Gives the longest shift that is looked for in an image of this size."""
    return max(_REACH * max(size), _LEAST_REACH_PX)


def match_pairs(evidence: Evidence, mapping: Mapping, epipole: Array) -> list[Field]:
    """Gives the parallax that a mapping leaves in each pair, on the undistorted event image."""
    size = evidence.event_size
    matcher = Matcher(size, epipole, reach_px(size))

    # Shrinking to a little more than the events' detail first keeps fine texture from aliasing.
    width, height = (min(round(mapping.scale * side * 1.2), side) for side in evidence.frame_size)
    small_size = width, height
    places = mapping.frame_map(size, small_size)

    # What only one camera shows would draw the match towards the edge of the other's mask.
    visible = resized_mask(evidence.event_visible, size)
    if evidence.frame_visible is not None:
        in_frames = resized_mask(evidence.frame_visible, small_size).astype(np.uint8)
        visible = visible & (cv2.remap(in_frames, places, None, cv2.INTER_NEAREST) > 0)

    fields = []
    for events, change in zip(evidence.event_sums(), evidence.changes, strict=True):
        small = cv2.resize(change, small_size, interpolation=cv2.INTER_AREA)
        warped = cv2.remap(small, places, None, cv2.INTER_LINEAR)
        fields.append(matcher.field(matcher.products(events * visible, warped * visible)))
    return fields


def survey(fields: list[Field], epipole: Array) -> ParallaxSurvey:
    """Sums up the surely measured shifts of some fields."""
    sure = sure_shifts(fields) if fields else None
    if sure is None or not len(sure.shifts_px):
        return ParallaxSurvey(epipole, low_px=0, high_px=0, plane=np.zeros(3), cells=0)

    low_px, high_px = _usual_range_px(sure.shifts_px)
    extent_px = cell_points(fields[0].size, fields[0].weight.shape).max()
    return ParallaxSurvey(epipole, low_px, high_px, _fit_plane(sure, extent_px), len(sure.shifts_px))


def _usual_range_px(shifts_px: Array) -> list[float]:
    """Gives the two values between which nine tenths of the shifts lie."""
    return np.percentile(shifts_px, [5, 95]).round(2).tolist()


def _fit_plane(sure: SureShifts, extent_px: float) -> Array:
    """Fits shift = plane @ (x, y, 1). A ridge on the slopes holds the plane level across cells that lie on one line."""
    count = len(sure.points)
    middle = sure.points.mean(axis=0)
    design = homogeneous(sure.points - middle)
    ridge = np.diag([1.0, 1, 0]) * count * (_LEAST_PLANE_SPREAD * extent_px) ** 2

    weights = np.ones(count)
    for _ in range(8):  # reweighting leads towards the least absolute error
        weighted = design.T * weights
        plane = np.linalg.solve(weighted @ design + ridge, weighted @ sure.shifts_px)
        misfits_px = np.abs(design @ plane - sure.shifts_px)
        weights = 1 / np.maximum(misfits_px, _SMALL_MISFIT_PX)

    plane[2] -= plane[:2] @ middle
    return plane
