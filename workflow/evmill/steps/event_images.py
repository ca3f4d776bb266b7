"""Sequences of event images in back-to-back windows of fixed length, from the first event on (TUMTraf EMOT)."""

from collections.abc import Iterable
from contextlib import ExitStack

from evmill.arrays import Events
from evmill.events.representations import NO_EVENT, grey, red_and_blue
from evmill.events.windows import WindowCutter
from evmill.formats.images import sparse_png
from evmill.formats.tables import ImageTableWriter
from evmill.geometry.warp import EventWarp
from evmill.steps._inputs import filtered_events, rig_side
from evmill.steps.job import Job


def run(job: Job) -> None:
    store = filtered_events(job)
    warp = EventWarp(rig_side(job)) if "calibration" in job.inputs else None

    def write(table: ImageTableWriter, length_us: int, windows: Iterable[tuple[int, Events]]) -> None:
        for start_us, events in windows:
            image = grey(events, store.size)
            image = warp(image, NO_EVENT) if warp else image
            picture = sparse_png(red_and_blue(image) if job.params["style"] == "polarity" else image)
            table.add(start_us, start_us + length_us, len(events), picture)

    with ExitStack() as files:
        outputs = []
        for window_ms in job.params["windows_ms"]:
            length_us, path = round(window_ms * 1000), job.out / f"{window_ms:g}ms.parquet"
            table = files.enter_context(ImageTableWriter(path, ["start_us", "end_us", "events"], ["image"], 16))
            outputs.append((table, length_us, WindowCutter(store.start_us, length_us)))
            if length_us > store.end_us - store.start_us:
                job.notes.warn(f"The events last less than {window_ms:g} ms, so that image sequence is empty.")
        for events in store.chunks():
            for table, length_us, cutter in outputs:
                write(table, length_us, cutter.add(events))
            if len(events):
                job.progress((events.t[-1] - store.start_us) / (store.end_us - store.start_us))
        for table, length_us, cutter in outputs:
            write(table, length_us, cutter.finish(store.end_us))
