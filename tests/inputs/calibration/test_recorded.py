"""The calibration that a bag or an M3ED file brings, and Kalibr's time shifts."""

import cv2
import h5py
import numpy as np
import pytest
import yaml
from rosbags.typesys import get_types_from_msg

from evmill.errors import Notes
from evmill.inputs.calibration.rig_files import TimeShifts, load_rig, stated_time_shifts, states_lidar_mount
from support.event_bytes import BagWriter

SIZES = {"frame_camera": (192, 144), "event_camera": (96, 72)}
K = {"frame": [160, 0, 95.5, 0, 160, 71.5, 0, 0, 1], "event": [80, 0, 47.5, 0, 80, 35.5, 0, 0, 1]}
TF = "tf2_msgs/msg/TFMessage"
LENS = [-0.2, 0.05, 0, 0, 0]
OPTICAL = (-0.5, 0.5, -0.5, 0.5)
"""From a body's axes (x forward, y left) to a camera's."""
LINKS = [
    ("base", "event", (1, 0.1, 0), OPTICAL),
    ("/base", "mount", (1, 0, 0), (0, 0, 0, 1)),
    ("mount", "frame", (0, 0, 0), OPTICAL),
    ("base", "lidar", (0, 0, 0.5), (0, 0, 0, 1)),
]


def write_bag(
    path, version, links=LINKS, image="/camera/image_raw", frame_K=K["frame"], binning=0, event_frame="event"
):
    bag = BagWriter(path, version)
    kinds, nothing = bag.store.types, np.zeros(0, "u1")
    bag.add("/dvs/events", "dvs_msgs/msg/EventArray", 10**6, 72, 96, [], frame_id=event_frame)
    bag.add(image, "sensor_msgs/msg/Image", 10**6, 144, 192, "mono8", 0, 192, np.zeros(192 * 144, "u1"))
    bag.add("/points", "sensor_msgs/msg/PointCloud2", 10**6, 0, 0, [], False, 0, 0, nothing, True, frame_id="lidar")
    whole, P = kinds["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False), [150, 0, 90, 0, 0, 150, 70, 0, 0, 0, 1, 0]
    for topic, frame, size, matrix, bins in (
        ("/dvs/camera_info", event_frame, (72, 96), K["event"], 0),
        ("/camera/camera_info", "frame", np.array([144, 192]) * max(binning, 1), frame_K, binning),
    ):
        arrays = [np.array(values, float).ravel() for values in (LENS, matrix, np.eye(3), P)]
        bag.add(
            topic, "sensor_msgs/msg/CameraInfo", 10**6, *size, "plumb_bob", *arrays, bins, bins, whole, frame_id=frame
        )
    transforms = []
    for parent, child, shift, turn in links:
        header = kinds["std_msgs/msg/Header"](*([0] if version == 1 else []), bag.time(0), parent)
        pose = kinds["geometry_msgs/msg/Transform"](
            kinds["geometry_msgs/msg/Vector3"](*shift), kinds["geometry_msgs/msg/Quaternion"](*turn)
        )
        transforms.append(kinds["geometry_msgs/msg/TransformStamped"](header, child, pose))
    if TF not in kinds:
        bag.store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF))
    serialise = bag.store.serialize_ros1 if version == 1 else bag.store.serialize_cdr
    link = bag._writer.add_connection("/tf_static", TF, typestore=bag.store)
    for transform in transforms:
        bag._writer.write(link, 10**9, serialise(kinds[TF]([transform]), TF))
    bag.close()
    return path


def load(path, notes=None, file=None):
    return load_rig(file, {}, {}, SIZES, False, notes, dict.fromkeys((*SIZES, "lidar"), (path, None)))


@pytest.mark.parametrize("version", [1, 2])
def test_a_bag_gives_lenses_and_poses(version, tmp_path):
    rig = load(write_bag(tmp_path / "bag", version))
    assert (rig.frame_camera.K.ravel().tolist(), list(rig.event_camera.coefficients)) == (K["frame"], LENS)
    # The event camera is 10 cm to the left, so it sees the frame camera to its right.
    assert np.allclose(rig.event_T_frame[:3], [[1, 0, 0, 0.1], [0, 1, 0, 0], [0, 0, 1, 0]])
    assert np.allclose(rig.frame_T_lidar @ [11, 2, 0, 1], [-2, -0.5, 10, 1])
    assert states_lidar_mount(tmp_path / "bag")


def test_rectified_and_binned_images(tmp_path):
    rectified = load(write_bag(tmp_path / "a", 2, image="/camera/image_rect")).frame_camera
    assert (rectified.K[0].tolist(), rectified.is_distorted) == ([150, 0, 90], False)
    binned = load(write_bag(tmp_path / "b", 2, frame_K=[320, 0, 191.5, 0, 320, 143.5, 0, 0, 1], binning=2))
    assert binned.frame_camera.K.ravel().tolist() == K["frame"]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"links": []}, None),
        ({"event_frame": "frame"}, None),
        ({"links": [("event", "frame", (0, 0, 0), OPTICAL)]}, "the cameras' poses"),
        ({"frame_K": [0] * 9}, "topic /camera/camera_info"),
    ],
)
def test_what_is_missing_or_wrong_is_left_to_be_measured(options, named, tmp_path):
    notes = Notes()
    rig = load(write_bag(tmp_path / "bag", 2, **options), notes)
    assert rig.event_camera.K.ravel().tolist() == K["event"]
    assert rig.event_H_frame is None
    assert [entry.what for entry in notes.entries] == ([named] if named else [])


def test_a_users_homography_wins(tmp_path):
    (tmp_path / "c.yaml").write_text("event_H_frame: [[0.5, 0, 0], [0, 0.5, 0], [0, 0, 1]]")
    rig = load(write_bag(tmp_path / "bag", 2), file=tmp_path / "c.yaml")
    assert (rig.frame_camera.K, rig.event_H_frame[0, 0]) == (None, 0.5)


def test_m3ed_groups(tmp_path):
    event_T_frame = np.eye(4)
    event_T_frame[0, 3] = 0.03
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({f"prophesee/left/{name}": np.zeros(3, "i8") for name in "txyp"})
        file["ovc/ts"], file["ovc/rgb/data"] = [0], np.zeros((1, 144, 192, 3), "u1")
        for group, kind, pose in (("prophesee/left", "event", np.eye(4)), ("ovc/rgb", "frame", event_T_frame)):
            file.create_group(f"{group}/calib").update(
                camera_model="pinhole",
                intrinsics=np.array(K[kind])[[0, 4, 2, 5]],
                distortion_model="radtan",
                distortion_coeffs=LENS[:4],
                resolution=SIZES[f"{kind}_camera"],
                T_to_prophesee_left=pose,
            )
    rig = load(tmp_path / "a.h5")
    assert (rig.event_camera.K.ravel().tolist(), list(rig.frame_camera.coefficients)) == (K["event"], LENS[:4])
    assert np.allclose(rig.event_T_frame, event_T_frame)


def test_kalibrs_time_shifts(tmp_path):
    chain = {
        name: {"intrinsics": np.array(K[kind])[[0, 4, 2, 5]].tolist(), "resolution": list(SIZES[f"{kind}_camera"])}
        | {"T_cam_imu": np.eye(4).tolist(), "timeshift_cam_imu": shift_s}
        for name, kind, shift_s in (("cam0", "frame", 0.015), ("cam1", "event", 0.004))
    }
    path = tmp_path / "chain.yaml"
    path.write_text(yaml.safe_dump(chain))
    rig = load_rig(path, {}, {}, SIZES, False)
    assert (
        stated_time_shifts(path, {}, SIZES)
        == TimeShifts(rig.time_offset_us, rig.imu_offset_us)
        == TimeShifts(11_000, -4000)
    )
    assert stated_time_shifts(path, {}, {"frame_camera": (192, 144)}) == TimeShifts(None, -15_000)


@pytest.mark.parametrize("suffix", ["xml", "yml", "json"])
def test_a_stereo_pair_as_opencv_writes_it(suffix, tmp_path):
    storage = cv2.FileStorage(str(tmp_path / f"a.{suffix}"), cv2.FILE_STORAGE_WRITE)
    matrices = {"M1": np.reshape(K["frame"], (3, 3)), "D1": [LENS + [0] * 9], "R": np.eye(3), "T": [[-120], [0], [0]]}
    for key, value in (matrices | {"M2": matrices["M1"], "D2": [LENS]}).items():
        storage.write(key, np.array(value, float))
    storage.release()
    notes, sizes = Notes(), dict.fromkeys(("frame_camera", "right_frame_camera"), (192, 144))
    rig = load_rig(tmp_path / f"a.{suffix}", {}, {}, sizes, False, notes)
    assert (rig.right_T_left[0, 3], rig.frame_camera.coefficients[0]) == (-0.12, -0.2)
    assert "millimetres" in notes.notices[0]
