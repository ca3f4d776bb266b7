"""Saves a sequence as a video, an animation or a sheet, with neither Rerun nor a display."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from PIL import Image

from evmill.arrays import Array
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.outputs.report.previews import spread
from evmill.outputs.viewing.sheets import drawn_panels, sheet_of, tiled

SUFFIXES = (".mp4", ".gif", ".png")
_VIDEO_PANEL_PX, _GIF_PANEL_PX = 1280, 480
_MOST_GIF_SAMPLES = 600
"""A GIF is made in memory, and a longer one is too large to send anyway."""
_LEAST_GIF_MS = 20
"""Browsers show a shorter frame for 100 ms."""
_SHEET_SAMPLES = 4

Progress = Callable[[int, int], None]


def save_film(sequence: Sequence, rows: range, path: Path, progress: Progress) -> None:
    """Writes the kind of file that the path's suffix names."""
    t_us = sequence.frames["t_us"].to_numpy()
    if path.suffix == ".png":
        Image.fromarray(sheet_of([sequence[rows[place]] for place in spread(len(rows), _SHEET_SAMPLES)])).save(path)
    elif path.suffix == ".gif":
        period_ms = np.median(np.diff(t_us)) / 1000 if len(t_us) > 1 else 1000
        rows = rows[:: int(np.ceil(_LEAST_GIF_MS / period_ms))]
        if len(rows) > _MOST_GIF_SAMPLES:
            raise EvmillError(f"A GIF takes {_MOST_GIF_SAMPLES} samples at most. Give --seconds, or save an .mp4.")
        first, *rest = (Image.fromarray(own).quantize() for own in _pictures(sequence, rows, _GIF_PANEL_PX, progress))
        first.save(path, save_all=True, append_images=rest, duration=round(period_ms * rows.step, -1), loop=0)
    else:
        _save_video(_pictures(sequence, rows, _VIDEO_PANEL_PX, progress), t_us[rows] - t_us[rows[0]], path)


def _pictures(sequence: Sequence, rows: range, panel_px: int, progress: Progress) -> Iterator[Array]:
    width, height = sequence.calibration.grid_size
    for done, row in enumerate(rows, 1):
        panels = drawn_panels(sequence[row], panel_px)
        if len(panels) > 3:  # the blend gives way, which leaves four
            del panels[2:-2]
        yield tiled(panels, 1 if width > 2 * height else 2 if len(panels) == 4 else len(panels))
        progress(done, len(rows))


def _save_video(pictures: Iterator[Array], t_us: Array, path: Path) -> None:
    """Each picture keeps its own time, so that gaps and uneven rates play as they were."""
    rate_hz = round(1e6 / np.median(np.diff(t_us))) if len(t_us) > 1 else 1
    with av.open(str(path), "w", options={"movflags": "faststart"}) as container:
        stream = container.add_stream("libx264", max(rate_hz, 1), {"crf": "20", "preset": "veryfast"})
        stream.codec_context.time_base = Fraction(1, 10**6)
        for number, (picture, at_us) in enumerate(zip(pictures, t_us.tolist(), strict=True)):
            if not number:
                stream.height, stream.width = picture.shape[:2]
            frame = av.VideoFrame.from_ndarray(picture, "rgb24")
            frame.pts, frame.time_base = at_us, Fraction(1, 10**6)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
