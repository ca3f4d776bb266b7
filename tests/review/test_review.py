import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from evmill.dataset.torch_dataset import SampleDataset
from evmill.inputs.boxes.corrections_file import load_corrections
from evmill.labels.table import BOX, FRAME_BOX
from evmill.review.exchange import export_review, import_review
from support.project import Project, save_events
from support.tiny import SIZE, save_tiny, square_at, tiny


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Project.create(tmp_path_factory.mktemp("review") / "project", exports=[], event_images={"windows_ms": []})
    save_tiny(project.raw / "a")
    project.build("evmill", "stage", "build")
    return project


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("3,1,5,5,9,9,1,1,1\n99,1,5,5,9,9,1,1,1\n", "gt.txt, line 2: the sequence has no frame 99"),
        ("3,1,5,5,9,9,1,1,1\n4,1,5,5,9,9,1,2,1\n", "gt.txt, line 2: the class tram is none of"),
        ("3,1,500,5,9,9,1,1,1\n", "line 1: the box lies outside the 192x128 image"),
    ],
)
def test_nothing_is_half_imported(built, rows, message, tmp_path):
    (tmp_path / "gt.txt").write_text(rows)
    assert message in built.run(
        "evmill", "review", "import", "a", tmp_path / "gt.txt", "--classes", "car,tram", ok=False
    )
    assert not (built.root / "corrections").exists()


def stored(name="a"):
    corrections = load_corrections(Path("corrections") / f"{name}.json")
    return {entry.frame: (entry.view, [(box.label, box.box) for box in entry.boxes]) for entry in corrections}


@pytest.mark.parametrize("file", ["cvat.zip", "coco.json"])
@pytest.mark.parametrize("view", ["frame", "event"])
def test_an_untouched_review_comes_back_on_its_camera_frames_and_pixels(built, view, file, tmp_path, monkeypatch):
    project = built.copy(tmp_path / "project")
    monkeypatch.chdir(project.root)
    export_review("a", tmp_path / "out", view)
    import_review("a", tmp_path / "out" / file, None, None, None, None)
    boxes = project.open().sequence("a").boxes.set_index("frame")
    places = boxes[FRAME_BOX if view == "frame" else BOX].round(2)
    assert stored() == {f: (view, [("object", pytest.approx(tuple(places.loc[f])))]) for f in range(12)}


def test_a_review_without_ids_is_tracked_and_keeps_its_regions(built, tmp_path, monkeypatch):
    monkeypatch.chdir(built.copy(tmp_path / "project").root)
    corners = '<box label="car" xtl="{0}" ytl="40" xbr="{1}" ybr="64">{2}</box>'
    shapes = [corners.format(10 + k, 34 + k, "") for k in range(3)]
    shapes[1] += corners.format(100, 150, '<attribute name="ignore">true</attribute>')
    image = '<image id="{0}" name="evmill_frame_00000{1}.jpg" width="192" height="128">{2}</image>'
    images = "".join(image.format(k, k + 5, shape) for k, shape in enumerate(shapes))
    (tmp_path / "a.xml").write_text(f"<annotations>{images}</annotations>")
    import_review("a", tmp_path / "a.xml", None, None, None, None)
    boxes = [(entry.frame, box) for entry in load_corrections(Path("corrections/a.json")) for box in entry.boxes]
    assert [(frame, box.ignored) for frame, box in boxes] == [(5, False), (6, False), (6, True), (7, False)]
    (track,) = {box.track_id for _, box in boxes if not box.ignored}
    assert track >= 0


def test_corrections_outlast_a_new_calibration_and_a_new_detector(built, tmp_path):
    project = built.copy(tmp_path / "project")
    project.run("evmill", "review", "export", "a", "out")
    assert len(list((project.root / "out" / "img1").iterdir())) == 12
    rows = (project.root / "out" / "gt" / "gt.txt").read_text().splitlines()
    assert float(rows[4].split(",")[2]) == pytest.approx(2 * square_at(180_000), abs=1.1)
    with zipfile.ZipFile(tmp_path / "back.zip", "w") as archive:
        archive.writestr("gt/gt.txt", "5,9,44,40,24,24,1,3,1\n5,10,180,-10,40,30,1,5,1\n")
        archive.write(project.root / "out" / "gt" / "labels.txt", "gt/labels.txt")
    project.run("evmill", "review", "import", "a", tmp_path / "back.zip", "--frames", "4-5")
    assert project.build("evmill", "stage", "build") == {
        "labels/a",
        "splits/a",
        "unshared_labels/a",
        "summary/a",
        "dataset",
        "report",
    }
    sequence = project.open().sequence("a")
    shown = sequence[4].boxes[["label", "source", "track_id", "x", "w", "clipped", "moving"]].to_numpy().tolist()
    assert shown == [["car", "corrected", 1, 21.5, 12, False, True], ["bus", "corrected", 3, 89.5, 6, True, False]]
    assert (len(sequence[5].boxes), sequence[5].labelled, sequence[6].boxes["track_id"].tolist()) == (0, True, [1])

    project.set(labels={"detector": "none"}, calibration={"parallax": "none"})  # which would undo the shift
    (project.raw / "a" / "calibration.yaml").write_text("event_H_frame: [[0.5, 0, 9.75], [0, 0.5, -0.25], [0, 0, 1]]")
    project.describe("a", accept=["calibration"])
    project.build("evmill", "stage", "build")
    dataset = project.open()
    assert dataset.sequence("a").boxes[["frame", "label", "x"]].to_numpy().tolist() == [[4, "car", 31.5]]
    assert dataset.sequence("a").info("labels")["outside_view"] == 1
    assert [SampleDataset(dataset, "train", clip=clip).items for clip in (2, 3)] == [[("a", 4)], []]


def test_events_alone_are_labelled_by_clusters_or_by_a_file_and_fusion_joins_both_cameras(project):
    save_events(project.raw / "clustered", tiny(1).events, SIZE)
    save_events(project.raw / "imported", tiny(2).events, SIZE, labels={"path": "boxes.json", "first_frame": 0})
    boxes = [{"image_id": 2, "category_id": 1, "bbox": [10, 20, 12, 12]}]
    content = {"images": [{"id": 1}, {"id": 2}], "categories": [{"id": 1, "name": "Person"}], "annotations": boxes}
    (project.raw / "imported" / "boxes.json").write_text(json.dumps(content))
    save_events(project.raw / "unseen", tiny(4).events, SIZE, labels={"path": "boxes.json"})
    (project.raw / "unseen" / "boxes.json").write_text(json.dumps(content | {"images": [], "annotations": []}))
    project.set(splits={"sequences": {"unseen": "test"}})
    save_tiny(project.raw / "fused", 3, sync={"offset_us": 5000})  # so that an edge sweeps three pixels of a window
    project.set(
        exports=[], event_images={"windows_ms": []}, labels={"fusion": "stlf", "exclude": ["unlabelled_motion"]}
    )
    project.build("evmill", "stage", "build")
    assert "No sample of test is labelled" in project.printed
    dataset = project.open()
    clustered = dataset.sequence("clustered").boxes
    assert np.abs(clustered["y"] - 19.5).max() < 0.6
    assert (clustered["moving"].all(), set(clustered["frame"]) >= set(range(1, 12))) == (True, True)
    imported = dataset.sequence("imported")
    assert (imported.boxes[["label", "source"]].to_numpy().tolist(), imported.frames["labelled"].sum()) == (
        [["pedestrian", "imported"]],
        2,
    )
    assert (dataset.sequence("fused").boxes["source"] == "fused").sum() == 12
