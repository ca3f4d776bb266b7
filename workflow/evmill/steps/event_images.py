"""Sequences of event images in back-to-back windows of fixed length, from the first event on (TUMTraf EMOT)."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice

from evmill.arrays import Events
from evmill.events.representations import NO_EVENT, grey, red_and_blue
from evmill.events.windows import WindowCutter
from evmill.formats.frames.images import sparse_png
from evmill.geometry.warp import EventWarp
from evmill.steps._inputs import filtered_events, rig_side
from evmill.steps.job import Job
from evmill.storage.event_store import EventStore
from evmill.storage.tables import ImageTableWriter
from evmill.threads import in_threads

_BATCH = 32


def run(job: Job) -> None:
    store = filtered_events(job)
    warp = EventWarp(rig_side(job)) if "calibration" in job.inputs else None

    def drawn(length_us: int, start_us: int, events: Events) -> tuple[int, int, int, bytes]:
        image = grey(events, store.size)
        image = warp(image, NO_EVENT) if warp else image
        picture = sparse_png(red_and_blue(image) if job.params["style"] == "polarity" else image)
        return length_us, start_us, len(events), picture

    with ExitStack() as files:
        tables = {}
        for window_ms in job.params["windows_ms"]:
            length_us, path = round(window_ms * 1000), job.out / f"{window_ms:g}ms.parquet"
            count = (store.end_us - store.start_us) // length_us
            writer = ImageTableWriter(path, ["start_us", "end_us", "events"], ["image"], count, 16)
            tables[length_us] = files.enter_context(writer)
            if not count:
                job.notes.warn(f"The events last less than {window_ms:g} ms, so that image sequence is empty.")
        windows = _windows(store, list(tables))
        batches = iter(lambda: list(islice(windows, _BATCH)), [])
        for rows in in_threads(lambda batch: [drawn(*window) for window in batch], batches, job.threads):
            for length_us, start_us, count, picture in rows:
                tables[length_us].add(start_us, start_us + length_us, count, picture)
            job.progress((start_us - store.start_us) / (store.end_us - store.start_us))


def _windows(store: EventStore, lengths_us: list[int]) -> Iterator[tuple[int, int, Events]]:
    """Length, start and events of the windows of every length, from one pass over the store."""
    cutters = {length_us: WindowCutter(store.start_us, length_us) for length_us in lengths_us}
    for events in store.chunks():
        yield from ((length_us, *window) for length_us, cutter in cutters.items() for window in cutter.add(events))
    for length_us, cutter in cutters.items():
        yield from ((length_us, *window) for window in cutter.finish(store.end_us))
