"""A step of your own: how sharp each sample's frame is. It writes data/build/sharpness/<sequence>/."""

import cv2
import numpy as np

from evmill.extend import Artifact, GridFrames, Samples, StepSettings, Table, Task, View, step


class Sharpness(Artifact):
    table = Table("sharpness.parquet", "frame", "variance", "is_blurred")


class Settings(StepSettings):
    """From `steps: {sharpness: {least_variance: ...}}` in params.yaml."""

    least_variance: float = 20.0


@step(View)
def sharpness(samples: Samples, pictures: GridFrames, settings: Settings, out: Sharpness, task: Task) -> None:
    frames = samples.table.read()["frame"] if "rgb" in pictures.table.columns else np.empty(0, int)
    rows = task.counting(range(len(frames)), len(frames))
    variance = np.array([cv2.Laplacian(pictures.grey(row), cv2.CV_64F).var() for row in rows])
    is_blurred = variance < settings.least_variance
    out.table.write({"frame": frames, "variance": variance, "is_blurred": is_blurred})
    if is_blurred.any():
        task.notes.warn(f"{is_blurred.sum():,} of {len(frames):,} frames are blurred.")
