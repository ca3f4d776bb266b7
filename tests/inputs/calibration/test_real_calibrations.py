"""Public calibration files against the values that they state, and against other tools' projections."""

import cv2
import numpy as np
import pytest
import yaml

from evmill.errors import EvmillError, Notes
from evmill.geometry.transforms import map_points, move_points
from evmill.inputs.calibration.rig_files import calibration_files, is_calibration, load_rig, states_lidar_mount
from evmill.inputs.lidar.clouds import read_cloud
from support.shared import real

DGP = "lidar-dgp/scene_01"


def load(name, size, notes=None, **names):
    return load_rig(real(name), names, {}, {"frame_camera": size}, False, notes)


@pytest.mark.parametrize(
    ("name", "size", "camera", "fx", "k1"),
    [
        ("dsec/cam_to_cam.yaml", (1440, 1080), None, None, 0),
        ("dv/davis_intrinsics.xml", (346, 260), None, 325.742337, -0.509882),
        ("euroc/sensor.yaml", (752, 480), None, 458.654, -0.283408),
        ("kalibr/images-camchain.yaml", (640, 480), None, 704.761973, -0.364714),
        ("kitti-360/perspective.txt", (1408, 376), None, 552.554261, 0),
        ("kitti-360/perspective.txt", (1392, 512), None, 788.629315, -0.344441),
        ("kitti-object/000000.txt", (1224, 370), None, 707.0493, 0),
        ("one-line/calib.txt", (240, 180), None, 199.092367, -0.368436),
        ("opencv-filestorage/camera.yml", (640, 480), None, 355.254636, 0.011617),
        ("opencv-old/out_camera_data.xml", (640, 480), None, 1199.864083, 0.051012),
        ("openvins/kalibr_imucam_chain.yaml", (752, 480), "cam1", 457.587, -0.283684),
        ("ros-camera-info/left_event_camera_intrinsic_results.yaml", (640, 480), None, 327.32749, -0.031982),
    ],
)
def test_intrinsics(name, size, camera, fx, k1):
    found = load(f"calib/{name}", size, **({"frame_camera": camera} if camera else {})).frame_camera
    assert is_calibration(real(f"calib/{name}"))
    assert (found.size, found.model) == (size, "radtan")
    assert fx is None or found.K[0, 0] == pytest.approx(fx, abs=1e-6)
    assert found.coefficients[0] == pytest.approx(k1, abs=1e-6)


@pytest.mark.parametrize(
    ("calibration", "camera", "sweep", "size", "count", "mean_m"),
    [
        (
            *("lidar-kitti-raw/calib_cam_to_cam.txt", "02", "lidar-kitti-raw/velodyne_points/data/0000000000.bin"),
            *((1242, 375), 16_333, 11.8131),
        ),
        (
            *(f"{DGP}/calibration/c0e1a6f1c439b282be0066d8dfcad9dd54782030.json", "CAMERA_01"),
            *(f"{DGP}/point_cloud/LIDAR/15569195938203752.npz", (1936, 1216), 4819, 22.7921),
        ),
        (
            *("lidar-opencalib/cam/center_camera-intrinsic.json", "center_camera", "lidar-opencalib/cam/0.pcd"),
            *((1920, 1200), 9748, 30.1508),
        ),
    ],
)
def test_a_sweep_lands_in_its_image(calibration, camera, sweep, size, count, mean_m):
    rig = load(calibration, size, frame_camera=camera)
    seen = move_points(rig.frame_T_lidar, read_cloud(real(sweep)).points)
    seen = seen[seen[:, 2] > 0]
    pixels = (seen @ rig.frame_camera.K.T)[:, :2] / seen[:, 2:]  # the reference values leave the lens out
    depths_m = seen[((pixels >= 0) & (pixels < size)).all(axis=1), 2]
    assert states_lidar_mount(real(calibration))
    assert (len(depths_m), depths_m.mean()) == (count, pytest.approx(mean_m, abs=1e-3))


def test_kitti_object_projects_as_its_development_kit_does():
    lines = real("calib/kitti-object/000000.txt").read_text().split("\n")
    rows = {line.split(":")[0]: np.array(line.split()[1:], float) for line in lines if line}
    point = np.array([12.0, -2.0, 0.5])
    in_camera = rows["R0_rect"].reshape(3, 3) @ rows["Tr_velo_to_cam"].reshape(3, 4) @ [*point, 1]
    rig = load("calib/kitti-object/000000.txt", (1224, 370))
    seen = rig.frame_camera.K @ move_points(rig.frame_T_lidar, point[None])[0]
    assert seen == pytest.approx(rows["P2"].reshape(3, 4) @ [*in_camera, 1])


def test_kitti_360_has_its_lidar_and_its_baseline():
    path, sizes = (
        real("calib/kitti-360/perspective.txt"),
        dict.fromkeys(("frame_camera", "right_frame_camera"), (1408, 376)),
    )
    rig = load_rig(path, {}, {}, sizes, False)
    assert np.linalg.inv(rig.frame_T_lidar)[:3, 3] == pytest.approx([0.8043914418, 0.2993489574, -0.1770225824])
    assert rig.right_T_left[:3, 3] == pytest.approx([-328.318735 / 552.554261, 0, 0])
    assert calibration_files(path) == [path, path.with_name("calib_cam_to_velo.txt")]


def test_openvins_and_euroc_agree_on_the_imu_and_give_the_baseline():
    sizes = dict.fromkeys(("frame_camera", "right_frame_camera"), (752, 480))
    names = {"frame_camera": "cam0", "right_frame_camera": "cam1"}
    rig = load_rig(real("calib/openvins/kalibr_imucam_chain.yaml"), names, {}, sizes, False)
    assert np.linalg.inv(rig.frame_T_imu)[:3, 3] == pytest.approx([-0.0216401, -0.0646770, 0.0098107], abs=1e-6)
    assert np.allclose(load("calib/euroc/sensor.yaml", (752, 480)).frame_T_imu, rig.frame_T_imu)
    assert rig.right_T_left[:3, 3] == pytest.approx([-0.110, 0, 0], abs=1e-3)


def test_argoverse_puts_the_road_ahead_into_its_front_camera():
    rig = load("lidar-av2/calibration/intrinsics.feather", (1550, 2048))
    assert move_points(rig.frame_T_lidar, np.array([[11.635, 0, 1.398]]))[0] == pytest.approx([0, 0, 10], abs=0.1)


@pytest.mark.parametrize("name", ["cam0", "cam2"])
def test_an_omni_camera_is_read_exactly(name):
    path, notes = real("calib/kalibr/images-camchain.yaml"), Notes()
    stated = yaml.safe_load(path.read_text())[name]
    camera = load_rig(path, {"frame_camera": name}, {}, {"frame_camera": tuple(stated["resolution"])}, False, notes)
    xi, fx, fy, cx, cy = stated["intrinsics"]
    rays = np.random.default_rng(0).uniform([-0.6, -0.6, 1], [0.6, 0.6, 1], (2000, 3))
    # Mei's model: onto the unit sphere, then through a pinhole that lies xi behind its centre.
    shifted = rays / np.linalg.norm(rays, axis=1, keepdims=True) + [0, 0, xi]
    K, lens = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), np.array(stated["distortion_coeffs"])
    expected = cv2.projectPoints(shifted, np.zeros(3), np.zeros(3), K, lens)[0][:, 0]
    is_seen = ((expected > 0) & (expected < stated["resolution"])).all(axis=1)
    found = camera.frame_camera.distort(map_points(camera.frame_camera.K, rays[is_seen, :2]))
    assert np.abs(found - expected[is_seen]).max() < 1e-6


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("calib/kitti-360/calib_cam_to_velo.txt", "name perspective.txt"),
        ("lidar-kitti-raw/calib_velo_to_cam.txt", "Name KITTI's calib_cam_to_cam.txt"),
        ("lidar-opencalib/cam/top_center_lidar-to-center_camera-extrinsic.json", "Name OpenCalib's"),
        ("calib/one-line/calib.txt", "no usable 1280x720 camera"),
        ("lidar-bag/test.bag", "is a recording"),
    ],
)
def test_refusals_name_the_cause(name, message):
    with pytest.raises(EvmillError, match=message):
        load(name, (1280, 720))


def test_a_camera_placed_by_a_lidar_has_no_pose_against_one_placed_by_an_imu():
    files = {
        "frame_camera": real("lidar-opencalib/cam/center_camera-intrinsic.json"),
        "event_camera": real("calib/euroc/sensor.yaml"),
    }
    sizes = {"frame_camera": (1920, 1200), "event_camera": (752, 480)}
    rig = load_rig(None, {}, files, sizes, False)
    alone = load("lidar-opencalib/cam/center_camera-intrinsic.json", (1920, 1200))
    assert rig.event_T_frame is None
    assert rig.frame_T_imu is None
    assert np.allclose(rig.frame_T_lidar, alone.frame_T_lidar)
