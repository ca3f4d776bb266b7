"""Gives each stored event a verdict: kept, or the filter that removed it."""

from typing import Self

import numpy as np

from evmill.artifacts.cuts import Masks
from evmill.artifacts.sensors import StoredEvents, Verdicts
from evmill.config.images import Filters
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.events.cleaning import FILTERS, Cleaner, FilterSettings
from evmill.events.filters import find_hot_pixels
from evmill.events.flicker import BLOCK_US
from evmill.events.windows import blocks
from evmill.steps.scopes import Pair
from evmill.storage.event_store import Column, new_file
from evmill.threads import in_threads


class Settings(StepSettings):
    filters: Filters

    @classmethod
    def of(cls, view: Pair) -> Self:
        return cls(filters=view.params.filters)


@step(Pair, version=2, threads=4)
def filter(stored: StoredEvents, masks: Masks | None, settings: Settings, out: Verdicts, task: Task) -> None:
    store, filters = stored.open(), FilterSettings(**settings.filters.model_dump())
    duration_us = store.end_us - store.start_us
    hot = np.zeros(store.size[::-1], bool)
    if filters.hot_pixel_ratio:
        hot = find_hot_pixels(stored.per_pixel(), duration_us, filters.hot_pixel_ratio)
    visible = masks.events.read() if masks else None
    cleaner = Cleaner(store.size, hot, filters, None if visible is None else ~visible)
    removed = dict.fromkeys(FILTERS, 0)
    with new_file(out.verdicts.path) as file:
        column = Column(file, "removed_by", "u1")
        parts = blocks(store.chunks(), store.start_us, store.end_us, BLOCK_US)
        judged = in_threads(lambda part: (*part, cleaner.judge_by_pixel(part[2], *part[:2])), parts, task.threads)
        for _, end_us, events, verdicts in judged:
            column.append(cleaner.judge_in_turn(events, verdicts))
            for number, name in enumerate(FILTERS, 1):
                removed[name] += int(np.count_nonzero(verdicts == number))
            task.progress((end_us - store.start_us) / duration_us)
        column.finish()
        file.create_dataset("hot_pixels", data=hot.astype(np.uint8), compression="gzip", track_times=False)
    total = int(store.ms_to_idx[-1])
    out.info.write({"removed": removed, "kept": total - sum(removed.values()), "hot_pixels": int(hot.sum())})
    if removed["flicker"] > 0.02 * total:
        task.notes.remark(f"Lamps flicker here: they caused {removed['flicker'] / total:.0%} of the events.")
    unmasked = total - removed.pop("masked")
    if sum(removed.values()) > 0.9 * unmasked:
        worst = max(removed, key=removed.__getitem__)
        task.notes.warn(
            f"The filters removed over 90% of the events, `{worst}` the most. Check `filters` in params.yaml."
        )
