"""Clocks from the scene, on a texture whose place is known at every time."""

import cv2
import numpy as np

from evmill.arrays import Events
from evmill.calibration.evidence.lag import prompt_sum
from evmill.calibration.evidence.pairs import Evidence, holes_around
from evmill.calibration.timing.activity import likely_offsets
from evmill.calibration.timing.estimate import follow_clock
from evmill.geometry.camera import Camera

SIZE = (96, 72)
TEXTURE = 3 * cv2.GaussianBlur(np.random.default_rng(0).normal(size=(240, 260)), (0, 0), 2.5).astype(np.float32)


def change(start_us, end_us, speed):
    def view(t_s):
        x, y = 40 * np.sin(2.1 * t_s) + 30 * np.sin(0.37 * t_s), 40 * np.sin(2.9 * t_s + 1) + 30 * np.sin(0.23 * t_s)
        return cv2.warpAffine(TEXTURE, np.array([[1, 0, -80 - speed * x], [0, 1, -80 - speed * y]]), SIZE)

    return view(end_us / 1e6) - view(start_us / 1e6)


class Sums:
    """The sums of a camera that has no lag and no noise."""

    camera = Camera(SIZE)

    def __init__(self, speed):
        self.speed = speed

    def between(self, start_us, end_us, is_prompt):
        return np.rint(change(start_us, end_us, self.speed) / 0.1)


def followed(true_us, stamps_us, speed=1):
    def gather(rows, t_us):
        firsts = np.linspace(0, len(rows) - 2, 16).astype(int)
        changes = [change(*true_us[rows[[first, first + 1]]], speed) for first in firsts]
        spans_us = np.column_stack([t_us[firsts], t_us[firsts + 1]])
        return Evidence(changes, spans_us, Camera(SIZE), Sums(speed), holes_around(-(10**9), 10**10))

    return follow_clock(stamps_us, gather, np.eye(3), [-80_000, 0, 80_000], may_shift=False)


def test_drift_is_followed_through_an_hour():
    """150 ppm add up to 540 ms, far more than one fit can reach."""
    true_us = np.arange(0, 3600 * 10**6, 40_000)
    stamps_us = true_us - 60_000 - np.rint((true_us - true_us.mean()) * 150e-6).astype(np.int64)
    fit = followed(true_us, stamps_us)
    assert fit.followed_us == np.ptp(stamps_us)
    assert np.abs(fit.clock.to_events(stamps_us) - true_us).max() < 1000


def test_a_still_scene_gives_no_clock():
    true_us = np.arange(0, 10**7, 40_000)
    assert followed(true_us, true_us, speed=0) is None


def test_a_step_is_spread_over_the_time_that_led_to_it():
    """Brightness rises from 10 ms on by a threshold in 10 ms, so events come at 20, 30 and 40 ms."""
    events = Events.of([20_000, 30_000, 40_000], [0] * 3, [0] * 3, [1] * 3)
    sums = [prompt_sum(events, (1, 1), start_us, start_us + 15_000)[0, 0] for start_us in (0, 15_000, 30_000)]
    np.testing.assert_allclose(sums, [0.5, 1.5, 1], atol=1e-3)


def test_an_offset_at_which_the_streams_hardly_overlap_is_not_likely():
    """Both streams last 4 s. An offset of 3 s or more leaves them 1 s together at most."""
    t_us = 40_000 * np.arange(101)
    activities = np.random.default_rng(0).uniform(100, 1000, 100)
    totals = np.append(0, np.cumsum(activities))

    def events_before(times_us):
        return np.interp(times_us, t_us, totals)

    span_us = 0, 4_000_000
    assert likely_offsets(t_us, activities, events_before, span_us, (-1e6, 1e6))[0] == 0
    assert likely_offsets(t_us, activities, events_before, span_us, (3e6, 4e6)) == []
