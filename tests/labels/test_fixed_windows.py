"""The labels of back-to-back windows, for an object that moves by one pixel a millisecond."""

import numpy as np

from evmill.labels.table import box_table
from evmill.labels.tracking.fixed_windows import label_windows


def windows_of(samples_ms, unlabelled_ms=(), holes_ms=()):
    """Labels the ten windows of 20 ms from time 0 on, whose middles lie at 10, 30, ... 190 ms."""
    samples_ms = np.array(samples_ms)
    frames = np.arange(len(samples_ms))
    samples = {
        "frame": frames,
        "t_us": samples_ms * 1000,
        "labelled": ~np.isin(samples_ms, unlabelled_ms),
        "flags": np.full(len(frames), "dark"),
    }
    boxes = box_table(frame=frames, t_us=samples["t_us"], track_id=1, label="car", x=samples_ms, y=0, w=30, h=20)
    holes_us = np.array(holes_ms, np.int64).reshape(-1, 2) * 1000
    return label_windows(boxes, samples, (0, 205_000), 20_000, holes_us)


def labelled_middles_ms(labelled):
    middles_us = labelled.windows["t_us"][labelled.windows["labelled"]]
    assert labelled.boxes["t_us"].tolist() == middles_us.tolist()
    return (middles_us // 1000).tolist()


def test_a_box_lies_where_its_object_is_in_the_middle_of_the_window():
    labelled = windows_of([30, 65, 100, 135])
    assert labelled_middles_ms(labelled) == [30, 50, 70, 90, 110, 130]
    assert labelled.boxes["x"].tolist() == [30, 50, 70, 90, 110, 130]
    assert labelled.boxes["frame"].tolist() == [1, 2, 3, 4, 5, 6]
    assert labelled.windows["sample"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 3, 3]


def test_no_window_is_labelled_across_a_missing_sample():
    assert labelled_middles_ms(windows_of([0, 40, 80, 160, 200])) == [10, 30, 50, 70, 170, 190]


def test_no_window_is_labelled_beside_an_unlabelled_sample():
    assert labelled_middles_ms(windows_of([0, 40, 80, 120, 160], unlabelled_ms=[80])) == [10, 30, 130, 150]


def test_a_window_that_lacks_events_is_flagged_and_unlabelled():
    labelled = windows_of([0, 40, 80], holes_ms=[[22, 28]])
    assert labelled_middles_ms(labelled) == [10, 50, 70]
    assert labelled.windows["flags"][:3].tolist() == ["dark", "missing_events dark", "dark"]
