"""Frames that are timed by a few trigger edges, whose true times can be worked by hand."""

import numpy as np
import pytest

from evmill.arrays import trigger_table
from evmill.calibration.clocks.triggers import TriggerInput, TriggerOptions
from evmill.errors import EvmillError, Notes

STARTS_US = 1_000_000 + 40_000 * np.arange(10)


def timed(starts_us, width_us, edge=None, is_timed=True):
    """The times of one frame for each pulse. A frame is exposed for as long as its pulse is high."""
    count = len(starts_us)
    edges_us = np.column_stack([starts_us, starts_us + width_us]).ravel()
    triggers = TriggerInput(trigger_table(edges_us, 0, [True, False] * count), "events.raw")
    frames = {"frame": np.arange(count), "t_us": 40_000 * np.arange(count), "exposure_us": np.full(count, width_us)}
    options = TriggerOptions(channel=None, edge=edge, active_low=False, first_pulse=None)
    return triggers.time_frames(frames, is_timed, options, Notes()).table["t_us"].tolist()


@pytest.mark.parametrize("edge", [None, "start", "middle", "end"])
def test_every_edge_leads_to_the_middle_of_the_exposure(edge):
    assert timed(STARTS_US, 6000, edge) == (STARTS_US + 3000).tolist()


def test_a_line_that_is_mostly_high_must_be_confirmed():
    with pytest.raises(EvmillError, match="high for about half"):
        timed(STARTS_US, 30_000)
    assert timed(STARTS_US, 30_000, "middle") == (STARTS_US + 15_000).tolist()


def test_frames_without_times_are_not_counted_off_across_a_lost_pulse():
    assert timed(STARTS_US, 6000, is_timed=False) == (STARTS_US + 3000).tolist()
    with pytest.raises(EvmillError, match="cannot be counted off"):
        timed(np.delete(STARTS_US, 4), 6000, is_timed=False)
