"""Lists a sequence's frames with their times. The pixels stay in the raw recording."""

from dataclasses import replace

import numpy as np

from evmill.errors import EvmillError, Notes
from evmill.formats.frames.frame_files import FrameOptions, FrameReader, NoTimesError, list_frames
from evmill.steps.job import Job
from evmill.storage.json_files import write_json
from evmill.storage.tables import write_table

_PLACEHOLDER_HZ = 1.0


def run(job: Job) -> None:
    path, params, is_timed = job.files["frames"], dict(job.params), True
    may_be_untimed = params.pop("timed_by_triggers")
    options = FrameOptions(job.files.get("timestamps"), job.files.get("exposures"), **params)
    try:
        frames = list_frames(path, options, job.notes)
    except NoTimesError:
        if not may_be_untimed:
            raise
        frames, is_timed = list_frames(path, replace(options, rate_hz=_PLACEHOLDER_HZ), Notes()), False
    reader = FrameReader(path, options, frames)
    picks = np.unique(np.linspace(0, len(frames.frame) - 1, 5 if frames.files[0] else 1).astype(int))
    wide = [int(pixels.max()) for pixels in reader.read_as_stored(frames.frame[picks]) if pixels.dtype == np.uint16]
    if wide and (max(wide) >= 1 << options.bit_depth if options.bit_depth else max(wide) < 1 << 14):
        raise EvmillError(
            f"{path}: its 16-bit frames reach {max(wide):,}, so it is unclear how many bits the camera uses. "
            f"Set it in sequence.yaml, as in `frames: {{bit_depth: {max(max(wide).bit_length(), 8)}}}`."
        )
    intervals_us = np.diff(frames.t_us)
    if len(intervals_us) and (gaps := int((intervals_us > 1.5 * np.median(intervals_us)).sum())):
        job.notes.remark(
            f"Frames are missing at {gaps:,} places; the longest gap is {intervals_us.max() / 1000:,.0f} ms."
        )
    columns = {"frame": frames.frame, "t_us": frames.t_us, "exposure_us": frames.exposure_us}
    write_table(job.out / "frames.parquet", columns | {"file": np.array(frames.files)})
    info = {"size": reader.size, "count": len(frames.frame), "is_timed": is_timed, "path": path.name}
    write_json(job.out / "info.json", info | {"stream": options.stream, "bit_depth": options.bit_depth})
