"""Stored events are found by their time, to the microsecond."""

import pytest

from evmill.arrays import Events
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventStore, EventWriter

TIMES_US = [5000, 5400, 6000, 6500, 6500, 6999, 9001]


@pytest.fixture
def store(tmp_path):
    zeros = [0] * len(TIMES_US)
    with new_file(tmp_path / "events.h5") as file:
        writer = EventWriter(file)
        writer.append(Events.of(TIMES_US, zeros, zeros, zeros))
        writer.finish((1, 1))
    return EventStore(tmp_path / "events.h5")


@pytest.mark.parametrize(
    ("start_us", "end_us", "expected_us"),
    [
        (5400, 6000, [5400]),
        (5401, 6001, [6000]),
        (6500, 6501, [6500, 6500]),
        (7000, 9001, []),
        (0, 10**9, TIMES_US),
    ],
)
def test_a_window_includes_its_start_and_not_its_end(store, start_us, end_us, expected_us):
    assert store.window(start_us, end_us).t.tolist() == expected_us


@pytest.mark.parametrize(("t_us", "row"), [(0, 0), (6000, 2), (6500, 3), (6501, 5), (10**9 + 1, 7)])
def test_the_row_of_a_time_is_that_of_the_first_event_from_then_on(store, t_us, row):
    assert store.row_at(t_us) == row
