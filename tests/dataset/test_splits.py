import numpy as np
import pytest

from evmill.dataset.splits import run_starts, split_by_time
from support import event_bytes
from support.project import random_events, save_events

FRACTIONS = {"train": 0.5, "test": 0.5}


def test_halves_with_a_gap():
    assert split_by_time(np.arange(10), FRACTIONS, 3).tolist() == ["train"] * 4 + [""] * 2 + ["test"] * 4


@pytest.mark.parametrize("count", [1, 4])
def test_a_short_sequence_stays_whole(count):
    assert split_by_time(np.arange(count), FRACTIONS, 3).tolist() == ["train"] * count


def test_runs_break_at_a_missing_frame_or_a_pause():
    assert np.flatnonzero(run_starts(np.array([0, 1, 3, 4, 5, 6]), np.array([0, 10, 20, 30, 90, 100]))).tolist() == [
        0,
        2,
        4,
    ]


def test_an_overlapping_cut_in_another_format_is_leakage(project):
    events = random_events(0, 40_000, span_us=400_000)
    save_events(project.raw / "whole", events)
    (project.raw / "cut").mkdir()
    event_bytes.evt2(project.raw / "cut" / "events.raw", events[17_000:])
    project.set(
        exports=[], event_images={"windows_ms": []}, labels={"detector": "none"}, splits={"sequences": {"cut": "test"}}
    )
    project.build(ok=False)
    assert "Leakage: cut and whole hold the same recording" in project.printed
    project.set(splits={"sequences": {"cut": "train"}})
    project.build("evmill", "stage", "build")
    assert "The same recording is in cut and whole" in project.printed
