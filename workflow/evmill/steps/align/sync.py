"""Puts frame times on the event clock. With `estimate` the result is rough, and the clock step refines it."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np

from evmill.arrays import Array, trigger_table
from evmill.artifacts.alignment import RigClock, Synced
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.calibration.clocks.frame_tables import ClockedFrames, FrameTable, take_rows
from evmill.calibration.clocks.pulses import Clock
from evmill.calibration.clocks.triggers import TriggerInput, TriggerOptions
from evmill.calibration.evidence.pairs import log_changes
from evmill.calibration.timing.activity import frame_activity, likely_offsets, offset_range, offsets_to_try
from evmill.config.calibration import Pps, Sync
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import When
from evmill.errors import EvmillError
from evmill.steps.align.evidence import CameraStreams, events_before
from evmill.steps.align.rig_clock import clock_in
from evmill.steps.align.stated import StatedRig
from evmill.steps.scopes import CameraPair

_ACTIVITY_FRAMES = 600
"""A rough offset is found from at most this many frames in the middle of the recording, which bounds the time."""
_ACTIVITY_SIDE = 240
"""They are shrunk to this longest side, in pixels, since only their total change counts."""
_LATE_FRAME_US = 50_000
"""The first frame may come this long after the last event, since its window of events may still reach back to it."""
_MOST_LENGTH_RATIO = 100
"""If one stream lasts more than this many times as long as the other, a unit of time is likely wrong."""


class SyncSettings(StepSettings):
    """All that a sequence and its rig say about how one side's two clocks relate."""

    sync: Sync
    pps: Pps | None
    one_file: bool
    """The events and the frames come from one file."""
    events_path: str
    """The events' file, for messages."""
    side: str
    calibration: Path | None
    """The sequence's own calibration file, which may state the clock."""
    names: dict[str, str]
    """By role, the cameras to take from that file."""
    opened: list[Path]
    """Every file that is opened to read it."""
    follows_rig: bool
    """A clock that its rig's calibration file states holds for it too."""
    estimates: bool
    """The offset is to be found from the scene."""
    is_stated: bool
    """The user has said how the two clocks relate."""

    @classmethod
    def of(cls, view: CameraPair) -> Self | None:
        manifest = view.manifest
        sync = manifest.sync
        if not view.cameras.frames and not manifest.pps:
            return None

        is_paired = bool(view.cameras.events and view.cameras.frames)
        is_unstated = is_paired and sync.method == "shared" and sync.offset_us is None
        stated = StatedRig.of(view.recording) if is_unstated else StatedRig(None, {}, {})
        return cls(
            sync=sync,
            pps=manifest.pps,
            one_file=view.in_one_file,
            events_path=str(view.events_path or ""),
            side=view.side,
            calibration=stated.path,
            names=stated.names,
            opened=stated.files() if stated.path else [],
            follows_rig=is_unstated and view.sequence not in view.rig.sources[:1],
            estimates=is_paired and sync.method == "estimate",
            is_stated=bool(sync.model_fields_set) and sync.method != "estimate",
        )


@step(CameraPair, version=3)
def sync(
    events: StoredEvents | None,
    frames: Frames | None,
    activity: Annotated[CameraStreams | None, When(lambda settings: settings.estimates)],
    rig: Annotated[RigClock | None, When(lambda settings: settings.follows_rig)],
    settings: SyncSettings,
    out: Synced,
    task: Task,
) -> None:
    """Writes the frames' times on the event clock, the clock that led there, and the GNSS clock if there is one."""
    method = settings.sync.method
    stated_offset_us = settings.sync.offset_us or 0
    if events is None and (method != "shared" or settings.pps):
        raise EvmillError(f"{task.name}: `sync` and `pps` tie frames to events, and it has no events. Remove them.")

    info: dict[str, Any] = {
        "method": method,
        "gnss": None,
        "is_stated": settings.is_stated,
        "stated_offset_us": stated_offset_us,
    }
    if events and settings.pps:
        info |= _gnss_info(_trigger_input(events, settings), settings.pps)

    if frames:
        stamped = frames.table.read()
        del stamped["file"]
        if events is None:
            clocked = ClockedFrames.by(Clock(), stamped, {})
        elif method == "trigger":
            clocked = _by_triggers(events, frames, stamped, settings, task).delayed(stated_offset_us)
        elif activity:
            clocked = _by_activity(activity, stamped, settings.sync, task)
        elif method == "pps":
            clocked = _by_gnss(stamped, info).delayed(stated_offset_us)
        else:
            clocked = _by_shared_clock(events, frames, rig, stamped, settings, task)

        if events:
            _check_overlap(events, clocked, task)
        out.frames.write(clocked.table)
        info |= clocked.info
        info["clock"] = vars(clocked.clock)
    out.info.write(info)


def _trigger_input(events: StoredEvents, settings: SyncSettings) -> TriggerInput:
    edges = trigger_table(**events.triggers.read()) if events.triggers.exists() else trigger_table([], [], [])
    return TriggerInput(edges, settings.events_path)


def _gnss_info(triggers: TriggerInput, pps: Pps) -> dict[str, Any]:
    """Gives the clock from GNSS time to event time, and its residual, as they are stored."""
    clock, residual_us = triggers.gnss_clock(pps.channel, pps.active_low, pps.first_second)
    return {"gnss": vars(clock), "gnss_residual_us": round(residual_us, 2)}


def _by_triggers(
    events: StoredEvents, frames: Frames, stamped: FrameTable, settings: SyncSettings, task: Task
) -> ClockedFrames:
    """Times the frames by the trigger pulses that the event camera recorded."""
    sync = settings.sync
    options = TriggerOptions(sync.channel, sync.edge, sync.active_low, sync.first_pulse)
    is_timed = frames.info.read()["is_timed"]
    return _trigger_input(events, settings).time_frames(stamped, is_timed, options, task.notes)


def _by_gnss(stamped: FrameTable, info: dict[str, Any]) -> ClockedFrames:
    """Times frames whose stamps are GNSS time, by the clock in `info`."""
    clock = Clock(**info["gnss"]).starting_at(int(stamped["t_us"][0]))
    return ClockedFrames.by(clock, stamped, {"residual_us": info["gnss_residual_us"]})


def _by_shared_clock(
    events: StoredEvents, frames: Frames, rig: RigClock | None, stamped: FrameTable, settings: SyncSettings, task: Task
) -> ClockedFrames:
    """Times the frames by a stated offset, or else takes both cameras to have one clock."""
    first_us = int(stamped["t_us"][0])
    stated = _stated_clock(events, frames, rig, settings)
    if stated:
        offset_us, drift_ppm = stated
    else:
        offset_us = _host_offset_us(events, settings, task)
        drift_ppm = 0
    info = {"is_stated": settings.is_stated or bool(stated), "stated_offset_us": offset_us}
    return ClockedFrames.by(Clock(offset_us, drift_ppm, first_us), stamped, info)


def _stated_clock(
    events: StoredEvents, frames: Frames, rig: RigClock | None, settings: SyncSettings
) -> tuple[int, float] | None:
    """Gives the offset in µs and the drift in ppm from the settings, the calibration file, or else the rig's."""
    if settings.sync.offset_us is not None:
        return settings.sync.offset_us, 0
    if settings.calibration:
        own = clock_in(settings.calibration, settings.names, settings.side, events, frames)
        if own:
            return own
    return rig.info.read()["by_side"].get(settings.side) if rig else None


def _host_offset_us(events: StoredEvents, settings: SyncSettings, task: Task) -> int:
    """Gives the offset from the host's clock to the sensor's, if one file holds both, and else 0."""
    host_offset_us: int = events.info.read()["host_offset_us"] if settings.one_file else 0
    if host_offset_us:
        task.notes.unchecked(
            "Events keep the sensor's clock and frames the host's. They are tied by when the first packet arrived, "
            "which can be milliseconds late; `sync: trigger` or `sync: estimate` does better."
        )
    return host_offset_us


def _by_activity(streams: CameraStreams, stamped: FrameTable, sync: Sync, task: Task) -> ClockedFrames:
    """Times the frames roughly by the likeliest offset, and records the further offsets that are worth trying."""
    store = streams.events.open()
    event_span_us = store.start_us, store.end_us
    first_us, last_us = stamped["t_us"][[0, -1]].tolist()
    started_together_us = streams.events.stored.recorded_us[0] - first_us
    t_us, activities = _read_activities(streams, stamped, started_together_us, task)

    reach_us = sync.max_offset_s * 1e6
    expected_us = sync.offset_us or 0
    range_us = offset_range((first_us, last_us), event_span_us, expected_us, reach_us)
    if range_us is None:  # unrelated clocks: both cameras probably started together, but any overlap is tried
        expected_us = started_together_us
        range_us = store.start_us - last_us, store.end_us - first_us

    likely_us = likely_offsets(t_us, activities, events_before(store), event_span_us, range_us)
    offsets_us = offsets_to_try(likely_us, expected_us, reach_us)
    best_us = round(offsets_us[0])
    from_best_us = [round(offset_us - best_us) for offset_us in offsets_us]
    return ClockedFrames.by(Clock(best_us, 0, first_us), stamped, {"offsets_to_try_us": from_best_us})


def _read_activities(
    streams: CameraStreams, stamped: FrameTable, guessed_offset_us: int, task: Task
) -> tuple[Array, Array]:
    """Gives the stamps of the frames in the middle of what the trim keeps, and the activity between each two."""
    if streams.trim:
        stamped = take_rows(stamped, streams.trim.keeps(stamped["t_us"] + guessed_offset_us))
    first = max((len(stamped["frame"]) - _ACTIVITY_FRAMES) // 2, 0)
    middle = slice(first, first + _ACTIVITY_FRAMES)
    numbers = stamped["frame"][middle]
    if len(numbers) < 3:
        raise EvmillError(f"{task.name}: `sync: estimate` needs at least 3 frames.")

    pictures = streams.frames.open().read(numbers, streams.frames.halvings(_ACTIVITY_SIDE))
    pairs = np.arange(len(numbers) - 1)[:, None] + np.array([0, 1])
    changes = log_changes(task.counting(pictures, len(numbers)), pairs, _ACTIVITY_SIDE, streams.frame_mask)
    return stamped["t_us"][middle], np.array([frame_activity(change) for change in changes])


def _check_overlap(events: StoredEvents, clocked: ClockedFrames, task: Task) -> None:
    """Stops if the frames miss the events' time, or if one of the two lasts far longer than the other."""
    start_us, end_us = events.recorded_us
    t_us = clocked.table["t_us"]
    ranges = (
        f"events run from {start_us / 1e6:,.3f} to {end_us / 1e6:,.3f} s, "
        f"and frames from {t_us[0] / 1e6:,.3f} to {t_us[-1] / 1e6:,.3f} s"
    )
    if clocked.clock.offset_us:
        ranges += f" after an offset of {clocked.clock.offset_us / 1e6:,.3f} s"

    if t_us[-1] < start_us or t_us[0] > end_us + _LATE_FRAME_US:
        raise EvmillError(
            f"{task.name}: the clocks do not overlap: {ranges}. Check `time_unit` of both in sequence.yaml. If the "
            "clocks differ, set `sync: trigger`, `sync: estimate` or `sync: {offset_us: ...}`."
        )
    shorter_us, longer_us = sorted([end_us - start_us, int(t_us[-1] - t_us[0])])
    if len(t_us) > 2 and longer_us > _MOST_LENGTH_RATIO * shorter_us:
        task.notes.stop(
            "clock",
            f"One stream is over {_MOST_LENGTH_RATIO} times as long as the other: {ranges}. Check `time_unit` of both.",
        )
