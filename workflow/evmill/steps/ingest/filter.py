"""Gives each stored event a verdict: kept, or the filter that removed it."""

from typing import Self

import numpy as np

from evmill.arrays import Array, Events
from evmill.artifacts.sensors import StoredEvents, Verdicts
from evmill.artifacts.storage.columns import ColumnWriter, new_file
from evmill.config.images import Filters
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.events.cleaning import FILTERS, Cleaner, FilterSettings
from evmill.events.filters import find_hot_pixels
from evmill.events.flicker import BLOCK_US
from evmill.events.windows import blocks
from evmill.steps.scopes import Pair
from evmill.threads import in_threads


class FilterStepSettings(StepSettings):
    filters: Filters

    @classmethod
    def of(cls, view: Pair) -> Self:
        return cls(filters=view.params.filters)


@step(Pair, version=4)
def filter(stored: StoredEvents, settings: FilterStepSettings, out: Verdicts, task: Task) -> None:
    store, filters = stored.open(), FilterSettings(**settings.filters.model_dump())
    duration_us = store.end_us - store.start_us
    hot = np.zeros(store.size[::-1], bool)
    if filters.hot_pixel_ratio:
        hot = find_hot_pixels(stored.per_pixel(), duration_us, filters.hot_pixel_ratio)
    cleaner = Cleaner(store.size, hot, filters)

    def judge(span_us: tuple[int, int]) -> tuple[Events, Array]:
        events = store.window(*span_us)
        return events, cleaner.judge_by_pixel(events, *span_us)

    spans_us, tally = blocks(store.start_us, store.end_us, BLOCK_US), np.zeros(1 + len(FILTERS), np.int64)
    with new_file(out.verdicts.path) as file:
        column = ColumnWriter(file, "removed_by", "u1")
        for events, by_pixel in task.counting(in_threads(judge, spans_us, task.threads), len(spans_us)):
            verdicts = cleaner.judge_in_turn(events, by_pixel)
            column.append(verdicts)
            tally += np.bincount(verdicts[verdicts != 0], minlength=len(tally))
        column.finish()
        file.create_dataset("hot_pixels", data=hot.astype(np.uint8), compression="gzip", track_times=False)
    total, removed = int(store.ms_to_idx[-1]), dict(zip(FILTERS, tally[1:].tolist(), strict=True))
    out.info.write({"removed": removed, "kept": total - sum(removed.values()), "hot_pixels": int(hot.sum())})
    if removed["flicker"] > 0.02 * total:
        task.notes.remark(f"Lamps flicker here: they caused {removed['flicker'] / total:.0%} of the events.")
    if sum(removed.values()) > 0.9 * total:
        worst = max(removed, key=removed.__getitem__)
        task.notes.stop(
            "filters",
            f"The filters removed over 90% of the events, `{worst}` the most. Check `filters` in params.yaml.",
        )
