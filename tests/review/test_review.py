import json
import zipfile

import numpy as np
import pytest

from evmill.dataset.torch_dataset import SampleDataset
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
    assert project.build("evmill", "stage", "build") == {"labels/a", "splits/a", "dataset", "report"}
    sequence = project.open().sequence("a")
    shown = sequence[4].boxes[["label", "source", "track_id", "x", "w", "clipped", "moving"]].to_numpy().tolist()
    assert shown == [["car", "corrected", 1, 21.5, 12, False, True], ["bus", "corrected", 2, 89.5, 6, True, False]]
    assert (len(sequence[5].boxes), sequence[5].labelled, sequence[6].boxes["track_id"].tolist()) == (0, True, [1])

    project.set(labels={"detector": "none"})
    (project.raw / "a" / "calibration.yaml").write_text("event_H_frame: [[0.5, 0, 9.75], [0, 0.5, -0.25], [0, 0, 1]]")
    project.build("evmill", "stage", "build")
    dataset = project.open()
    assert dataset.sequence("a").boxes[["frame", "label", "x"]].to_numpy().tolist() == [[4, "car", 31.5]]
    assert dataset.sequence("a").info("labels")["outside_view"] == 1
    assert [SampleDataset(dataset, "train", clip=clip).items for clip in (2, 3)] == [[("a", 4)], []]


def test_events_alone_are_labelled_by_clusters_or_by_a_file_and_fusion_joins_both_cameras(project):
    save_events(project.raw / "clustered", tiny(1).events, SIZE)
    save_events(project.raw / "imported", tiny(2).events, SIZE, labels={"path": "boxes.json"})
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
