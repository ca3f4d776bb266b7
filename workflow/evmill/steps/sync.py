"""Puts frame times on the event clock. With `estimate` the result is rough, and the samples step refines it."""

from typing import Any

import numpy as np

from evmill.arrays import Array, trigger_table
from evmill.calibration.pulses import Clock, gnss_clock, match_pulses, pulse_times
from evmill.errors import EvmillError
from evmill.steps.job import Job
from evmill.storage.json_files import read_json, write_json
from evmill.storage.tables import read_table, write_table

_ACTIVITY_FRAMES = 600
_ACTIVITY_SIDE = 240


def run(job: Job) -> None:
    method = job.params["method"]
    info: dict[str, Any] = {"method": method, "gnss": None}
    if "events" not in job.inputs and (method != "shared" or job.params["pps"]):
        raise EvmillError(f"{job.name}: `sync` and `pps` tie frames to events, and it has no events. Remove them.")
    if job.params["pps"]:
        info |= _gnss(job)
    if "frames" in job.inputs:
        frames = read_table(job.inputs["frames"] / "frames.parquet")
        del frames["file"]
        clock = _clock(job, frames, info) if "events" in job.inputs else Clock()
        if method != "trigger":
            frames["t_us"] = clock.to_events(frames["t_us"])
        if "events" in job.inputs:
            _check_overlap(job, frames["t_us"], clock)
        write_table(job.out / "frames.parquet", frames)
        info["clock"] = vars(clock)
    write_json(job.out / "info.json", info)


def _clock(job: Job, frames: dict[str, Array], info: dict[str, Any]) -> Clock:
    first_us = int(frames["t_us"][0])
    match job.params["method"]:
        case "trigger":
            return _from_triggers(job, frames, info)
        case "estimate":
            offset_us, info["offsets_to_try_us"] = _from_activity(job, frames)
            return Clock(offset_us, 0, first_us)
        case "pps":
            gnss = Clock(**info["gnss"])
            info["residual_us"] = info["gnss_residual_us"]
            return Clock(int(gnss.to_events(frames["t_us"][:1])[0]) - first_us, gnss.drift_ppm, first_us)
    if job.params["offset_us"] is not None:
        return Clock(job.params["offset_us"], 0, first_us)
    if "calibration" in job.files:
        from evmill.formats.calibration.calibration_file import stated_clock

        if any(stated := stated_clock(job.files["calibration"])):
            return Clock(*stated, first_us)
    host_offset_us = read_json(job.inputs["events"] / "info.json")["host_offset_us"] if job.params["one_file"] else 0
    if host_offset_us:
        job.notes.warn(
            "Events keep the sensor's clock and frames the host's. They are tied by when the first packet arrived, "
            "which can be milliseconds late; `sync: trigger` or `sync: estimate` does better."
        )
    return Clock(host_offset_us, 0, first_us)


def _check_overlap(job: Job, t_us: Array, clock: Clock) -> None:
    events = read_json(job.inputs["events"] / "info.json")
    start_us, end_us = events["start_us"], events["end_us"]
    ranges = (
        f"events run from {start_us / 1e6:,.3f} to {end_us / 1e6:,.3f} s, and frames from {t_us[0] / 1e6:,.3f} to "
        f"{t_us[-1] / 1e6:,.3f} s{f' after an offset of {clock.offset_us / 1e6:,.3f} s' if clock.offset_us else ''}"
    )
    if t_us[-1] < start_us or t_us[0] > end_us + 50_000:
        raise EvmillError(
            f"{job.name}: the clocks do not overlap: {ranges}. Check `time_unit` of both in sequence.yaml. If the "
            "clocks differ, set `sync: trigger`, `sync: estimate` or `sync: {offset_us: ...}`."
        )
    spans_us = sorted([end_us - start_us, int(t_us[-1] - t_us[0])])
    if len(t_us) > 2 and spans_us[1] > 100 * spans_us[0]:
        job.notes.warn(f"One stream is over 100 times as long as the other: {ranges}. Check `time_unit` of both.")


def _edges_by_channel(job: Job, channel: int | None, purpose: str) -> dict[int, Array]:
    path = job.inputs["events"] / "triggers.parquet"
    triggers = trigger_table(**read_table(path)) if path.exists() else trigger_table([], [], [])
    offered = {int(number): triggers[triggers["channel"] == number] for number in np.unique(triggers["channel"])}
    if not offered or (channel is not None and channel not in offered):
        held = f"triggers on channel {', '.join(map(str, offered))} only" if offered else "no triggers"
        raise EvmillError(
            f"{job.params['events_path']} holds {held}, but sequence.yaml asks for {purpose}. Check that the "
            "camera's trigger input was enabled, or use `sync: estimate`."
        )
    return offered if channel is None else {channel: offered[channel]}


def _pick_channel(job: Job, offered: dict[int, Array], period_us: float | None, key: str) -> Array:
    """The only channel, or the only one that pulses at the right rate."""

    def fits(edges: Array) -> bool:
        times = max((edges["t_us"][edges["rising"] == level] for level in (True, False)), key=len)
        return period_us is None or (len(times) > 1 and abs(np.median(np.diff(times)) / period_us - 1) < 0.1)

    fitting = list(offered.values()) if len(offered) == 1 else [edges for edges in offered.values() if fits(edges)]
    if len(fitting) != 1:
        raise EvmillError(
            f"{job.params['events_path']} has triggers on channels {', '.join(map(str, offered))}. "
            f"Choose one with `{key}: {{channel: ...}}` in sequence.yaml."
        )
    return fitting[0]


def _gnss(job: Job) -> dict[str, Any]:
    pps = job.params["pps"]
    edges = _pick_channel(job, _edges_by_channel(job, pps["channel"], "`pps`"), 1e6, "pps")
    try:
        clock, residual_us = gnss_clock(pulse_times(edges, "start", pps["active_low"])[0], pps["first_second"])
    except EvmillError as error:
        raise EvmillError(f"{job.params['events_path']}: {error}.") from None
    return {"gnss": vars(clock), "gnss_residual_us": round(residual_us, 2)}


def _from_triggers(job: Job, frames: dict[str, Array], info: dict[str, Any]) -> Clock:
    """Also gives the frames their pulses' times, which are better than their own stamps."""
    params, is_timed = job.params, read_json(job.inputs["frames"] / "info.json")["is_timed"]
    period_us = float(np.median(np.diff(frames["t_us"]))) if is_timed and len(frames["t_us"]) > 1 else None
    edges = _pick_channel(job, _edges_by_channel(job, params["channel"], "`sync: trigger`"), period_us, "sync")
    edge = params["edge"] or ("middle" if 0.25 < edges["rising"].mean() < 0.75 else "start")
    active_low = params["active_low"] or (params["edge"] is None and not edges["rising"].any())
    pulses_us, widths_us = pulse_times(edges, edge, active_low)
    if params["edge"] is None and len(pulses_us) > 1 and np.median(widths_us) > 0.45 * np.median(np.diff(pulses_us)):
        job.notes.warn(
            "The trigger line is high for about half of the time or more, and the middle of that is taken for "
            "mid-exposure. Set `sync: {edge: ...}` to confirm it, with `active_low: true` if the line is inverted."
        )
    try:
        if not is_timed:
            frames["t_us"] = _stamps_by_count(frames["frame"], pulses_us)
        matched = match_pulses(frames["t_us"], pulses_us, params["first_pulse"])
    except EvmillError as error:
        raise EvmillError(f"{params['events_path']}: {error}.") from None
    has_pulse, pulses = matched.pulses >= 0, matched.pulses[matched.pulses >= 0]
    t_us = matched.clock.to_events(frames["t_us"])
    t_us[has_pulse] = pulses_us[pulses]
    if edge == "middle" and not frames["exposure_us"].any():
        frames["exposure_us"] = np.where(has_pulse, widths_us[matched.pulses], int(np.median(widths_us)))
    to_middle_us = {"start": 1, "middle": 0, "end": -1}[edge] * (frames["exposure_us"] // 2)
    if edge != "middle" and not to_middle_us.any():
        job.notes.remark(f"The exposure is not known, so a frame's time is its pulse's {edge}.")
    frames["t_us"] = t_us + to_middle_us
    if len(lost := frames["frame"][~has_pulse]):
        job.notes.warn(
            f"{len(lost):,} frames have no trigger pulse, the first frame {lost[0]}; the fitted clock times them."
        )
    if len(matched.lost_stamps):
        before = frames["frame"][has_pulse][np.searchsorted(pulses, matched.lost_stamps[0]) - 1]
        job.notes.warn(f"{len(matched.lost_stamps):,} trigger pulses have no frame, the first after frame {before}.")
    info |= {"residual_us": round(matched.residual_us, 2), "edge": edge}
    info |= {"lost_pulses": len(lost), "lost_frames": len(matched.lost_stamps)}
    clock = matched.clock
    return Clock(clock.offset_us + int(np.median(to_middle_us)), clock.drift_ppm, clock.origin_us)


def _stamps_by_count(frames: Array, pulses_us: Array) -> Array:
    """Frames without times can only be counted off, which is safe if nothing at all is missing."""
    intervals_us = np.diff(pulses_us)
    if len(frames) != len(pulses_us) or (len(frames) > 1 and intervals_us.max() > 1.5 * np.median(intervals_us)):
        raise EvmillError(
            f"its {len(pulses_us):,} pulses cannot be counted off against {len(frames):,} frames that have no times. "
            "Give the frame camera's own times with `frames: {timestamps: ...}`"
        )
    return pulses_us.copy()


def _from_activity(job: Job, frames: dict[str, Array]) -> tuple[int, list[float]]:
    """The likeliest offset, and further offsets from it that are worth trying."""
    from evmill.calibration.activity import frame_activity, likely_offsets, offsets_to_try
    from evmill.calibration.evidence import log_changes
    from evmill.steps._evidence import events_before
    from evmill.steps._frames import frame_reader, halvings_for
    from evmill.steps._inputs import filtered_events

    store, reader = filtered_events(job), frame_reader(job)
    first = max((len(frames["frame"]) - _ACTIVITY_FRAMES) // 2, 0)
    indices, t_us = (frames[name][first : first + _ACTIVITY_FRAMES] for name in ("frame", "t_us"))
    if len(indices) < 3:
        raise EvmillError(f"{job.name}: `sync: estimate` needs at least 3 frames.")
    images = job.counting(reader.read(indices, halvings_for(reader, _ACTIVITY_SIDE)), len(indices))
    pairs = np.arange(len(indices) - 1)[:, None] + np.array([0, 1])
    activities = np.array([frame_activity(change) for change in log_changes(images, pairs, _ACTIVITY_SIDE)])
    reach_us, middle_us = job.params["max_offset_s"] * 1e6, job.params["offset_us"] or 0
    frames_us = frames["t_us"][[0, -1]].tolist()
    if frames_us[1] + middle_us + reach_us > store.start_us and frames_us[0] + middle_us - reach_us < store.end_us:
        span_us = middle_us - reach_us, middle_us + reach_us
    else:  # unrelated clocks: both cameras probably started together, but any overlap is tried
        middle_us, span_us = store.start_us - frames_us[0], (store.start_us - frames_us[1], store.end_us - frames_us[0])
    likely_us = likely_offsets(t_us, activities, events_before(store), (store.start_us, store.end_us), span_us)
    offsets_us = offsets_to_try(likely_us, middle_us, reach_us)
    best_us = round(offsets_us[0])
    return best_us, [round(offset_us - best_us) for offset_us in offsets_us]
