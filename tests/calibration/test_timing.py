"""The check of the frames' times, on recordings whose true times are known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from evmill.calibration.clocks.pulses import Clock
from evmill.calibration.timing.result import Slip, Timing
from evmill.calibration.timing.scan import best_path
from support.recordings import panning, seen_otherwise, two_real_cameras, warped_davis

PERIOD_US = 40_000


@cache
def pan(**options):
    return panning(**options)[0]


def errors_us(recording, wrong_us, **known):
    """The errors that are left in the times which the check knows."""
    t_us = recording.t_us + wrong_us
    mended_us, is_known = replace(recording, t_us=t_us).timing(**known).mended(t_us)
    return (mended_us - recording.t_us)[is_known]


@pytest.mark.parametrize("frames", [0, 1, -3, 12])
def test_whole_frames_are_mended_exactly(frames):
    assert not errors_us(pan(), frames * PERIOD_US).any()


@pytest.mark.parametrize("steady", [False, True])
def test_a_part_of_a_frame_is_mended_and_a_latency_is_not(steady):
    assert np.abs(errors_us(pan(steady=steady), 13_000)).max() < 1000
    assert set(errors_us(pan(steady=steady), -3000)) == {-3000}


@pytest.mark.parametrize("frames", [1, -1], ids=["a lost trigger", "a lost frame"])
def test_a_slip_is_mended_at_the_cost_of_a_few_frames(frames):
    recording = pan()
    if frames < 0:
        recording = replace(recording, frames=recording.frames[:14] + recording.frames[15:])
        recording = replace(recording, t_us=np.delete(recording.t_us, 14))
    left_us = errors_us(recording, frames * PERIOD_US * (np.arange(len(recording.t_us)) >= 14))
    assert not left_us.any() and len(left_us) >= len(recording.t_us) - 3


def test_a_drift_is_followed():
    recording = panning(frames=300, size=(64, 48))[0]
    assert np.abs(errors_us(recording, (recording.t_us * 2500e-6).astype(int))).max() < 3000


@pytest.mark.parametrize("steady", [False, True])
def test_a_rolling_shutter_is_measured(steady):
    timing = pan(readout_us=30_000, steady=steady).timing(may_have_parallax=True)
    assert (timing.readout_us, timing.changes_times) == (pytest.approx(30_000, abs=1500), False)
    assert pan(steady=steady).timing().readout_us == 0


def test_mended_times_keep_rising():
    timing = Timing(Clock(), (Slip(20, 40, -30),))
    t_us, is_known = timing.mended(np.array([10, 20, 30, 40, 50, 60]))
    assert t_us[is_known].tolist() == [10, 20, 30]


@pytest.mark.parametrize("frames", [0, -1, 2])
def test_two_real_cameras(frames):
    recording = seen_otherwise(two_real_cameras("ef-bsergb-aqua"), (1100, 700))
    assert not errors_us(recording, frames * 38_474, may_have_parallax=True).any()


@pytest.mark.parametrize("name", ["ef-davis240-slider/events_chunk.txt", "ef-davis346-road/sample.aedat4"])
def test_a_real_sensors_lag_is_no_fault(name):
    timing = warped_davis(name).timing()
    assert (timing.changes_times, timing.readout_us) == (False, 0)


def test_one_pair_that_slightly_prefers_another_offset_is_no_slip():
    """Each row is a pair's correlation at two offsets."""
    correlations = np.array([[0.8, 0.3], [0.7, 0.72], [0.8, 0.3], [0.2, 0.8], [0.2, 0.8]])
    assert best_path(correlations).tolist() == [0, 0, 0, 1, 1]
