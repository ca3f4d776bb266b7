"""Lists a sequence's frames with their times. The pixels stay in the raw recording."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from evmill.artifacts.sensors import Frames
from evmill.config.manifest import EventSource, FrameSource
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError, Notes
from evmill.inputs.frames.frame_files import FrameOptions, NoTimesError, list_frames
from evmill.inputs.frames.pixel_values import Levels, check_mosaic, levels_for, value_range
from evmill.inputs.frames.reader import FrameReader
from evmill.inputs.recordings.recording import frame_options
from evmill.parts import Located, paths_of
from evmill.steps.ingest.masks import MaskSettings, mask_of
from evmill.steps.scopes import Pair
from evmill.threads import in_threads

_PLACEHOLDER_HZ = 1.0
_FILES = {"path", "timestamps", "exposures"}


class FramesSettings(MaskSettings):
    source: FrameSource
    path: Located
    timestamps: Located | None
    exposures: Located | None
    timed_by_triggers: bool
    events: EventSource | None = None
    event_files: Located | None = None
    """Both are set where the event files give the times."""

    @classmethod
    def of(cls, view: Pair) -> Self | None:
        mask = mask_of(view, "frames")
        if (source := view.cameras.frames) is None:
            return None
        files: dict[str, Any] = {key: view.recording.stream(getattr(source, key)) for key in _FILES}
        if source.times == "event_files" and (events := view.cameras.events):
            files |= {"events": events.as_recorded(), "event_files": view.recording.stream(events.path)}
        return cls(
            source=source.as_recorded(), timed_by_triggers=view.manifest.sync.method == "trigger", **files, **mask
        )


@step(Pair, version=3)
def frames(settings: FramesSettings, out: Frames, task: Task) -> None:
    path, is_timed = settings.path, True
    options = frame_options(
        settings.source, settings.timestamps, settings.exposures, settings.events, settings.event_files
    )
    try:
        listed = list_frames(path, options, task.notes, task.threads)
    except NoTimesError:
        if not settings.timed_by_triggers:
            raise
        is_timed, placeholder = False, Notes()
        listed = list_frames(path, replace(options, rate_hz=_PLACEHOLDER_HZ), placeholder, task.threads)
        task.notes.merge(replace(placeholder, remarks=[]))
    reader = FrameReader(path, options, listed)
    levels = _checked_levels(reader, options, task)
    intervals_us = np.diff(listed.t_us)
    if len(intervals_us) and (gaps := int((intervals_us > 1.5 * np.median(intervals_us)).sum())):
        task.notes.remark(
            f"Frames are missing at {gaps:,} places; the longest gap is {intervals_us.max() / 1000:,.0f} ms."
        )
    assert reader.size
    if (visible := settings.visible("frames", reader.size, task)) is not None:
        out.mask.write(visible)
    columns = {"frame": listed.frame, "t_us": listed.t_us, "exposure_us": listed.exposure_us}
    out.table.write(columns | {"file": np.array(listed.files)})
    info = {"size": reader.size, "count": len(listed.frame), "is_timed": is_timed, "path": paths_of(path)[0].name}
    info |= {key: getattr(options, key) for key in ("stream", "bit_depth", "orientation", "bayer")}
    out.info.write(info | {"levels": levels})


def _checked_levels(reader: FrameReader, options: FrameOptions, task: Task) -> Levels | None:
    """Refuses a mosaic without a pattern, and gives the values of 16-bit frames that become black and white."""
    frames = reader.frames
    first = next(reader.raw_decoders(frames.frame[[len(frames.frame) // 2 if frames.files[0] else 0]]))()
    check_mosaic(reader.path, first, options.bayer)
    if first.dtype != np.uint16 or options.levels:
        return options.levels
    ranges = list(in_threads(lambda decode: value_range(decode()), reader.raw_decoders(frames.frame), task.threads))
    if options.bit_depth:
        highest = max(high for _, high in ranges)
        if highest >> options.bit_depth:
            raise EvmillError(
                f"{reader.path}: its frames reach {highest:,}, which does not fit into {options.bit_depth} bits. Set "
                f"`frames: {{bit_depth: {highest.bit_length()}}}` in sequence.yaml."
            )
        return None
    low, high = levels_for(ranges)
    task.notes.holds(
        f"{reader.path}: the 16-bit values from {low:,} to {high:,} become 0 to 255. "
        "`frames: {levels: [..., ...]}` sets others, as for the same mapping in all of a rig's sequences."
    )
    return low, high
