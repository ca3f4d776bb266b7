import cv2
import numpy as np
import pytest

from evmill.calibration.board.checkerboard import Board, calibrate_camera, calibrate_pair
from evmill.errors import EvmillError
from evmill.inputs.calibration.calibration_file import read_calibration
from support.board import row_errors_px, save_board_recording
from support.shared import real


def test_real_chessboard_pairs():
    board, fits = Board((9, 6), 1.0), []
    for side in ("left", "right"):
        found = {
            i: board.find(cv2.imread(str(path), 0))
            for i, path in enumerate(sorted(real("calib/opencv-chessboard").glob(f"{side}*")))
        }
        fits.append(
            calibrate_camera(board, {i: corners for i, corners in found.items() if corners is not None}, (640, 480))
        )
    assert [fit.camera.K[0, 0] for fit in fits] == pytest.approx([532.83, 537.45], rel=0.005)
    right_T_left, error_px = calibrate_pair(board, *fits)
    assert (np.linalg.norm(right_T_left[:3, 3]), error_px < 0.4) == (pytest.approx(3.328, rel=0.01), True)
    with pytest.raises(EvmillError, match="found in 2 views"):
        calibrate_camera(board, dict(list(fits[0].views.items())[:2]), (640, 480))


def test_a_coaxial_stereo_rig_is_calibrated_on_reconstructed_events_and_rectified(project):
    save_board_recording(project.raw / "board")
    project.build("evmill", "stage", "build")
    rig = read_calibration(project.built / "calibration" / "board" / "calibration.yaml")
    assert max(row_errors_px(rig).values()) < 0.5
    assert [rig.event_camera.K[0, 0], rig.right.frame_camera.K[0, 0]] == pytest.approx([300, 428], rel=0.02)
    assert (rig.grid_size, rig.rectification.baseline_m) == (rig.right.grid_size, pytest.approx(0.12, rel=0.03))
    assert (project.built / "calibration" / "board" / "kalibr.yaml").exists()
