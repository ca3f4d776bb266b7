"""Clocks from the pulses that an event camera recorded: a frame camera's trigger, or a GNSS receiver's second."""

from typing import Any

import numpy as np

from evmill.arrays import Array, trigger_table
from evmill.artifacts.sensors import StoredEvents
from evmill.calibration.pulses import Clock, gnss_clock, match_pulses, pulse_times
from evmill.config.calibration import Pps, Sync
from evmill.errors import EvmillError, Notes


def _edges_by_channel(events: StoredEvents, path: str, channel: int | None, purpose: str) -> dict[int, Array]:
    triggers = trigger_table(**events.triggers.read()) if events.triggers.exists() else trigger_table([], [], [])
    offered = {int(number): triggers[triggers["channel"] == number] for number in np.unique(triggers["channel"])}
    if not offered or (channel is not None and channel not in offered):
        held = f"triggers on channel {', '.join(map(str, offered))} only" if offered else "no triggers"
        raise EvmillError(
            f"{path} holds {held}, but sequence.yaml asks for {purpose}. Check that the "
            "camera's trigger input was enabled, or use `sync: estimate`."
        )
    return offered if channel is None else {channel: offered[channel]}


def _pick_channel(path: str, offered: dict[int, Array], period_us: float | None, key: str) -> Array:
    """The only channel, or the only one that pulses at the right rate."""

    def fits(edges: Array) -> bool:
        times = max((edges["t_us"][edges["rising"] == level] for level in (True, False)), key=len)
        return period_us is None or (len(times) > 1 and abs(np.median(np.diff(times)) / period_us - 1) < 0.1)

    fitting = list(offered.values()) if len(offered) == 1 else [edges for edges in offered.values() if fits(edges)]
    if len(fitting) != 1:
        raise EvmillError(
            f"{path} has triggers on channels {', '.join(map(str, offered))}. "
            f"Choose one with `{key}: {{channel: ...}}` in sequence.yaml."
        )
    return fitting[0]


def from_pps(events: StoredEvents, path: str, pps: Pps) -> dict[str, Any]:
    edges = _pick_channel(path, _edges_by_channel(events, path, pps.channel, "`pps`"), 1e6, "pps")
    try:
        clock, residual_us = gnss_clock(pulse_times(edges, "start", pps.active_low)[0], pps.first_second)
    except EvmillError as error:
        raise EvmillError(f"{path}: {error}.") from None
    return {"gnss": vars(clock), "gnss_residual_us": round(residual_us, 2)}


def from_triggers(
    events: StoredEvents,
    path: str,
    sync: Sync,
    frames: dict[str, Array],
    is_timed: bool,
    info: dict[str, Any],
    notes: Notes,
) -> Clock:
    """Also gives the frames their pulses' times, which are better than their own stamps."""
    period_us = float(np.median(np.diff(frames["t_us"]))) if is_timed and len(frames["t_us"]) > 1 else None
    edges = _pick_channel(path, _edges_by_channel(events, path, sync.channel, "`sync: trigger`"), period_us, "sync")
    edge = sync.edge or ("middle" if 0.25 < edges["rising"].mean() < 0.75 else "start")
    active_low = sync.active_low or (sync.edge is None and not edges["rising"].any())
    pulses_us, widths_us = pulse_times(edges, edge, active_low)
    if sync.edge is None and len(pulses_us) > 1 and np.median(widths_us) > 0.45 * np.median(np.diff(pulses_us)):
        notes.stop(
            "clock",
            "The trigger line is high for about half of the time or more, and the middle of that is taken for "
            "mid-exposure. Set `sync: {edge: ...}` to confirm it, with `active_low: true` if the line is inverted.",
        )
    try:
        if not is_timed:
            frames["t_us"] = _stamps_by_count(frames["frame"], pulses_us)
        matched = match_pulses(frames["t_us"], pulses_us, sync.first_pulse)
    except EvmillError as error:
        raise EvmillError(f"{path}: {error}.") from None
    has_pulse, pulses = matched.pulses >= 0, matched.pulses[matched.pulses >= 0]
    t_us = matched.clock.to_events(frames["t_us"])
    t_us[has_pulse] = pulses_us[pulses]
    if edge == "middle" and not frames["exposure_us"].any():
        frames["exposure_us"] = np.where(has_pulse, widths_us[matched.pulses], int(np.median(widths_us)))
    to_middle_us = {"start": 1, "middle": 0, "end": -1}[edge] * (frames["exposure_us"] // 2)
    if edge != "middle" and not to_middle_us.any():
        notes.remark(f"The exposure is not known, so a frame's time is its pulse's {edge}.")
    frames["t_us"] = t_us + to_middle_us
    if len(lost := frames["frame"][~has_pulse]):
        notes.mended(
            f"{len(lost):,} frames have no trigger pulse, the first frame {lost[0]}; the fitted clock times them."
        )
    if len(matched.lost_stamps):
        before = frames["frame"][has_pulse][np.searchsorted(pulses, matched.lost_stamps[0]) - 1]
        notes.omitted(f"{len(matched.lost_stamps):,} trigger pulses have no frame, the first after frame {before}.")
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
