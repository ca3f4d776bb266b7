"""Each format's fields are honoured or named. Expected boxes are worked by hand, with 0 on the image's edge."""

import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest

from evmill.errors import EvmillError
from evmill.inputs.boxes.box_files import label_files, read_boxes
from support.shared import real

SIZE = (100, 50)


def save(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return folder


def edges(box):
    x, y, width, height = box.box
    return [round(value, 3) for value in (x + 0.5, y + 0.5, width, height)]


def said(found):
    return " ".join(found.notes.notices)


def coco(*annotations, **more):
    listed = [{"image_id": 1, "category_id": 7, "bbox": [10, 20, 30, 10]} | entry for entry in annotations]
    images, categories = [{"id": 1, "file_name": "a/000004.png"}], [{"id": 7, "name": "car"}]
    return {"images": images, "categories": categories, "annotations": listed} | more


def test_real_coco_video_keeps_its_tracks():
    found = read_boxes(real("labels/coco-vid/ann.json"))
    assert (found.boxes[0].track_id, found.boxes[0].image, found.images["image_2"].size) == (1, "image_2", (512, 256))
    assert min(box.track_id for box in found.boxes) >= 0
    assert "visibility" in found.boxes[0].attributes


def test_real_openlabel_has_two_cameras_and_regions_to_ignore():
    path = real("labels/openlabel/openlabel100_kitti_tracking_0003.json")
    left, right = read_boxes(path), read_boxes(path, part="CAM_RIGHT")
    first = [(box.label, box.role) for box in left.boxes if box.image == 0]
    assert (first[:5], left.images[0].size) == ([("", "crowd")] * 4 + [("Car", "object")], (1242, 375))
    assert (edges(left.boxes[4]), edges(right.boxes[0])) == ([894.76, 190.65, 346.24, 183.35], [840, 189, 750, 392])
    assert "CAM_RIGHT" in said(left) and "cuboid" in said(left)


def test_real_yolo_and_voc_files_agree():
    yolo = read_boxes(real("ev-pedro-labelled/yolo"), classes=["person"], size=(346, 260))
    voc = read_boxes(real("ev-pedro-labelled/xml"))
    assert [(box.image, box.label) for box in yolo.boxes] == [(box.image, box.label) for box in voc.boxes]
    assert np.allclose([box.box for box in yolo.boxes], [box.box for box in voc.boxes], atol=1.01)
    assert len(voc.images) == 4


def test_real_mot_files_tell_classes_from_world_points():
    sixteen, fifteen = read_boxes(real("tracks/MOT16-11")), read_boxes(real("tracks/PETS09-S2L1"))
    rows = np.loadtxt(real("tracks/MOT16-11/gt/gt.txt"), delimiter=",")
    targets = [box for box in sixteen.boxes if box.role == "object"]
    assert (len(targets), {box.label for box in targets}) == ((rows[:, 6] == 1).sum(), {"pedestrian"})
    assert (edges(targets[0]), {box.label for box in fifteen.boxes}) == ([866, 144, 236, 635], {"pedestrian"})


@pytest.mark.parametrize(
    ("fields", "box", "words"),
    [
        ({"attributes": {"rotation": 90}}, [20, 10, 10, 30], "rotation"),
        ({"bbox": [10, 20, 40, 30], "bbox_mode": 0}, [10, 20, 30, 10], ""),
        ({"bbox": [], "segmentation": [[10, 20, 40, 22, 15, 30]]}, [10, 20, 30, 10], "segmentation"),
        ({"bbox": None, "segmentation": {"size": [4, 4], "counts": [5, 2, 2, 2, 5]}}, [1, 1, 2, 2], "segmentation"),
        ({"attributes": {"parts": ["wheel"], "parked": False}}, [10, 20, 30, 10], "field parts:"),
    ],
)
def test_coco_shapes(fields, box, words, tmp_path):
    found = read_boxes(save(tmp_path, {"a.json": coco(fields)}) / "a.json")
    assert (edges(found.boxes[0]), words in said(found), bool(words)) == (box, True, bool(said(found)))


def test_coco_roles_tracks_and_scores(tmp_path):
    entries = [{"iscrowd": 1}, {"ignore": True}, {"attributes": {"outside": "true"}}, {"track_id": "van", "conf": 0.5}]
    entries += [{"track_id": "van", "attributes": {"moving": "false"}}, {"bbox": [1, 1, 0, 5]}]
    found = read_boxes(save(tmp_path, {"a.json": coco(*entries)}) / "a.json")
    assert [box.role for box in found.boxes] == ["crowd", "ignored", "object", "object"]
    first, second = found.boxes[2:]
    assert (first.track_id == second.track_id >= 0, first.confidence, second.moving) == (True, 0.5, False)
    assert found.notes.count("dropped") == 2


@pytest.mark.parametrize(
    ("row", "track", "score"),
    [
        ("1 0.25 0.5 0.3 0.2", -1, 1),
        ("1 0.25 0.5 0.3 0.2 0.75", -1, 0.75),
        ("1 0.25 0.5 0.3 0.2 12", 12, 1),
        ("1 0.25 0.5 0.3 0.2 0.75 1", 1, 0.75),
        ("1 0.1 0.4 0.4 0.45 0.2 0.6", -1, 1),
        ("1 0.1 0.5 0.25 0.4 0.4 0.5 0.25 0.6 0.75", -1, 0.75),
        ("1 0.25 0.5 0.3 0.2 0.9 0.9 2 0 0 0", -1, 1),
    ],
)
def test_yolo_rows_of_each_task(row, track, score, tmp_path):
    save(tmp_path, {"labels/train/a.txt": row, "data.yaml": "names: {1: 2wheeler, 0: car}"})
    (box,) = read_boxes(tmp_path / "labels" / "train", size=SIZE).boxes
    assert (edges(box), box.label, box.track_id, box.confidence) == ([10, 20, 30, 10], "2wheeler", track, score)


ROW = "0 0.25 0.5 0.3 0.2\n"
VOC = "<annotation><object><name>car</name><bndbox><xmin>10</xmin><ymin>20</ymin><xmax>40</xmax><ymax>30</ymax>"
CORNERS = 'xtl="10" ytl="20" xbr="40" ybr="30"'
LAYOUTS = {
    "ultralytics": {"data.yaml": "names: [car]", "labels/val/a.txt": ROW, "val.txt": "images/val/a.png\n"},
    "roboflow": {"data.yaml": "names: [car]", "train/labels/a_png.rf.0f3a.txt": ROW, "README.dataset.txt": "Cars"},
    "darknet": {"obj.names": "car\n", "obj_train_data/a.txt": ROW, "train.txt": "data/obj_train_data/a.jpg"},
    "label studio": {"classes.txt": "0: car\n", "notes.json": {}, "project.json": {}, "labels/a.txt": ROW},
    "motchallenge": {"gt/gt.txt": "1,1,11,21,30,10,1,3,1\n", "seqinfo.ini": "[Sequence]\nname=MOT17-02\n"},
    "cvat mot": {"gt/gt.txt": "1,1,10,20,30,10,1,1,1\n", "gt/labels.txt": "car"},
    "cvat coco": {"annotations/instances_default.json": coco({})},
    "voc": {"Annotations/a.xml": f"{VOC}</bndbox></object></annotation>", "labelmap.txt": "car:::"},
    "cvat images": {
        "annotations.xml": f'<annotations><image id="0" name="a.png" width="100" height="50">'
        f'<box label="car" {CORNERS}/></image></annotations>'
    },
    "cvat video": {
        "annotations.xml": f'<annotations><track id="3" label="car"><box frame="0" outside="0" {CORNERS}/>'
        f'<box frame="1" outside="1" {CORNERS}/></track></annotations>'
    },
}
OPENED = []
sys.addaudithook(lambda event, details: OPENED[-1].add(details[0]) if event == "open" and OPENED else None)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_folders_as_tools_write_them_open_only_declared_files(layout, tmp_path):
    folder = save(tmp_path / "labels_here", LAYOUTS[layout])
    OPENED.append(set())
    try:
        found = read_boxes(folder, size=SIZE)
    finally:
        opened = {Path(name) for name in OPENED.pop() if str(name).startswith(str(tmp_path))}
    assert ([(box.label, edges(box)) for box in found.boxes], len(found.images)) == ([("car", [10, 20, 30, 10])], 1)
    assert opened and opened <= set(label_files(folder))


def test_mot_classes_from_zero_and_a_class_in_ten_columns(tmp_path):
    save(tmp_path, {"a.txt": "1,1,11,21,30,10,1,0,0,2\n1,2,11,21,30,10,0,1,0,1\n"})
    found = read_boxes(tmp_path / "a.txt", classes=["car", "bus"])
    assert [(box.label, box.role) for box in found.boxes] == [("car", "object"), ("bus", "ignored")]
    assert "counted from 0" in said(found) and "column 10" in said(found)


def test_a_declared_code_page_and_a_class_name_as_macos_spells_it(tmp_path):
    text = f'<?xml version="1.0" encoding="cp1252"?>{VOC}</bndbox></object></annotation>'.replace("car", " Lastzüge ")
    (tmp_path / "a.xml").write_bytes(text.encode("cp1252"))
    save(tmp_path, {"a.json": coco({}, categories=[{"id": 7, "name": "Lastzu\u0308ge"}])})
    assert [read_boxes(tmp_path / name).boxes[0].label for name in ("a.xml", "a.json")] == ["Lastzüge"] * 2


def test_openlabel_turned_box(tmp_path):
    shape = {"rbbox": [{"name": "box", "val": [25, 25, 10, 30, math.pi / 2]}]}
    root = {"objects": {"4": {"type": "car"}}, "frames": {"2": {"objects": {"4": {"object_data": shape}}}}}
    (box,) = read_boxes(save(tmp_path, {"a.json": {"openlabel": root}}) / "a.json").boxes
    assert (edges(box), box.track_id, box.image) == ([10, 20, 30, 10], 4, 2)


def test_timed_boxes_take_their_benchmarks_table_and_a_stated_unit(tmp_path):
    fields = [("ts", "f8"), *((name, "f4") for name in "xywh"), ("class_id", "u1")]
    np.save(tmp_path / "a_bbox.npy", np.array([(0.25, 10, 20, 30, 10, 1)], fields))
    with pytest.raises(EvmillError, match="time_unit"):
        read_boxes(tmp_path / "a_bbox.npy")
    sizes = [(304, 240), (1280, 720), SIZE]
    boxes = [read_boxes(tmp_path / "a_bbox.npy", size=size, time_unit="s").boxes[0] for size in sizes]
    assert ([box.label for box in boxes], boxes[0].image) == (["pedestrian", "two wheeler", "1"], 250_000)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "1,1,5,5,9,9\n2,1,5,five,9,9\n", "line 2.*five"),
        ("a.txt", "1.5,1,5,5,9,9\n", "line 1.*must be whole"),
        ("a.txt", "1,1,5,5,-9,9\n", "line 1.*above 0"),
        ("a.txt", "frame,id,x_center,y_center,w,h\n1,1,5,5,9,9\n", "header must name"),
        ("a.json", '{"images": [],\n "annotations": [}', "line 2: not valid JSON"),
        ("a.json", '{"annotations": [{"image_id": 1, "category_id": 1}]}', "key 'bbox' is missing"),
        ("a.json", '{"shapes": []}', "neither COCO's"),
        ("a.xml", "<annotation><object>", "not valid XML"),
    ],
)
def test_malformed_labels_name_their_place(name, text, message, tmp_path):
    with pytest.raises(EvmillError, match=f"{name}.*{message}"):
        read_boxes(save(tmp_path, {name: text}) / name)


def test_mot_visibility_becomes_occlusion(tmp_path):
    save(tmp_path, {"a.txt": "1,1,11,21,30,10,1,1,0.25\n2,1,11,21,30,10,1,1,1\n"})
    boxes = read_boxes(tmp_path / "a.txt").boxes
    assert [box.attributes for box in boxes] == [{"occlusion": 0.75}, {"occlusion": 0.0}]


def test_timed_boxes_whose_ids_and_scores_are_all_zero_have_none(tmp_path):
    fields = [(name, "u4") for name in ("t", "x", "y", "w", "h", "class_id", "track_id", "class_confidence")]
    np.save(tmp_path / "a.npy", np.array([(5, 10, 20, 30, 10, 0, 0, 0), (5, 50, 20, 30, 10, 0, 0, 0)], fields))
    boxes = read_boxes(tmp_path / "a.npy").boxes
    assert [(box.track_id, box.confidence) for box in boxes] == [(-1, 1), (-1, 1)]


def test_voc_corners_that_count_from_one_are_both_pixels_of_the_box(tmp_path):
    save(tmp_path, {"a.xml": f"{VOC}</bndbox></object></annotation>"})
    (box,) = read_boxes(tmp_path / "a.xml", origin=1).boxes
    assert edges(box) == [9, 19, 31, 11]


def test_xml_that_defines_entities_is_refused(tmp_path):
    save(tmp_path, {"a.xml": f'<!DOCTYPE annotation [<!ENTITY a "car">]>{VOC}</bndbox></object></annotation>'})
    with pytest.raises(EvmillError, match="defines XML entities"):
        read_boxes(tmp_path / "a.xml")
