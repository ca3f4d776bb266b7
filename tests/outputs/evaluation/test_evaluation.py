import json

import numpy as np
import pytest

from evmill.errors import EvmillError, Notes
from evmill.outputs.evaluation.boxes import box_scores
from evmill.outputs.evaluation.dense import depth_scores, flow_scores
from evmill.outputs.evaluation.pairs import load_pairs
from evmill.outputs.evaluation.tracks import track_scores
from support.project import Project
from support.shared import real


def evaluate(folder, *arguments):
    project = Project(folder)
    project.run("evmill", "evaluate", *arguments, "--json")
    return json.loads(project.stdout)


def test_tud_campus(tmp_path):
    folder = real("labels/mot/TUD-Campus")
    scores = evaluate(tmp_path, "tracks", folder / "gt.txt", folder / "test.txt")
    assert [scores["mota"], scores["idf1"]] == pytest.approx([0.526462, 0.557659], abs=1e-6)
    assert [scores[key] for key in ("fp", "fn", "switches", "mt", "pt", "ml")] == [13, 150, 7, 1, 6, 1]


def test_boxes_worked_by_hand(tmp_path):
    """Two true tracks of two frames. One is found; one false box scores above it."""
    (tmp_path / "truth.txt").write_text("1,1,11,11,40,40\n2,1,11,11,40,40\n1,2,101,11,40,40\n2,2,101,11,40,40\n")
    (tmp_path / "result.txt").write_text("1,7,11,11,40,40,0.8\n2,7,11,11,40,28,0.8\n1,8,201,11,40,40,0.9\n")
    scores = evaluate(tmp_path, "boxes", "truth.txt", "result.txt")
    assert [scores[key] for key in ("precision", "recall", "ap50", "video_map50")] == pytest.approx(
        [2 / 3, 0.5, 2 / 3 * 51 / 101, 0.25]
    )
    assert (scores["ap75"], scores["ap_large"]) == (pytest.approx(0.5 * 26 / 101), None)


def test_a_list_of_coco_results_speaks_in_the_truths_ids(tmp_path):
    box = {"image_id": 42, "category_id": 3, "bbox": [5, 5, 50, 50]}
    truth = {
        "images": [{"id": 42, "file_name": "left.jpg"}],
        "categories": [{"id": 3, "name": "car"}],
        "annotations": [box],
    }
    (tmp_path / "truth.json").write_text(json.dumps(truth))
    (tmp_path / "result.json").write_text(json.dumps([box | {"score": 0.9}]))
    assert evaluate(tmp_path, "boxes", "truth.json", "result.json")["map"] == pytest.approx(1)


def save_one_box(path, label):
    box = {"image_id": 1, "category_id": 1, "bbox": [10, 10, 40, 40], "score": 1}
    content = {"images": [{"id": 1, "frame": 0}], "categories": [{"id": 1, "name": label}], "annotations": [box]}
    path.write_text(json.dumps(content))
    return path


def test_classes_are_ignored_only_for_a_truth_or_a_format_without_them(tmp_path):
    car = save_one_box(tmp_path / "car.json", "car")
    classless = save_one_box(tmp_path / "object.json", "object")
    mot = tmp_path / "result.txt"
    mot.write_text("1,1,11,11,40,40\n")
    assert box_scores(load_pairs(classless, car, Notes()))["ap50"] == pytest.approx(1)
    assert box_scores(load_pairs(car, mot, Notes()))["ap50"] == pytest.approx(1)
    with pytest.raises(EvmillError, match="--any-class"):
        load_pairs(car, classless, Notes())


def test_moving_scores_only_what_moves(tmp_path):
    """The result has the moving car, and lacks the parked one."""
    moving = {"image_id": 1, "category_id": 1, "bbox": [10, 10, 40, 40], "moving": True}
    parked = moving | {"bbox": [100, 10, 40, 40], "moving": False}
    content = {"images": [{"id": 1, "frame": 0}], "categories": [{"id": 1, "name": "car"}]}
    paths = tmp_path / "truth.json", tmp_path / "result.json"
    paths[0].write_text(json.dumps(content | {"annotations": [moving, parked]}))
    paths[1].write_text(json.dumps(content | {"annotations": [moving]}))
    assert box_scores(load_pairs(*paths, Notes()))["recall"] == 0.5
    assert box_scores(load_pairs(*paths, Notes(), moving=True))["recall"] == 1


def test_boxes_without_tracks_are_not_scored_as_tracks(tmp_path):
    car = save_one_box(tmp_path / "car.json", "car")
    with pytest.raises(EvmillError, match="no track id"):
        track_scores(load_pairs(car, car, Notes()))


def test_depth_and_flow_worked_by_hand(tmp_path):
    np.save(tmp_path / "a.npy", [[5, 15, 25, 50, np.nan, 8]])
    np.save(tmp_path / "b.npy", [[6, 12, 25, 60, 3, np.nan]])
    scores = evaluate(tmp_path, "depth", "a.npy", "b.npy")
    assert [scores[key] for key in ("mae_10m", "mae_20m", "mae_30m", "abs_rel", "coverage")] == pytest.approx(
        [1, 2, 4 / 3, 0.15, 0.8]
    )
    np.save(tmp_path / "a.npy", [[[0, 0], [100, 0], [1, 1]]])
    np.save(tmp_path / "b.npy", [[[3, 4], [104, 0], [1, 1]]])
    scores = evaluate(tmp_path, "flow", "a.npy", "b.npy")
    assert [scores["epe"], scores["outlier_rate"]] == pytest.approx([3, 1 / 3])


def test_the_shares_of_depth_and_flow_are_relative_to_the_truth():
    truth_m = np.array([2.0, 2, 40, 40])
    assert depth_scores([(truth_m, np.array([2.09, 1.89, 41.9, 38.1]))])["within_5_percent"] == 0.75
    truth_px, errors_px = np.array([[10.0, 0], [10, 0], [100, 0], [100, 0]]), [[0, 2.9], [0, 3.1], [4.9, 0], [5.1, 0]]
    rates = [
        flow_scores([(truth[None], (truth + error)[None])])["outlier_rate"]
        for truth, error in zip(truth_px, errors_px, strict=True)
    ]
    assert rates == [0, 1, 0, 1]
