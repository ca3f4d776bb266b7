"""What a folder holds is found by content, and what is not used is named."""

import shutil

import cv2
import numpy as np
import pytest
import yaml

from evmill.engine.hashes import FileHashes
from evmill.errors import EvmillError
from evmill.inputs.recordings.discovery import discover_recording
from evmill.inputs.recordings.inspection import inspect
from support import event_bytes
from support.event_bytes import BagWriter
from support.project import random_events
from support.shared import real

START_US = 100_000_000
EVENTS = random_events(0, 1000, span_us=400_000, start_us=START_US)
TIMES_US = (START_US + 50_000 * np.arange(1, 7)).tolist()
PIXELS = np.random.default_rng(0).integers(0, 255, (48, 64), np.uint8)
POINTS = np.random.default_rng(0).uniform(-20, 20, (500, 3))
CAMERA = {"size": [64, 48], "K": [[60, 0, 32], [0, 60, 24], [0, 0, 1]]}
MOUNT = [[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "take").mkdir()
    return tmp_path / "take"


def found(folder, **stated):
    """The manifest without its defaults, and the sentences on what is left out."""
    if stated:
        (folder / "sequence.yaml").write_text(yaml.safe_dump(stated))
    recording = discover_recording("take", folder, FileHashes())
    return recording.manifest.model_dump(exclude_defaults=True), "\n".join(recording.notes.notices)


def save_frames(folder, pixels=PIXELS):
    folder.mkdir(parents=True)
    for index in range(len(TIMES_US)):
        cv2.imwrite(str(folder / f"{index}.png"), pixels)


def save_times(path, times_us=TIMES_US):
    path.write_text("t_us\n" + "".join(f"{t_us}\n" for t_us in times_us))


def save_drive(path, events=EVENTS, times_us=TIMES_US, version=1):
    with BagWriter(path, version) as bag:
        if events is not None:
            bag.add_events(events)
        for t_us in times_us:
            bag.add_image(t_us, PIXELS)
            bag.add_imu(t_us, 1)
            bag.add_cloud(t_us, POINTS)
            bag.write("/speed", "std_msgs/msg/Float32", t_us, (3.0,))


@pytest.mark.parametrize("name", ["imu_test.raw", "calibration_run.raw", "exposed.raw", "lidar_day.dat", "take"])
def test_an_event_recording_is_found_whatever_its_name(name, folder):
    event_bytes.evt3(folder / name, EVENTS)
    (folder / f"{name}.tmp_index").write_bytes(b"% bookmark_period_us 2000\n% index_version 2.0\n% end\n" + bytes(99))
    (folder / "README.md").write_text("A take.")
    assert found(folder) == ({"events": {"path": name}}, "")


def test_the_real_recording_that_is_named_like_an_imu(folder):
    shutil.copy(real("ev-aedat2/IMU_rotDisk.aedat"), folder)
    assert found(folder)[0] == {"events": {"path": "IMU_rotDisk.aedat"}}


def test_tables_are_told_apart_by_content(folder):
    (folder / "a.csv").write_text(
        "t_us,x@64,y@48,p,w\n" + "".join(f"{t},{x},{y},{p},1\n" for t, x, y, p in event_bytes.rows(EVENTS))
    )
    (folder / "b.csv").write_text("t_us,ax,ay,az,gx,gy,gz\n" + "".join(f"{t},0.1,0,9.8,0,0,0.2\n" for t in TIMES_US))
    save_times(folder / "c.csv")
    save_times(folder / "d.csv", TIMES_US[:4])
    save_frames(folder / "traffic_flow")
    np.save(folder / "e.npy", np.zeros(3, [(name, "f4") for name in ("t", "x", "y", "w", "h", "class_id")]))
    manifest, said = found(folder)
    assert manifest == {
        "events": {"path": "a.csv"},
        "frames": {"path": "traffic_flow", "timestamps": "c.csv"},
        "imu": {"path": "b.csv"},
    }
    assert "left out file d.csv: these times were matched to no sensor" in said
    assert "left out file e.npy: labels are imported only on request; set `labels: e.npy`" in said
    assert "a.csv: left out column w" in said
    assert "b.csv: `gx` states no unit; read as rad/s" in said
    assert len(said.splitlines()) == 4


def test_every_other_file_is_named_with_its_cause(folder):
    event_bytes.evt3(folder / "events.raw", EVENTS)
    save_frames(folder / "depth", PIXELS.astype(np.uint16) * 99)
    save_frames(folder / "extra" / "stills")
    (folder / "yolo").mkdir()
    for index in range(30):
        (folder / "yolo" / f"{index}.txt").write_text("0 0.5 0.5 0.1 0.1\n")
    (folder / "old.gz").write_bytes(b"\x1f\x8b\x08")
    manifest, said = found(folder)
    assert manifest == {"events": {"path": "events.raw"}}
    for words in ("the images in depth (6)", "extra/stills (6)", "files yolo/*.txt (30)", "old.gz: it is a gzip"):
        assert words in said
    assert set(said.splitlines()) == set(inspect(folder)["warnings"])


def test_sensors_in_folders_of_their_own(folder):
    (folder / "dvs").mkdir()
    event_bytes.evt3(folder / "dvs" / "a.raw", EVENTS)
    save_frames(folder / "cam0" / "data")
    (folder / "cam0" / "data.csv").write_text(
        "#timestamp [ns],filename\n" + "".join(f"{1000 * t},{index}.png\n" for index, t in enumerate(TIMES_US))
    )
    frames = {"path": "cam0/data", "timestamps": "cam0/data.csv"}
    assert found(folder) == ({"events": {"path": "dvs/a.raw"}, "frames": frames}, "")


def test_left_and_right_make_a_stereo_rig_and_masks_are_no_frames(folder):
    for side in ("left", "right"):
        event_bytes.evt3(folder / f"{side}.raw", EVENTS)
        save_frames(folder / f"rgb_{side}")
        save_times(folder / f"timestamps_{side}.txt")
        cv2.imwrite(str(folder / f"{side}.png"), PIXELS)
    manifest, said = found(folder, mask={"frames": "left.png"}, right={"mask": {"events": "right.png"}})
    for side, cameras in (("left", manifest), ("right", manifest["right"])):
        assert cameras["events"] == {"path": f"{side}.raw"}
        assert cameras["frames"] == {"path": f"rgb_{side}", "timestamps": f"timestamps_{side}.txt"}
    assert said == ""
    manifest, said = found(folder, right="none")
    assert "right" not in manifest and "left out file right.raw" in said
    with pytest.raises(EvmillError, match="`mask.frames` names gone.png"):
        found(folder, mask={"frames": "gone.png"})


def test_a_stereo_bag(folder):
    with BagWriter(folder / "a.bag", 1) as bag:
        for side in ("left", "right"):
            bag.add_events(EVENTS, topic=f"/davis/{side}/events")
            bag.add_image(TIMES_US[0], PIXELS, topic=f"/davis/{side}/image_raw")
            bag.add_imu(TIMES_US[0], 1, f"/davis/{side}/imu")
    manifest, said = found(folder)
    assert manifest["right"]["frames"] == {"path": "a.bag", "stream": "/davis/right/image_raw"}
    assert said.startswith("a.bag: left out topic /davis/right/imu") and len(said.splitlines()) == 1
    manifest, said = found(folder, events={"stream": "right"})
    assert "right" not in manifest and manifest["frames"]["stream"] == "/davis/right/image_raw"
    assert said.count("left out topic /davis/left/") == 3


@pytest.mark.parametrize("version", [1, 2])
def test_a_bags_lidar_is_used_once_its_mounting_is_known(version, folder):
    save_drive(folder / "drive", version=version)
    manifest, said = found(folder)
    assert manifest == {"events": {"path": "drive"}, "frames": {"path": "drive"}}
    assert "topic /points of type sensor_msgs/PointCloud2 (6)" in said and "topic /speed" in said
    (folder / "rig.yaml").write_text(yaml.safe_dump({"frame_camera": CAMERA, "frame_T_lidar": MOUNT}))
    manifest, said = found(folder)
    assert (manifest["lidar"], manifest["calibration"]) == ({"path": "drive"}, {"path": "rig.yaml"})
    assert "/points" not in said


def test_a_bag_without_events(folder):
    save_drive(folder / "drive.bag", events=None)
    assert found(folder)[0] == {"frames": {"path": "drive.bag"}, "imu": {"path": "drive.bag"}}
    summary = inspect(folder / "drive.bag")
    assert (summary["frames"]["count"], summary["lidar"]["stream"]) == (6, "/points")


def test_a_ros2_bags_own_folder_may_hold_more(folder):
    save_drive(folder / "drive", version=2)
    (folder / "drive" / "calibration.yaml").write_text(yaml.safe_dump({"frame_camera": CAMERA}))
    manifest, _ = found(folder / "drive")
    assert manifest == {"events": {"path": "."}, "frames": {"path": "."}, "calibration": {"path": "calibration.yaml"}}


def test_parts_are_joined_but_takes_are_not(folder):
    save_drive(folder / "a_0.bag", EVENTS[:500], TIMES_US[:3])
    save_drive(folder / "a_1.bag", EVENTS[500:], TIMES_US[3:])
    assert found(folder)[0] == {"events": {"path": "."}, "frames": {"path": "."}}
    summary = inspect(folder)
    assert (summary["events"]["count"], summary["frames"]["count"], summary["imu_samples"]) == (1000, 6, 6)
    save_drive(folder / "a_2.bag", random_events(1, 100, start_us=START_US + 40_000_000), [])
    with pytest.raises(EvmillError, match=r"several event recordings: a_0.bag, a_1.bag, a_2.bag.*path: \.}` joins"):
        found(folder)
    assert "left out file" not in found(folder, events=".")[1]
    assert "left out file a_1.bag" in found(folder, events="a_0.bag")[1]


def test_choosing_one_part_names_the_others(folder):
    save_drive(folder / "a_0.bag", EVENTS[:500], TIMES_US[:3])
    save_drive(folder / "a_1.bag", EVENTS[500:], TIMES_US[3:])
    manifest, said = found(folder, events="a_0.bag")
    assert manifest["frames"] == {"path": "a_0.bag"}
    assert "left out file a_1.bag" in said and "left out file a_0.bag" not in said


def test_what_can_be_known_is_refused_before_a_build(folder):
    with BagWriter(folder / "a.bag", 1) as bag:
        bag.add_events(EVENTS)
        bag.add_image(TIMES_US[0], PIXELS, topic="/front/image_raw")
        bag.add_image(TIMES_US[0], PIXELS, "nv24", topic="/rear/image_raw")
    for stated, message in (
        ({"rig": "car"}, r"frames in /front/image_raw, /rear/image_raw. Choose one with `frames: {stream"),
        ({"frames": {"stream": "rear"}}, "encoded as nv24"),
        ({"frames": {"stream": "side"}}, "and none in `side`"),
        ({"frames": "none", "lidar": "a.bag"}, "holds no lidar"),
    ):
        with pytest.raises(EvmillError, match=message):
            found(folder, **stated)


def test_a_changed_file_is_looked_at_again(folder):
    digests = FileHashes()
    event_bytes.evt3(folder / "a.raw", EVENTS)
    discover_recording("take", folder, digests)
    (folder / "a.raw").write_bytes(b"% format EVT4\n% end\n\0\0\0\0")
    with pytest.raises(EvmillError, match="EVT4"):
        discover_recording("take", folder, digests)


def test_numbered_files_a_minute_apart_are_two_recordings(folder):
    event_bytes.evt2(folder / "take_1.raw", EVENTS)
    event_bytes.evt2(folder / "take_2.raw", random_events(1, 1000, span_us=400_000, start_us=START_US + 60_000_000))
    with pytest.raises(EvmillError, match="several event recordings: take_1.raw, take_2.raw"):
        found(folder)


def test_frames_never_take_the_times_of_the_other_side(folder):
    save_frames(folder / "frames")
    save_times(folder / "timestamps_left.txt")
    save_times(folder / "timestamps_right.txt")
    manifest, _ = found(folder)
    assert manifest["frames"] == {"path": "frames", "timestamps": "timestamps_left.txt"}


@pytest.mark.parametrize(("name", "is_taken"), [("lidar_poses.txt", True), ("camera_poses.txt", False)])
def test_poses_that_are_named_for_another_body_are_not_the_lidars(name, is_taken, folder):
    save_drive(folder / "a.bag")
    (folder / name).write_text("".join(f"{t_us / 1e6} {x} 0 0 0 0 0 1\n" for x, t_us in enumerate(TIMES_US)))
    manifest, _ = found(folder, lidar="a.bag")
    assert manifest["lidar"].get("poses") == (name if is_taken else None)


def test_both_sides_need_the_same_kinds_of_camera(folder):
    event_bytes.evt3(folder / "a.raw", EVENTS)
    event_bytes.evt3(folder / "b.raw", EVENTS)
    save_frames(folder / "frames")
    save_times(folder / "frames.txt")
    with pytest.raises(EvmillError, match="`right` must have the same kinds of camera"):
        found(folder, events="a.raw", right={"events": "b.raw"})
