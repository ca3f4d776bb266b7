"""Sorts out the points and the sweeps of a LiDAR that are of no use, and accounts for them."""

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.parts import Located

LEAST_POINTS = 100
"""A sweep with fewer valid points than this counts as empty."""
_MEDIAN_RANGE_M = (0.5, 150.0)
"""A sweep's median range lies between these, unless the sensor is covered or the points are not in metres."""
_MOST_IMPLAUSIBLE_SHARE = 0.25
"""Up to this many implausible sweeps for each sound one are a hand over the sensor. More mean a wrong unit or frame."""
_FARTHEST_M = 2000
"""A point from this range on is no measurement."""


class SweepScreen:
    """Judges the sweeps of one recording in turn, and counts what it drops."""

    def __init__(self, path: Located, min_range_m: float) -> None:
        self._path = path
        self._min_range_m = min_range_m
        self._implausible: list[tuple[str, float]] = []
        """The place in the recording and the median range of each such sweep."""
        self._sound_sweeps = 0
        self.invalid_points = 0
        self.too_near = 0
        self.empty_sweeps = 0

    def usable_points(self, points: Array, place: str) -> Array | None:
        """Gives True for each usable one of a sweep's (N, 3) points in metres, or None if the sweep is dropped."""
        ranges_m = np.linalg.norm(points.astype(np.float64), axis=1)
        median_m = _implausible_median(ranges_m)
        if median_m is not None:
            self._implausible.append((place, median_m))
            return None

        is_valid = (ranges_m > 0) & (ranges_m < _FARTHEST_M)
        is_usable = is_valid & (ranges_m >= self._min_range_m)
        self.invalid_points += int((~is_valid).sum())
        self.too_near += int((is_valid & ~is_usable).sum())
        if is_usable.sum() < LEAST_POINTS:
            self.empty_sweeps += 1
            return None
        self._sound_sweeps += 1
        return is_usable

    def check_units(self, notes: Notes) -> None:
        """Refuses a recording in which many sweeps had an implausible range. A few are only noted as dropped."""
        if len(self._implausible) > _MOST_IMPLAUSIBLE_SHARE * self._sound_sweeps:
            place, median_m = self._implausible[0]
            raise EvmillError(
                f"{place}: its median range is {median_m:,.3g} m. Points must be in metres, in the LiDAR's own frame; "
                "for other units set `lidar: {metres_per_unit: ...}` in sequence.yaml, such as 0.001 for millimetres."
            )
        near_m, far_m = _MEDIAN_RANGE_M
        reason = f"the median range is below {near_m:g} m or above {far_m:g} m"
        notes.drop(self._path, len(self._implausible), "sweeps", reason)

    def report(self, notes: Notes) -> None:
        """Notes the empty sweeps and the points that were dropped."""
        path = self._path
        notes.drop(path, self.empty_sweeps, "sweeps", f"fewer than {LEAST_POINTS} points are valid")
        notes.drop(path, self.invalid_points, "points", "the position is NaN, zero or absurdly far", quiet=True)
        notes.drop(path, self.too_near, "points", "the range is below `lidar.min_range_m`", quiet=True)


def _implausible_median(ranges_m: Array) -> float | None:
    """Gives a sweep's median range if no real scene has it. A sweep with few returns is not judged."""
    returns_m = ranges_m[np.isfinite(ranges_m) & (ranges_m > 0)]
    if len(returns_m) < LEAST_POINTS:
        return None
    median_m = float(np.median(returns_m))
    near_m, far_m = _MEDIAN_RANGE_M
    return None if near_m < median_m < far_m else median_m
