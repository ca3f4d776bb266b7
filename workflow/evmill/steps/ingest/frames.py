"""Lists a sequence's frames with their times. The pixels stay in the raw recording."""

from dataclasses import replace
from typing import Self

import numpy as np

from evmill.arrays import Array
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
from evmill.steps.scopes import CameraPair
from evmill.threads import in_threads

_PLACEHOLDER_HZ = 1.0
"""Frames without times are listed at this rate, until the triggers give them their own."""
_LEAST_GAP_PERIODS = 1.5
"""Frames are missing where two lie more than this many usual intervals apart."""


class FramesSettings(MaskSettings):
    """One camera's frames, and the files that give their times and exposures."""

    source: FrameSource
    path: Located
    timestamps: Located | None
    exposures: Located | None
    timed_by_triggers: bool
    events: EventSource | None = None
    event_files: Located | None = None
    """This and `events` are set only where the event files give the frames' times."""

    @classmethod
    def of(cls, view: CameraPair) -> Self | None:
        """Gives a view's settings, or None if it has no frames."""
        mask = mask_of(view, "frames")
        source = view.cameras.frames
        if source is None:
            return None

        events = view.cameras.events if source.times == "event_files" else None
        return cls.taking(
            source=source.as_recorded(),
            path=view.recording.stream(source.path),
            timestamps=view.recording.stream(source.timestamps),
            exposures=view.recording.stream(source.exposures),
            timed_by_triggers=view.manifest.sync.method == "trigger",
            events=events.as_recorded() if events else None,
            event_files=view.recording.stream(events.path) if events else None,
            **mask,
        )


@step(CameraPair, version=3)
def frames(settings: FramesSettings, out: Frames, task: Task) -> None:
    """Writes the table of one camera's frames, its mask, and all that is needed to decode the frames later."""
    path = settings.path
    options = frame_options(
        settings.source, settings.timestamps, settings.exposures, settings.events, settings.event_files
    )
    is_timed = True
    try:
        listed = list_frames(path, options, task.notes, task.threads)
    except NoTimesError:
        if not settings.timed_by_triggers:
            raise
        is_timed = False
        notes = Notes()
        listed = list_frames(path, replace(options, rate_hz=_PLACEHOLDER_HZ), notes, task.threads)
        task.notes.merge(replace(notes, remarks=[]))  # no remarks on times that are only placeholders

    reader = FrameReader(path, options, listed)
    levels = _checked_levels(reader, options, task)
    _report_gaps(listed.t_us, task.notes)
    assert reader.size
    visible = settings.visible("frames", reader.size, task)
    if visible is not None:
        out.mask.write(visible)

    out.table.write(
        {
            "frame": listed.frame,
            "t_us": listed.t_us,
            "exposure_us": listed.exposure_us,
            "file": np.array(listed.files),
        }
    )
    out.info.write(
        {
            "size": reader.size,
            "count": len(listed.frame),
            "is_timed": is_timed,
            "path": paths_of(path)[0].name,
            "stream": options.stream,
            "bit_depth": options.bit_depth,
            "orientation": options.orientation,
            "bayer": options.bayer,
            "levels": levels,
        }
    )


def _checked_levels(reader: FrameReader, options: FrameOptions, task: Task) -> Levels | None:
    """Refuses a mosaic without a pattern, and gives the values of 16-bit frames that become black and white."""
    example = _example_frame(reader)
    check_mosaic(reader.path, example, options.bayer)
    if example.dtype != np.uint16 or options.levels:
        return options.levels

    decoders = reader.raw_decoders(reader.frames.frame)
    ranges = list(in_threads(lambda decode: value_range(decode()), decoders, task.threads))
    if options.bit_depth:
        highest = max(high for _, high in ranges)
        if highest >= 2**options.bit_depth:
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


def _example_frame(reader: FrameReader) -> Array:
    """Decodes one frame as it is stored: the middle one of image files, and the first of a video or other container."""
    listed = reader.frames
    has_own_files = bool(listed.files[0])
    row = len(listed.frame) // 2 if has_own_files else 0
    decode = next(reader.raw_decoders(listed.frame[[row]]))
    return decode()


def _report_gaps(t_us: Array, notes: Notes) -> None:
    """Mentions the places where frames are missing, if there are any."""
    intervals_us = np.diff(t_us)
    if not len(intervals_us):
        return
    gaps = np.count_nonzero(intervals_us > _LEAST_GAP_PERIODS * np.median(intervals_us))
    if gaps:
        longest_ms = intervals_us.max() / 1000
        notes.remark(f"Frames are missing at {gaps:,} places; the longest gap is {longest_ms:,.0f} ms.")
