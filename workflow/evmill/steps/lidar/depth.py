"""Labels each sample with depth, and measures the error against a sweep that is held out of the fusion."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from evmill.arrays import Array, Size
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import Depth, LidarCalibration, ReferenceDepth, pack_motion, pose_columns
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.warp import EventWarp, FrameWarp
from evmill.inputs.frames.images import sparse_png
from evmill.inputs.lidar.dense_maps import decode_depth, encode_depth, encode_depth_at
from evmill.lidar.depth import ClassifiedSweep, DepthMap, DepthRules
from evmill.lidar.depth_error import relative_errors, summary
from evmill.lidar.labeller import DepthLabeller
from evmill.lidar.reference import aligned, disagrees
from evmill.steps.lidar.clouds import CloudInputs, CloudWindow
from evmill.steps.lidar.placement import PlacingSettings, on_lidar_clock, place_lidar
from evmill.steps.scopes import View
from evmill.threads import in_threads

_CHECKED_SAMPLES = 20
"""No more samples than this are held against a sweep of their own. Each such check makes two more depth maps."""
_MOST_HELD_OUT_ERROR = 0.05
"""A median error of more than this share of the depth stops the sequence."""
_FEW_LACKING = 3
"""So many frames without depth are only remarked on. They are usual at the ends of a recording."""
_FEW_LACKING_SHARE = 0.05
"""So is this share of the frames."""
_MOST_REJECTED_SHARE = 0.4
"""A reference that rejects more of the labels than this is reported, since it or the mounting must be wrong."""


class DepthSettings(PlacingSettings):
    """The settings of the depth labels."""

    sweeps: int
    max_depth_m: float
    moving_age_ms: float
    drop_moving: bool
    drop_hidden: bool
    follow_moving: bool
    reference_tolerance: float

    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.taking(view.manifest.lidar, view.params.lidar) if view.manifest.lidar else None

    def rules(self) -> DepthRules:
        """Gives the choices of which points give labels."""
        return DepthRules(
            max_depth_m=self.max_depth_m,
            moving_age_us=self.moving_age_ms * 1000,
            drop_moving=self.drop_moving,
            drop_hidden=self.drop_hidden,
            follow_moving=self.follow_moving,
        )


@step(View, version=7)
def depth(
    lidar: CloudInputs,
    samples: Samples,
    checked: LidarCalibration,
    reference_depth: ReferenceDepth | None,
    settings: DepthSettings,
    out: Depth,
    task: Task,
) -> None:
    """Writes each sample's depth maps and camera pose, and the figures of the whole view."""
    table = samples.table.read()
    calibration = samples.calibration.read()
    window = CloudWindow(lidar, settings.sweeps)
    times_us = on_lidar_clock(samples, settings, checked)
    placement = place_lidar(calibration, checked, task)
    grid_T_world = placement.grid_T_lidar @ np.linalg.inv(window.path.at(times_us))

    seen = (FrameWarp(calibration) if calibration.frame_camera else EventWarp(calibration)).seen
    maker = _DepthMaker(
        labeller=DepthLabeller(placement.camera, times_us, grid_T_world, settings.rules(), seen, samples.visible()),
        reference=_ReferenceFilter(reference_depth, settings.reference_tolerance) if reference_depth else None,
        mounting_error_deg=np.array(checked.info.read()["error_deg"]),
    )

    totals = _DepthTotals()
    stretches = window.path.stretch(times_us).astype(np.int64)
    clouds = (list(map(window.cloud, window.around(t_us))) for t_us in times_us.tolist())
    results = in_threads(lambda numbered: maker.make(*numbered), enumerate(clouds), task.threads)
    with out.maps.writer(len(times_us)) as writer:
        for row, made in enumerate(task.counting(results, len(times_us))):
            writer.add(int(table["frame"][row]), int(table["t_us"][row]), *made.cells)
            totals.add(made)
            if made.density is None:
                stretches[row] = -1

    _judge_coverage(totals, calibration.grid_size, window, times_us, task)
    columns = {"frame": table["frame"], "stretch": stretches, "lidar_t_us": times_us}
    out.cameras.write(columns | pose_columns(grid_T_world))
    poses_info = lidar.poses.info.read()
    out.info.write(
        {
            "K": placement.camera.K,
            "frame_T_lidar": placement.frame_T_lidar,
            "window_us": settings.sweeps * window.period_us,
            "poses": poses_info["source"],
            "pose_error_m": poses_info["median_error_m"],
            "poor_sweeps": poses_info["poor_sweeps"],
            "labelled": len(totals.densities),
            "moving": dict(totals.on_movers),
            "density": round(float(np.mean(totals.densities)), 5),
            "single_sweep_density": round(float(np.mean(totals.single_sweep_densities or [0])), 5),
            "removed": dict(totals.removed),
            "held_out": _judge_held_out(totals.held_out_errors, task),
        }
    )


class _HeldOutSweep(NamedTuple):
    """The comparison of one sample's nearest sweep with the fusion of the others."""

    density: float
    """The share of the pixels that this sweep labels by itself."""
    errors: Array
    """The `relative_errors` at its still points."""


@dataclass(frozen=True)
class _EncodedDepth:
    """One sample's cells of the depth table, and what the view's figures count of it."""

    cells: tuple[bytes, ...]
    density: float | None
    """The share of the pixels that have a label, or None where there are no sweeps to fuse."""
    removed: dict[str, int]
    on_movers: dict[str, int]
    held_out: _HeldOutSweep | None


@dataclass
class _DepthTotals:
    """The figures of the samples so far."""

    removed: Counter[str] = field(default_factory=Counter)
    on_movers: Counter[str] = field(default_factory=lambda: Counter(labels=0, with_velocity=0))
    densities: list[float] = field(default_factory=list)
    single_sweep_densities: list[float] = field(default_factory=list)
    held_out_errors: list[Array] = field(default_factory=list)

    def add(self, sample: _EncodedDepth) -> None:
        """Counts one more sample."""
        self.removed.update(sample.removed)
        self.on_movers.update(sample.on_movers)
        if sample.density is not None:
            self.densities.append(sample.density)
        if sample.held_out is not None:
            self.single_sweep_densities.append(sample.held_out.density)
            self.held_out_errors.append(sample.held_out.errors)


class _ReferenceFilter:
    """Holds labels against the stored reference depth."""

    def __init__(self, reference: ReferenceDepth, tolerance: float) -> None:
        self._maps = reference.maps.open()
        self._focal_baseline = reference.info.read()["focal_baseline"]
        self._tolerance = tolerance

    def apply(self, row: int, depth_m: Array) -> int:
        """Removes the labels that disagree, in place, and gives their number."""
        reference_m = decode_depth(self._maps.cell(row, "depth"))
        if not self._focal_baseline:  # only stereo depth has a scale of its own
            reference_m = aligned(reference_m, depth_m)
        is_wrong = disagrees(depth_m, reference_m, self._tolerance, self._focal_baseline)
        depth_m[is_wrong] = np.nan
        return int(is_wrong.sum())


@dataclass(frozen=True)
class _DepthMaker:
    """Turns the clouds around a sample into its encoded labels. Several threads may use it at once."""

    labeller: DepthLabeller
    reference: _ReferenceFilter | None
    mounting_error_deg: Array

    def make(self, row: int, clouds: list[ClassifiedSweep]) -> _EncodedDepth:
        """Labels one sample. Every so many are also held against their nearest sweep."""
        result = self.labeller.fused(row, clouds)
        removed = dict(result.removed)
        if self.reference:
            removed["reference"] = self.reference.apply(row, result.depth_m)

        places = np.flatnonzero(~np.isnan(result.depth_m))
        check_stride = len(self.labeller.times_us) // _CHECKED_SAMPLES + 1
        is_checked = bool(clouds) and row % check_stride == 0
        return _EncodedDepth(
            cells=_cells(result, places),
            density=len(places) / result.depth_m.size if clouds else None,
            removed=removed,
            on_movers=_labels_on_movers(result),
            held_out=self._hold_out(row, clouds) if is_checked else None,
        )

    def _hold_out(self, row: int, clouds: list[ClassifiedSweep]) -> _HeldOutSweep:
        nearest = self.labeller.nearest_alone(row, clouds)
        others_m = self.labeller.without_nearest(row, clouds).depth_m
        if self.reference:
            self.reference.apply(row, others_m)
        still_m = np.where(nearest.moving, np.nan, nearest.depth_m)
        errors = relative_errors(still_m, others_m, self.labeller.camera, self.mounting_error_deg)
        return _HeldOutSweep(np.isfinite(nearest.depth_m).mean(), errors)


def _cells(result: DepthMap, places: Array) -> tuple[bytes, ...]:
    """Encodes a depth map in the order of the table's columns. `places` are its labelled pixels."""
    return (
        encode_depth_at(places, result.depth_m.take(places), result.depth_m.shape[::-1]),
        sparse_png(result.moving.view(np.uint8)),
        encode_depth(result.front_m),
        pack_motion(result.motion_m_s),
    )


def _labels_on_movers(result: DepthMap) -> dict[str, int]:
    """Counts the labels on moving points, and those of them that have a velocity."""
    has_label = ~np.isnan(result.depth_m.take(np.flatnonzero(result.moving)))
    errors_m_s = result.motion_m_s[has_label, 3]
    return {"labels": len(errors_m_s), "with_velocity": int(np.isfinite(errors_m_s).sum())}


def _judge_coverage(totals: _DepthTotals, size: Size, window: CloudWindow, times_us: Array, task: Task) -> None:
    """Stops if no frame has a label. Notes the frames that have none, and a reference that rejects too much."""
    if not any(totals.densities):
        raise EvmillError(
            f"{task.name}: no frame gets a depth label. Frames run from {_span(times_us)}, sweeps from "
            f"{_span(window.raw.t_us)} and poses from {_span(window.path.t_us)}. "
            "Check `lidar: {clock: ..., time_unit: ...}` and `frame_T_lidar`."
        )

    if lacking := len(times_us) - len(totals.densities):
        are_many = lacking > max(_FEW_LACKING, _FEW_LACKING_SHARE * len(times_us))
        say = task.notes.omitted if are_many else task.notes.remark
        say(f"{lacking:,} of {len(times_us):,} frames have no good pose or no sweep near them, and so no depth.")

    kept = sum(totals.densities) * np.prod(size)
    rejected = totals.removed["reference"]
    if rejected > _MOST_REJECTED_SHARE * (kept + rejected):
        task.notes.omitted(
            f"The reference depth rejects over {_MOST_REJECTED_SHARE:.0%} of the labels. "
            "Either it or `frame_T_lidar` is wrong."
        )


def _span(times_us: Array) -> str:
    return f"{times_us[0] / 1e6:,.3f} to {times_us[-1] / 1e6:,.3f} s"


def _judge_held_out(errors: list[Array], task: Task) -> dict[str, Any] | None:
    """Gives the figures of the errors against the held-out sweeps, if there are any. Stops if those are large."""
    pooled = np.concatenate([np.empty((0, 2)), *errors])
    if not len(pooled):
        return None
    median = float(np.median(pooled[:, 0]))
    if median > _MOST_HELD_OUT_ERROR:
        task.notes.stop(
            "depth", f"Fused depth is {median:.0%} off a held-out sweep. Check the poses and the sweeps' times."
        )
    return summary(pooled)
