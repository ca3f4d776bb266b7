"""Masks, 3D boxes and attributes, from a build to the reader, the loader and the exports."""

import json

import cv2
import numpy as np
import pandas as pd
import pytest
from pycocotools.coco import COCO

from evmill.config.labels import LabelSection
from evmill.dataset.torch_dataset import SampleDataset
from evmill.errors import EvmillError
from evmill.labels.classes import class_lookup
from evmill.labels.detectors.motion import MotionDetector
from evmill.labels.table import BOX, box_table, join, named
from support import objects
from support.project import Project
from support.shared import real
from support.tiny import save_tiny, square_at


@pytest.mark.parametrize(
    ("typed", "meant"), [(0, "cuda:0"), ("CUDA", "cuda"), ("gpu", "cuda"), ([0, 1], "cuda:0,1"), (" CPU ", "cpu")]
)
def test_a_device_may_be_spelled_in_any_usual_way(typed, meant):
    assert LabelSection(device=typed).device == meant


def test_other_names_of_a_class_are_known_and_what_is_stated_wins():
    lookup = class_lookup([("motorcycle", []), ("pedestrian", []), ("rider", ["people"])])
    assert [lookup[name] for name in ("motorbike", "person", "people")] == ["motorcycle", "pedestrian", "rider"]
    assert "lorry" not in lookup


def test_vehicles_in_a_busy_lane_are_told_apart_without_weights():
    frames = [cv2.imread(str(file)) for file in sorted(real("video-cdnet-highway/input").iterdir())]
    found = enumerate(MotionDetector().detect(frames))
    boxes = join([box_table(frame=[frame] * len(own), **named(BOX, own)) for frame, own in found])
    assert objects.cdnet_f1(objects.cdnet_truth("video-cdnet-highway"), boxes) > 0.8


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """A real drive with its true 2D boxes, and the true 3D boxes that evmill is not given."""
    settings = objects.PLAIN | {"exports": [{"format": name, "images": "rgb"} for name in ("kitti", "openlabel")]}
    project = Project.create(tmp_path_factory.mktemp("street") / "project", **settings)
    truth = objects.save_dgp_scene(project.raw / "street")
    objects.save_labels(project.raw / "street", truth, 3)
    project.describe("street", labels="labels.json")
    project.build()
    return project, truth


def test_imported_boxes_get_3d_boxes_and_distances(street):
    project, truth = street
    sequence = project.open().sequence("street")
    scores, near = objects.cuboid_scores(truth, sequence)
    assert scores["right"] > 0.3
    assert scores["missing"] == 0
    boxed = near[near["iou"] > 0.5].reset_index(drop=True)
    distances_m = sequence.boxes["distance_m"].to_numpy()[objects.matching_rows(boxed, sequence.boxes)]
    assert distances_m == pytest.approx(np.hypot(boxed["x_m"], boxed["z_m"]) - boxed["length_m"] / 2, abs=1.5)
    assert (sequence.boxes_3d.groupby("track_id")["length_m"].nunique() == 1).all()


def test_the_exports_and_the_loader_have_the_same_3d_boxes(street):
    project, _ = street
    boxes = project.open().sequence("street").boxes_3d
    rows = pd.read_csv(next(project.built.glob("exports/kitti*/train/label_02/*.txt")), sep=" ", header=None)
    rows = rows[rows[10] > 0].sort_values([0, 1])
    boxes = boxes.sort_values(["frame", "track_id"])
    assert rows[[10, 11, 12, 16]].to_numpy() == pytest.approx(
        boxes[["height_m", "width_m", "length_m", "yaw_rad"]].to_numpy(), abs=1e-3
    )
    assert rows[14].to_numpy() == pytest.approx((boxes["y_m"] + boxes["height_m"] / 2).to_numpy(), abs=0.02)

    first = boxes.iloc[0]
    content = json.loads(next(project.built.glob("exports/openlabel*/sequences/street/labels.json")).read_text())[
        "openlabel"
    ]
    shapes = [entry["object_data"] for entry in content["frames"][str(first["frame"])]["objects"].values()]
    centres = [shape["cuboid"][0]["val"][:3] for shape in shapes if "cuboid" in shape]
    assert pytest.approx(first[["x_m", "y_m", "z_m"]].tolist(), abs=1e-3) in centres

    item = SampleDataset(project.open(), "train", fields="boxes_3d")[int(first["frame"])]
    (own,) = item["boxes_3d"][item["track_ids"] == first["track_id"]]
    assert own[:3].tolist() == pytest.approx(first[["x_m", "y_m", "z_m"]].tolist(), abs=1e-3)


@pytest.fixture(scope="module")
def square(tmp_path_factory):
    """A moving square, whose imported boxes are 2 px too large on each side, and have an attribute."""
    settings = objects.PLAIN | {"exports": ["coco", "yolo", "openlabel"], "labels": {"masks": objects.sam()}}
    project = Project.create(tmp_path_factory.mktemp("square") / "project", **settings)
    save_tiny(project.raw / "a", 0, 10)
    boxes = [
        {"image_id": row, "category_id": 1, "track_id": 7, "attributes": {"colour": "orange"}}
        | {"bbox": [2 * int(square_at(20_000 + 40_000 * row)) - 4, 36, 32, 32]}
        for row in range(10)
    ]
    images = [{"id": row, "frame": row} for row in range(10)]
    content = {"images": images, "annotations": boxes, "categories": [{"id": 1, "name": "car"}]}
    (project.raw / "a" / "labels.json").write_text(json.dumps(content))
    project.describe("a", labels="labels.json")
    project.build()
    return project


def is_orange(sample):
    redness = sample.rgb[..., 0].astype(int) - sample.rgb[..., 2]
    return redness > redness.max() / 2


def test_masks_outline_the_object_also_in_frames_that_the_network_did_not_see(square):
    sequence = square.open().sequence("a")
    assert square.info("instances", "a")["key_frames"] < len(sequence) / 2
    for sample in sequence:
        found, true = sample.instances == sample.boxes["track_id"].item(), is_orange(sample)
        assert (found & true).sum() / (found | true).sum() > 0.8  # the box itself has 0.56


def test_events_on_the_object_get_its_track_and_others_none(square):
    sequence = square.open().sequence("a")
    events = sequence.events(sequence[1].t_us, sequence[-2].t_us, tracks=True)
    is_on_it = (events["y"] > 20) & (events["y"] < 31)
    assert (events["track_id"][is_on_it] == sequence.boxes["track_id"][0]).mean() > 0.9
    assert (events["track_id"][(events["y"] < 16) | (events["y"] > 36)] == -1).all()


def test_events_have_no_tracks_without_masks(street):
    with pytest.raises(EvmillError):
        street[0].open().sequence("street").events(0, 1, tracks=True)


def test_the_exports_carry_masks_and_imported_attributes(square):
    sample, exports = square.open().sequence("a")[0], square.built / "exports"
    coco = COCO(next(exports.glob("coco/*train*.json")))
    first = coco.dataset["annotations"][0]
    assert (coco.annToMask(first) == (sample.instances >= 0)).all()
    assert first["attributes"]["colour"] == "orange"
    assert '"orange"' in (exports / "openlabel/sequences/a/labels.json").read_text()
    outline = (
        np.loadtxt(min(exports.glob("yolo/sequences/a/labels/*.txt")))[1:].reshape(-1, 2) * sample.mask.shape[::-1]
    )
    assert cv2.contourArea(outline.astype(np.float32)) == pytest.approx(is_orange(sample).sum(), rel=0.25)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "least_without_lidar"), [(0, 0.9), (22, 0.97)])
def test_traffic_that_keeps_pace_moves(tmp_path, seed, least_without_lidar):
    project = Project.create(tmp_path / "p", **objects.PLAIN, simulate={"drive": objects.drive(seed)})
    project.run("evmill", "build", "--until", "simulate")
    truth = objects.with_true_boxes(project, "drive", "lidar")
    objects.with_true_boxes(project, "drive", "none", lidar="none")
    project.set(simulate=None)
    project.build()
    assert objects.moving_share_right(truth, project.open().sequence("lidar")) > 0.97
    assert objects.moving_share_right(truth, project.open().sequence("none")) > least_without_lidar
