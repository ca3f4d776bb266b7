"""Real recordings and the real detector, from `evmill add` to the reading API."""

import json
import shutil
from importlib.util import find_spec

import cv2
import numpy as np
import pytest

import evmill
from evmill.lidar.flow import FlowLabels, against_images
from support.driving import save_dgp
from support.project import Project
from support.recordings import from_video
from support.shared import need, real


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    need(find_spec("ultralytics"), "the `models` extra")
    labels = {"weights": str(real("weights/yolov8n-coco.pt")), "confidence": 0.35}
    project = Project.create(
        tmp_path_factory.mktemp("real") / "project", labels=labels, exports=[], representations=["ranges"]
    )
    project.run("evmill", "add", real("ef-davis346-road/sample.aedat4"), "--name", "road")
    project.run("evmill", "add", real("ef-davis240-slider"), "--name", "slider")
    project.run("evmill", "add", real("lidar-kitti-raw"), "--name", "kitti")
    (project.raw / "slider" / "sequence.yaml").write_text("frames: {exposure_us: 5000}")
    project.video = from_video(first=10, count=30)
    project.video.save(project.raw / "video", frames={"exposure_us": 1000})
    (project.root / "dgp.json").write_text(json.dumps(save_dgp(project.raw / "dgp")))
    project.build()
    return project


def covering(boxes, x, y):
    return boxes[(boxes["x"] < x) & (x < boxes["x"] + boxes["w"]) & (boxes["y"] < y) & (y < boxes["y"] + boxes["h"])]


def test_the_driving_cars_move_and_the_standing_ones_do_not(built):
    road = built.open().sequence("road")
    assert [sample.frame for sample in road] == [1, 2, 3], "frame 0 precedes the first event"
    for sample in road:
        flags = [
            covering(sample.boxes, *place)["moving"].tolist()
            for place in ((75, 232), (218, 166), (158, 172), (180, 169))
        ]
        assert flags == [[True], [True], [False], [False]]
    assert (road.boxes["track_id"].nunique(), set(road.boxes["label"])) == (4, {"car"})
    assert road.boxes["event_support"][~road.boxes["moving"]].max() < 0.01
    assert np.array_equal(road.calibration.event_H_frame, np.eye(3))
    assert len(road.imu) > 150


def test_a_sample_holds_the_events_of_its_windows(built):
    sample, events = (
        built.open().sequence("road")[1],
        np.concatenate(list(evmill.read_events(real("ef-davis346-road/sample.aedat4")))),
    )
    expected = np.full((260, 346), 128)
    for _, x, y, p in events[(events["t"] >= sample.t_us - 5000) & (events["t"] < sample.t_us)].tolist():
        expected[y, x] = 255 * p
    assert np.array_equal(sample.event_image, expected)
    assert np.abs(sample.fused - (sample.rgb / 2 + expected[..., None] / 2)).mean() < 2
    in_range = [
        ((events["t"] >= sample.t_us - half) & (events["t"] < sample.t_us + half)).sum() for half in (250, 500, 20_000)
    ]
    assert sample.representation("ranges").sum(axis=(1, 2, 3)).tolist() == in_range


def test_events_simulated_from_video_are_calibrated_and_labelled(built):
    video = built.open().sequence("video")
    assert built.video.error_px(video.calibration.event_H_frame) < 1
    boxes = video[10].boxes
    assert covering(boxes, 215, 150)["moving"].tolist() == [True]
    assert set(covering(boxes, 225, 108)["moving"]) == {False}
    assert 0.7 < video.mask.mean() < 0.95


def test_events_txt_with_images_txt_is_a_davis(built):
    slider = built.open().sequence("slider")
    assert (slider.calibration.grid_size, len(slider), slider.info("samples")["check"]["result"]) == (
        (240, 180),
        4,
        "fits",
    )


def test_kitti_from_its_own_odometry(built):
    kitti = built.open().sequence("kitti")
    assert kitti.info("depth")["held_out"]["median_error"] <= 0.02
    warping = kitti.info("flow")["against_images"]
    assert warping["warped"] < 0.65 * warping["unwarped"]
    assert (kitti[0].event_image, kitti[-1].flow_px) == (None, None)
    has_flow, has_depth = ~np.isnan(kitti[2].flow_px[..., 0]), ~np.isnan(kitti[2].depth_m)
    overtaking_truck, standing_van = np.s_[130:300, 800:1200], np.s_[160:240, 350:470]
    on_truck = np.zeros(has_flow.shape, bool)
    on_truck[overtaking_truck] = has_flow[overtaking_truck]
    labels = FlowLabels(np.flatnonzero(on_truck), kitti[2].flow_px[on_truck], kitti[2].occluded[on_truck])
    found = against_images(labels, *(cv2.cvtColor(kitti[row].rgb, cv2.COLOR_RGB2GRAY) for row in (2, 3)))
    print(found, kitti[2].moving[on_truck].mean())
    assert kitti[2].moving[on_truck].mean() > 0.9, "its flow is its own, and not that of a still scene"
    assert found["disagreement_px"] < 0.25 * found["tracked_px"]
    assert has_flow[standing_van].sum() > 0.8 * has_depth[standing_van].sum()


def test_dgp_depth_and_boxes(built):
    boot_of_the_car_ahead = built.open().sequence("dgp")[1].depth_m[750:950, 850:1250]
    assert np.nanpercentile(boot_of_the_car_ahead, [1, 99]) == pytest.approx(6.6, abs=0.3)
    (built.root / "truth" / "dgp").mkdir(parents=True)
    shutil.copy(built.root / "dgp.json", built.root / "truth" / "dgp" / "boxes.json")
    built.run("evmill", "evaluate", "boxes", "truth", ".", "--json", "--any-class")
    assert json.loads(built.stdout)["precision"] > 0.35  # its boxes enclose 3D cuboids, and so are loose


def test_a_small_dataset_says_so(built):
    assert "too small to fill every split" in built.printed


def test_inspect(built):
    built.run("evmill", "inspect", real("ef-davis346-road/sample.aedat4"), "--json")
    summary = json.loads(built.stdout)
    assert (summary["events"]["count"], summary["events"]["size"], summary["frames"]["count"]) == (6676, [346, 260], 4)
    assert "states no sensor size" in built.run("evmill", "inspect", real("ev-prophesee/sample_ncars.dat"))
    assert "905" in built.run("evmill", "inspect", real("video-counting/input_video.mp4"))
    assert "exists already" in built.run("evmill", "add", real("lidar-kitti-raw"), "--name", "road", ok=False)
