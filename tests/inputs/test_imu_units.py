from pathlib import Path

import numpy as np
import pytest

from evmill.errors import Notes
from evmill.inputs.imu_units import in_si_units


@pytest.mark.parametrize(("turn", "turn_rad_s", "ends"), [(30, 30, []), (180, np.pi, ["mended"])])
def test_a_turn_too_fast_for_its_stated_radians_is_read_as_degrees(turn, turn_rad_s, ends):
    notes = Notes()
    readings = in_si_units(Path("imu.csv"), np.array([[0, 0, 9.8, turn, 0, 0]] * 10), "gx_rad_s", notes)
    assert readings[0].tolist() == pytest.approx([0, 0, 9.8, turn_rad_s, 0, 0])
    assert [end for end, _ in notes.ends()] == ends
