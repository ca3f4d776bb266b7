"""Stores a sequence's LiDAR sweeps in one format, with each point's time."""

from pathlib import Path
from typing import Any, Self

import numpy as np

from evmill.artifacts.lidar import Sweeps
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.formats.lidar.clouds import CloudOptions, read_sweeps
from evmill.formats.text.timestamps import check_rising
from evmill.steps.scopes import Sequence
from evmill.storage.sweep_store import SweepWriter

_LEAST_POINTS = 100
_MEDIAN_RANGE_M = 0.5, 150.0


class Settings(StepSettings):
    path: Path
    timestamps: Path | None
    reading: dict[str, Any]
    metres_per_unit: float
    min_range_m: float

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        if (source := sequence.manifest.lidar) is None:
            return None
        return cls.taking(
            source,
            sequence.params.lidar,
            path=sequence.recording.locate(source.path),
            timestamps=sequence.recording.locate(source.timestamps),
            reading=source.model_dump(include={"time_unit", "rate_hz", "stream", "columns"}),
        )


@step(Sequence, version=1)
def sweeps(settings: Settings, out: Sweeps, task: Task) -> None:
    path, options = settings.path, CloudOptions(settings.timestamps, **settings.reading)
    times_us, counts = [], {"points": 0, "invalid_points": 0, "too_near": 0, "empty_sweeps": 0, "timed_sweeps": 0}
    with SweepWriter(out.points.path) as writer:
        for sweep in read_sweeps(path, options, task.notes):
            points = sweep.points * np.float32(settings.metres_per_unit)
            ranges_m = np.linalg.norm(points.astype(np.float64), axis=1)
            is_valid = np.isfinite(ranges_m) & (ranges_m > 0)
            if is_valid.sum() >= _LEAST_POINTS:
                _check_units(sweep.place, float(np.median(ranges_m[is_valid])))
            is_valid &= ranges_m < 2000
            kept = is_valid & (ranges_m >= settings.min_range_m)
            counts["invalid_points"] += int((~is_valid).sum())
            counts["too_near"] += int((is_valid & ~kept).sum())
            if kept.sum() < _LEAST_POINTS:
                counts["empty_sweeps"] += 1
                continue
            axes = dict(zip("xyz", points[kept].T, strict=True))
            writer.add(sweep.t_us, **axes, intensity=sweep.intensity[kept], delay_us=sweep.delay_us[kept])
            times_us.append(sweep.t_us)
            counts["points"] += int(kept.sum())
            counts["timed_sweeps"] += bool(sweep.delay_us.any())
    if not times_us:
        raise EvmillError(f"{path} has no sweep with {_LEAST_POINTS} valid points beyond `lidar.min_range_m`.")
    intervals_us = np.diff(check_rising(path, np.array(times_us)))
    period_us = int(np.median(intervals_us)) if len(intervals_us) else 100_000
    counts["missing_sweeps"] = int(np.maximum(np.rint(intervals_us / period_us) - 1, 0).sum())
    if counts["missing_sweeps"] or counts["empty_sweeps"]:
        task.notes.warn(
            f"{path}: {counts['missing_sweeps']:,} sweeps are missing, counting {counts['empty_sweeps']:,} empty ones."
        )
    if counts["invalid_points"]:
        task.notes.remark(f"{counts['invalid_points']:,} points are NaN, zero or absurdly far, and are dropped.")
    if not counts["timed_sweeps"]:
        task.notes.remark("The points have no times, so motion within a sweep is not undone.")
    out.info.write({"sweeps": len(times_us), "period_us": period_us, **counts})


def _check_units(place: str, median_m: float) -> None:
    if not _MEDIAN_RANGE_M[0] < median_m < _MEDIAN_RANGE_M[1]:
        raise EvmillError(
            f"{place}: its median range is {median_m:,.3g} m. Points must be in metres, in the LiDAR's own frame; "
            "for other units set `lidar: {metres_per_unit: ...}` in sequence.yaml, such as 0.001 for millimetres."
        )
