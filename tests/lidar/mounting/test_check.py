from dataclasses import replace

import cv2
import numpy as np
import pytest

from support.driving import checked_after, opencalib_sightings, simulated_sightings


def test_two_degrees_are_mended_and_a_right_mounting_is_kept():
    sightings, camera = simulated_sightings(0)
    left_deg, finding = checked_after(sightings, camera, 2)
    assert (left_deg < 0.3, finding.end, finding.offset_us) == (True, "mended", 0)
    assert checked_after(sightings[:2], camera, 0)[1].end == "holds"


def test_a_clock_that_is_40_ms_off_is_found():
    finding = checked_after(*simulated_sightings(0, late_us=40_000), 2)[1]
    assert finding.offset_us == pytest.approx(-40_000, abs=5000)


@pytest.mark.parametrize("change", [np.zeros_like, lambda grey: cv2.flip(grey, 0)], ids=["blank", "upside down"])
def test_pictures_that_do_not_show_the_scene_change_nothing(change):
    sightings, camera = simulated_sightings(0)
    unrelated = [replace(seen, grey=change(seen.grey)) for seen in sightings[:2]]
    assert checked_after(unrelated, camera, 2)[1].end in ("unchecked", "off")


def test_a_real_rig_keeps_its_published_calibration_and_a_wrong_one_is_noticed():
    sightings, camera = opencalib_sightings()
    assert checked_after(sightings, camera, 0)[1].end == "holds"
    assert checked_after(sightings, camera, 2, seed=7)[1].end in ("mended", "off")
