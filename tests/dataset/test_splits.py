import numpy as np
import pytest

from evmill.dataset.splits import find_overlaps, rows_at, run_starts, split_by_time
from support import event_bytes
from support.project import random_events, save_events

FRACTIONS = {"train": 0.5, "test": 0.5}


def test_halves_with_a_gap():
    assert split_by_time(np.arange(10), FRACTIONS, 3).tolist() == ["train"] * 4 + [""] * 2 + ["test"] * 4


@pytest.mark.parametrize("count", [1, 4])
def test_a_short_sequence_stays_whole(count):
    assert split_by_time(np.arange(count), FRACTIONS, 3).tolist() == ["train"] * count


def test_runs_break_at_a_missing_frame_or_a_pause():
    frames = np.array([0, 1, 3, 4, 5, 6])
    t_us = np.array([0, 10, 20, 30, 90, 100])
    assert np.flatnonzero(run_starts(frames, t_us)).tolist() == [0, 2, 4]


def test_an_instant_matches_within_a_third_of_the_period():
    samples_us = np.array([0, 30, 60, 90])
    stored_us = np.array([0, 30, 90])
    wanted_us = np.array([-11, -10, 20, 40, 41, 60, 95])
    assert rows_at(wanted_us, stored_us, samples_us).tolist() == [-1, 0, 1, 1, -1, -1, 2]


def test_equal_hashes_are_an_overlap_only_at_one_shift_in_time():
    hashes = [11, 12, 13, 14]
    seconds = {"whole": [1, 2, 3, 4], "chance": [9, 1, 7, 3], "cut": [0, 1, 2, 8]}
    marks = {name: np.column_stack([hashes, np.array(own) * 10**6]) for name, own in seconds.items()}

    [overlap] = find_overlaps(marks)

    assert overlap.names == ("whole", "cut")
    assert (np.array(overlap.t_us) // 10**6).tolist() == [[1, 2, 3], [0, 1, 2]]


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
