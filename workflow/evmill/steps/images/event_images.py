"""Sequences of event images in back-to-back windows of fixed length, from the first event on (TUMTraf EMOT)."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Annotated, Self

from evmill.arrays import Events
from evmill.artifacts.alignment import RigCalibration
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.images import EventImages
from evmill.artifacts.sensors import FilteredEvents
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import When
from evmill.events.representations import NO_EVENT, grey, red_and_blue
from evmill.events.windows import WindowCutter
from evmill.formats.frames.event_png import event_png
from evmill.formats.frames.images import sparse_png
from evmill.geometry.warp import EventWarp
from evmill.steps.align.stated import StatedRig, recorded_sources
from evmill.steps.scopes import View
from evmill.storage.event_store import EventStore
from evmill.threads import in_threads

_BATCH = 32


class Settings(StepSettings):
    windows_ms: list[float]
    style: str
    side: str
    may_be_warped: bool
    """Only stated or measured intrinsics can move the grid off the event sensor's own pixels."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        if not view.params.event_images.windows_ms:
            return None
        may_be_warped = any(
            source.shows_board or StatedRig.of(source.recording).files() or recorded_sources(source.recording)[0]
            for source in view.rig.sources[:1]
        )
        return cls.taking(view.params.event_images, side=view.side, may_be_warped=may_be_warped)


@step(View, version=2, threads=4)
def event_images(
    events: FilteredEvents,
    rig: Annotated[RigCalibration | None, When(lambda settings: settings.may_be_warped)],
    trim: Trimmed | None,
    settings: Settings,
    out: EventImages,
    task: Task,
) -> None:
    store = events.open()
    first_us, last_us = trim.within(store.start_us, store.end_us) if trim else (store.start_us, store.end_us)
    warp = EventWarp(rig.of_side(settings.side)) if rig else None

    def drawn(length_us: int, start_us: int, events: Events) -> tuple[int, int, int, bytes]:
        image = grey(events, store.size)
        image = warp(image, NO_EVENT) if warp else image
        picture = sparse_png(red_and_blue(image)) if settings.style == "polarity" else event_png(image)
        return length_us, start_us, len(events), picture

    with ExitStack() as files:
        tables = {}
        for window_ms in settings.windows_ms:
            length_us = round(window_ms * 1000)
            count = (last_us - first_us) // length_us
            tables[length_us] = files.enter_context(out.images(window_ms).writer(count))
            if not count:
                task.notes.warn(f"The events last less than {window_ms:g} ms, so that image sequence is empty.")
        windows = _windows(store, first_us, last_us, list(tables))
        batches = iter(lambda: list(islice(windows, _BATCH)), [])
        for rows in in_threads(lambda batch: [drawn(*window) for window in batch], batches, task.threads):
            for length_us, start_us, count, picture in rows:
                tables[length_us].add(start_us, start_us + length_us, count, picture)
            task.progress((start_us - first_us) / (last_us - first_us))


def _windows(
    store: EventStore, first_us: int, last_us: int, lengths_us: list[int]
) -> Iterator[tuple[int, int, Events]]:
    """Length, start and events of the windows of every length, from one pass over the store."""
    cutters = {length_us: WindowCutter(first_us, length_us) for length_us in lengths_us}
    for events in store.chunks(first_us, last_us):
        yield from ((length_us, *window) for length_us, cutter in cutters.items() for window in cutter.add(events))
    for length_us, cutter in cutters.items():
        yield from ((length_us, *window) for window in cutter.finish(last_us))
