"""LiDARs that have slipped or point any way, and wide lenses, through whole builds."""

import cv2
import numpy as np
import pytest

from evmill.simulation.rigs import turn
from support.team import Clone
from support.yard import CAR, FISHEYE, Yard

pytestmark = pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")
YARDS = {
    "level": Yard(),
    "fisheye": Yard(FISHEYE),
    "slipped": Yard(slip_deg=(2, -1, 1)),
    "accepted": Yard(slip_deg=(3, 0, 0)),
    "masked": Yard(slip_deg=(3, 0, 0)),
    "tilted": Yard(world_R_lidar=turn(0, 20, 0), beams_deg=(-15, 30)),
    "hanging": Yard(world_R_lidar=turn(180, 0, 0), beams_deg=(-15, 25)),
    "mirrored": Yard(),
}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Clone.create(tmp_path_factory.mktemp("mountings") / "project", exports=[], labels={"detector": "none"})
    for name, yard in YARDS.items():
        flipped = {"flipped": lambda picture: cv2.flip(picture, 1)} if name == "mirrored" else {}
        yard.save(project.raw / name, with_poses=name != "hanging", **flipped)
    project.describe("mirrored", frames={"flip": "horizontal"})
    project.describe("masked", mask={"frames": [0, 0, 20, 20]})
    project.describe("accepted", mask={"frames": [0, 0, 20, 20]}, accept=["mounting", "depth"])
    project.build(ok=False)
    return project


@pytest.mark.parametrize("name", ["level", "fisheye", "slipped", "tilted", "hanging", "mirrored"])
def test_depth_and_flow_are_right(built, name):
    yard, sample = YARDS[name], built.open().sequence(name)[3]
    errors_px, is_car = yard.flow_errors_px(sample), yard.view(0.3)[1] == CAR
    assert yard.share_right(sample) > 0.98
    assert np.nanmean(errors_px) < 0.15
    assert (errors_px[is_car] < 1).sum() > 40 and (sample.moving & ~is_car).sum() < 40
    assert built.info("lidar_calibration", name)["end"] == ("mended" if name == "slipped" else "holds")


def test_a_fisheye_keeps_its_pixels_and_has_depth_out_to_its_sides(built):
    sequence = built.open().sequence("fisheye")
    angles_deg = np.degrees(np.arccos(FISHEYE.pixel_rays[..., 2]))
    assert sequence.mask.all() and (sequence[3].rgb[..., 0] - YARDS["fisheye"].view(0.3)[2].astype(int)).std() < 3
    assert angles_deg[np.isfinite(sequence[3].depth_m)].max() > 85


def test_a_slip_that_would_move_a_mask_stops_and_gives_the_mounting(built):
    assert list(built.open().missing) == ["masked"]
    assert "`frame_T_lidar: [[" in built.open().missing["masked"]


def test_the_stated_error_includes_a_slip_that_was_accepted(built):
    stated = {name: built.info("depth", name)["held_out"]["within_5_percent"] for name in ("level", "accepted")}
    assert stated["level"] > 0.9
    true = YARDS["accepted"].share_right(built.open().sequence("accepted")[3])
    assert stated["accepted"] < true + 0.05 < 0.8
    assert "of the depth labels should be within 5%." in (built.built / "report/report.html").read_text()
