from dataclasses import replace

import cv2
import numpy as np
import pytest

from support.driving import opencalib_sightings, refined_after, simulated_sightings


def test_two_degrees_are_mended_and_a_right_guess_is_kept():
    sightings, K = simulated_sightings(0)
    left_deg, result = refined_after(sightings, K, 2)
    assert (left_deg < 0.3, result.offset_us, result.score_after > result.score_before) == (True, 0, True)
    assert refined_after(sightings[:2], K, 0)[1].angle_deg == 0


def test_a_clock_that_is_25_ms_off_is_found():
    assert refined_after(*simulated_sightings(0, late_us=25_000), 2)[1].offset_us == pytest.approx(-25_000, abs=5000)


@pytest.mark.parametrize("change", [np.zeros_like, lambda grey: cv2.flip(grey, 0)], ids=["blank", "upside down"])
def test_pictures_that_do_not_show_the_scene_change_nothing(change):
    sightings, K = simulated_sightings(0)
    assert refined_after([replace(seen, grey=change(seen.grey)) for seen in sightings[:2]], K, 2)[1].angle_deg == 0


def test_a_real_rig_keeps_its_published_calibration_and_mends_a_wrong_one():
    sightings, K = opencalib_sightings()
    assert refined_after(sightings, K, 0)[0] == 0
    assert refined_after(sightings, K, 2, seed=7)[0] < 1
