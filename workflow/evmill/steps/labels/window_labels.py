"""Labels for the fixed-window image sequences, interpolated along tracks to the middle of each window."""

from typing import Self

import numpy as np
import pandas as pd

from evmill.artifacts.alignment import Samples
from evmill.artifacts.labels import Labels, WindowLabels
from evmill.artifacts.sensors import StoredEvents
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.events.windows import touch_holes
from evmill.labels.table import FRAME_BOX, join
from evmill.labels.tracks import between_boxes
from evmill.steps.scopes import View


class WindowLabelsSettings(StepSettings):
    windows_ms: list[float]

    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.taking(view.params.event_images) if view.params.event_images.windows_ms else None


@step(View, version=3)
def window_labels(
    stored: StoredEvents, samples: Samples, labels: Labels, settings: WindowLabelsSettings, out: WindowLabels
) -> None:
    events, frames = stored.info.read(), labels.frames.read()
    boxes, t_us = pd.DataFrame(labels.boxes.read()), frames["t_us"]
    reach_us = 1.5 * np.median(np.diff(t_us)) if len(t_us) > 1 else 0
    for window_ms in settings.windows_ms:
        length_us = round(window_ms * 1000)
        windows = np.arange((events["end_us"] - events["start_us"]) // length_us)
        middles_us = events["start_us"] + windows * length_us + length_us // 2
        before, after = np.searchsorted(t_us, middles_us, "right") - 1, np.searchsorted(t_us, middles_us, "left")
        is_within = (before >= 0) & (after < len(t_us))
        before, after = before.clip(0), after.clip(max=len(t_us) - 1)
        starts_us = events["start_us"] + windows * length_us
        has_hole = touch_holes(starts_us, starts_us + length_us, samples.holes_us())
        labelled = (
            is_within
            & ~has_hole
            & frames["labelled"][before]
            & frames["labelled"][after]
            & (t_us[after] - t_us[before] <= reach_us)
        )
        exact = boxes[boxes["t_us"].isin(middles_us)]
        exact = exact.assign(frame=np.searchsorted(middles_us, exact["t_us"]))
        table = join([exact, between_boxes(boxes, windows, middles_us, reach_us)]).drop(columns=FRAME_BOX)
        table = (
            table[table["frame"].isin(windows[labelled])]
            .sort_values(["frame", "track_id"])
            .round(dict.fromkeys("xywh", 2))
        )
        out.boxes(window_ms).write({name: table[name].to_numpy() for name in table})
        nearest = np.where(middles_us - t_us[before] <= t_us[after] - middles_us, before, after)
        columns = {"frame": windows, "t_us": middles_us, "labelled": labelled, "sample": frames["frame"][nearest]}
        flags = frames["flags"][nearest].astype(object)
        for row in np.flatnonzero(has_hole):
            flags[row] = " ".join(dict.fromkeys(["missing_events", *flags[row].split()]))
        out.frames(window_ms).write(columns | {"flags": flags})
