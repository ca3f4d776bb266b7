"""Each window's picture and count, against a loop over the events that passed the filters."""

import numpy as np
import pytest

from evmill.artifacts.alignment import RigGrid
from evmill.artifacts.images import EventImages
from evmill.artifacts.publishing import ShownEvents
from evmill.artifacts.sensors import FilteredEvents, StoredEvents, Verdicts
from evmill.artifacts.storage.columns import ColumnWriter, new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.engine.task import Task
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.inputs.frames.images import decode
from evmill.steps.images.event_images import EventImagesSettings, event_images
from support.event_bytes import rows
from support.project import random_events

SIZE = (9, 7)


@pytest.mark.parametrize("windows_ms", [[10, 20, 30], [0.7, 33.333], [7, 250, 900]])
def test_windows_of_any_lengths(windows_ms, tmp_path):
    events = random_events(0, 3000, SIZE, 600_000)
    events = events[(events.t < events.t[0] + 200_000) | (events.t > events.t[0] + 380_000)]
    removed_by = np.random.default_rng(1).choice(np.array([0, 0, 2], np.uint8), len(events))
    stored, out = FilteredEvents(StoredEvents(tmp_path), Verdicts(tmp_path)), EventImages(tmp_path)
    with new_file(stored.stored.events.path) as file, new_file(stored.verdicts.verdicts.path) as verdicts:
        writer, column = EventWriter(file), ColumnWriter(verdicts, "removed_by", "u1")
        writer.append(events)
        writer.finish(SIZE)
        column.append(removed_by)
        column.finish()
    settings = EventImagesSettings(windows_ms=windows_ms, style="grey", side="left")
    rig = RigGrid(tmp_path)
    rig.calibration.write(Calibration(event_camera=Camera(SIZE)))
    event_images(ShownEvents(stored, None), rig, settings, out, Task("a", threads=2))

    first_us, last_us = int(events.t[0]), int(events.t[-1]) + 1
    for window_ms in windows_ms:
        table, length_us = out.images(window_ms).open(), round(window_ms * 1000)
        found = list(zip(*map(table.cells, table.columns), strict=True))
        starts_us = range(first_us, last_us - length_us + 1, length_us)
        assert [row[:2] for row in found] == [(start_us, start_us + length_us) for start_us in starts_us]
        for start_us, end_us, count, picture in found:
            expected = np.full(SIZE[::-1], 128)
            own = rows(events[(removed_by == 0) & (events.t >= start_us) & (events.t < end_us)])
            for _, x, y, p in own:
                expected[y, x] = 255 * p
            assert (count, decode(picture).tolist()) == (len(own), expected.tolist())
