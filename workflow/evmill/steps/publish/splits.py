"""The split of each sample of one sequence. It depends on no other sequence, so adding one moves nothing."""

from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel

from evmill.artifacts.dataset import SequenceSplit
from evmill.artifacts.labels import Labels
from evmill.artifacts.lidar import Depth
from evmill.dataset.splits import split_by_time
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import When
from evmill.steps.scopes import Sequence

_LEAST_GAP_US = 100_000  # exports keep 50 ms of events on each side of a block


class ByTime(BaseModel):
    fractions: dict[str, float]
    gap_s: float
    clip_frames: int
    reach_ms: float
    """The gap between two splits must be longer than anything that one sample draws on."""


class Settings(StepSettings):
    exclude: list[str]
    split: str | None = None
    """Of a sequence that is not divided."""
    by_time: ByTime | None = None

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        params = sequence.params
        if not sequence.is_in_dataset:
            return None
        if split := sequence.dataset.splits.chosen.get(sequence.name):
            return cls.taking(params.labels, split=split)
        windows_ms = [params.triplets.window_ms, *params.event_images.windows_ms]
        for entry in params.representations:
            windows_ms += entry.ranges_ms or [entry.window_ms]
        by_time = ByTime(**params.splits.model_dump(include=set(ByTime.model_fields)), reach_ms=max(windows_ms))
        return cls.taking(params.labels, by_time=by_time)


@step(Sequence, version=1)
def splits(
    labels: Labels,
    depth: Annotated[Depth | None, When(lambda settings: settings.by_time)],
    settings: Settings,
    out: SequenceSplit,
    task: Task,
) -> None:
    frames = labels.frames.read()
    t_us = frames["t_us"]
    if (by_time := settings.by_time) is None:
        splits = np.full(len(t_us), settings.split, object)
    else:
        period_us = float(np.median(np.diff(t_us))) if len(t_us) > 1 else 0
        lidar_us = depth.info.read()["window_us"] if depth else 0
        reach_us = max(2000 * by_time.reach_ms, by_time.clip_frames * period_us, lidar_us, _LEAST_GAP_US)
        gap_us = max(by_time.gap_s * 1e6, reach_us)
        splits = split_by_time(t_us, by_time.fractions, gap_us)
        if in_gaps := int((splits == "").sum()):
            task.notes.remark(
                f"{in_gaps:,} samples lie in the {gap_us / 1e6:.2f} s gaps between splits, and are in none."
            )
    is_excluded = np.array([bool(set(flags.split()) & set(settings.exclude)) for flags in frames["flags"]])
    if is_excluded.any():
        task.notes.remark(f"{is_excluded.sum():,} flagged samples are excluded from the splits.")
    kept = (splits != "") & ~is_excluded
    out.table.write({"frame": frames["frame"][kept], "t_us": t_us[kept], "split": splits[kept]})
