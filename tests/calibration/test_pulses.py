import numpy as np
import pytest

from evmill.arrays import trigger_table
from evmill.calibration.clocks.pulses import gnss_clock, match_pulses, pulse_times
from evmill.errors import EvmillError

PULSES = 6_400_000 + 40_000 * np.arange(100)


def stamps(pulses_us, jitter_us=20):
    """On a Unix clock that runs 200 ppm fast."""
    noise_us = np.random.default_rng(0).normal(0, jitter_us, len(pulses_us))
    return 1_700_000_000_000_000 + np.rint(pulses_us * 1.0002 + noise_us).astype(np.int64)


def test_a_lost_frame_and_a_lost_pulse_are_named_and_the_clock_is_fitted():
    frames_us = np.delete(PULSES, 50)
    matched = match_pulses(stamps(frames_us), np.delete(PULSES, 20))
    assert np.flatnonzero(matched.pulses < 0).tolist() == [20]
    assert np.delete(PULSES, 20)[matched.lost_stamps].tolist() == [PULSES[50]]
    assert np.abs(matched.clock.to_events(stamps(frames_us, 0)) - frames_us).max() < 50
    assert (matched.clock.drift_ppm, matched.residual_us) == (pytest.approx(-200, abs=5), pytest.approx(20, abs=4))


def test_uneven_intervals_tell_which_pulse_is_the_first_frames():
    pulses_us = PULSES + np.random.default_rng(1).integers(-500, 500, 100)
    assert match_pulses(stamps(pulses_us[7:95]), pulses_us).pulses.tolist() == list(range(7, 95))


def test_even_intervals_with_spare_pulses_are_refused_until_one_is_named():
    with pytest.raises(EvmillError, match="3 periods more.*first_pulse"):
        match_pulses(stamps(PULSES[3:]), PULSES)
    assert match_pulses(stamps(PULSES[3:]), PULSES, first_pulse=3).pulses[0] == 3


def test_pulses_of_another_rate_are_refused():
    with pytest.raises(EvmillError, match="pulses come every 80,000"):
        match_pulses(stamps(PULSES), PULSES[::2])


def test_an_exposure_signal_gives_middles_and_widths():
    edges = trigger_table([5, 100, 110, 200, 300, 320, 400, 410], 0, [0, 1, 0, 1, 1, 0, 1, 0])
    assert [part.tolist() for part in pulse_times(edges, "middle", False)] == [[105, 310, 405], [10, 20, 10]]
    assert pulse_times(edges, "start", True)[0].tolist() == [5, 110, 320, 410]


def test_pps_gives_absolute_time_across_a_lost_pulse():
    clock, residual_us = gnss_clock(250_000 + 1_000_030 * np.array([0, 1, 2, 4, 5]), 1_700_000_000)
    assert clock.from_events(np.array([250_000 + 3_500_105])).tolist() == [1_700_000_003_500_000]
    assert (clock.drift_ppm, residual_us) == (pytest.approx(30), 0)
    with pytest.raises(EvmillError, match="once a second"):
        gnss_clock(PULSES, 0)


def test_two_lost_edges_do_not_make_one_long_pulse():
    edges = trigger_table([100, 110, 200, 310, 400, 410, 500, 510], 0, [1, 0] * 4)
    assert pulse_times(edges, "middle", False)[0].tolist() == [105, 405, 505]


def test_pulses_that_run_a_percent_slow_are_not_these_frames():
    stamps_us = 40_000 * np.arange(300)
    with pytest.raises(EvmillError, match="not these frames'"):
        match_pulses(stamps_us, 40_400 * np.arange(300))
