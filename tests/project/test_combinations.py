"""Every two features meet in one project. Nothing hidden leaves it, and every box lies on its object."""

import json
import random
import shutil
from itertools import combinations

import cv2
import numpy as np
import pytest

import evmill
from support.marked import marks_in, save_marked
from support.objects import sam
from support.team import found

FEATURES = ["trim", "mask", "anonymise", "stereo", "lidar", "windows", "corrections", "plain_dvc", "masks", "withhold"]
"""Each project also has every export, both publications and `get`."""
EXPORTS = ["openlabel", "yolo", "coco", "tumtraf", "mot", "dsec", "dsec-mod", "cosec", "prophesee", "kitti"]


def choices(seed):
    """Gives six sets of features, among which any two are on together, off together, and each on alone."""
    columns = random.Random(seed).sample(list(combinations(range(1, 6), 3)), len(FEATURES))
    return [{name for name, rows in zip(FEATURES, columns, strict=True) if row not in rows} for row in range(6)]


def test_the_choices_cover_every_pair():
    for pair in combinations(FEATURES, 2):
        assert len({tuple(name in chosen for name in pair) for chosen in choices(0)}) == 4


def assert_on_the_square(bgr, left, top, width, height):
    """Its lower half, since a head may be blurred."""
    redness = bgr[..., 2].astype(int) - bgr[..., 0]
    rows, columns = np.nonzero(redness > redness.max() / 2)
    assert [left, width, top + height] == pytest.approx([columns.min(), np.ptp(columns) + 1, rows.max() + 1], abs=1.6)


def assert_boxes_lie_on_their_object(project, has_windows):
    sequence = project.open().sequence("a")
    for sample in sequence:
        (box,) = sample.boxes.itertuples()
        assert_on_the_square(sample.rgb[..., ::-1], box.x + 0.5, box.y + 0.5, box.w, box.h)
        if sample.instances is not None:
            columns = np.nonzero(sample.instances == box.track_id)[1]
            assert columns.mean() == pytest.approx(box.x + box.w / 2, abs=1)
    coco = project.built / "exports" / "coco"
    content = json.loads(next(coco.glob("*train*.json")).read_text())
    files = {image["id"]: image["file_name"] for image in content["images"]}
    assert len(content["annotations"]) >= len(sequence)
    for box in content["annotations"]:
        assert_on_the_square(cv2.imread(str(coco / files[box["image_id"]])), *box["bbox"])
    if has_windows:
        windows = sequence.windows(20)
        assert len(windows) == len(windows.frames) and len(windows.boxes) > len(sequence)
        for box in windows.boxes.itertuples():
            columns = np.nonzero(windows[box.frame][28:32] != 128)[1]
            assert columns.mean() == pytest.approx(box.x + box.w / 2, abs=2.5)


def assert_nothing_withheld_is_in(folder):
    assert marks_in(folder)["withheld"] == 0
    dataset = evmill.open_dataset(folder)
    assert len(dataset.sequence("a").boxes)
    for view in (view for view in dataset.views() if view.name.startswith("b")):
        assert [len(table) for table in (view.boxes, view.ignored, view.boxes_3d, view.masks)] == [0] * 4
        assert (view[0].depth_m, view[0].flow_px, view.gnss) == (None, None, None)
        assert view[0].rgb.any()


def correct(project):
    """Confirms one sample's box as a reviewer would, through the files of `evmill review`."""
    folder = project.root.parent / "review"
    project.evmill("review", "export", "a", folder)
    project.evmill("review", "import", "a", folder / "coco.json")
    project.build()
    assert project.open().sequence("a").frames["reviewed"].all()
    return folder


@pytest.mark.parametrize(
    "features",
    [*choices(0), *(pytest.param(chosen, marks=pytest.mark.long) for chosen in (*choices(1), *choices(2))[1:])],
    ids=lambda features: "+".join(sorted(features)) or "none",
)
def test_nothing_hidden_leaves(tmp_path, monkeypatch, features):
    monkeypatch.setenv("EVMILL_CACHE", str(tmp_path / "cache"))
    has_windows, is_anonymised, withholds = (name in features for name in ("windows", "anonymise", "withhold"))
    project = found(
        tmp_path,
        exports=[*EXPORTS, *["emot", {"format": "yolo", "window_ms": 20}] * has_windows],
        event_images={"windows_ms": [20] * has_windows},
        representations=["grey"],
        triplets={"image_format": "png"},
        splits={"sequences": {"a": "train"} | ({"b": "test"} if withholds else {})},
        publish={"withhold": ["test"] * withholds},
        anonymise=is_anonymised,
        labels={"masks": "sam" if "masks" in features else None},
    )
    project.run("dvc", "remote", "add", "raw", tmp_path / "private")
    recorded = {name: name in features for name in ("trim", "mask", "stereo", "lidar")}
    save_marked(project.raw / "a", 0, **recorded)
    if withholds:
        save_marked(project.raw / "b", 1, **recorded, is_withheld=True)
    if "masks" in features:
        shutil.copytree(sam(), project.root / "weights" / "sam")
    planted = marks_in(project.raw)
    assert (planted["hidden"] > 0, planted["head"] > 0) == (bool({"trim", "mask"} & features), True)
    project.build()
    assert "Warning" not in project.printed
    reviewed = [correct(project)] if "corrections" in features else []
    project.commit()
    if "plain_dvc" in features:
        project.run("dvc", "push")
    project.evmill("release", "v1.0.0")
    for layout in ("huggingface", "archives"):
        project.evmill("publish", "v1.0.0", tmp_path / layout, "--as", layout)
    (tmp_path / "private").rename(tmp_path / "out of reach")
    outsider = project.clone(tmp_path / "outsider")
    project.evmill("get", outsider.root, tmp_path / "got", "--rev", "v1.0.0")
    assert len(evmill.open_dataset(tmp_path / "got").sequence("a").events(0, 2**60))
    for folder in (project.built, *reviewed):
        assert marks_in(folder)["hidden"] == 0, folder
    for name in ("huggingface", "archives", "got", "storage"):
        marks = marks_in(tmp_path / name)
        assert (marks["files"] > 20, marks["hidden"], marks["head"] == 0) == (True, 0, is_anonymised), name
    if withholds:
        assert marks_in(tmp_path / "storage")["withheld"] > 0
        for layout in ("huggingface", "archives"):
            assert_nothing_withheld_is_in(tmp_path / layout)
    assert_boxes_lie_on_their_object(project, has_windows)
