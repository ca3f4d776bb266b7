"""Gives each stored event a verdict: kept, or the filter that removed it."""

import h5py
import numpy as np

from evmill.events.cleaning import FILTERS, Cleaner, FilterSettings
from evmill.events.filters import find_hot_pixels
from evmill.events.flicker import BLOCK_US
from evmill.events.windows import blocks
from evmill.steps.job import Job
from evmill.storage.event_store import Column, EventStore, new_file
from evmill.storage.json_files import write_json
from evmill.threads import in_threads


def run(job: Job) -> None:
    path, settings = job.inputs["events"] / "events.h5", FilterSettings(**job.params)
    store = EventStore(path)
    duration_us = store.end_us - store.start_us
    hot = np.zeros(store.size[::-1], bool)
    if settings.hot_pixel_ratio:
        with h5py.File(path, locking=False) as file:
            hot = find_hot_pixels(file["events_per_pixel"][:], duration_us, settings.hot_pixel_ratio)
    cleaner, removed = Cleaner(store.size, hot, settings), dict.fromkeys(FILTERS, 0)
    with new_file(job.out / "verdicts.h5") as file:
        column = Column(file, "removed_by", "u1")
        parts = blocks(store.chunks(), store.start_us, store.end_us, BLOCK_US)
        judged = in_threads(lambda part: (*part, cleaner.judge_by_pixel(part[2], *part[:2])), parts, job.threads)
        for _, end_us, events, verdicts in judged:
            column.append(cleaner.judge_in_turn(events, verdicts))
            for number, name in enumerate(FILTERS, 1):
                removed[name] += int(np.count_nonzero(verdicts == number))
            job.progress((end_us - store.start_us) / duration_us)
        column.finish()
        file.create_dataset("hot_pixels", data=hot.astype(np.uint8), compression="gzip", track_times=False)
    total = int(store.ms_to_idx[-1])
    write_json(
        job.out / "info.json", {"removed": removed, "kept": total - sum(removed.values()), "hot_pixels": int(hot.sum())}
    )
    if removed["flicker"] > 0.02 * total:
        job.notes.remark(f"Lamps flicker here: they caused {removed['flicker'] / total:.0%} of the events.")
    if sum(removed.values()) > 0.9 * total:
        worst = max(removed, key=removed.__getitem__)
        job.notes.warn(
            f"The filters removed over 90% of the events, `{worst}` the most. Check `filters` in params.yaml."
        )
