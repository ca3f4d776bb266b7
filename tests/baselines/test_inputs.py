"""What the networks are shown lies where their labels say, and what they answer is scored and stored as it came."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest

from evmill.baselines import emot_run, renet_run, yolo
from evmill.baselines.crops import Crops
from evmill.baselines.data import labelled_runs
from evmill.baselines.event_inputs import COUNT_LEVELS, voxels_on_grid
from evmill.baselines.late_fusion import rgb_boxes
from evmill.baselines.results import read_predictions, scores_of, write_predictions
from evmill.labels.table import BOX, box_table, join
from evmill.outputs.exports.view import Choice
from support.project import Project
from support.tiny import save_tiny, square_at

IGNORED_FRAME = 7


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """The square has exact labels. In one frame it is a crowd instead."""
    project = Project.create(
        tmp_path_factory.mktemp("inputs") / "project",
        exports=[],
        event_images={"windows_ms": [20]},
        filters={"hot_pixel_ratio": 0, "flicker_hz": []},
        splits={"sequences": {"a": "train"}},
    )
    recording = save_tiny(project.raw / "a", labels={"path": "boxes.json", "view": "frame"})
    boxes = [
        {"image_id": n, "category_id": 1, "bbox": [2 * int(square_at(t_us)), 40, 24, 24], "track_id": 1}
        | {"iscrowd": int(n == IGNORED_FRAME), "attributes": {"moving": True}}
        for n, t_us in enumerate(recording.t_us)
    ]
    images = [{"id": n, "frame": n, "file_name": f"{n:06d}.jpg"} for n in range(12)]
    content = {"images": images, "categories": [{"id": 1, "name": "car"}], "annotations": boxes}
    (project.raw / "a" / "boxes.json").write_text(json.dumps(content))
    project.build("evmill", "stage", "build")
    return project.open()


def runs_of(dataset, **choice):
    return labelled_runs(dataset, Choice("any", **choice), "train", ("event",))


def columns_of(plane):
    return np.flatnonzero(plane.any(axis=0)).tolist()


def corners_of(mask):
    x, y, w, h = cv2.boundingRect(mask.astype(np.uint8))
    return np.array([x, y, x + w, y + h]) - 0.5


def is_orange(bgr):
    return bgr[..., 2].astype(int) - bgr[..., 0] > 100


def test_emot_sees_the_negative_and_the_positive_counts_of_its_window(dataset):
    view, _ = runs_of(dataset, window_ms=20)[0]
    start_us = dataset.sequence("a").event_store().start_us + 5 * 20_000
    events, picture = dataset.sequence("a").events(start_us, start_us + 20_000), emot_run.polarity_counts(view, 5)
    for polarity in (0, 1):
        own = events[events["p"] == polarity]
        counts = np.histogram2d(own["y"], own["x"], (range(65), range(97)))[0].astype(int)
        assert counts.any()
        assert np.array_equal(picture[..., polarity], COUNT_LEVELS[counts])


def test_renet_sees_rgb_and_three_ranges_about_the_frames_time(dataset):
    """Frame 2 is at 100 ms, when the square's trailing edge steps from column 13 to 14."""
    channels = renet_run.nine_channels([10, 30, 50], runs_of(dataset)[0][0], 2)
    assert channels[25, 20, :3].tolist() == pytest.approx([250, 120, 40], abs=6)
    trailing = [list(range(14 - steps, 14 + steps)) for steps in (1, 2, 3)]
    assert [columns_of(channels[..., channel]) for channel in (3, 5, 7)] == trailing
    assert columns_of(channels[..., 4]) == [25, 26]


def test_voxels_run_forward_in_time_and_keep_the_sign(dataset):
    first, *_, last = voxels_on_grid(dataset.sequence("a"), 100_000, 140_000, 5)
    assert [columns_of(plane) for plane in (first < 0, first > 0, last < 0)] == [[14], [26], [17]]


def test_a_region_without_labels_is_blank(dataset):
    view, windows = runs_of(dataset)[0][0], runs_of(dataset, window_ms=20)[0][0]
    row = int(np.flatnonzero(windows.frames["sample"] == IGNORED_FRAME)[-1])
    inside = np.s_[21:31, int(square_at(300_000)) + 1 : int(square_at(300_000)) + 11]
    assert not renet_run.nine_channels(None, view, IGNORED_FRAME)[inside].any()
    assert renet_run.nine_channels(None, view, IGNORED_FRAME - 1)[inside].any()
    assert not emot_run.polarity_counts(windows, row)[inside].any()


def test_a_crops_boxes_lie_on_the_object_in_each_frame_however_it_is_scaled_and_mirrored(dataset):
    def square(view, row):
        return np.uint8(255) * is_orange(view.sequence[row].rgb[..., ::-1])[..., None]

    ((view, run),) = runs_of(dataset)
    early = type(run)(run.name, run.split, run.frames[:IGNORED_FRAME], run.first_us, run.last_us)
    crops, steps_px = Crops([(view, early)], square, ["bus", "car"], 3, 30, 96, seed=0), []
    for clip, objects in zip(*crops[0], strict=True):
        if len(objects.boxes) and objects.boxes.min() > 0 and objects.boxes.max() < 95:
            shown = [corners_of(frame[0].numpy() > 0.5) for frame in clip]
            assert objects.boxes[0].numpy() == pytest.approx(np.array(shown), abs=1.1)
            assert objects.classes.tolist() == [1]
            steps_px.append(shown[2][0] - shown[0][0])
    assert (len(steps_px) > 15, min(steps_px) < -5, max(steps_px) > 5) == (True, True, True)
    assert crops[0][0].equal(crops[0][0])
    assert not crops[0][0].equal(crops[1][0])


def test_yolos_label_text_lies_on_the_object(dataset):
    checked = 0
    for data, text in yolo.crop_examples(runs_of(dataset, images="rgb"), ["car"], 20, seed=0):
        if text:
            left, top, right, bottom = corners_of(is_orange(cv2.imdecode(np.frombuffer(data, np.uint8), 1))) + 0.5
            shown = [0, (left + right) / 2, (top + bottom) / 2, right - left, bottom - top]
            assert 256 * np.array(text.split(), float) == pytest.approx(shown, abs=2)
            checked += 1
    assert checked > 10


def test_precision_and_recall_count_the_sure_boxes_and_ap_counts_all(dataset):
    ((view, run),) = runs_of(dataset)
    right = view.sequence.boxes.assign(confidence=[0.9] * 4 + [0.2] * 7)
    wrong = box_table(frame=[0], x=70, y=45, w=12, h=12, label="car", confidence=0.5)
    scores = scores_of([(view, run, join([right, wrong]))])
    assert (scores["precision"], scores["recall"]) == pytest.approx((4 / 5, 4 / 11), abs=1e-3)
    assert scores["ap50"] == pytest.approx(4 / 11 + 7 / 11 * 11 / 12, abs=0.01)
    renamed = [(view, run, right.assign(label="bus"))]
    assert [scores_of(renamed, one_class=is_one)["ap50"] for is_one in (False, True)] == pytest.approx([0, 1])


def test_predictions_are_stored_from_the_images_edge_and_by_their_nearest_sample(dataset, tmp_path):
    view, run = runs_of(dataset, window_ms=20)[0]
    boxes = box_table(frame=run.frames["frame"], x=run.frames["frame"] - 0.5, y=19.5, w=12, h=10, label="car")
    write_predictions(tmp_path, [(view, run, boxes)])
    stored = json.loads((tmp_path / "a" / "boxes.json").read_text())["annotations"]
    nearest = np.abs(run.frames["t_us"].to_numpy() - 100_000).argmin()
    assert [box["bbox"] for box in stored if box["image_id"] == 2] == [[run.frames["frame"].iloc[nearest], 20, 12, 10]]


def test_stored_predictions_are_read_back_for_the_frames_of_one_run(dataset, tmp_path):
    ((view, run),) = runs_of(dataset)
    boxes = box_table(frame=[1, 9], x=10, y=20, w=12, h=10, label="car", confidence=0.5)
    write_predictions(tmp_path, [(view, run, boxes)])
    read = read_predictions(tmp_path, view, replace(run, frames=run.frames[:5]))
    assert read[["frame", "label", "confidence", *BOX]].to_numpy().tolist() == [[1, "car", 0.5, 10, 20, 12, 10]]


def test_late_fusion_takes_only_the_rgb_boxes_on_changed_pixels_for_moving(dataset):
    ((view, run),) = runs_of(dataset)
    detections = box_table(frame=[2, 2, 2], x=[14, 70, 200], y=[20, 45, 20], w=12, h=12)
    assert rgb_boxes(detections, view, run)["moving"].tolist() == [True, False], "the third is off the grid"
