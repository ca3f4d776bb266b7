"""Decides a sequence's samples and their times, and checks the rig's calibration against this sequence."""

from dataclasses import replace
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.calibration.pulses import Clock
from evmill.errors import EvmillError
from evmill.events.windows import anchored, dropouts
from evmill.formats.calibration.calibration_file import write_calibration
from evmill.geometry.rig import Calibration
from evmill.steps._inputs import filtered_events, rig_side
from evmill.steps.job import Job
from evmill.storage.event_store import EventStore
from evmill.storage.json_files import read_json, write_json
from evmill.storage.tables import read_table, write_table


def run(job: Job) -> None:
    calibration = replace(rig_side(job), right=None)
    _check_sizes(job, calibration)
    sync = read_json(job.inputs["sync"] / "info.json") if "sync" in job.inputs else {}
    store = filtered_events(job) if "events" in job.inputs else None
    window_us, info = round(job.params["window_ms"] * 1000), dict[str, Any]()
    before_us, after_us = anchored(0, window_us, job.params["anchor"])
    if "frames" in job.inputs:
        table = read_table(job.inputs["sync"] / "frames.parquet")
    else:
        assert store is not None
        t_us = np.arange(store.start_us - before_us, store.end_us - after_us + 1, round(job.params["period_ms"] * 1000))
        table = {"frame": np.arange(len(t_us)), "t_us": t_us, "exposure_us": np.zeros_like(t_us)}
    clock = Clock(**sync.get("clock", {}))
    if store and "frames" in job.inputs:
        from evmill.steps._alignment import check_calibration, estimate_clock

        if sync["method"] == "estimate":
            clock, info["residual_us"] = estimate_clock(job, calibration, sync, table)
        info["check"] = check_calibration(job, calibration, table)
    if store:
        table = _covered_by_events(job, store, table, (before_us, after_us))
    if sync.get("gnss"):
        table["gnss_t_us"] = Clock(**sync["gnss"]).from_events(table["t_us"])
    write_table(job.out / "samples.parquet", table)
    write_calibration(
        job.out / "calibration.yaml", replace(calibration, time_offset_us=clock.offset_us, drift_ppm=clock.drift_ppm)
    )
    sync.pop("offsets_to_try_us", None)
    write_json(job.out / "info.json", sync | info | {"clock": vars(clock)})


def _check_sizes(job: Job, calibration: Calibration) -> None:
    for kind, camera in (("frames", calibration.frame_camera), ("events", calibration.event_camera)):
        size = tuple(read_json(job.inputs[kind] / "info.json")["size"]) if kind in job.inputs else None
        if size != (camera and camera.size):
            own, rigs = ("x".join(map(str, s)) if s else "absent" for s in (size, camera and camera.size))
            raise EvmillError(f"{job.name}: its {kind} are {own}, but its rig's are {rigs}. Give it a rig of its own.")


def _covered_by_events(
    job: Job, store: EventStore, table: dict[str, Array], window_us: tuple[int, int]
) -> dict[str, Array]:
    """A frame from before the first event or after the last would get an empty event image, so it is no sample."""
    middles_us = table["t_us"] + sum(window_us) // 2
    is_covered = (middles_us >= store.start_us) & (middles_us < store.end_us)
    if not is_covered.any():
        raise EvmillError(
            f"{job.name} has no sample: its events last {(store.end_us - store.start_us) / 1000:,.1f} ms, and no "
            f"{job.params['window_ms']:g} ms window lies in them. Check `time_unit` and `sync` in sequence.yaml."
        )
    if dropped := int((~is_covered).sum()):
        say = job.notes.warn if dropped > max(2, 0.05 * len(is_covered)) else job.notes.remark
        say(f"{dropped:,} of {len(is_covered):,} frames lie outside the events' time, and are left out.")
    table = {name: column[is_covered] for name, column in table.items()}
    holes_us = store.start_us + 1000 * dropouts(np.diff(store.ms_to_idx))
    following = np.searchsorted(holes_us[:, 1], table["t_us"] + window_us[0], "right")
    table["missing_events"] = np.append(holes_us[:, 0], 2**62)[following] < table["t_us"] + window_us[1]
    if len(holes_us):
        lost_ms, first_s = np.diff(holes_us).sum() / 1000, (holes_us[0, 0] - store.start_us) / 1e6
        job.notes.warn(f"Events stop {len(holes_us):,} times, for {lost_ms:,.0f} ms in all, first {first_s:.3f} s in.")
    return table
