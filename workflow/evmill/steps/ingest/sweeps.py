"""Stores a sequence's LiDAR sweeps in one format, with each point's time."""

from collections import Counter
from typing import Annotated, Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.lidar import Sweeps
from evmill.artifacts.storage.sweep_store import SweepWriter
from evmill.config.calibration import Mask, Trim
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError, Notes
from evmill.inputs.lidar.clouds import CloudOptions, read_sweeps
from evmill.inputs.lidar.sweeps import RecordedSweep
from evmill.inputs.recordings.recording import sweep_reading
from evmill.parts import Located
from evmill.steps.ingest.hidden_points import HiddenParts, MaskedDirections
from evmill.steps.scopes import Sequence

_LEAST_POINTS = 100
_MEDIAN_RANGE_M = 0.5, 150.0
_FARTHEST_M = 2000


class SweepsSettings(StepSettings):
    path: Located
    timestamps: Located | None
    reading: dict[str, Any]
    metres_per_unit: float
    min_range_m: float
    cut_on_clock: str | None = None
    """The LiDAR's clock, if the sequence has a `trim` or a `mask`."""

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        if (source := sequence.manifest.lidar) is None:
            return None
        has_mask = any(view.cameras.mask != Mask() for view in sequence.views)
        return cls.taking(
            source,
            sequence.params.lidar,
            path=sequence.recording.stream(source.path),
            timestamps=sequence.recording.stream(source.timestamps),
            reading=sweep_reading(source),
            cut_on_clock=source.clock if has_mask or sequence.manifest.trim != Trim() else None,
        )


@step(Sequence, version=5)
def sweeps(
    sides: Annotated[
        dict[str, HiddenParts], At(lambda sequence: sequence.views), When(lambda settings: settings.cut_on_clock)
    ],
    settings: SweepsSettings,
    out: Sweeps,
    task: Task,
) -> None:
    kept_us = sides[task.name].span_us(settings.cut_on_clock) if settings.cut_on_clock else None
    masks = [MaskedDirections(side) for side in sides.values()]
    recorded_us: list[int] = []
    options = CloudOptions(timestamps=settings.timestamps, **settings.reading)
    times_us: list[int] = []
    counts = Counter(points=0, invalid_points=0, too_near=0, empty_sweeps=0, timed_sweeps=0)
    implausible: list[tuple[str, float]] = []
    with SweepWriter(out.points.path) as writer:
        for sweep in read_sweeps(settings.path, options, task.notes):
            points = sweep.points * np.float32(settings.metres_per_unit)
            ranges_m = np.linalg.norm(points.astype(np.float64), axis=1)
            if (median_m := _implausible_median(ranges_m)) is not None:
                implausible.append((sweep.place, median_m))
            elif (kept := _kept(ranges_m, settings.min_range_m, counts)).sum() < _LEAST_POINTS:
                counts["empty_sweeps"] += 1
            else:
                recorded_us.append(sweep.t_us)
                for mask in masks:
                    kept[kept] = ~mask.hides(points[kept])
                if _is_within(sweep, kept, kept_us):
                    _store(writer, sweep, points, kept, counts)
                    times_us.append(sweep.t_us)
    _check_units(settings.path, implausible, len(recorded_us), task.notes)
    if recorded_us and not times_us:
        raise EvmillError(f"{settings.path}: `trim` and `mask` leave no whole sweep. Check `lidar: {{clock: ...}}`.")
    if not times_us:
        raise EvmillError(f"{settings.path} has no sweep with {_LEAST_POINTS} valid points beyond `lidar.min_range_m`.")
    intervals_us = np.diff(times_us)
    period_us = int(np.median(intervals_us)) if len(intervals_us) else 100_000
    counts["missing_sweeps"] = int(np.maximum(np.rint(intervals_us / period_us) - 1, 0).sum())
    _report(settings.path, counts, task.notes)
    info: dict[str, Any] = {"sweeps": len(times_us), "period_us": period_us, **counts}
    if kept_us:
        info |= {"kept_us": kept_us, "recorded_us": recorded_us}
    out.info.write(info)


def _is_within(sweep: RecordedSweep, kept: Array, span_us: tuple[int, int] | None) -> bool:
    """Tells whether a sweep has points left, all of them within the span."""
    delays_us = sweep.delay_us[kept]
    if not len(delays_us) or span_us is None:
        return bool(len(delays_us))
    return span_us[0] <= sweep.t_us + int(delays_us.min()) and sweep.t_us + int(delays_us.max()) < span_us[1]


def _implausible_median(ranges_m: Array) -> float | None:
    returns_m = ranges_m[np.isfinite(ranges_m) & (ranges_m > 0)]
    if len(returns_m) < _LEAST_POINTS:
        return None
    median_m = float(np.median(returns_m))
    return None if _MEDIAN_RANGE_M[0] < median_m < _MEDIAN_RANGE_M[1] else median_m


def _kept(ranges_m: Array, min_range_m: float, counts: Counter[str]) -> Array:
    is_valid = (ranges_m > 0) & (ranges_m < _FARTHEST_M)
    kept = is_valid & (ranges_m >= min_range_m)
    counts.update(invalid_points=int((~is_valid).sum()), too_near=int((is_valid & ~kept).sum()))
    return kept


def _store(writer: SweepWriter, sweep: RecordedSweep, points: Array, kept: Array, counts: Counter[str]) -> None:
    axes = dict(zip("xyz", points[kept].T, strict=True))
    writer.add(sweep.t_us, **axes, intensity=sweep.intensity[kept], delay_us=sweep.delay_us[kept])
    counts.update(points=int(kept.sum()), timed_sweeps=int(sweep.delay_us.any()))


def _check_units(path: Located, implausible: list[tuple[str, float]], sound: int, notes: Notes) -> None:
    """A few such sweeps are a hand over the sensor. Many mean another unit, or points in the world's frame."""
    if len(implausible) > sound / 4:
        place, median_m = implausible[0]
        raise EvmillError(
            f"{place}: its median range is {median_m:,.3g} m. Points must be in metres, in the LiDAR's own frame; "
            "for other units set `lidar: {metres_per_unit: ...}` in sequence.yaml, such as 0.001 for millimetres."
        )
    near_m, far_m = _MEDIAN_RANGE_M
    notes.drop(path, len(implausible), "sweeps", f"the median range is below {near_m:g} m or above {far_m:g} m")


def _report(path: Located, counts: Counter[str], notes: Notes) -> None:
    notes.drop(path, counts["empty_sweeps"], "sweeps", f"fewer than {_LEAST_POINTS} points are valid")
    notes.drop(path, counts["invalid_points"], "points", "the position is NaN, zero or absurdly far", quiet=True)
    notes.drop(path, counts["too_near"], "points", "the range is below `lidar.min_range_m`", quiet=True)
    if counts["missing_sweeps"]:
        notes.omitted(f"{path}: by their times, {counts['missing_sweeps']:,} sweeps are missing, with those dropped.")
    if not counts["timed_sweeps"]:
        notes.remark("The points have no times, so motion within a sweep is not undone.")
