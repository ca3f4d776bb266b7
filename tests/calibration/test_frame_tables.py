"""Which frames of a stereo rig's two sides show the same instant."""

import numpy as np

from evmill.calibration.clocks.frame_tables import has_partner


def table(frames, first_us):
    frames = np.array(frames)
    return {"frame": frames, "t_us": first_us + 40_000 * frames}


def test_frames_with_the_same_stamps_pair_up_by_number_whatever_the_event_clocks_say():
    left = table([0, 1, 2, 3], 0)
    right_stamps = table([0, 1, 3], 0)
    right = table([0, 1, 3], 7_000_000)
    assert has_partner(left, right, left, right_stamps).tolist() == [True, True, False, True]


def test_a_camera_that_started_later_pairs_up_by_time():
    left = table([0, 1, 2, 3], 0)
    right = table([0, 1, 2, 3], 81_000)
    assert has_partner(left, right, left, right).tolist() == [False, False, True, True]
