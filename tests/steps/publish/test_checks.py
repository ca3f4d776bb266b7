"""Nothing known to be wrong reaches a split or an export, unless a person accepts it."""

import json

import cv2
import numpy as np
import pytest

from evmill.arrays import Events
from evmill.dataset.torch_dataset import SampleDataset
from support.project import random_events, save_events
from support.team import found
from support.tiny import save_tiny, square_at, tiny

ALL_TRAIN = {"by": "time", "fractions": {"train": 1}}
PARKED = [140, 90, 30, 20]


def save(recording, folder, **manifest):
    recording.save(folder, **manifest)
    (folder / "calibration.yaml").write_text(f"event_H_frame: {recording.event_H_frame.tolist()}\n")


def save_boxes(folder, frames, boxes):
    """`boxes` are rows of frame, track, box in the frames' pixels, and whether it is a crowd."""
    images = [{"id": row, "file_name": f"{row:06d}.png", "width": 192, "height": 128} for row in range(frames)]
    rows = [dict(zip(("image_id", "track_id", "bbox", "iscrowd"), box, strict=True), category_id=1) for box in boxes]
    coco = {"images": images, "annotations": rows, "categories": [{"id": 1, "name": "car"}]}
    (folder / "labels.json").write_text(json.dumps(coco))


def with_a_hole(recording):
    recording.events = recording.events[(recording.events.t < 405_000) | (recording.events.t > 435_000)]


def with_a_repeat(recording):
    recording.frames[10] = recording.frames[9]


@pytest.mark.parametrize(("flag", "spoil"), [("missing_events", with_a_hole), ("repeated_frame", with_a_repeat)])
def test_an_unsound_sample_is_in_no_split_unless_accepted(tmp_path, flag, spoil):
    project, recording = found(tmp_path, splits=ALL_TRAIN), tiny(frames=18)
    spoil(recording)
    save(recording, project.raw / "a")
    project.build()
    assert set(range(18)) - set(project.open().splits["frame"]) == {10}
    assert flag in project.open().sequence("a")[10].flags
    assert "Sound." in project.printed

    project.decide("a", f"accept: {flag}")
    project.build()
    assert len(project.open().splits) == 18
    assert "1 check failed" in project.printed


def test_a_still_scene_has_no_repeats(tmp_path):
    project, recording = found(tmp_path, splits=ALL_TRAIN), tiny(frames=18)
    recording.frames[10:] = [recording.frames[9]] * 8
    noise = random_events(0, 3000, recording.size, span_us=340_000, start_us=380_000)
    recording.events = Events.join([recording.events[recording.events.t < 380_000], noise])
    save(recording, project.raw / "a")
    project.build()
    assert len(project.open().splits) == 18


def test_a_stop_holds_until_it_is_accepted_and_then_all_give_one_verdict(tmp_path):
    project = found(tmp_path)
    save_tiny(project.raw / "a", mask={"events": "mask.png"})
    cv2.imwrite(str(project.raw / "a/mask.png"), np.full((64, 96), 255, np.uint8))
    save_tiny(project.raw / "b", seed=1)
    project.build(ok=False)
    assert "accept: [mask]" in project.printed and "Incomplete" in project.printed
    project.commit()
    project.evmill("release", "v1.0.0", ok=False)

    project.decide("a", "accept: [mask]")
    project.build()
    verdict = "1 check failed"
    assert verdict in project.printed and verdict in (project.built / "report/report.html").read_text()
    project.commit()
    assert verdict in project.evmill("release", "v1.0.0")
    card = (project.root / "releases/v1.0.0/README.md").read_text()
    assert verdict in card and "hides 0% of the image" in card

    project.decide("a", "accept: []")
    project.evmill("status", "--check", ok=False)
    project.build(ok=False)
    assert "accept: [mask]" in project.printed


@pytest.mark.parametrize("track_at", [lambda row: 1, lambda row: 1 + row // 40], ids=["one track", "lost in between"])
def test_a_parked_car_is_a_label_in_one_split(tmp_path, track_at):
    project = found(tmp_path, splits={"by": "time"}, exports=["coco"])
    save_tiny(project.raw / "a", frames=120, labels="labels.json")
    save_boxes(project.raw / "a", 120, [(row, track_at(row), PARKED, 0) for row in range(120)])
    project.build()
    sequence, splits = project.open().sequence("a"), project.open().splits.set_index("frame")["split"]
    assert set(splits) == {"train", "val", "test"}
    assert set(sequence.boxes["frame"].map(splits).dropna()) == {"train"}
    assert set(sequence.ignored["frame"]) == set(splits.index[splits != "train"])
    test = json.loads(next((project.built / "exports/coco").glob("*test*.json")).read_text())
    assert {box["iscrowd"] for box in test["annotations"]} == {1}


def test_a_region_to_ignore_is_never_taught_as_background(tmp_path):
    project = found(tmp_path, splits=ALL_TRAIN, exports=["prophesee"])
    recording = save_tiny(project.raw / "a", labels="labels.json")
    square = [(row, 2, [2 * int(square_at(t_us)) - 4, 36, 32, 32], 1) for row, t_us in enumerate(recording.t_us)]
    save_boxes(project.raw / "a", 12, [(row, 1, PARKED, 0) for row in range(12)] + square)
    project.build()
    left = int(square_at(recording.t_us[5]))
    blanked = SampleDataset(project.open(), "train", fields=("rgb", "event_image"))[5]
    shown = SampleDataset(project.open(), "train", fields=("rgb", "event_image", "ignored"))[5]
    for field, blank in (("rgb", 0), ("event_image", 128)):
        is_blank = [(item[field][:, 20:32, left : left + 13] == blank).all() for item in (blanked, shown)]
        assert is_blank == [True, False]
    assert shown["ignored"].tolist() == [pytest.approx([left - 2.5, 17.5, 16, 16])]
    exported = next((project.built / "exports/prophesee").rglob("*_td.dat")).read_bytes()
    assert len(exported.partition(b"\n\x00\x08")[2]) // 8 < 0.01 * len(recording.events)


def test_an_export_holds_one_kind_of_image(tmp_path):
    project = found(tmp_path, splits=ALL_TRAIN, labels={"event_detector": "clusters"})
    save_tiny(project.raw / "both")
    save_events(project.raw / "blind", tiny(1).events, (96, 64))
    project.build()
    names = [path.as_posix() for path in (project.built / "exports/yolo").rglob("*") if path.suffix in (".jpg", ".png")]
    assert any("both" in name for name in names) and not any("blind" in name for name in names)
    assert "blind" in project.printed and "this export leaves it out" in project.printed
