"""Draws sequences of event images in back-to-back windows of fixed length, from the first event on (TUMTraf EMOT)."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import RigGrid
from evmill.artifacts.images import EventImages
from evmill.artifacts.publishing import ShownEvents
from evmill.artifacts.storage.event_store import EventStore
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.events.pixels import places_of, spare_place
from evmill.events.representations import NO_EVENT, painted, red_and_blue
from evmill.geometry.warp import EventWarp
from evmill.inputs.frames.event_png import event_png
from evmill.inputs.frames.images import sparse_png
from evmill.steps.scopes import View
from evmill.threads import in_threads

_BATCH_US = 120_000
"""One thread reads about this span of events at a time, and draws the windows of all lengths from it."""


class EventImagesSettings(StepSettings):
    """The `event_images` of params.yaml, and the side of the rig that a view is on."""

    windows_ms: list[float]
    style: str
    side: str

    @classmethod
    def of(cls, view: View) -> Self | None:
        """Gives a view's settings, or None if no length of window is asked for."""
        if not view.params.event_images.windows_ms:
            return None
        return cls.taking(view.params.event_images, side=view.side)


class _DrawnWindow(NamedTuple):
    """One row of an image sequence's table."""

    start_us: int
    end_us: int
    events: int
    png: bytes


@dataclass(frozen=True)
class _WindowSeries:
    """A number of back-to-back windows of one length."""

    start_us: int
    length_us: int
    total: int

    def edges_us(self, since_us: int, until_us: int) -> list[int]:
        """Gives the rising starts and ends of the windows that start within [since, until)."""
        first = self._count_before(since_us)
        last = self._count_before(until_us)
        return [self.start_us + number * self.length_us for number in range(first, last + 1)]

    def _count_before(self, t_us: int) -> int:
        """Gives the number of windows that start before a time."""
        started = (t_us - self.start_us + self.length_us - 1) // self.length_us
        return min(started, self.total)


@step(View, version=6)
def event_images(
    events: ShownEvents,
    rig: RigGrid,
    settings: EventImagesSettings,
    out: EventImages,
    task: Task,
) -> None:
    """Writes a table of event images on the grid for each length of window."""
    store = events.open()
    warp = EventWarp(rig.of_side(settings.side))
    all_series = []
    for window_ms in settings.windows_ms:
        length_us = round(window_ms * 1000)
        total = (store.end_us - store.start_us) // length_us
        all_series.append(_WindowSeries(store.start_us, length_us, total))
    longest_us = max(series.length_us for series in all_series)
    batch_us = longest_us * max(_BATCH_US // longest_us, 1)

    def encode(raw: Array) -> bytes:
        image = warp(raw, NO_EVENT)
        if settings.style == "polarity":
            return sparse_png(red_and_blue(image))
        return event_png(image)

    def draw_batch(since_us: int) -> list[list[_DrawnWindow]]:
        edges_us = [series.edges_us(since_us, since_us + batch_us) for series in all_series]
        return _draw_between_edges(store, edges_us, encode)

    with ExitStack() as files:
        writers = []
        for window_ms, series in zip(settings.windows_ms, all_series, strict=True):
            writers.append(files.enter_context(out.images(window_ms).writer(series.total)))
            if not series.total:
                task.notes.omitted(f"The events last less than {window_ms:g} ms, so that image sequence is empty.")

        starts_us = range(store.start_us, store.end_us, batch_us)
        batches = in_threads(draw_batch, starts_us, task.threads)
        for batch in task.counting(batches, len(starts_us)):
            for writer, windows in zip(writers, batch, strict=True):
                for window in windows:
                    writer.add(*window)


def _draw_between_edges(
    store: EventStore, edges_us: list[list[int]], encode: Callable[[Array], bytes]
) -> list[list[_DrawnWindow]]:
    """Draws the windows of several lists of edges, from one reading of their events."""
    rows = {t_us: store.row_at(t_us) for t_us in sorted(chain(*edges_us))}
    first_row = min(rows.values())
    x, y, p, is_removed = store.pixels(first_row, max(rows.values()))
    places = places_of(x, y, store.size)
    places[is_removed] = spare_place(store.size)

    def draw(start_us: int, end_us: int) -> _DrawnWindow:
        own = slice(rows[start_us] - first_row, rows[end_us] - first_row)
        kept = own.stop - own.start - np.count_nonzero(is_removed[own])
        raw = painted(places[own], p[own], store.size)
        return _DrawnWindow(start_us, end_us, int(kept), encode(raw))

    windows = []
    for own_edges_us in edges_us:
        windows.append([draw(start_us, end_us) for start_us, end_us in pairwise(own_edges_us)])
    return windows
