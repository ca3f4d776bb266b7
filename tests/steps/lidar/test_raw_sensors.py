"""Builds from the raw sensors alone: no poses, an IMU of unknown mounting, a rough road, or the dark."""

import json

import numpy as np
import pytest
from onnx import helper

from evmill.geometry.transforms import rotation_angle_deg
from evmill.simulation import imu
from support.driving import against_truth, save_onnx
from support.project import Project

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")]
PLAIN = {"labels": {"detector": "none"}, "event_images": {"windows_ms": []}, "exports": []}
DRIVE = {"scene": "drive", "seed": 1, "frame_size": [640, 400], "step_ms": 20}


def test_a_rough_ride_gets_labels_and_its_imu_a_calibration(tmp_path):
    ride = DRIVE | {"seconds": 1.2, "road": "rough", "imu": True, "poses": False}
    project = Project.create(tmp_path / "project", simulate={"ride": ride}, **PLAIN)
    project.build("evmill", "stage", "build")
    scores = against_truth(project, "ride")
    assert (scores["within_5_percent"] >= 0.995, scores["flow_error_px"] <= 0.2) == (True, True)
    assert project.open().sequence("ride").info("depth")["poses"] == "KISS-ICP with the IMU"
    found = json.loads((project.built / "imu_calibration/ride/info.json").read_text())
    assert rotation_angle_deg(np.array(found["frame_R_imu"]) @ imu.FRAME_T_IMU[:3, :3].T) < 0.5
    assert found["offset_us"] == pytest.approx(-imu.LATE_US, abs=2000)
    assert found["lever_arm_m"] == pytest.approx(imu.FRAME_T_IMU[:3, 3], abs=0.05)


def test_a_night_model_feeds_the_reference(tmp_path):
    """The model shows nothing but events, so the stereo depth must change."""
    ride = DRIVE | {"seconds": 0.25, "frame_hz": 10, "stereo": True, "time": "night"}
    project = Project.create(tmp_path / "project", simulate={"ride": ride}, lidar={"reference": "stereo"}, **PLAIN)
    project.build("evmill", "stage", "build")
    plain = (project.built / "reference_depth/ride/reference.parquet").read_bytes()
    nodes = [helper.make_node("ReduceMean", ["in"], ["sum"], axes=[1]), helper.make_node("Sigmoid", ["sum"], ["out"])]
    save_onnx(project.root / "e2vid.onnx", nodes, {"in": [1, 5, "rows", "columns"]}, ["out"])
    project.set(lidar={"night_weights": "e2vid.onnx", "night_fusion": "auto"})
    assert "reference_depth/ride" in project.build("evmill", "stage", "build")
    assert (project.built / "reference_depth/ride/reference.parquet").read_bytes() != plain
