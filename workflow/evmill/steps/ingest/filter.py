"""Gives each stored event a verdict: kept, or the filter that removed it."""

from typing import Self

import numpy as np

from evmill.arrays import Array, Events
from evmill.artifacts.sensors import StoredEvents, Verdicts
from evmill.artifacts.storage.columns import ColumnWriter, new_file
from evmill.artifacts.storage.event_store import EventStore
from evmill.config.images import Filters
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import Notes
from evmill.events.cleaning import FILTERS, Cleaner, FilterSettings
from evmill.events.filters import find_hot_pixels
from evmill.events.flicker import BLOCK_US
from evmill.events.windows import blocks
from evmill.steps.scopes import CameraPair
from evmill.threads import in_threads

_NOTABLE_FLICKER_SHARE = 0.02
"""Flicker is mentioned once it causes more than this share of the events."""
_MOST_REMOVED_SHARE = 0.9
"""Filters that remove more than this share of the events are probably set wrongly."""


class FilterStepSettings(StepSettings):
    """The `filters` of params.yaml."""

    filters: Filters

    @classmethod
    def of(cls, view: CameraPair) -> Self:
        return cls(filters=view.params.filters)


@step(CameraPair, version=4)
def filter(stored: StoredEvents, settings: FilterStepSettings, out: Verdicts, task: Task) -> None:
    """Writes a verdict for each event, the mask of the hot pixels, and how many events each filter removed."""
    store = stored.open()
    filters = FilterSettings(**settings.filters.model_dump())
    hot = np.zeros(store.size[::-1], bool)
    if filters.hot_pixel_ratio:
        hot = find_hot_pixels(stored.per_pixel(), store.end_us - store.start_us, filters.hot_pixel_ratio)

    with new_file(out.verdicts.path) as file:
        column = ColumnWriter(file, "removed_by", "u1")
        removed = _write_verdicts(store, Cleaner(store.size, hot, filters), column, task)
        file.create_dataset("hot_pixels", data=hot.astype(np.uint8), compression="gzip", track_times=False)

    total = int(store.ms_to_idx[-1])
    kept = total - sum(removed.values())
    out.info.write({"removed": removed, "kept": kept, "hot_pixels": int(hot.sum())})
    _report(removed, total, task.notes)


def _write_verdicts(store: EventStore, cleaner: Cleaner, column: ColumnWriter, task: Task) -> dict[str, int]:
    """Judges the events block by block, and gives the number that each filter removed."""

    def judge_by_pixel(span_us: tuple[int, int]) -> tuple[Events, Array]:
        events = store.window(*span_us)
        return events, cleaner.judge_by_pixel(events, *span_us)

    spans_us = blocks(store.start_us, store.end_us, BLOCK_US)
    judged = in_threads(judge_by_pixel, spans_us, task.threads)
    counts = np.zeros(1 + len(FILTERS), np.int64)  # by verdict, where 0 is for a kept event
    for events, by_pixel in task.counting(judged, len(spans_us)):
        verdicts = cleaner.judge_in_turn(events, by_pixel)
        column.append(verdicts)
        counts += np.bincount(verdicts[verdicts != 0], minlength=len(counts))
    column.finish()
    return dict(zip(FILTERS, counts[1:].tolist(), strict=True))


def _report(removed: dict[str, int], total: int, notes: Notes) -> None:
    """Mentions flicker, and stops the build if hardly an event is left."""
    if removed["flicker"] > _NOTABLE_FLICKER_SHARE * total:
        notes.remark(f"Lamps flicker here: they caused {removed['flicker'] / total:.0%} of the events.")
    if sum(removed.values()) > _MOST_REMOVED_SHARE * total:
        worst = max(removed, key=lambda name: removed[name])
        notes.stop(
            "filters",
            f"The filters removed over {_MOST_REMOVED_SHARE:.0%} of the events, `{worst}` the most. "
            "Check `filters` in params.yaml.",
        )
