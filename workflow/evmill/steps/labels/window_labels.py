"""Makes the labels of the fixed-window image sequences, from those of the samples."""

from typing import Self

import pandas as pd

from evmill.artifacts.alignment import Samples
from evmill.artifacts.labels import Labels, WindowLabels
from evmill.artifacts.sensors import StoredEvents
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.labels.tracking.fixed_windows import label_windows
from evmill.steps.scopes import View


class WindowLabelsSettings(StepSettings):
    """The lengths of the image sequences' windows."""

    windows_ms: list[float]

    @classmethod
    def of(cls, view: View) -> Self | None:
        """Gives a view's settings, or None if no length of window is asked for."""
        if not view.params.event_images.windows_ms:
            return None
        return cls.taking(view.params.event_images)


@step(View, version=3)
def window_labels(
    stored: StoredEvents, samples: Samples, labels: Labels, settings: WindowLabelsSettings, out: WindowLabels
) -> None:
    """Writes a table of boxes and a table of windows for each length of window."""
    events = stored.info.read()
    span_us = events["start_us"], events["end_us"]
    holes_us = samples.holes_us()
    boxes = pd.DataFrame(labels.boxes.read())
    sample_table = labels.frames.read()

    for window_ms in settings.windows_ms:
        labelled = label_windows(boxes, sample_table, span_us, round(window_ms * 1000), holes_us)
        out.boxes(window_ms).write({name: labelled.boxes[name].to_numpy() for name in labelled.boxes})
        out.frames(window_ms).write(labelled.windows)
