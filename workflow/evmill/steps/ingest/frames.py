"""Lists a sequence's frames with their times. The pixels stay in the raw recording."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from evmill.artifacts.sensors import Frames
from evmill.config.manifest import FrameSource
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError, Notes
from evmill.inputs.frames.frame_files import FrameOptions, FrameReader, NoTimesError, list_frames
from evmill.steps.ingest.masks import MaskSettings, mask_of
from evmill.steps.scopes import Pair

_PLACEHOLDER_HZ = 1.0
_FILES = {"path", "timestamps", "exposures"}


class Settings(MaskSettings):
    source: FrameSource
    path: Path
    timestamps: Path | None
    exposures: Path | None
    timed_by_triggers: bool

    @classmethod
    def of(cls, view: Pair) -> Self | None:
        mask = mask_of(view, "frames")
        if (source := view.cameras.frames) is None:
            return None
        files: dict[str, Any] = {key: view.recording.locate(getattr(source, key)) for key in _FILES}
        return cls(
            source=source.as_recorded(), timed_by_triggers=view.manifest.sync.method == "trigger", **files, **mask
        )


@step(Pair, version=2)
def frames(settings: Settings, out: Frames, task: Task) -> None:
    path, is_timed = settings.path, True
    options = FrameOptions(
        settings.timestamps, settings.exposures, **settings.source.model_dump(exclude={*_FILES, "flip", "turn"})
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
    picks = np.unique(np.linspace(0, len(listed.frame) - 1, 5 if listed.files[0] else 1).astype(int))
    wide = [int(pixels.max()) for pixels in reader.read_as_stored(listed.frame[picks]) if pixels.dtype == np.uint16]
    if wide and (max(wide) >= 1 << options.bit_depth if options.bit_depth else max(wide) < 1 << 14):
        raise EvmillError(
            f"{path}: its 16-bit frames reach {max(wide):,}, so it is unclear how many bits the camera uses. "
            f"Set it in sequence.yaml, as in `frames: {{bit_depth: {max(max(wide).bit_length(), 8)}}}`."
        )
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
    info = {"size": reader.size, "count": len(listed.frame), "is_timed": is_timed, "path": path.name}
    out.info.write(
        info | {"stream": options.stream, "bit_depth": options.bit_depth, "orientation": options.orientation}
    )
