"""Published layouts and every way to synchronise, in one build."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

from evmill.arrays import trigger_table
from evmill.inputs.events.prophesee.raw_writer import RawWriter
from support import event_bytes
from support.project import Project, random_events
from support.shared import real
from support.tiny import SIZE, save_tiny, tiny

UNIX_US = 1_700_000_000_000_000


def save_frames(folder, count, size):
    folder.mkdir(parents=True)
    for index in range(count):
        cv2.imwrite(str(folder / f"{index:06d}.png"), np.full((size[1], size[0], 3), 50 + index, np.uint8))


def with_triggers(folder, seed, frames, triggers, stamps_us, **manifest):
    recording = save_tiny(folder, seed, frames, events={}, **manifest)
    (folder / "events.npy").unlink()
    with (folder / "events.raw").open("wb") as file:
        RawWriter(file, "evt3", SIZE).write(recording.events, triggers)
    np.savetxt(folder / "frames.txt", stamps_us, fmt="%d")


def download_dsec(folder):
    for seed, side in enumerate(("left", "right"), 20):
        (folder / "events" / side).mkdir(parents=True)
        event_bytes.dsec(
            folder / "events" / side / "events.h5", random_events(seed, size=(640, 480), start_us=10**10), 10**10
        )
        save_frames(folder / "images" / side / "rectified", 3, (1440, 1080))
    np.savetxt(folder / "images" / "timestamps.txt", 10**10 + 50_000 * np.arange(1, 4), fmt="%d")
    shutil.copytree(real("calib/dsec"), folder / "calibration")
    fields = [
        ("t", "u8"),
        *((key, "f4") for key in "xywh"),
        ("class_id", "u1"),
        ("class_confidence", "f4"),
        ("track_id", "u4"),
    ]
    (folder / "object_detections" / "left").mkdir(parents=True)
    rows = [(10**10 + 100_000, 300, 200, 60, 40, 2, 1, 4), (10**10 + 100_000, 100, 200, 20, 40, 1, 1, 5)]
    np.save(folder / "object_detections" / "left" / "tracks.npy", np.array(rows, fields))


def download_cosec(folder):
    save_frames(folder / "img_co_left", 3, (64, 48))
    save_frames(folder / "depth_co", 3, (64, 48))
    event_bytes.cosec(folder / "events_co_left.h5", random_events(30))
    np.savetxt(folder / "timestamps.txt", [33_333, 66_666, 99_999], fmt="%d")
    (folder / "intrinsics.json").write_text(
        json.dumps({"Co_Rect_L": {"K": [[60, 0, 32], [0, 60, 24], [0, 0, 1]], "resolution": [48, 64]}})
    )


def record_bag(path):
    bag = event_bytes.BagWriter(path, 1)
    vector, types = bag.store.types["geometry_msgs/msg/Vector3"], bag.store.types
    bag.add_events(random_events(40, 2000, (240, 180), start_us=10**6), (240, 180))
    for t_us in (1_050_000, 1_100_000):
        bag.add(
            "/dvs/image_raw", "sensor_msgs/msg/Image", t_us, 180, 240, "mono8", 0, 240, np.full(180 * 240, 90, np.uint8)
        )
        parts = types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1), vector(0.1, 0, 0), vector(0, 0, 9.8)
        bag.add("/dvs/imu", "sensor_msgs/msg/Imu", t_us, *(item for part in parts for item in (part, np.zeros(9))))
    bag.close()


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")
    project = Project.create(
        folder / "project", exports=[], labels={"detector": "none"}, event_images={"windows_ms": []}
    )
    for name, save in (("zurich", download_dsec), ("000", download_cosec), ("davis.bag", record_bag)):
        save(folder / name)
        project.run("evmill", "add", folder / name)
    t_us = tiny(frames=60).t_us
    edges_us = np.delete(t_us, 5)[:, None] + [-1500, 1500]
    exposures = trigger_table(edges_us.ravel(), 0, np.arange(edges_us.size) % 2 == 0)
    seconds = trigger_table([300_000, 1_300_020, 2_300_040], 1, True)
    pps = {"first_second": "2023-11-14 22:13:20"}
    stamps_us = 5_000_000_000 + np.rint(t_us * 1.0002).astype(int)
    with_triggers(
        project.raw / "triggered", 1, 60, np.concatenate([exposures, seconds]), stamps_us, sync="trigger", pps=pps
    )
    (project.raw / "triggered" / "imu.csv").write_text("t_us,ax\n" + "".join(f"{t},0.5\n" for t in stamps_us))
    with_triggers(
        project.raw / "gnss",
        2,
        60,
        seconds,
        UNIX_US + np.rint((t_us - 300_000) / 1.00002).astype(int),
        sync="pps",
        pps=pps,
    )
    recording = tiny(3)
    hole = (recording.events.t >= 90_000) & (recording.events.t < 120_000)
    replace(recording, events=recording.events[~hole], t_us=recording.t_us - 700_000).save(project.raw / "stated")
    (project.raw / "stated" / "calibration.yaml").write_text(
        "event_H_frame: [[0.5, 0, -0.25], [0, 0.5, 9.75], [0, 0, 1]]\ntime_offset_us: 700000"
    )
    project.describe("stated", accept="calibration")
    project.build("evmill", "stage", "build")
    return project


def test_dsec_as_downloaded_is_stereo_with_its_boxes(built):
    left = built.open().sequence("zurich")
    assert left.calibration.grid_name == "rectified event camera"
    assert left.calibration.rectification.baseline_m == pytest.approx(0.6, abs=0.01)
    assert left[0].fused.shape == left.right[0].fused.shape
    assert left.boxes[["frame", "label", "source"]].to_numpy().tolist() == [[1, "car", "imported"]]
    assert left.frames["labelled"].tolist() == [False, True, False]
    assert "left out the boxes of rider (1): that class is ignored" in built.printed


def test_cosec_as_downloaded(built):
    sequence = built.open().sequence("000")
    assert (len(sequence), sequence[1].rgb[0, 0, 0], sequence.calibration.grid_pinhole()[0][0, 0]) == (3, 51, 60)


def test_a_davis_bag_with_images_and_imu(built):
    sequence = built.open().sequence("davis")
    assert (len(sequence), sequence.calibration.verdict["source"]) == (2, "identity")
    assert sequence.imu[["t_us", "az_m_s2", "gx_rad_s"]].iloc[0].tolist() == [1_050_000, 9.8, 0.1]


def test_triggers_with_a_lost_pulse_and_a_drifting_clock(built):
    sequence, t_us = built.open().sequence("triggered"), tiny(frames=60).t_us
    assert sequence.frames["t_us"].tolist() == pytest.approx(t_us, abs=2)
    assert (set(sequence.frames["exposure_us"]), sequence.calibration.drift_ppm) == ({3000}, pytest.approx(-200, abs=1))
    assert sequence.imu["t_us"].tolist() == pytest.approx(t_us, abs=2)
    assert sequence.frames["gnss_t_us"][7] == UNIX_US
    assert "1 frames have no trigger pulse, the first frame 5" in built.printed


def test_frames_stamped_in_gnss_time(built):
    assert built.open().sequence("gnss").frames["t_us"].tolist() == pytest.approx(tiny(frames=60).t_us, abs=2)


def test_a_stated_offset_a_hole_in_the_events_and_a_wrong_calibration(built):
    sequence = built.open().sequence("stated")
    assert (sequence.calibration.time_offset_us, sequence[0].t_us) == (700_000, 20_000)
    assert [sample.frame for sample in sequence if "missing_events" in sample.flags] == [2]
    assert "Accepted: clock stated: stated: its events and frames are 10.0 px apart" in built.printed
    assert not sequence.mask[:9].any()
