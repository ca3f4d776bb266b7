"""Puts frame times on the event clock. With `estimate` the result is rough, and the clock step refines it."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import RigClock, Synced
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.calibration.evidence import log_changes
from evmill.calibration.pulses import Clock
from evmill.calibration.timing.activity import frame_activity, likely_offsets, offsets_to_try
from evmill.config.calibration import Pps, Sync
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import When
from evmill.errors import EvmillError
from evmill.steps.align.evidence import CameraStreams, events_before
from evmill.steps.align.rig_clock import clock_in
from evmill.steps.align.stated import StatedRig
from evmill.steps.align.triggers import from_pps, from_triggers
from evmill.steps.scopes import Pair

_ACTIVITY_FRAMES = 600
_ACTIVITY_SIDE = 240


class SyncSettings(StepSettings):
    sync: Sync
    pps: Pps | None
    one_file: bool
    events_path: str
    """For messages."""
    side: str
    calibration: Path | None
    """The sequence's own, which may state the clock."""
    names: dict[str, str]
    opened: list[Path]
    follows_rig: bool
    estimates: bool
    is_stated: bool
    """The user has said how the two clocks relate."""

    @classmethod
    def of(cls, view: Pair) -> Self | None:
        manifest, sync = view.manifest, view.manifest.sync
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


@step(Pair, version=3)
def sync(
    events: StoredEvents | None,
    frames: Frames | None,
    activity: Annotated[CameraStreams | None, When(lambda settings: settings.estimates)],
    rig: Annotated[RigClock | None, When(lambda settings: settings.follows_rig)],
    settings: SyncSettings,
    out: Synced,
    task: Task,
) -> None:
    method = settings.sync.method
    info: dict[str, Any] = {"method": method, "gnss": None, "is_stated": settings.is_stated}
    info["stated_offset_us"] = settings.sync.offset_us or 0
    if events is None and (method != "shared" or settings.pps):
        raise EvmillError(f"{task.name}: `sync` and `pps` tie frames to events, and it has no events. Remove them.")
    if events and settings.pps:
        info |= from_pps(events, settings.events_path, settings.pps)
    if frames:
        table = frames.table.read()
        del table["file"]
        first_us = int(table["t_us"][0])
        if events is None:
            clock = Clock()
        elif method == "trigger":
            is_timed = frames.info.read()["is_timed"]
            clock = from_triggers(events, settings.events_path, settings.sync, table, is_timed, info, task.notes)
        elif activity:
            offset_us, info["offsets_to_try_us"] = _from_activity(activity, table, settings.sync, task)
            clock = Clock(offset_us, 0, first_us)
        elif method == "pps":
            gnss, info["residual_us"] = Clock(**info["gnss"]), info["gnss_residual_us"]
            clock = Clock(int(gnss.to_events(table["t_us"][:1])[0]) - first_us, gnss.drift_ppm, first_us)
        else:
            stated = _stated_clock(events, frames, rig, first_us, settings)
            clock = stated or Clock(_host_offset_us(events, settings, task), 0, first_us)
            info |= {"is_stated": settings.is_stated or bool(stated), "stated_offset_us": clock.offset_us}
        if method != "trigger":
            table["t_us"] = clock.to_events(table["t_us"])
        if method in ("trigger", "pps"):
            table["t_us"] += info["stated_offset_us"]
            clock = replace(clock, offset_us=clock.offset_us + info["stated_offset_us"])
        if events:
            _check_overlap(events, table["t_us"], clock, task)
        out.frames.write(table)
        info["clock"] = vars(clock)
    out.info.write(info)


def _stated_clock(
    events: StoredEvents, frames: Frames, rig: RigClock | None, first_us: int, settings: SyncSettings
) -> Clock | None:
    """Gives the clock that the settings state, or else the sequence's calibration file, or else its rig's."""
    if settings.sync.offset_us is not None:
        return Clock(settings.sync.offset_us, 0, first_us)
    if settings.calibration and (own := clock_in(settings.calibration, settings.names, settings.side, events, frames)):
        return Clock(*own, first_us)
    if rig and (rigs := rig.info.read()["by_side"].get(settings.side)):
        return Clock(rigs[0], rigs[1], first_us)
    return None


def _host_offset_us(events: StoredEvents, settings: SyncSettings, task: Task) -> int:
    host_offset_us: int = events.info.read()["host_offset_us"] if settings.one_file else 0
    if host_offset_us:
        task.notes.unchecked(
            "Events keep the sensor's clock and frames the host's. They are tied by when the first packet arrived, "
            "which can be milliseconds late; `sync: trigger` or `sync: estimate` does better."
        )
    return host_offset_us


def _check_overlap(events: StoredEvents, t_us: Array, clock: Clock, task: Task) -> None:
    start_us, end_us = events.recorded_us
    ranges = (
        f"events run from {start_us / 1e6:,.3f} to {end_us / 1e6:,.3f} s, and frames from {t_us[0] / 1e6:,.3f} to "
        f"{t_us[-1] / 1e6:,.3f} s{f' after an offset of {clock.offset_us / 1e6:,.3f} s' if clock.offset_us else ''}"
    )
    if t_us[-1] < start_us or t_us[0] > end_us + 50_000:
        raise EvmillError(
            f"{task.name}: the clocks do not overlap: {ranges}. Check `time_unit` of both in sequence.yaml. If the "
            "clocks differ, set `sync: trigger`, `sync: estimate` or `sync: {offset_us: ...}`."
        )
    spans_us = sorted([end_us - start_us, int(t_us[-1] - t_us[0])])
    if len(t_us) > 2 and spans_us[1] > 100 * spans_us[0]:
        task.notes.stop(
            "clock", f"One stream is over 100 times as long as the other: {ranges}. Check `time_unit` of both."
        )


def _from_activity(source: CameraStreams, frames: dict[str, Array], sync: Sync, task: Task) -> tuple[int, list[float]]:
    """The likeliest offset, and further offsets from it that are worth trying."""
    store, reader = source.events.open(), source.frames.open()
    origin_us = source.events.stored.recorded_us[0]
    rows = np.arange(len(frames["frame"]))
    if source.trim:  # as if both cameras had started together
        rows = rows[source.trim.keeps(frames["t_us"] - frames["t_us"][0] + origin_us)]
    first = max((len(rows) - _ACTIVITY_FRAMES) // 2, 0)
    indices, t_us = (frames[name][rows[first : first + _ACTIVITY_FRAMES]] for name in ("frame", "t_us"))
    if len(indices) < 3:
        raise EvmillError(f"{task.name}: `sync: estimate` needs at least 3 frames.")
    images = task.counting(reader.read(indices, source.frames.halvings(_ACTIVITY_SIDE)), len(indices))
    pairs = np.arange(len(indices) - 1)[:, None] + np.array([0, 1])
    changes = log_changes(images, pairs, _ACTIVITY_SIDE, source.frame_mask)
    activities = np.array([frame_activity(change) for change in changes])
    reach_us, middle_us = sync.max_offset_s * 1e6, sync.offset_us or 0
    frames_us = frames["t_us"][[0, -1]].tolist()
    if frames_us[1] + middle_us + reach_us > store.start_us and frames_us[0] + middle_us - reach_us < store.end_us:
        span_us = middle_us - reach_us, middle_us + reach_us
    else:  # unrelated clocks: both cameras probably started together, but any overlap is tried
        middle_us = origin_us - frames_us[0]
        span_us = store.start_us - frames_us[1], store.end_us - frames_us[0]
    likely_us = likely_offsets(t_us, activities, events_before(store), (store.start_us, store.end_us), span_us)
    offsets_us = offsets_to_try(likely_us, middle_us, reach_us)
    best_us = round(offsets_us[0])
    return best_us, [round(offset_us - best_us) for offset_us in offsets_us]
