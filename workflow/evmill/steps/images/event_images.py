"""Sequences of event images in back-to-back windows of fixed length, from the first event on (TUMTraf EMOT)."""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import chain, pairwise
from typing import Self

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
_Row = tuple[int, int, int, bytes]
"""Start, end, number of events and picture."""


class EventImagesSettings(StepSettings):
    windows_ms: list[float]
    style: str
    side: str

    @classmethod
    def of(cls, view: View) -> Self | None:
        if not view.params.event_images.windows_ms:
            return None
        return cls.taking(view.params.event_images, side=view.side)


@step(View, version=6)
def event_images(
    events: ShownEvents,
    rig: RigGrid,
    settings: EventImagesSettings,
    out: EventImages,
    task: Task,
) -> None:
    store = events.open()
    first_us, last_us = store.start_us, store.end_us
    warp = EventWarp(rig.of_side(settings.side))

    lengths_us = [round(window_ms * 1000) for window_ms in settings.windows_ms]
    counts = [(last_us - first_us) // length_us for length_us in lengths_us]
    batch_us = max(lengths_us) * max(_BATCH_US // max(lengths_us), 1)

    def encode(image: Array) -> bytes:
        image = warp(image, NO_EVENT)
        return sparse_png(red_and_blue(image)) if settings.style == "polarity" else event_png(image)

    def draw(since_us: int) -> list[list[_Row]]:
        """For each length, the windows that start in one batch of time."""
        edges_us = []
        for length_us, count in zip(lengths_us, counts, strict=True):
            first, last = (min(-(-t_us // length_us), count) for t_us in (since_us, since_us + batch_us))
            edges_us.append([first_us + number * length_us for number in range(first, last + 1)])
        return _between_edges(store, edges_us, encode)

    with ExitStack() as files:
        tables = []
        for window_ms, count in zip(settings.windows_ms, counts, strict=True):
            tables.append(files.enter_context(out.images(window_ms).writer(count)))
            if not count:
                task.notes.omitted(f"The events last less than {window_ms:g} ms, so that image sequence is empty.")
        batches_us = range(0, last_us - first_us, batch_us)
        for made in task.counting(in_threads(draw, batches_us, task.threads), len(batches_us)):
            for table, rows in zip(tables, made, strict=True):
                for cells in rows:
                    table.add(*cells)


def _between_edges(store: EventStore, edges_us: list[list[int]], encode: Callable[[Array], bytes]) -> list[list[_Row]]:
    """The windows of several lists of edges, from one reading of their events."""
    rows = {t_us: store.row_at(t_us) for t_us in sorted(chain(*edges_us))}
    first = min(rows.values())
    x, y, p, is_removed = store.pixels(first, max(rows.values()))
    places = places_of(x, y, store.size)
    places[is_removed] = spare_place(store.size)

    def row(start_us: int, end_us: int) -> _Row:
        own = slice(rows[start_us] - first, rows[end_us] - first)
        count = own.stop - own.start - np.count_nonzero(is_removed[own])
        return start_us, end_us, int(count), encode(painted(places[own], p[own], store.size))

    return [[row(*span) for span in pairwise(edges)] for edges in edges_us]
