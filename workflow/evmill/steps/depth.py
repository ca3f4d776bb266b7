"""Depth labels for each sample, with the error against a sweep that is held out of the fusion."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.formats.frames.images import sparse_png
from evmill.formats.lidar.dense_maps import decode_depth, encode_depth
from evmill.geometry.warp import EventWarp, FrameWarp
from evmill.lidar.depth import Cloud, DepthMap, DepthRules, label_depth
from evmill.lidar.reference import aligned, disagrees
from evmill.steps._clouds import CloudWindow
from evmill.steps._inputs import samples
from evmill.steps._lidar import on_lidar_clock, place_lidar
from evmill.steps.job import Job
from evmill.storage.json_files import read_json, write_json
from evmill.storage.tables import ImageTable, ImageTableWriter, write_table

_CHECKED_SAMPLES = 20


def run(job: Job) -> None:
    params, (table, calibration) = job.params, samples(job)
    window, times_us, size = (
        CloudWindow(job, params["sweeps"]),
        on_lidar_clock(job, table["t_us"]),
        calibration.grid_size,
    )
    placement = place_lidar(job, calibration, window.raw)
    rules = DepthRules(
        params["max_depth_m"], params["moving_age_ms"] * 1000, params["drop_moving"], params["drop_hidden"]
    )
    unseen = ~(FrameWarp(calibration) if calibration.frame_camera else EventWarp(calibration)).seen
    grid_T_world = placement.grid_T_lidar @ np.linalg.inv(window.path.at(times_us))
    reference = _Reference(job) if "reference_depth" in job.inputs else None

    def label(row: int, clouds: list[Cloud], rules: DepthRules = rules) -> DepthMap:
        result = label_depth(clouds, int(times_us[row]), placement.K, grid_T_world[row], size, rules)
        result.depth_m[unseen] = np.nan
        return result

    removed, stretches, densities, singles, errors = Counter[str](), [], [], [], []
    kinds = ["depth", "moving", "front"]
    with ImageTableWriter(job.out / "depth.parquet", ["frame", "t_us"], kinds, len(times_us)) as out:
        for row in job.counting(range(len(times_us)), len(times_us)):
            clouds = [window.cloud(index) for index in window.around(int(times_us[row]))]
            result = label(row, clouds)
            removed.update(result.removed | ({"reference": reference.apply(row, result.depth_m)} if reference else {}))
            pictures = (
                encode_depth(result.depth_m),
                sparse_png(result.moving.view(np.uint8)),
                encode_depth(result.front_m),
            )
            out.add(int(table["frame"][row]), int(table["t_us"][row]), *pictures)
            stretches.append(window.path.stretch(times_us[row : row + 1])[0] if clouds else -1)
            densities += [np.isfinite(result.depth_m).mean()] * bool(clouds)
            if clouds and row % (len(times_us) // _CHECKED_SAMPLES + 1) == 0:
                single = label(row, clouds[:1], replace(rules, drop_moving=False, drop_hidden=False))
                singles.append(np.isfinite(single.depth_m).mean())
                rest = label(row, clouds[1:], replace(rules, moving_age_us=-1)).depth_m
                if reference:
                    reference.apply(row, rest)
                error = np.abs(rest / np.where(single.moving, np.nan, single.depth_m) - 1)
                errors.append(error[~np.isnan(error)])
    _judge(job, window, times_us, densities, removed)
    poses = {f"m{i}{j}": grid_T_world[:, i, j] for i in range(3) for j in range(4)}
    write_table(job.out / "cameras.parquet", {"frame": table["frame"], "stretch": np.array(stretches), **poses})
    info = {
        "K": placement.K,
        "frame_T_lidar": placement.frame_T_lidar,
        "window_us": params["sweeps"] * window.period_us,
    }
    info |= {"poses": read_json(job.inputs["poses"] / "info.json")["source"], "labelled": len(densities)}
    info |= {
        "density": round(float(np.mean(densities)), 5),
        "single_sweep_density": round(float(np.mean(singles or [0])), 5),
    }
    write_json(job.out / "info.json", info | {"removed": dict(removed), "held_out": _held_out(job, errors)})


class _Reference:
    def __init__(self, job: Job) -> None:
        folder = job.inputs["reference_depth"]
        self._maps, self._info = ImageTable(folder / "reference.parquet"), read_json(folder / "info.json")
        self._tolerance = job.params["reference_tolerance"]

    def apply(self, row: int, depth_m: Array) -> int:
        """Removes the labels that disagree, and returns their number."""
        reference_m = decode_depth(self._maps.cell(row, "depth"))
        reference_m = reference_m if self._info["focal_baseline"] else aligned(reference_m, depth_m)
        wrong = disagrees(depth_m, reference_m, self._tolerance, self._info["focal_baseline"])
        depth_m[wrong] = np.nan
        return int(wrong.sum())


def _judge(job: Job, window: CloudWindow, times_us: Array, densities: list[float], removed: Counter[str]) -> None:
    if not any(densities):
        spans = [f"{t[0] / 1e6:,.3f} to {t[-1] / 1e6:,.3f} s" for t in (times_us, window.raw.t_us, window.path.t_us)]
        raise EvmillError(
            f"{job.name}: no frame gets a depth label. Frames run from {spans[0]}, sweeps from {spans[1]} and poses "
            f"from {spans[2]}. Check `lidar: {{clock: ..., time_unit: ...}}` and `frame_T_lidar`."
        )
    if lacking := len(times_us) - len(densities):
        say = job.notes.warn if lacking > max(3, 0.05 * len(times_us)) else job.notes.remark
        say(f"{lacking:,} of {len(times_us):,} frames have no pose or no sweep near them, and so no depth.")
    kept = sum(densities) * np.prod(samples(job)[1].grid_size)
    if removed["reference"] > 0.4 * (kept + removed["reference"]):
        job.notes.warn("The reference depth rejects over 40% of the labels. Either it or `frame_T_lidar` is wrong.")


def _held_out(job: Job, errors: list[Array]) -> dict[str, Any] | None:
    """Relative errors of the other sweeps' fusion, at the still points of the nearest sweep."""
    pooled = np.concatenate([np.empty(0), *errors])
    if not len(pooled):
        return None
    median = float(np.median(pooled))
    if median > 0.05:
        job.notes.warn(f"Fused depth is {median:.0%} off a held-out sweep. Check the poses and the sweeps' times.")
    return {
        "median_error": round(median, 5),
        "within_5_percent": round(float((pooled <= 0.05).mean()), 5),
        "pixels": len(pooled),
    }
