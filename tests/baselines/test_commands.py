"""`evmill baseline`, with a few steps of training: the way from the dataset to DVC's metrics and the report."""

import json
import shutil

import numpy as np
import pytest

from support.project import Project, random_events, save_events
from support.tiny import SIZE, save_tiny, square_at, tiny


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("baselines") / "project",
        exports=[],
        event_images={"windows_ms": [20]},
        baselines={"steps": 2},
        splits={"sequences": {"night": "test"}, "fractions": {"train": 1}},
    )
    for seed, name in enumerate(("day", "night")):
        save_tiny(project.raw / name, seed, tags={"time": name})
    project.build()
    assert not (project.built / "baselines").exists(), "a plain build trains nothing"
    return project


def scores_of(project, name):
    project.run("evmill", "baseline", name, "--json")
    return json.loads(project.stdout)


def test_scores_reach_dvc_and_the_report_and_leave_with_their_dataset(built, tmp_path):
    project = built.copy(tmp_path / "project")
    assert {"ap50", "map", "mota", "idf1", "hota"} <= set(scores_of(project, "emot"))
    assert {"frame_map50", "video_map50"} <= set(scores_of(project, "renet"))
    assert "renet.frame_map50" in project.run("dvc", "metrics", "show", "--md")
    assert "renet" in (project.built / "report" / "report.html").read_text()
    assert project.build() == set()
    project.set(baselines={"mcd": False})
    project.build()
    assert "The baseline emot no longer fits" in project.printed
    assert list(json.loads((project.built / "report" / "metrics.json").read_text())) == ["dataset", "renet"]
    assert any(project.root.glob(".evmill/retired/emot-*/weights.pt"))


def test_the_event_detector_goes_back_into_late_fusion(built, tmp_path):
    project = built.copy(tmp_path / "project")
    assert scores_of(project, "event-yolo")["truth_boxes"] == 12
    shutil.copyfile(project.built / "baselines" / "event-yolo" / "weights.pt", project.root / "events.pt")
    assert str(tmp_path).encode() not in (project.root / "events.pt").read_bytes()
    project.set(labels={"event_weights": "events.pt", "fusion": "slf", "image_size": 96})
    assert "event_detections/night" in project.build("evmill", "stage", "build")


@pytest.mark.long
def test_the_table_of_all_six_methods_scores_against_the_reviewed_labels(built, tmp_path):
    """The review keeps the square in six frames, and puts the box elsewhere in the other six."""
    project = built.copy(tmp_path / "project")
    boxes = [[2 * int(square_at(20_000 + 40_000 * n)), 40 if n < 6 else 90, 24, 24] for n in range(12)]
    review = {
        "images": [{"id": n, "frame": n, "file_name": f"{n:06d}.jpg"} for n in range(12)],
        "categories": [{"id": 1, "name": "object"}],
        "annotations": [
            {"image_id": n, "category_id": 1, "bbox": box, "attributes": {"moving": True}}
            for n, box in enumerate(boxes)
        ],
    }
    (tmp_path / "review.json").write_text(json.dumps(review))
    project.run("evmill", "review", "import", "night", tmp_path / "review.json")
    table = scores_of(project, "table")
    assert list(table) == ["RGB", "EB", "EF-1", "EF-2", "SLF", "STLF"]
    assert (table["RGB"]["precision"], table["RGB"]["recall"]) == (0.5, 0.5)


def test_ramnet_is_scored_as_evaluate_scores_its_stored_maps(project):
    drive = {"seconds": 0.4, "scene": "drive", "frame_hz": 10, "event_size": [96, 64], "frame_size": [192, 120]}
    project.set(
        simulate={"a": drive, "b": drive | {"seed": 1, "time": "night"}},
        splits={"sequences": {"a": "train", "b": "val"}},
        baselines={"steps": 2, "split": "val"},
        labels={"detector": "none"},
        event_images={"windows_ms": []},
        exports=[],
    )
    scores = scores_of(project, "ramnet")
    (project.root / "labels").mkdir()
    for sample in project.open().sequence("b"):
        np.save(project.root / "labels" / f"{sample.frame:06d}.npy", sample.depth_m)
    project.run("evmill", "evaluate", "depth", "labels", "data/build/baselines/ramnet/predictions/b", "--json")
    for key, value in json.loads(project.stdout).items():
        assert scores[key] == scores["by_tag"]["time=night"][key] == pytest.approx(value)
    assert scores["row_mean"]["abs_rel"] < scores["abs_rel"], "two steps of training teach nothing"


def test_bad_input_is_refused_before_training(project):
    save_events(project.raw / "a", tiny().events, SIZE)
    project.set(exports=[], event_images={"windows_ms": []})
    assert "There is no baseline detr" in project.run("evmill", "baseline", "detr", ok=False)
    assert "must be one of `event_images.windows_ms`" in project.run("evmill", "baseline", "emot", ok=False)
    assert "needs event and frame cameras" in project.run("evmill", "baseline", "renet", ok=False)
    project.set(baselines={"modality": "events"})
    assert "The test split is empty" in project.run("evmill", "baseline", "renet", ok=False)
    save_events(project.raw / "b", random_events(1, 300), SIZE)
    project.set(splits={"sequences": {"b": "test"}})
    assert "The test split has no moving boxes" in project.run("evmill", "baseline", "renet", ok=False)
