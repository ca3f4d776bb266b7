"""The fitted mapping, against finite differences and against OpenCV reading the file that we write."""

import cv2
import numpy as np
import pytest

from evmill.calibration.mapping import TERMS, Mapping
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import pixel_grid
from evmill.inputs.calibration.calibration_file import read_calibration, write_calibration, write_kalibr, write_opencv
from support.recordings import known_homography

FRAME, EVENT = (640, 480), (346, 260)
LENSES = [-0.2, 0.04, 0.003, -0.002, 0.001, 0.1, -0.02, 0.001, 0.002, 0]
MAPPING = Mapping.of(known_homography(FRAME, EVENT, 0.6), FRAME, EVENT).moved(np.r_[np.zeros(8), LENSES])
POINTS = pixel_grid(EVENT, 60).reshape(-1, 2)


def test_jacobians_are_the_moves_of_the_picture():
    in_frame = MAPPING.to_frame(POINTS)
    moves = [(MAPPING.moved(1e-5 * step).to_event(in_frame) - POINTS) / 1e-5 for step in np.eye(TERMS)]
    np.testing.assert_allclose(MAPPING.jacobians(POINTS), np.stack(moves, axis=2), atol=0.2, rtol=1e-3)


def test_the_api_and_the_files_agree(tmp_path):
    write_calibration(tmp_path / "own.yaml", MAPPING.applied_to(Calibration(Camera(FRAME), Camera(EVENT))))
    calibration = read_calibration(tmp_path / "own.yaml")
    write_opencv(tmp_path / "opencv.yaml", calibration)
    stored = cv2.FileStorage(str(tmp_path / "opencv.yaml"), cv2.FILE_STORAGE_READ)

    def through_lens(camera, straight):
        K, coefficients = (stored.getNode(f"{camera}_camera_{key}").mat() for key in ("K", "distortion_coefficients"))
        rays = np.column_stack([straight, np.ones(len(straight))]) @ np.linalg.inv(K).T
        return cv2.projectPoints(rays, np.zeros(3), np.zeros(3), K, coefficients)[0][:, 0]

    straight = POINTS + np.array([150, 110])
    in_frame = through_lens("frame", straight)
    in_events = through_lens(
        "event", cv2.perspectiveTransform(straight[None], stored.getNode("event_H_frame").mat())[0]
    )
    assert calibration.frame_to_grid(in_frame) == pytest.approx(in_events, abs=1e-3)
    assert calibration.grid_to_frame(calibration.event_to_grid(in_events)) == pytest.approx(in_frame, abs=1e-3)


def test_a_nominal_focal_length_projects_nothing(tmp_path):
    calibration = MAPPING.applied_to(Calibration(Camera(FRAME), Camera(EVENT)))
    assert calibration.grid_pinhole() is None
    assert not write_kalibr(tmp_path / "kalibr.yaml", calibration)
