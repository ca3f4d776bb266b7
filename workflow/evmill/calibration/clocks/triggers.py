"""Clocks from the edges that an event camera recorded: a frame camera's trigger, or a GNSS receiver's second.

`pulses` does the fitting. This module picks the channel and the edge, and tells the user what was lost.
"""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.clocks.frame_tables import ClockedFrames, FrameTable
from evmill.calibration.clocks.pulses import (
    RATE_TOLERANCE,
    Clock,
    PulseMatch,
    gnss_clock,
    match_pulses,
    pulse_times,
    rate_error,
)
from evmill.errors import EvmillError, Notes

_BOTH_EDGES_SHARES = 0.25, 0.75
"""Both edges of the pulses were recorded if the share of rising edges lies between these."""
_MOST_HIGH_SHARE = 0.45
"""A line that is high for more of the time may be inverted, or a square wave that says nothing of the exposure."""
_LOST_PULSE_INTERVALS = 1.5
"""A gap of more than this many usual intervals shows that a pulse was lost."""
_HALF_EXPOSURES = {"start": 1, "middle": 0, "end": -1}
"""How many half exposures lead from each edge to the middle of the exposure."""


@dataclass(frozen=True)
class TriggerOptions:
    """The settings of a frame camera's trigger. One that is None is found out from the edges."""

    channel: int | None
    edge: str | None
    """Which part of a pulse marks a frame: `start`, `middle` or `end`."""
    active_low: bool
    first_pulse: int | None
    """The period of the first frame, counted from the first pulse."""


@dataclass(frozen=True)
class TriggerInput:
    """The edges on all channels of an event camera's trigger input."""

    edges: Array
    """Records of `TRIGGER_DTYPE`."""
    path: str
    """The file that they come from, for messages."""

    def gnss_clock(self, channel: int | None, active_low: bool, first_second: int) -> tuple[Clock, float]:
        """Gives the clock from GNSS time to event time, and its residual in microseconds."""
        edges = self._pick_channel(self._by_channel(channel, "`pps`"), period_us=1e6, setting="pps")
        pulses_us, _ = pulse_times(edges, "start", active_low)
        try:
            return gnss_clock(pulses_us, first_second)
        except EvmillError as error:
            raise EvmillError(f"{self.path}: {error}.") from None

    def time_frames(self, frames: FrameTable, is_timed: bool, options: TriggerOptions, notes: Notes) -> ClockedFrames:
        """Gives each frame the time of its pulse, moved to mid-exposure, which is better than its own stamp.

        Frames that are not `is_timed` have no stamps of their own.
        """
        period_us = None
        if is_timed and len(frames["t_us"]) > 1:
            period_us = float(np.median(np.diff(frames["t_us"])))
        edges = self._pick_channel(self._by_channel(options.channel, "`sync: trigger`"), period_us, setting="sync")
        edge, pulses_us, widths_us = _read_pulses(edges, options, notes)

        try:
            stamps_us = frames["t_us"] if is_timed else _stamps_by_count(len(frames["frame"]), pulses_us)
            match = match_pulses(stamps_us, pulses_us, options.first_pulse)
        except EvmillError as error:
            raise EvmillError(f"{self.path}: {error}.") from None
        has_pulse = match.pulses >= 0
        t_us = np.where(has_pulse, pulses_us[match.pulses], match.clock.to_events(stamps_us))

        exposures_us = frames["exposure_us"]
        if edge == "middle" and not exposures_us.any():
            exposures_us = np.where(has_pulse, widths_us[match.pulses], int(np.median(widths_us)))
        to_middle_us = _HALF_EXPOSURES[edge] * (exposures_us // 2)
        if edge != "middle" and not to_middle_us.any():
            notes.remark(f"The exposure is not known, so a frame's time is its pulse's {edge}.")
        _tell_losses(match, frames["frame"], notes)

        return ClockedFrames(
            table=frames | {"t_us": t_us + to_middle_us, "exposure_us": exposures_us},
            clock=replace(match.clock, offset_us=match.clock.offset_us + int(np.median(to_middle_us))),
            info={
                "residual_us": round(match.residual_us, 2),
                "edge": edge,
                "lost_pulses": int((~has_pulse).sum()),
                "lost_frames": len(match.lost_stamps),
            },
        )

    def _by_channel(self, channel: int | None, purpose: str) -> dict[int, Array]:
        """Gives the edges of each channel, or of the stated one alone. `purpose` is the setting that needs them."""
        channels = np.unique(self.edges["channel"]).tolist()
        if not channels or (channel is not None and channel not in channels):
            held = f"triggers on channel {', '.join(map(str, channels))} only" if channels else "no triggers"
            raise EvmillError(
                f"{self.path} holds {held}, but sequence.yaml asks for {purpose}. Check that the "
                "camera's trigger input was enabled, or use `sync: estimate`."
            )
        wanted = channels if channel is None else [channel]
        return {number: self.edges[self.edges["channel"] == number] for number in wanted}

    def _pick_channel(self, by_channel: dict[int, Array], period_us: float | None, setting: str) -> Array:
        """Gives the edges of the only channel, or of the only one that pulses at the right rate."""
        fitting = list(by_channel.values())
        if len(fitting) > 1 and period_us is not None:
            fitting = [edges for edges in fitting if _has_period(edges, period_us)]
        if len(fitting) != 1:
            raise EvmillError(
                f"{self.path} has triggers on channels {', '.join(map(str, by_channel))}. "
                f"Choose one with `{setting}: {{channel: ...}}` in sequence.yaml."
            )
        return fitting[0]


def _has_period(edges: Array, period_us: float) -> bool:
    """Tells whether a channel's commoner kind of edge comes once in each period."""
    rising_us = edges["t_us"][edges["rising"]]
    falling_us = edges["t_us"][~edges["rising"]]
    t_us = max(rising_us, falling_us, key=len)
    return len(t_us) > 1 and rate_error(t_us, period_us) < RATE_TOLERANCE


def _read_pulses(edges: Array, options: TriggerOptions, notes: Notes) -> tuple[str, Array, Array]:
    """Gives the edge that marks a frame, and the pulses' times and widths. An edge that is not stated is guessed."""
    if options.edge is not None:
        return options.edge, *pulse_times(edges, options.edge, options.active_low)

    least_share, most_share = _BOTH_EDGES_SHARES
    edge = "middle" if least_share < edges["rising"].mean() < most_share else "start"
    active_low = options.active_low or not edges["rising"].any()
    pulses_us, widths_us = pulse_times(edges, edge, active_low)
    if len(pulses_us) > 1 and np.median(widths_us) > _MOST_HIGH_SHARE * np.median(np.diff(pulses_us)):
        notes.stop(
            "clock",
            "The trigger line is high for about half of the time or more, and the middle of that is taken for "
            "mid-exposure. Set `sync: {edge: ...}` to confirm it, with `active_low: true` if the line is inverted.",
        )
    return edge, pulses_us, widths_us


def _stamps_by_count(frame_count: int, pulses_us: Array) -> Array:
    """Gives frames that have no times those of the pulses, one by one. That is safe only if nothing is missing."""
    intervals_us = np.diff(pulses_us)
    has_gap = len(intervals_us) > 0 and intervals_us.max() > _LOST_PULSE_INTERVALS * np.median(intervals_us)
    if frame_count != len(pulses_us) or has_gap:
        raise EvmillError(
            f"its {len(pulses_us):,} pulses cannot be counted off against {frame_count:,} frames that have no times. "
            "Give the frame camera's own times with `frames: {timestamps: ...}`"
        )
    return pulses_us


def _tell_losses(match: PulseMatch, frame_numbers: Array, notes: Notes) -> None:
    """Notes the frames that have no pulse, and the pulses that have no frame."""
    has_pulse = match.pulses >= 0
    without_pulse = frame_numbers[~has_pulse]
    if len(without_pulse):
        notes.mended(
            f"{len(without_pulse):,} frames have no trigger pulse, the first frame {without_pulse[0]}; "
            "the fitted clock times them."
        )
    if len(match.lost_stamps):
        place = np.searchsorted(match.pulses[has_pulse], match.lost_stamps[0])
        before = frame_numbers[has_pulse][place - 1]
        notes.omitted(f"{len(match.lost_stamps):,} trigger pulses have no frame, the first after frame {before}.")
