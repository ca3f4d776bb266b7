"""Makes a LiDAR sweep from the named fields of a file or a message."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.inputs.lidar.cloud_files import DamagedCloudError
from evmill.inputs.lidar.point_times import PointTimes, find_point_times, is_time_field
from evmill.parts import Located

_INTENSITY_FIELDS = ("intensity", "intensities", "reflectivity", "reflectance", "remission", "signal", "i")
"""The names that the intensity may have, best first."""
_VELOVIEW_AXES = {"points_m_xyz:0": "x", "points_m_xyz:1": "y", "points_m_xyz:2": "z"}


@dataclass(frozen=True)
class RecordedSweep:
    """One sweep as the LiDAR recorded it."""

    place: str
    """Its file, or its number in a bag, for messages."""
    t_us: int
    points: Array
    """Positions in metres in the LiDAR's frame, of shape (n, 3). A beam without a return may have zeros or NaN."""
    intensity: Array
    """Each point's intensity in the sensor's own scale, or zeros if the file has none."""
    delay_us: Array
    """Each point's time after `t_us`, or zeros if the file has none."""


SweepLoader = Callable[[], RecordedSweep]
"""Reads one sweep when it is called. It raises `DamagedCloudError` for a fault of that sweep alone."""


@dataclass(frozen=True)
class SweepMaker:
    """Makes the sweeps of one folder or bag."""

    source: Located
    """The folder or bag, under whose name the notes of all its sweeps add up."""
    notes: Notes
    period_us: int | None = None
    """The usual time from one sweep to the next, if it is known."""
    stamp: str | None = None
    """The instant that a sweep's time marks, if the user has said: its `start`, `middle` or `end`."""

    def make(self, place: str, t_us: int | None, stated: Mapping[str, Array]) -> RecordedSweep:
        """Makes a sweep from fields as a driver named them. Without `t_us`, its time is that of its first point."""
        fields = {_plain_name(name): np.ravel(values) for name, values in stated.items()}
        points = _positions(place, fields)
        per_point = {name: values for name, values in fields.items() if len(values) == len(points)}
        intensity_field = next((name for name in _INTENSITY_FIELDS if name in per_point), None)
        if intensity_field:
            intensity = np.nan_to_num(per_point[intensity_field].astype(np.float32))
        else:
            intensity = np.zeros(len(points), np.float32)

        is_return = np.all(np.isfinite(points), axis=1) & np.any(points, axis=1)
        times = None
        if is_return.any():
            times = find_point_times(self.source, per_point, is_return, self.period_us, self.notes)
        time_fields = times.fields if times else filter(is_time_field, per_point)
        self._note_unused(fields, used={"x", "y", "z", intensity_field, *time_fields})
        if times is None:
            return RecordedSweep(place, t_us or 0, points, intensity, np.zeros(len(points), np.int32))

        if t_us is None:
            t_us = round(np.nanmin(times.times_us))
        delays_us = self._delays_us(place, times, t_us)
        is_stray = is_return & np.isnan(delays_us)
        self.notes.drop(self.source, int(is_stray.sum()), "points", "the time lies outside the sweep")
        is_kept = ~is_stray
        delays_us = np.rint(np.nan_to_num(delays_us[is_kept])).astype(np.int32)
        return RecordedSweep(place, t_us, points[is_kept], intensity[is_kept], delays_us)

    def _note_unused(self, fields: Mapping[str, Array], used: set[str | None]) -> None:
        """Notes the fields that a sweep does not keep, apart from columns that never had a name."""
        unused = [name for name in fields if name not in used and not name.startswith("column ")]
        if unused:
            why = "a sweep keeps position, intensity and time"
            self.notes.leave_out(self.source, f"the fields {', '.join(unused)}", why, quiet=True)

    def _delays_us(self, place: str, times: PointTimes, t_us: int) -> Array:
        """Gives the points' times after the sweep's. It is an error if nothing ties their clock to the sweep's."""
        delays_us = times.delays_us(t_us, self.stamp)
        if delays_us is None:
            raise DamagedCloudError(
                f"{place}: its points' times start at {np.nanmin(times.times_us) / 1e6:,.3f} s, but the sweep's time "
                f"is {t_us / 1e6:,.3f} s. Give the sweeps times on their points' clock, or say what those times mark "
                "with `lidar: {stamp: start}`, `middle` or `end` in sequence.yaml."
            )
        return delays_us


def median_period_us(t_us: Array) -> int | None:
    """Gives the usual time from one sweep to the next, or None for a single sweep."""
    return int(np.median(np.diff(t_us))) if len(t_us) > 1 else None


def _positions(place: str, fields: Mapping[str, Array]) -> Array:
    """Gives the fields x, y and z as float32 of shape (n, 3)."""
    axes = [fields[axis] for axis in "xyz" if axis in fields]
    if len(axes) < 3 or len(set(map(len, axes))) > 1:
        raise DamagedCloudError(f"{place} has no fields x, y and z of one length, only {', '.join(fields)}.")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.column_stack(axes).astype(np.float32)


def _plain_name(name: str) -> str:
    """Gives a field's name in snake case, without the prefix that CloudCompare adds or the unit of a coordinate."""
    snake_case = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    plain = snake_case.removeprefix("scalar_")
    if plain in _VELOVIEW_AXES:
        return _VELOVIEW_AXES[plain]
    return re.sub(r"^([xyz])_[\[(]?m[\])]?$", r"\1", plain)
