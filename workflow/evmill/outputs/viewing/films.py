"""Saves a sequence as a video, an animation or a sheet, with neither Rerun nor a display."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from PIL import Image

from evmill.arrays import Array, Size
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.outputs.report.previews import spread
from evmill.outputs.viewing.sheets import drawn_panels, sheet_of, tiled
from evmill.threads import read_ahead

SUFFIXES = (".mp4", ".gif", ".png")

_VIDEO_PANEL_PX = 1280
"""A video's panels are shrunk until their longer side is at most this, which bounds the time to encode them."""
_GIF_PANEL_PX = 480
"""The same limit for a GIF, which compresses far worse."""
_MOST_GIF_SAMPLES = 600
"""A GIF is made in memory, and a longer one is too large to send anyway."""
_LEAST_GIF_MS = 20
"""Browsers show a shorter frame for 100 ms, so samples are skipped until each lasts this long."""
_SHEET_SAMPLES = 4
"""A sheet shows this many samples, evenly apart."""
_MICROSECOND = Fraction(1, 10**6)
"""A video's unit of time, in seconds."""

Progress = Callable[[int, int], None]
"""A function that is told how many samples are done, and of how many."""


def save_film(sequence: Sequence, rows: range, path: Path, progress: Progress) -> None:
    """Saves these samples of a sequence as the kind of file that the path's suffix names."""
    if path.suffix == ".png":
        _save_sheet(sequence, rows, path)
    elif path.suffix == ".gif":
        _save_gif(sequence, rows, path, progress)
    else:
        _save_video(sequence, rows, path, progress)


def _save_sheet(sequence: Sequence, rows: range, path: Path) -> None:
    samples = [sequence[rows[position]] for position in spread(len(rows), _SHEET_SAMPLES)]
    Image.fromarray(sheet_of(samples)).save(path)


def _save_gif(sequence: Sequence, rows: range, path: Path, progress: Progress) -> None:
    """Writes an endless animation at the sequence's usual rate."""
    t_us = sequence.frames["t_us"].to_numpy()
    period_ms = np.median(np.diff(t_us)) / 1000 if len(t_us) > 1 else 1000
    stride = int(np.ceil(_LEAST_GIF_MS / period_ms))
    rows = rows[::stride]
    if len(rows) > _MOST_GIF_SAMPLES:
        raise EvmillError(f"A GIF takes {_MOST_GIF_SAMPLES} samples at most. Give --seconds, or save an .mp4.")

    pictures = _pictures(sequence, rows, _GIF_PANEL_PX, progress)
    first, *rest = (Image.fromarray(picture).quantize() for picture in pictures)
    duration_ms = round(period_ms * rows.step, -1)  # a GIF counts in hundredths of a second
    first.save(path, save_all=True, append_images=rest, duration=duration_ms, loop=0)


def _save_video(sequence: Sequence, rows: range, path: Path, progress: Progress) -> None:
    """Writes H.264 in which each picture keeps its own time, so that gaps and uneven rates play as they were."""
    t_us = sequence.frames["t_us"].to_numpy()[rows]
    elapsed_us = (t_us - t_us[0]).tolist()
    rate_hz = round(1e6 / np.median(np.diff(t_us))) if len(t_us) > 1 else 1
    pictures = read_ahead(_pictures(sequence, rows, _VIDEO_PANEL_PX, progress), threads=2)

    with av.open(str(path), "w", options={"movflags": "faststart"}) as container:
        stream = container.add_stream("libx264", max(rate_hz, 1), {"crf": "20", "preset": "veryfast"})
        stream.codec_context.time_base = _MICROSECOND
        for number, picture in enumerate(pictures):
            if number == 0:
                stream.height, stream.width = picture.shape[:2]
            frame = av.VideoFrame.from_ndarray(picture, "rgb24")
            frame.pts = elapsed_us[number]
            frame.time_base = _MICROSECOND
            container.mux(stream.encode(frame))
        container.mux(stream.encode())  # the encoder holds some pictures back


def _pictures(sequence: Sequence, rows: range, panel_px: int, progress: Progress) -> Iterator[Array]:
    """Gives each sample's panels as one RGB picture. Beside depth and flow, the blend is left out."""
    for done, row in enumerate(rows, 1):
        panels = drawn_panels(sequence[row], panel_px)
        if len(panels) > 4:
            del panels[2]
        yield tiled(panels, _column_count(len(panels), sequence.calibration.grid_size))
        progress(done, len(rows))


def _column_count(panel_count: int, size: Size) -> int:
    """Chooses how many panels stand side by side: wide ones are stacked, and four make a square."""
    width, height = size
    if width > 2 * height:
        return 1
    return 2 if panel_count == 4 else panel_count
