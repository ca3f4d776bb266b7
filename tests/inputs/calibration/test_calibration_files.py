import cv2
import numpy as np
import pytest
import yaml

from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration.calibration_file import read_calibration, write_calibration, write_kalibr, write_opencv
from evmill.inputs.calibration.rig_files import load_rig
from evmill.simulation.rigs import turn
from support.shared import real

K = [[500, 0, 320], [0, 510, 240], [0, 0, 1]]
SIZES = {"frame_camera": (640, 480), "event_camera": (320, 240)}


def load(path, sizes=SIZES, **names):
    return load_rig(path, names, {}, sizes, False)


def test_dsec_maps_rectified_frames_to_raw_events_by_rotation():
    path = real("calib/dsec/cam_to_cam.yaml")
    stated = yaml.safe_load(path.read_text())
    rig = load(path, {"frame_camera": (1440, 1080), "event_camera": (640, 480)})
    event_K, frame_K = (
        np.array([[a, 0, c], [0, b, d], [0, 0, 1]])
        for a, b, c, d in (stated["intrinsics"][n]["camera_matrix"] for n in ("cam0", "camRect1"))
    )
    turns = np.array(stated["extrinsics"]["T_10"])[:3, :3].T @ np.array(stated["extrinsics"]["R_rect1"]).T
    expected = event_K @ turns @ np.linalg.inv(frame_K)
    assert np.allclose(rig.event_H_frame, expected / expected[2, 2], atol=1e-6)
    assert rig.grid_name == "undistorted event camera"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"event_H_frame": []}, "`event_H_frame` must be 3x3"),
        ({"event_H_frame": np.zeros((3, 3)).tolist()}, "no inverse"),
        ({"event_H_frame": [[1, 0, 5000], [0, 1, 0], [0, 0, 1]]}, "cover 0%.*inverted"),
        ({"event_h_frame": np.eye(3).tolist()}, "Did you mean `event_H_frame`"),
        ({"frame_T_lidar": (2 * np.eye(4)).tolist()}, "`frame_T_lidar` is no rigid transform"),
        ({"frame_T_lidar": np.diag([1, 1, -1, 1]).tolist()}, "no rigid transform"),
        ({"frame_camera": {"size": [1280, 720], "K": K}}, "is 1280x720, but the recording is 640x480"),
        ({"event_camera": {"K": K}}, "principal point.*outside its 320x240"),
        ({"frame_camera": {"K": K, "distortion": {"model": "eye", "coefficients": [1]}}}, "distortion model eye"),
        ({"frame_camera": {"K": K, "distortion": {"coefficients": [1, 0, 0, 0]}}}, "names no model"),
    ],
)
def test_bad_calibrations_are_refused_with_file_and_key(content, message, tmp_path):
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(content))
    with pytest.raises(EvmillError, match=rf"c\.yaml.*{message}"):
        load(tmp_path / "c.yaml")


def test_a_calibration_survives_all_three_formats(tmp_path):
    frame = Camera((640, 480), np.array(K, float), "equidistant", (0.1, -0.02, 0.0, 0.01))
    event = Camera((320, 240), np.array(K) * [[0.5], [0.5], [1]], "radtan", (-0.2, 0.05, 1e-5, 0.0))
    rig = Calibration(
        frame, event, np.eye(3), rigid(turn(1, 2, 3), (0.1, 0, 0)), frame_T_imu=rigid(turn(90, 0, 0), (0, 0.2, 0))
    )
    write_calibration(tmp_path / "own.yaml", rig)
    assert write_kalibr(tmp_path / "kalibr.yaml", rig)
    for back in (read_calibration(tmp_path / "own.yaml"), load(tmp_path / "kalibr.yaml")):
        assert (back.frame_camera.model, back.event_camera.coefficients) == ("equidistant", event.coefficients)
        assert np.allclose(back.event_T_frame, rig.event_T_frame)
        assert np.allclose(back.frame_T_imu, rig.frame_T_imu)
    assert np.allclose(yaml.safe_load((tmp_path / "kalibr.yaml").read_text())["cam1"]["T_cn_cnm1"], rig.event_T_frame)
    write_opencv(tmp_path / "opencv.yaml", rig)
    storage = cv2.FileStorage(str(tmp_path / "opencv.yaml"), cv2.FILE_STORAGE_READ)
    assert np.array_equal(storage.getNode("frame_camera_K").mat(), K)


def test_no_kalibr_file_is_written_for_a_lens_with_more_terms_than_kalibr_has(tmp_path):
    camera = Camera((640, 480), np.array(K, float), "radtan", (-0.2, 0.05, 0.0, 0.0, 0.01))
    assert not write_kalibr(tmp_path / "kalibr.yaml", Calibration(frame_camera=camera))
    assert not (tmp_path / "kalibr.yaml").exists()


def test_a_negated_homography_is_the_same_mapping(tmp_path):
    (tmp_path / "c.yaml").write_text("event_H_frame: [[-0.5, 0, 0], [0, -0.5, 0], [0, 0, -1]]")
    assert load(tmp_path / "c.yaml").event_H_frame.tolist() == [[0.5, 0, 0], [0, 0.5, 0], [0, 0, 1]]


def test_the_right_camera_gets_its_lidar_mount_through_the_baseline(tmp_path):
    content = {
        "frame_T_lidar": rigid(np.eye(3), (0, -0.25, 0)).tolist(),
        "right_T_left": rigid(np.eye(3), (-0.5, 0, 0)).tolist(),
    }
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(content))
    rig = load(tmp_path / "c.yaml", {"frame_camera": (640, 480), "right_frame_camera": (640, 480)})
    assert rig.right.frame_T_lidar[:3, 3].tolist() == [-0.5, -0.25, 0]


def test_two_cameras_of_the_same_size_are_not_guessed_between(tmp_path):
    chain = {
        "cam0": {"intrinsics": [500, 500, 320, 240], "resolution": [640, 480]},
        "cam1": {"intrinsics": [600, 600, 320, 240], "resolution": [640, 480]},
    }
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(chain))
    sizes = {"frame_camera": (640, 480)}
    with pytest.raises(EvmillError, match="cannot tell which of its cameras is the frame_camera"):
        load(tmp_path / "c.yaml", sizes)
    assert load(tmp_path / "c.yaml", sizes, frame_camera="cam1").frame_camera.K[0, 0] == 600
