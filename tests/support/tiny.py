"""A recording small enough that a test's time goes into the workflow, and whose every pixel is known."""

import cv2
import numpy as np

from evmill.arrays import Events
from evmill.geometry.transforms import resizing
from support.recordings import Recording

SIZE = (96, 64)


def square_at(t_us):
    """Left edge, in event pixels, of a bright 12 px square at rows 20 to 31."""
    return 4 + np.asarray(t_us) // 10_000 % 72


def tiny(seed=0, frames=12):
    """Frames are twice the events' size. The square's leading edge fires positive, and its trailing edge negative."""
    rng, t_us = np.random.default_rng(seed), 20_000 + 40_000 * np.arange(frames)
    backdrop = cv2.resize(rng.integers(50, 90, (16, 24, 3), np.uint8), (192, 128), interpolation=cv2.INTER_CUBIC)
    pictures = [cv2.rectangle(backdrop.copy(), (2 * int(x), 40, 24, 24), (40, 120, 250), -1) for x in square_at(t_us)]
    t = np.sort(rng.integers(0, t_us[-1] + 20_000, 1500 * frames))
    p = rng.integers(0, 2, len(t))
    events = Events.of(t, square_at(t) + 12 * p, rng.integers(20, 32, len(t)), p)
    return Recording(events, SIZE, pictures, t_us, resizing((192, 128), SIZE))


def save_tiny(folder, seed=0, frames=12, **manifest):
    recording = tiny(seed, frames)
    recording.save(folder, **manifest)
    (folder / "calibration.yaml").write_text(f"event_H_frame: {recording.event_H_frame.tolist()}\n")
    return recording
