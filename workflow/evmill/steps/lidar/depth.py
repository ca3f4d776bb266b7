"""Depth labels for each sample, with the error against a sweep that is held out of the fusion."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from evmill.arrays import Array, Size
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import Depth, LidarCalibration, ReferenceDepth, pack_motion, pose_columns
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.warp import EventWarp, FrameWarp, resized_mask
from evmill.inputs.frames.images import sparse_png
from evmill.inputs.lidar.dense_maps import decode_depth, encode_depth, encode_depth_at
from evmill.lidar.depth import Cloud, DepthMap, DepthRules, label_depth
from evmill.lidar.depth_error import relative_errors, summary
from evmill.lidar.reference import aligned, disagrees
from evmill.steps.lidar.clouds import Clouds, CloudWindow
from evmill.steps.lidar.placement import PlacingSettings, on_lidar_clock, place_lidar
from evmill.steps.scopes import View
from evmill.threads import in_threads

_CHECKED_SAMPLES = 20


class DepthSettings(PlacingSettings):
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


@dataclass(frozen=True)
class _Labelled:
    """One sample's cells, and what the summary counts of it."""

    cells: tuple[bytes, ...]
    density: float | None
    """None where there are no sweeps to fuse."""
    removed: dict[str, int]
    on_movers: dict[str, int]
    single_density: float | None = None
    held_out_errors: Array | None = None


@step(View, version=7)
def depth(
    lidar: Clouds,
    samples: Samples,
    checked: LidarCalibration,
    reference_depth: ReferenceDepth | None,
    settings: DepthSettings,
    out: Depth,
    task: Task,
) -> None:
    table, calibration = samples.table.read(), samples.calibration.read()
    window, times_us = CloudWindow(lidar, settings.sweeps), on_lidar_clock(samples, settings, checked)
    placement, size = place_lidar(calibration, checked, task), calibration.grid_size
    choices = settings.drop_moving, settings.drop_hidden, settings.follow_moving
    rules = DepthRules(settings.max_depth_m, settings.moving_age_ms * 1000, *choices)
    unseen = ~(FrameWarp(calibration) if calibration.frame_camera else EventWarp(calibration)).seen
    visible = samples.visible()
    unseen = np.flatnonzero(unseen | ~visible)
    grid_T_world = placement.grid_T_lidar @ np.linalg.inv(window.path.at(times_us))
    error_deg = np.array(checked.info.read()["error_deg"])
    reference = _Reference(reference_depth, settings.reference_tolerance) if reference_depth else None

    def label(row: int, clouds: list[Cloud], rules: DepthRules = rules) -> DepthMap:
        result = label_depth(clouds, int(times_us[row]), placement.camera, grid_T_world[row], rules)
        result.depth_m.put(unseen, np.nan)
        return result if visible.all() else _without_masked(result, visible)

    def make(work: tuple[int, list[Cloud]]) -> _Labelled:
        row, clouds = work
        result = label(row, clouds)
        removed = result.removed | ({"reference": reference.apply(row, result.depth_m)} if reference else {})
        made = _labelled(result, removed, bool(clouds))
        if not clouds or row % (len(times_us) // _CHECKED_SAMPLES + 1):
            return made
        single = label(row, clouds[:1], replace(rules, drop_moving=False, drop_hidden=False))
        rest = label(row, clouds[1:], replace(rules, moving_age_us=-1)).depth_m
        if reference:
            reference.apply(row, rest)
        errors = relative_errors(np.where(single.moving, np.nan, single.depth_m), rest, placement.camera, error_deg)
        return replace(made, single_density=np.isfinite(single.depth_m).mean(), held_out_errors=errors)

    removed, on_movers = Counter[str](), Counter(labels=0, with_velocity=0)
    stretches, densities, singles, errors = [], [], [], []
    works = enumerate([window.cloud(index) for index in window.around(t_us)] for t_us in times_us.tolist())
    with out.maps.writer(len(times_us)) as writer:
        for row, made in enumerate(task.counting(in_threads(make, works, task.threads), len(times_us))):
            writer.add(int(table["frame"][row]), int(table["t_us"][row]), *made.cells)
            removed.update(made.removed)
            on_movers.update(made.on_movers)
            stretches.append(-1 if made.density is None else window.path.stretch(times_us[row : row + 1])[0])
            if made.density is not None:
                densities.append(made.density)
            if made.single_density is not None and made.held_out_errors is not None:
                singles.append(made.single_density)
                errors.append(made.held_out_errors)
    _judge(task, size, window, times_us, densities, removed)
    poses = pose_columns(grid_T_world)
    out.cameras.write({"frame": table["frame"], "stretch": np.array(stretches), "lidar_t_us": times_us, **poses})
    info: dict[str, Any] = {
        "K": placement.camera.K,
        "frame_T_lidar": placement.frame_T_lidar,
        "window_us": settings.sweeps * window.period_us,
    }
    path = lidar.poses.info.read()
    info |= {"poses": path["source"], "pose_error_m": path["median_error_m"], "poor_sweeps": path["poor_sweeps"]}
    info |= {"labelled": len(densities), "moving": dict(on_movers)}
    info |= {
        "density": round(float(np.mean(densities)), 5),
        "single_sweep_density": round(float(np.mean(singles or [0])), 5),
    }
    out.info.write(info | {"removed": dict(removed), "held_out": _held_out(task, errors)})


def _without_masked(result: DepthMap, visible: Array) -> DepthMap:
    """Clears what the sweeps from before and after a sample show under its mask."""
    front_m = np.where(resized_mask(visible, result.front_m.shape[::-1]), result.front_m, np.float32("inf"))
    motion_m_s = result.motion_m_s[visible[result.moving]]
    return replace(result, moving=result.moving & visible, motion_m_s=motion_m_s, front_m=front_m)


def _labelled(result: DepthMap, removed: dict[str, int], has_sweeps: bool) -> _Labelled:
    places = np.flatnonzero(~np.isnan(result.depth_m))
    depth_png = encode_depth_at(places, result.depth_m.take(places), result.depth_m.shape[::-1])
    maps = depth_png, sparse_png(result.moving.view(np.uint8)), encode_depth(result.front_m)
    errors_m_s = result.motion_m_s[~np.isnan(result.depth_m.take(np.flatnonzero(result.moving))), 3]
    on_movers = {"labels": len(errors_m_s), "with_velocity": int(np.isfinite(errors_m_s).sum())}
    density = len(places) / result.depth_m.size if has_sweeps else None
    return _Labelled((*maps, pack_motion(result.motion_m_s)), density, removed, on_movers)


class _Reference:
    def __init__(self, reference: ReferenceDepth, tolerance: float) -> None:
        self._maps, self._info, self._tolerance = reference.maps.open(), reference.info.read(), tolerance

    def apply(self, row: int, depth_m: Array) -> int:
        """Removes the labels that disagree, and returns their number."""
        reference_m = decode_depth(self._maps.cell(row, "depth"))
        reference_m = reference_m if self._info["focal_baseline"] else aligned(reference_m, depth_m)
        wrong = disagrees(depth_m, reference_m, self._tolerance, self._info["focal_baseline"])
        depth_m[wrong] = np.nan
        return int(wrong.sum())


def _judge(
    task: Task, size: Size, window: CloudWindow, times_us: Array, densities: list[float], removed: Counter[str]
) -> None:
    if not any(densities):
        spans = [f"{t[0] / 1e6:,.3f} to {t[-1] / 1e6:,.3f} s" for t in (times_us, window.raw.t_us, window.path.t_us)]
        raise EvmillError(
            f"{task.name}: no frame gets a depth label. Frames run from {spans[0]}, sweeps from {spans[1]} and poses "
            f"from {spans[2]}. Check `lidar: {{clock: ..., time_unit: ...}}` and `frame_T_lidar`."
        )
    if lacking := len(times_us) - len(densities):
        say = task.notes.omitted if lacking > max(3, 0.05 * len(times_us)) else task.notes.remark
        say(f"{lacking:,} of {len(times_us):,} frames have no good pose or no sweep near them, and so no depth.")
    kept = sum(densities) * np.prod(size)
    if removed["reference"] > 0.4 * (kept + removed["reference"]):
        task.notes.omitted("The reference depth rejects over 40% of the labels. Either it or `frame_T_lidar` is wrong.")


def _held_out(task: Task, errors: list[Array]) -> dict[str, Any] | None:
    """Gives the errors of the other sweeps' fusion at the still points of the nearest sweep, and of the mounting."""
    pooled = np.concatenate([np.empty((0, 2)), *errors])
    if not len(pooled):
        return None
    median = float(np.median(pooled[:, 0]))
    if median > 0.05:
        task.notes.stop(
            "depth", f"Fused depth is {median:.0%} off a held-out sweep. Check the poses and the sweeps' times."
        )
    return summary(pooled)
