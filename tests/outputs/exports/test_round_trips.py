"""An awkward sequence goes out in every format, and what evmill can read of them comes back equal.

Its frame camera sees the left half of a distorted event camera's view. Its raw frames are named from 1, one track
changes its class, one frame has a crowd and one is unlabelled. A second sequence is stereo, with an IMU.
"""

import json

import cv2
import h5py
import numpy as np
import pandas as pd
import pytest
import yaml
from pycocotools.coco import COCO

import evmill
from evmill.artifacts.storage.tables import ImageTableWriter
from evmill.dataset.sequence import Sequence
from evmill.errors import Notes
from evmill.inputs.boxes.box_files import read_boxes
from evmill.inputs.lidar import dense_maps
from evmill.labels.classes import class_lookup
from evmill.labels.importing.imported import ImportOptions, import_labels
from evmill.labels.importing.numbering import Recorded, own_part
from evmill.outputs.exports.view import Choice, ExportView
from evmill.outputs.exports.writers import writer_of
from support.project import Project, random_events, save_events

SIZE, SEEN_PX, CROWD = (96, 64), 48, [4, 44, 30, 16]
TIMES_US = 1_100_000 + 40_000 * np.arange(10)
FORMATS = ["openlabel", "yolo", "coco", "tumtraf", "mot", "dsec", "cosec", "prophesee"]
CLASSES = ["pedestrian", "bicycle", "car", "motorcycle", "bus", "truck", "trailer"]
LABELLED = [0, 1, 2, 3, 4, 5, 6, 8, 9]


def save_cameras(folder, seed, width, **manifest):
    frames = {"path": "frames", "timestamps": "frames.txt", "time_unit": "us"}
    save_events(folder, random_events(seed, 60_000, SIZE, 600_000, 1_000_000), SIZE, frames=frames, **manifest)
    (folder / "frames").mkdir()
    for number in range(1, 11):
        cv2.imwrite(str(folder / "frames" / f"{number:06d}.png"), np.full((64, width, 3), 20 * number, np.uint8))
    np.savetxt(folder / "frames.txt", TIMES_US, "%d")


def save_awkward(folder):
    save_cameras(folder, 0, SEEN_PX, labels="boxes.json")
    lens = {"K": [[90, 0, 47.5], [0, 90, 31.5], [0, 0, 1]], "distortion": {"model": "radtan"}}
    lens["distortion"]["coefficients"] = [-0.02, 0, 0, 0]
    (folder / "calibration.yaml").write_text(json.dumps({"event_H_frame": np.eye(3).tolist(), "event_camera": lens}))
    boxes = [{"image_id": 2, "category_id": 0, "bbox": CROWD, "iscrowd": 1}]
    for frame in LABELLED:
        kinds = {1: "bus" if frame in (4, 5) else "car", 2: "motorcycle", 3: "trailer"}
        boxes += [
            {"image_id": frame, "category_id": CLASSES.index(kind), "bbox": [3.25 + frame, 12 * track - 8, 20.5, 9]}
            | {"track_id": track, "score": 0.5, "moving": track != 2}
            for track, kind in kinds.items()
        ]
    content = {"images": [{"id": frame, "file_name": f"{frame + 1:06d}.png"} for frame in LABELLED]}
    content["categories"] = [{"id": number, "name": name} for number, name in enumerate(CLASSES)]
    (folder / "boxes.json").write_text(json.dumps(content | {"annotations": boxes}))


def save_stereo(folder):
    right = {"events": {"path": "right.npy", "size": list(SIZE), "time_unit": "us"}}
    right["frames"] = {"path": "frames", "timestamps": "frames.txt", "time_unit": "us"}
    save_cameras(folder, 1, 96, right=right, imu={"path": "imu.csv", "time_unit": "us"})
    manifest = yaml.safe_load((folder / "sequence.yaml").read_text())
    manifest["events"]["path"] = "events.npy"
    (folder / "sequence.yaml").write_text(yaml.safe_dump(manifest))
    events = np.load(folder / "events.npy")
    np.save(folder / "right.npy", events[events["t"] >= 1_200_000])
    side = {"event_H_frame": np.eye(3).tolist()}
    (folder / "calibration.yaml").write_text(json.dumps(side | {"right": side}))
    (folder / "imu.csv").write_text("t_us,ax\n" + "".join(f"{t},{t}\n" for t in range(1_000_000, 1_600_000, 10_000)))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("round") / "project",
        exports=[*FORMATS, {"format": "yolo", "images": "event"}],
        event_images={"windows_ms": []},
        labels={"detector": "none", "event_detector": "none"},
        splits={"sequences": {"odd": "train", "pair": "test"}},
    )
    save_awkward(project.raw / "odd")
    save_stereo(project.raw / "pair")
    project.build("evmill", "stage", "build")
    project.exports, project.sequence = project.built / "exports", project.open().sequence("odd")
    return project


def read_back(built, path):
    sequence, notes = built.sequence, Notes()
    frames = np.arange(10)
    recorded = Recorded(frames, [f"{frame + 1:06d}.png" for frame in frames], frames, TIMES_US)
    found = own_part(read_boxes(built.exports / path, size=SIZE), "odd", recorded, notes)
    lookup = class_lookup([(name, []) for name in CLASSES])
    return import_labels(found, ImportOptions(), recorded, sequence.calibration, lookup, notes)


EVERYTHING = ["track_id", "label", "confidence", "moving"]


@pytest.mark.parametrize(
    ("path", "columns", "frames", "has_crowd"),
    [
        ("openlabel/sequences/odd", EVERYTHING, LABELLED, True),
        ("coco/train.json", EVERYTHING, LABELLED, True),
        ("tumtraf/train/OPENLabel_labels_rgb", EVERYTHING, LABELLED, False),
        ("yolo/sequences/odd/labels", ["label"], LABELLED, False),
        ("mot/all-train/odd@000008", ["track_id", "label"], [8, 9], False),
        ("mot/all-train/odd@000000", ["track_id"], LABELLED[:7], True),
        ("dsec/train/odd", ["track_id", "label", "confidence"], LABELLED, False),
        ("prophesee/train/odd_bbox.npy", ["track_id", "label", "confidence"], LABELLED, False),
    ],
)
def test_labels_come_back_equal(built, path, columns, frames, has_crowd):
    back, ours = read_back(built, path), built.sequence.boxes.query("frame in @frames")
    boxes = back.boxes.assign(moving=back.boxes["stated_moving"] > 0)
    assert np.flatnonzero(back.covered).tolist() == frames
    assert boxes[["frame", *columns]].to_numpy().tolist() == ours[["frame", *columns]].to_numpy().tolist()
    # A box around a bent outline grows a little on each way through the lens.
    assert np.allclose(boxes[list("xywh")], ours[list("xywh")], atol=0.2 if back.seen_by == "event" else 0.011)
    crowds = back.ignored[["frame", "x", "y", "w", "h"]].to_numpy().tolist()
    assert crowds == ([[2, 3.5, 43.5, 30, 16]] if has_crowd else [])


def test_each_format_has_its_own_class_numbers(built):
    """By track: a car that is a bus in frame 4, a motorcycle and a trailer."""
    dsec = np.load(built.exports / "dsec/train/odd/object_detections/left/tracks.npy")
    prophesee = np.load(built.exports / "prophesee/train/odd_bbox.npy")
    assert [dsec["class_id"][[0, 1, 2, 12]].tolist(), prophesee["class_id"][[0, 1, 2, 12]].tolist()] == [
        [2, 6, 8, 3],
        [2, 1, 7, 4],
    ]
    assert "no class trailer" in built.printed


def test_openlabel_gives_each_box_its_own_class(built):
    content = json.loads((built.exports / "openlabel/sequences/odd/labels.json").read_text())["openlabel"]
    uids = [next(iter(content["frames"][str(frame)]["objects"])) for frame in (3, 4, 6)]
    assert [content["objects"][uid]["type"] for uid in uids] == ["car", "bus", "car"]
    assert [list(span.values()) for span in content["objects"][uids[0]]["frame_intervals"]] == [[0, 3], [6, 6], [8, 9]]


def test_what_was_never_labelled_is_no_background(built):
    folder = built.exports / "yolo-event/sequences/odd/images"
    plain, crowded = (cv2.imread(str(folder / name), 0) != 128 for name in ("odd_000001.png", "odd_000002.png"))
    assert (plain[:, SEEN_PX:].any(), plain[44:60, 4:34].any(), crowded[44:60, 4:34].any()) == (False, True, False)
    assert (built.sequence[1].event_image[:, SEEN_PX:] != 128).any(), "the dataset itself keeps those events"
    mask = cv2.imread(str(built.exports / "openlabel/sequences/odd/mask.png"), 0)
    assert (mask[:, :SEEN_PX].all(), mask[:, SEEN_PX:].any()) == (True, False)
    crowds = [box for box in COCO(str(built.exports / "coco/train.json")).anns.values() if box["iscrowd"]]
    assert [(box["bbox"], box["category_id"]) for box in crowds] == [(CROWD, 1)]
    with h5py.File(built.exports / "prophesee/train/odd_td.h5") as file:
        assert (file["events/x"][:].max(), file["events/width"][()]) == (SEEN_PX - 1, 96)


def test_dsec_detection_is_not_shown_the_unlabelled_frame(built):
    lists = yaml.safe_load((built.exports / "dsec/train_val_test_split.yaml").read_text())
    folder = built.exports / "dsec/train" / lists["train"][0]
    shades = [cv2.imread(str(path))[20, 40, 0] for path in sorted(folder.glob("images/left/distorted/*.png"))]
    assert np.loadtxt(folder / "images/timestamps.txt").tolist() == TIMES_US[LABELLED].tolist()
    assert (shades, lists["test"]) == (pytest.approx([20 * (frame + 1) for frame in LABELLED], abs=2), [])


def test_both_sides_and_the_imu_share_one_clock(built):
    folder = built.exports / "cosec/Test/Other/Other/pair"
    left, right = (np.concatenate(list(evmill.read_events(folder / f"events_co_{s}.h5"))) for s in ("left", "right"))
    assert np.array_equal(left[-len(right) :], right)
    for image in (folder / "img_co_right").iterdir():
        assert image.read_bytes() == (folder / "img_co_left" / image.name).read_bytes()
    imu, last_us = pd.read_csv(folder / "imu.csv"), np.loadtxt(folder / "timestamps.txt")[-1]
    assert imu.set_index("t_us")["ax"][last_us] == TIMES_US[-1]


def test_cosec_has_the_right_sides_depth(built, tmp_path):
    right = built.open().sequence("pair").right
    with ImageTableWriter(tmp_path / "depth.parquet", ["frame"], ["depth"], len(right)) as table:
        for sample in right:
            table.add(sample.frame, dense_maps.encode_depth(np.full(SIZE[::-1], float(sample.frame))))
    with_depth = Sequence(right.name, {**right.folders, "depth": tmp_path})
    writer_of("cosec").write_sequence(ExportView(with_depth, Choice("cosec")), tmp_path)
    maps = sorted(tmp_path.glob("Test/*/*/pair/depth_co_right/*.png"))
    assert [cv2.imread(str(path), -1)[0, 0] / 256 for path in maps] == list(range(3, 10))
    assert maps[0].name == "000000.png"


@pytest.mark.long
def test_exported_recordings_build_again(built, tmp_path):
    again = Project.create(
        tmp_path / "again",
        exports=[],
        event_images={"windows_ms": []},
        labels={"detector": "none", "event_detector": "none"},
        splits={"fractions": {"train": 1}},
    )
    places = {"odd": "dsec/train/odd", "pair": "dsec/test/pair", "cosec": "cosec/Test/Other/Other/pair"}
    for name, place in places.items():
        again.run("cp", "-r", built.exports / place, again.raw / name)
    again.build("evmill", "stage", "build")
    ours, theirs = built.open(), again.open()
    for name, own in (("odd", "odd"), ("pair", "pair"), ("cosec", "pair")):
        first, second = ours.sequence(own)[-1], theirs.sequence(name)[-1]
        assert np.array_equal(first.event_image, second.event_image)
        assert np.abs(first.rgb.astype(int) - second.rgb).mean() < 1
    boxes = [dataset.sequence("odd").boxes[["t_us", "track_id", "label"]] for dataset in (ours, theirs)]
    assert boxes[0].equals(boxes[1]) and theirs.sequence("cosec").imu is not None


def test_two_exports_of_one_dataset_score_alike(built):
    for path in ("yolo/sequences/odd/labels", "openlabel/sequences/odd/labels.json"):
        built.run("evmill", "evaluate", "boxes", "data/build/exports/coco/train.json", built.exports / path, "--json")
        assert [json.loads(built.stdout)[key] for key in ("map", "truth_boxes")] == [pytest.approx(1), 27]
