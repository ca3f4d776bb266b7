"""A sweep made from a file's or a message's fields."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.inputs.lidar.cloud_files import DamagedCloudError
from evmill.inputs.lidar.point_times import find_point_times, is_time_field
from evmill.parts import Located

_INTENSITY_FIELDS = ("intensity", "intensities", "reflectivity", "reflectance", "remission", "signal", "i")
_VELOVIEW_AXES = {f"points_m_xyz:{place}": axis for place, axis in enumerate("xyz")}


@dataclass(frozen=True)
class RecordedSweep:
    place: str
    t_us: int
    points: Array
    intensity: Array
    delay_us: Array
    """Each point's time after `t_us`; zeros if the file has none."""


@dataclass(frozen=True)
class SweepMaker:
    source: Located
    """The folder or bag, under whose name the notes of all its sweeps add up."""
    notes: Notes
    period_us: int | None = None
    stamp: str | None = None

    def make(self, place: str, t_us: int | None, stated: Mapping[str, Array]) -> RecordedSweep:
        """Without `t_us`, the sweep's time is that of its first point."""
        fields = {_plain_name(name): np.ravel(values) for name, values in stated.items()}
        if not {"x", "y", "z"} <= set(fields) or len({len(fields[axis]) for axis in "xyz"}) > 1:
            raise DamagedCloudError(f"{place} has no fields x, y and z of one length, only {', '.join(fields)}.")
        with np.errstate(over="ignore", invalid="ignore"):
            points = np.column_stack([fields[axis] for axis in "xyz"]).astype(np.float32)
        own = {name: values for name, values in fields.items() if len(values) == len(points)}
        shade = next((name for name in _INTENSITY_FIELDS if name in own), None)
        intensity = np.nan_to_num(own[shade].astype(np.float32)) if shade else np.zeros(len(points), np.float32)
        is_point = np.all(np.isfinite(points), axis=1) & np.any(points, axis=1)
        times = find_point_times(self.source, own, is_point, self.period_us, self.notes) if is_point.any() else None
        used = {"x", "y", "z", shade, *(times.fields if times else filter(is_time_field, own))}
        if unused := [name for name in fields if name not in used and not name.startswith("column ")]:
            why = "a sweep keeps position, intensity and time"
            self.notes.leave_out(self.source, f"the fields {', '.join(unused)}", why, quiet=True)
        if times is None:
            return RecordedSweep(place, t_us or 0, points, intensity, np.zeros(len(points), np.int32))
        if t_us is None:
            t_us = round(np.nanmin(times.times_us))
        delays_us = times.delays_us(t_us, self.stamp)
        if delays_us is None:
            raise DamagedCloudError(
                f"{place}: its points' times start at {np.nanmin(times.times_us) / 1e6:,.3f} s, but the sweep's time "
                f"is {t_us / 1e6:,.3f} s. Give the sweeps times on their points' clock, or say what those times mark "
                "with `lidar: {stamp: start}`, `middle` or `end` in sequence.yaml."
            )
        is_astray = is_point & np.isnan(delays_us)
        self.notes.drop(self.source, int(is_astray.sum()), "points", "the time lies outside the sweep")
        delays_us = np.rint(np.nan_to_num(delays_us[~is_astray])).astype(np.int32)
        return RecordedSweep(place, t_us, points[~is_astray], intensity[~is_astray], delays_us)


def _plain_name(name: str) -> str:
    """In snake case, without the prefix that CloudCompare adds or the unit of a coordinate."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower().removeprefix("scalar_")
    return _VELOVIEW_AXES.get(name) or re.sub(r"^([xyz])_[\[(]?m[\])]?$", r"\1", name)
