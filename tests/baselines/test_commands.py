"""`evmill baseline`, with a few steps of training: the way from the dataset to DVC's metrics and the report."""

import json
import shutil

import pytest

from support.project import Project, random_events, save_events
from support.tiny import SIZE, save_tiny, tiny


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
    assert list(json.loads((project.built / "report" / "metrics.json").read_text())) == ["renet"]
    assert any(project.root.glob(".evmill/retired/emot-*/weights.pt"))


def test_the_event_detector_goes_back_into_late_fusion(built, tmp_path):
    project = built.copy(tmp_path / "project")
    assert scores_of(project, "event-yolo")["truth_boxes"] == 12
    shutil.copyfile(project.built / "baselines" / "event-yolo" / "weights.pt", project.root / "events.pt")
    project.set(labels={"event_weights": "events.pt", "fusion": "slf", "image_size": 96})
    assert "event_detections/night" in project.build("evmill", "stage", "build")


@pytest.mark.long
def test_the_table_of_all_six_methods(built, tmp_path):
    table = scores_of(built.copy(tmp_path / "project"), "table")
    assert (list(table), table["RGB"]["by_tag"]["time=night"]["ap50"]) == (
        ["RGB", "EB", "EF-1", "EF-2", "SLF", "STLF"],
        pytest.approx(1),
    )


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
