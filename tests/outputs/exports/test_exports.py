"""Each export is read back by its consumer's code, and its boxes lie on the object in its images."""

import json
import pickle
import re
import subprocess
import sys

import cv2
import h5py
import jsonschema
import numpy as np
import pandas as pd
import pytest
import torch
import trackeval
import yaml
from pycocotools.coco import COCO

import evmill
from evmill.dataset.sequence import Sequence
from evmill.dataset.torch_dataset import SampleDataset, collate
from evmill.errors import EvmillError, Notes
from evmill.outputs.exports.index import Index
from evmill.outputs.exports.standalone import export_dataset
from evmill.outputs.exports.view import Choice, ExportView
from evmill.outputs.exports.writers import writer_of
from support.project import Project
from support.shared import ROOT, real
from support.tiny import save_tiny, square_at

TRACKS = "object_detections/left/tracks.npy"
EXPORTS = ["openlabel", "yolo", "coco", "tumtraf", "mot", "emot", "dsec", "dsec-mod", "cosec", "prophesee"]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    settings = {
        "event_images": {"windows_ms": [20]},
        "splits": {"gap_s": 0.2, "fractions": {"train": 0.34, "val": 0.33, "test": 0.33}},  # a square for each
        "representations": ["voxel_grid", "polarity"],
    }
    exports = [*EXPORTS, {"format": "yolo", "images": "event", "labels": "L-EB"}]
    project = Project.create(tmp_path_factory.mktemp("exports") / "project", exports=exports, **settings)
    project.recording = save_tiny(project.raw / "a b", frames=54, tags={"time": "night", "area": "city"})
    project.build("evmill", "stage", "build")
    project.exports, project.sequence = project.built / "exports", project.open().sequence("a b")
    return project


def frames_in(built, split):
    return built.open().splits.query("split == @split")["frame"].tolist()


def assert_on_the_square(image, left, top, width, height):
    redness = image[..., 2].astype(int) - image[..., 0]
    rows, columns = np.nonzero(redness > redness.max() / 2)
    assert [left, top, width, height] == pytest.approx(
        [columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1], abs=1.1
    )


def test_the_dataset_itself(built):
    sequence = built.sequence
    assert (len(sequence), len(sequence.boxes), built.open().classes) == (54, 54, ["object"])
    assert (sequence.boxes["x"] - square_at(sequence.boxes["t_us"]) + 0.5).abs().max() < 0.6
    assert sequence[3].rgb[25, square_at(sequence[3].t_us) + 6].tolist() == pytest.approx([250, 120, 40], abs=12)
    windows = sequence.windows(20)
    assert (len(windows), windows[3].shape) == (
        (built.recording.events.t[-1] + 1 - built.recording.events.t[0]) // 20_000,
        (64, 96),
    )
    early = windows.boxes[windows.boxes["t_us"] < 600_000]
    assert (len(early), (early["x"] - square_at(early["t_us"]) + 0.5).abs().max() < 1.1) == (29, True)
    assert not windows.frames["labelled"].iloc[0], "the first window lies before the first frame"


def test_splits_are_blocks_of_time_with_gaps(built):
    spans = [frames_in(built, split) for split in ("train", "val", "test")]
    assert [len(span) for span in spans] == pytest.approx([15, 14, 14], abs=1)
    assert min(spans[1][0] - spans[0][-1], spans[2][0] - spans[1][-1]) * 40_000 >= 200_000


def test_ultralytics_finds_each_image_with_its_box(built):
    script = f"""
from evmill.labels.detectors.yolo import quiet_ultralytics
quiet_ultralytics()
from ultralytics.data.dataset import YOLODataset
from ultralytics.utils import YAML
data = YAML.load({str(built.exports / "yolo" / "data.yaml")!r})
labels = YOLODataset({str(built.exports / "yolo" / "val.txt")!r}, data=data | dict(channels=3), augment=False).labels
print("RESULT", len(labels), *labels[3]["bboxes"][0] * [96, 64, 96, 64], labels[3]["im_file"], sep="|")
"""
    count, *box, file = built.run(sys.executable, "-c", script).partition("RESULT|")[2].splitlines()[0].split("|")
    x, y, w, h = map(float, box)
    assert int(count) == len(frames_in(built, "val"))
    assert_on_the_square(cv2.imread(file), x - w / 2, y - h / 2, w, h)


def test_pandas_alone_reads_the_images(built):
    row = pd.read_parquet(built.built / "triplets" / "a b" / "triplets.parquet").iloc[5]
    assert np.array_equal(cv2.imdecode(np.frombuffer(row["event_image"], np.uint8), -1), built.sequence[5].event_image)


def test_openlabel_fits_the_schema(built):
    folder = built.exports / "openlabel" / "sequences" / "a b"
    content = json.loads((folder / "labels.json").read_text())
    jsonschema.validate(content, json.loads(real("labels/openlabel/openlabel_json_schema-v1.0.0.json").read_text()))
    frame = content["openlabel"]["frames"]["7"]
    x, y, w, h = next(iter(frame["objects"].values()))["object_data"]["bbox"][0]["val"]
    assert_on_the_square(
        cv2.imread(str(folder / frame["frame_properties"]["streams"]["camera"]["uri"])), x - w / 2, y - h / 2, w, h
    )
    assert "model-labelled" in json.dumps(frame)


@pytest.mark.long
def test_ultralytics_loads_and_trains(built, tmp_path):
    script = f"""
from evmill.labels.detectors.yolo import quiet_ultralytics
from evmill.baselines.yolo import _provide_fonts
model = quiet_ultralytics().YOLO("yolov8n.yaml")
_provide_fonts()
data = {str(built.exports / "yolo" / "data.yaml")!r}
model.train(data=data, epochs=1, imgsz=96, workers=0, plots=False, amp=False, project={str(tmp_path)!r})
labels = model.trainer.train_loader.dataset.labels
print("RESULT", len(labels), *labels[3]["bboxes"][0] * [96, 64, 96, 64], labels[3]["im_file"], sep="|")
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    count, *box, file = done.stdout.partition("RESULT|")[2].strip().split("|")
    x, y, w, h = map(float, box)
    assert int(count) == len(frames_in(built, "train"))
    assert_on_the_square(cv2.imread(file), x - w / 2, y - h / 2, w, h)
    assert "up to date" in built.run("evmill", "status"), "the cache that training leaves is no damage"
    assert next((built.exports / "yolo-event-moving" / "sequences" / "a b" / "images").iterdir()).suffix == ".png"


def test_pycocotools(built):
    coco = COCO(str(built.exports / "coco" / "val.json"))
    assert [image["frame"] for image in coco.imgs.values()] == frames_in(built, "val")
    assert_on_the_square(
        cv2.imread(str(built.exports / "coco" / coco.imgs[2]["file_name"])), *coco.imgToAnns[2][0]["bbox"]
    )
    windows = COCO(str(built.exports / "emot-20ms" / "annotations" / "train.json"))
    assert all((built.exports / "emot-20ms" / image["file_name"]).exists() for image in windows.imgs.values())
    assert [windows.imgs[2][key] for key in ("frame_id", "prev_image_id", "next_image_id")] == [2, 1, 3]


@pytest.mark.parametrize("export", ["mot", "emot-20ms"])
def test_trackeval_finds_the_square_in_the_export(built, export, tmp_path):
    """The tracker's file comes from where the square truly is."""
    images = json.loads((built.exports / export / "annotations" / "train.json").read_text())["images"]
    lefts = square_at([image["t_us"] for image in images]).tolist()
    truth = "".join(f"{number},1,{left + 1},21,12,12,1,-1,-1,-1\n" for number, left in enumerate(lefts, 1))
    (tmp_path / "all-train" / "self" / "data").mkdir(parents=True)
    (tmp_path / "all-train" / "self" / "data" / "a b.txt").write_text(truth)
    config = {
        "GT_FOLDER": str(built.exports / export),
        "TRACKERS_FOLDER": str(tmp_path),
        "BENCHMARK": "all",
        "SPLIT_TO_EVAL": "train",
    }
    dataset = trackeval.datasets.MotChallenge2DBox(config)
    scores = trackeval.metrics.CLEAR().eval_sequence(
        dataset.get_preprocessed_seq_data(dataset.get_raw_seq_data("self", "a b"), "pedestrian")
    )
    assert scores["CLR_TP"] >= len(images) - 2, "a window may straddle the square's jump"
    assert (scores["CLR_FN"] <= 2, scores["MOTP"] > 0.9, len(images) >= len(frames_in(built, "train"))) == (True,) * 3


def test_tumtraf_layout_and_dialect(built):
    folder = built.exports / "tumtraf" / "test" / "night"
    assert sorted(path.name for path in (folder / "images").iterdir()) == ["eb_transformed", "rgb", "rgb_eb_combined"]
    path = next((folder / "OPENLabel_labels_rgb").iterdir())
    data = next(iter(json.loads(path.read_text())["openlabel"]["frames"].values()))["objects"]["0"]["object_data"]
    x, y, w, h = data["bbox"][0]["val"]
    assert (data["type"], data["bbox"][0]["name"]) == ("OBJECT", "full_bbox")
    assert_on_the_square(cv2.imread(str(folder / "images" / "rgb" / f"{path.stem}.jpg")), x - w / 2, y - h / 2, w, h)


def test_layouts_with_events_hold_their_own_splits_events_only(built):
    t_us, events = built.recording.t_us[frames_in(built, "val")], built.recording.events
    expected = events.between(t_us[0] - 50_000, t_us[-1] + 50_000)
    files = [
        "dsec/val/a b/events/left/events.h5",
        "dsec-mod/validation/a b/events/left/events.h5",
        "prophesee/val/a b_td.dat",
        "prophesee/val/a b_td.h5",
        "cosec/Val/Night/City/a b/events_co_left.h5",
    ]
    for file, origin_us in zip(files, (0, 0, *[t_us[0] - 50_000] * 3), strict=True):
        found = np.concatenate(list(evmill.read_events(built.exports / file)))
        assert np.array_equal(
            np.stack([found["t"] + origin_us, found["x"], found["p"]]), [expected.t, expected.x, expected.p]
        )
    with h5py.File(built.exports / "dsec/val/a b/events/left/rectify_map.h5") as file:
        assert file["rectify_map"][5, 9].tolist() == [9, 5]
    tracks, boxes = (
        np.load(built.exports / file)
        for file in ("dsec/val/a b/object_detections/left/tracks.npy", "prophesee/val/a b_bbox.npy")
    )
    assert (tracks["t"].tolist(), boxes["t"][0], boxes.dtype.itemsize) == (t_us.tolist(), 50_000, 40)
    assert_on_the_square(
        cv2.imread(str(built.exports / "dsec/val/a b/images/left/rectified/000000.png")),
        *(tracks[key][0] for key in "xywh"),
    )


def test_dsec_mod_tubes(built):
    content = pickle.loads((built.exports / "dsec-mod" / "DSEC-GT.pkl").read_bytes())
    (name,) = content["train_videos"][0]
    tubes = content["gttubes"][name][0]
    assert (sum(map(len, tubes)), all((np.diff(tube[:, 0]) == 1).all() for tube in tubes)) == (
        content["nframes"][name],
        True,
    )
    frame, left, top, right, bottom = tubes[0][2]
    assert_on_the_square(
        cv2.imread(str(built.exports / "dsec-mod" / name / "rgb_calib" / f"{int(frame):06d}.png")),
        left,
        top,
        right - left,
        bottom - top,
    )


def test_renet_finds_its_images_and_val_stays_out_of_training(built):
    root = built.exports / "dsec-mod"
    for file, scored in (("DSEC-GT.pkl", "testing/a b"), ("DSEC-GT-val.pkl", "validation/a b")):
        content = pickle.loads(data := (root / file).read_bytes())
        assert (content["train_videos"], content["test_videos"]) == ([["training/a b"]], [[scored]])
        assert (len(content["nframes"]), content["gttubes"][scored][0][0].dtype, b"_core" in data) == (2, "f4", False)
    t_us, events = built.recording.t_us[2], built.recording.events
    for folder, half_us in (("Event-images", 7500), ("Event-images_30ms", 15_000), ("Event-images_50ms", 25_000)):
        fired = (cv2.imread(str(root / folder / "training/a b/000003.png")) != 255).any(axis=(0, 2))
        assert set(np.flatnonzero(fired)) == set(events.between(t_us - half_us, t_us + half_us).x)
    assert len(list((root / "RGB-images" / "training/a b").iterdir())) == len(frames_in(built, "train"))


def test_dsec_detection_finds_each_split_by_its_list(built):
    lists = yaml.safe_load((built.exports / "dsec" / "train_val_test_split.yaml").read_text())
    assert lists == {"train": ["a b"], "val": ["a b@val"], "test": ["a b"]}
    for split, (name,) in lists.items():
        folder = built.exports / "dsec" / ("test" if split == "test" else "train") / name
        times_us, tracks = np.loadtxt(folder / "images/timestamps.txt"), np.load(folder / TRACKS)
        images = sorted(folder.glob("images/left/distorted/*.png"))
        assert times_us.tolist() == tracks["t"].tolist() == built.recording.t_us[frames_in(built, split)].tolist()
        assert_on_the_square(cv2.imread(str(images[len(tracks) - 1])), *(tracks[key][-1] for key in "xywh"))


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_torch_clips_with_workers(built, start):
    clips = SampleDataset(built.open(), "val", ("rgb", "event_image", "voxel_grid", "polarity"), clip=3)
    batches = list(
        torch.utils.data.DataLoader(clips, 2, num_workers=2, collate_fn=collate, multiprocessing_context=start)
    )
    frames = frames_in(built, "val")
    assert [clip for batch in batches for clip in batch["frame"]] == [frames[i : i + 3] for i in range(len(frames) - 2)]
    shapes = [tuple(batches[0][key].shape[:3]) for key in ("rgb", "event_image", "voxel_grid", "polarity")]
    assert shapes == [(2, 3, 3), (2, 3, 1), (2, 3, 5), (2, 3, 3)]
    assert batches[0]["boxes"][0][1].tolist() == [
        pytest.approx(built.sequence[frames[1]].boxes[["x", "y", "w", "h"]].iloc[0].tolist())
    ]


@pytest.mark.parametrize("name", EXPORTS)
def test_an_unlabelled_sequence_gives_no_labels_and_no_fault(built, name, tmp_path, monkeypatch):
    frames, boxes = built.sequence.frames.assign(labelled=False), built.sequence.boxes[:0]
    monkeypatch.setattr(Sequence, "frames", frames)
    monkeypatch.setattr(Sequence, "boxes", boxes)
    writer, dataset = writer_of(name), built.open()
    writer.write_sequence(ExportView(dataset.sequence("a b"), Choice(name)), tmp_path)
    writer.write_index(Index(dataset.classes, dataset.splits, {"a b": tmp_path}), tmp_path)
    assert any(tmp_path.rglob("*.[jp][pn]g")) == (name in ("dsec", "cosec")), "only these need no labels"


def test_an_export_of_moving_objects_leaves_out_those_that_stand(built, tmp_path):
    sequence = built.open().sequence("a b")
    sequence.boxes = sequence.boxes.assign(moving=sequence.boxes["frame"] == 3)
    writer_of("yolo").write_sequence(ExportView(sequence, Choice("yolo", labels="moving")), tmp_path)
    assert [path.name for path in tmp_path.glob("labels/*.txt") if path.read_text()] == ["a b_000003.txt"]


def test_an_object_inside_a_region_to_ignore_is_not_blanked(built, tmp_path):
    sequence = built.open().sequence("a b")
    sequence.ignored = sequence.boxes[sequence.boxes["frame"] == 3].assign(x=-0.5, y=-0.5, w=96, h=64)
    writer_of("yolo").write_sequence(ExportView(sequence, Choice("yolo", images="rgb")), tmp_path)
    [path] = tmp_path.glob("images/a b_000003.*")
    image = cv2.imread(str(path))
    assert image[25, square_at(sequence[3].t_us) + 6].tolist() == pytest.approx([40, 120, 250], abs=20)
    assert image[48:].max() < 10


def test_an_export_without_a_project_leaves_other_files_alone(built, tmp_path):
    (tmp_path / "train.txt").write_text("mine")
    with pytest.raises(EvmillError, match="is not empty"):
        export_dataset(built.open(), Choice("yolo"), tmp_path, Notes())
    assert (tmp_path / "train.txt").read_text() == "mine"


def test_the_manuals_examples_run(built, monkeypatch):
    monkeypatch.chdir(built.root)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "dataset.md").read_text(), re.DOTALL):
        exec(code, names)
    assert names["batch"]["rgb"].shape == (2, 3, 3, 64, 96)
    assert np.array_equal(cv2.imdecode(np.frombuffer(names["jpeg"], np.uint8), 1)[..., ::-1], names["sample"].fused)
