"""Video files, through OpenCV's FFmpeg."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError


def frame_times(path: Path) -> tuple[Array, int]:
    """The time in µs of each frame that decodes, and the number of frames that the container announces."""
    with _open(path) as video:
        times_ms = []
        while video.grab():
            times_ms.append(video.get(cv2.CAP_PROP_POS_MSEC))
        return np.rint(np.array(times_ms) * 1000).astype(np.int64), int(video.get(cv2.CAP_PROP_FRAME_COUNT))


def read_frames(path: Path, wanted: list[int]) -> Iterator[Array | None]:
    """Decodes in order, since a seek can land on the wrong frame."""
    with _open(path) as video:
        position = 0
        for index in wanted:
            while position <= index and video.grab():
                position += 1
            yield video.retrieve()[1] if position == index + 1 else None


@contextmanager
def _open(path: Path) -> Iterator[cv2.VideoCapture]:
    video = cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)
    try:
        if not video.isOpened():
            raise EvmillError(f"{path}: the video is cut or damaged. Copy it again, or save its frames to a folder.")
        yield video
    finally:
        video.release()
