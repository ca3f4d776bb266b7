"""The user's own depth maps, as the reference of the depth labels."""

import numpy as np
import pytest

from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.steps.lidar.reference_depth import _from_files

CALIBRATION = Calibration(Camera((8, 6), np.array([[10.0, 0, 3.5], [0, 10, 2.5], [0, 0, 1]])))
LISTED = {"frame": np.array([0, 1]), "file": np.array(["7.png", "9.png"])}


def depths_read(folder, depth_by_stem):
    for stem, depth_m in depth_by_stem.items():
        np.save(folder / f"{stem}.npy", np.full((3, 4), depth_m, np.float32))
    return [depth[3, 4] for depth in _from_files(folder, LISTED, [0, 1], CALIBRATION)]


@pytest.mark.parametrize("files", [{"7": 5, "9": 6, "0": 50}, {"000000": 5, "000001": 6}], ids=["name", "index"])
def test_a_smaller_map_is_found_by_the_name_of_its_frame_or_else_by_its_index(tmp_path, files):
    assert depths_read(tmp_path, files) == [5, 6]


def test_names_and_indices_are_not_mixed(tmp_path):
    with pytest.raises(EvmillError, match="no depth map for frame 1"):
        depths_read(tmp_path, {"7": 5, "1": 6})
