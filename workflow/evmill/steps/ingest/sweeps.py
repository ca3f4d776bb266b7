"""Stores a sequence's LiDAR sweeps in one format, with each point's time."""

from dataclasses import dataclass, field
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
from evmill.inputs.lidar.screening import LEAST_POINTS, SweepScreen
from evmill.inputs.lidar.sweeps import RecordedSweep
from evmill.inputs.recordings.recording import sweep_reading
from evmill.lidar.masked_directions import MaskedDirections
from evmill.parts import Located
from evmill.steps.ingest.hidden_points import HiddenParts
from evmill.steps.scopes import Sequence

_DEFAULT_PERIOD_US = 100_000
"""A single sweep is taken to be of a LiDAR that turns at 10 Hz."""


class SweepsSettings(StepSettings):
    """A sequence's LiDAR files, and how to read them."""

    path: Located
    timestamps: Located | None
    reading: dict[str, Any]
    metres_per_unit: float
    min_range_m: float
    cut_on_clock: str | None = None
    """The LiDAR's clock, if the sequence has a `trim` or a `mask`."""

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        """Gives a sequence's settings, or None if it has no LiDAR."""
        source = sequence.manifest.lidar
        if source is None:
            return None
        has_mask = any(view.cameras.mask != Mask() for view in sequence.views)
        has_trim = sequence.manifest.trim != Trim()
        return cls.taking(
            source,
            sequence.params.lidar,
            path=sequence.recording.stream(source.path),
            timestamps=sequence.recording.stream(source.timestamps),
            reading=sweep_reading(source),
            cut_on_clock=source.clock if has_mask or has_trim else None,
        )


@dataclass
class _SweepTotals:
    """The times and counts of a recording's sweeps."""

    recorded_us: list[int] = field(default_factory=list)
    """The times of all usable sweeps, before `trim` and `mask`."""
    stored_us: list[int] = field(default_factory=list)
    points: int = 0
    timed_sweeps: int = 0
    """The number of stored sweeps whose points have times of their own."""


@step(Sequence, version=5)
def sweeps(
    sides: Annotated[
        dict[str, HiddenParts], At(lambda sequence: sequence.views), When(lambda settings: settings.cut_on_clock)
    ],
    settings: SweepsSettings,
    out: Sweeps,
    task: Task,
) -> None:
    """Reads a sequence's sweeps, and stores the usable points that its `trim` and `mask` leave."""
    path = settings.path
    kept_us = sides[task.name].span_us(settings.cut_on_clock) if settings.cut_on_clock else None
    directions = [side.masked_directions() for side in sides.values()]
    masks = [mask for mask in directions if mask]
    screen = SweepScreen(path, settings.min_range_m)
    with SweepWriter(out.points.path) as writer:
        totals = _store_sweeps(settings, screen, masks, kept_us, writer, task.notes)

    screen.check_units(task.notes)
    if not totals.recorded_us:
        raise EvmillError(f"{path} has no sweep with {LEAST_POINTS} valid points beyond `lidar.min_range_m`.")
    if not totals.stored_us:
        raise EvmillError(f"{path}: `trim` and `mask` leave no whole sweep. Check `lidar: {{clock: ...}}`.")

    period_us, missing = _period_and_missing(totals.stored_us)
    screen.report(task.notes)
    if missing:
        task.notes.omitted(f"{path}: by their times, {missing:,} sweeps are missing, with those dropped.")
    if not totals.timed_sweeps:
        task.notes.remark("The points have no times, so motion within a sweep is not undone.")

    info: dict[str, Any] = {
        "sweeps": len(totals.stored_us),
        "period_us": period_us,
        "points": totals.points,
        "invalid_points": screen.invalid_points,
        "too_near": screen.too_near,
        "empty_sweeps": screen.empty_sweeps,
        "timed_sweeps": totals.timed_sweeps,
        "missing_sweeps": missing,
    }
    if kept_us:
        info |= {"kept_us": kept_us, "recorded_us": totals.recorded_us}
    out.info.write(info)


def _store_sweeps(
    settings: SweepsSettings,
    screen: SweepScreen,
    masks: list[MaskedDirections],
    kept_us: tuple[int, int] | None,
    writer: SweepWriter,
    notes: Notes,
) -> _SweepTotals:
    """Writes the usable, unmasked points of each sweep that lies wholly within `kept_us`."""
    totals = _SweepTotals()
    options = CloudOptions(timestamps=settings.timestamps, **settings.reading)
    for sweep in read_sweeps(settings.path, options, notes):
        points = sweep.points * np.float32(settings.metres_per_unit)
        is_kept = screen.usable_points(points, sweep.place)
        if is_kept is None:
            continue
        totals.recorded_us.append(sweep.t_us)

        for mask in masks:
            is_kept[is_kept] = ~mask.hides(points[is_kept])
        if not is_kept.any() or (kept_us and not _is_within(sweep, is_kept, kept_us)):
            continue

        x, y, z = points[is_kept].T
        writer.add(sweep.t_us, x=x, y=y, z=z, intensity=sweep.intensity[is_kept], delay_us=sweep.delay_us[is_kept])
        totals.stored_us.append(sweep.t_us)
        totals.points += len(x)
        totals.timed_sweeps += int(sweep.delay_us.any())
    return totals


def _is_within(sweep: RecordedSweep, is_kept: Array, span_us: tuple[int, int]) -> bool:
    """Tells whether all of a sweep's kept points were measured within a span."""
    start_us, end_us = span_us
    delays_us = sweep.delay_us[is_kept]
    first_us = sweep.t_us + int(delays_us.min())
    last_us = sweep.t_us + int(delays_us.max())
    return start_us <= first_us and last_us < end_us


def _period_and_missing(times_us: list[int]) -> tuple[int, int]:
    """Gives the usual time between sweeps in microseconds, and how many would fit into the longer gaps."""
    intervals_us = np.diff(times_us)
    if not len(intervals_us):
        return _DEFAULT_PERIOD_US, 0
    period_us = int(np.median(intervals_us))
    periods = np.rint(intervals_us / period_us)
    return period_us, int(np.maximum(periods - 1, 0).sum())
