"""With `anonymise` on, no picture that leaves the project shows what was to be hidden."""

import base64
import re
import tarfile

import cv2
import numpy as np
import pyarrow.parquet as pq
import pytest

from evmill.errors import EvmillError
from evmill.outputs.publishing.getting import FetchRequest, get_release
from evmill.outputs.publishing.publish import publish_release
from support.heads import blurred_heads, save_clip
from support.published import release, save_labelled, with_remote
from support.shared import real
from support.tiny import square_at

MARK = (255, 0, 255)
"""No other pixel has this colour, and a blur thins it out."""


def count_marked(data):
    blue, green, red = np.moveaxis(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR).astype(int), -1, 0)
    return int((np.minimum(blue, red) - green > 75).sum())


def pictures_in(folder):
    """Wherever they are kept: as files, or in archives, tables and pages."""
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        if path.suffix in (".jpg", ".png"):
            yield path.read_bytes()
        elif path.suffix == ".html":
            yield from map(base64.b64decode, re.findall(r"data:image/jpeg;base64,([\w+/=]+)", path.read_text()))
        elif path.suffix == ".tar":
            with tarfile.open(path) as archive:
                yield from (archive.extractfile(f).read() for f in archive if f.name.endswith((".jpg", ".png")))
        elif path.suffix == ".parquet":
            table = pq.read_table(path)
            cells = [cell for name in {"rgb", "fused"} & set(table.column_names) for cell in table[name].to_pylist()]
            yield from (cell["bytes"] if isinstance(cell, dict) else cell for cell in cells if cell)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """The square is a pedestrian with a mark on its head. Its box is missing from the last frame."""
    project = with_remote(
        tmp_path_factory.mktemp("anonymised"), exports=["yolo", "dsec"], triplets={"image_format": "png"}
    )
    recording = save_labelled(project.raw / "a", 0, "pedestrian")
    for row, (frame, left) in enumerate(zip(recording.frames, square_at(recording.t_us), strict=True)):
        marked = cv2.rectangle(frame.copy(), (2 * int(left) + 10, 42, 4, 4), MARK, -1)
        cv2.imwrite(str(project.raw / "a" / "frames" / f"{row}.jpg"), marked, [cv2.IMWRITE_JPEG_QUALITY, 100])
    project.build("evmill", "stage", "build")
    project.boxes_before = project.open().sequence("a").boxes
    project.marked_before = sum(map(count_marked, pictures_in(project.built / "exports")))
    project.previews_before = set(pictures_in(project.built / "report"))
    project.set(anonymise=True)
    project.run("dvc", "remote", "add", "raw", project.root.with_name("private"))
    release(project, "v1.0.0")
    return project


def test_no_copy_has_the_mark(project, tmp_path, monkeypatch):
    monkeypatch.setenv("EVMILL_CACHE", str(tmp_path / "cache"))
    assert project.marked_before > 0, "the check can fail"
    for layout in ("huggingface", "archives"):
        assert not any("anonym" in text for text in publish_release(project.root, "v1.0.0", tmp_path / layout, layout))
    get_release(str(project.root), tmp_path / "got", "v1.0.0", FetchRequest())
    shown = [tmp_path / name for name in ("huggingface", "archives", "got")]
    for folder in (*shown, *(project.built / name for name in ("exports", "report", "summary"))):
        counts = [count_marked(data) for data in pictures_in(folder)]
        assert len(counts) >= 10
        assert not any(counts), folder
        assert project.previews_before.isdisjoint(pictures_in(folder)), "previews are too coarse to show the mark"
    assert "each event has a random place in its cell" in (tmp_path / "archives/README.md").read_text()
    assert "build/triplets" not in (project.root / "releases/v1.0.0/croissant.json").read_text()


def test_labels_stay_and_the_blur_outlasts_the_boxes(project):
    sequence = project.open().sequence("a")
    assert sequence.boxes.equals(project.boxes_before)
    regions = sequence.table("anonymised", "regions").query("kind == 'people'")
    assert regions[["frame", "held"]].to_numpy().tolist() == [[frame, frame == 11] for frame in range(12)]
    blend = pq.read_table(project.built / "triplets/a/triplets.parquet")["fused"][0].as_py()
    unblurred = cv2.imdecode(np.frombuffer(blend, np.uint8), cv2.IMREAD_COLOR)
    assert np.array_equal(unblurred[45:], sequence[0].fused[45:, :, ::-1])
    assert "No detector looks for people" in project.printed


def test_raw_frames_need_a_flag(project, tmp_path):
    with pytest.raises(EvmillError, match="--unblurred"):
        publish_release(project.root, "v1.0.0", tmp_path / "out", "archives", raw=True)
    publish_release(project.root, "v1.0.0", tmp_path / "out", "archives", raw=True, unblurred=True)
    assert (tmp_path / "out/archives/a.raw.tar").exists()


@pytest.mark.long
def test_real_heads_with_a_detector_that_also_stands_for_plate_weights(tmp_path):
    weights = str(real("weights/yolov8n-coco.pt"))
    project = with_remote(tmp_path, exports=[], labels={"weights": weights}, anonymise={"enabled": True})
    save_clip(project.raw / "street", "TUD-Stadtmitte", 12)
    project.build("evmill", "stage", "build")
    assert blurred_heads(project.open().sequence("street"), "TUD-Stadtmitte").mean() >= 0.98
    project.set(anonymise={"plate_weights": weights})
    assert "detections/street" not in project.build("evmill", "stage", "build")
    assert "plate" in set(project.open().sequence("street").table("anonymised", "regions")["kind"])
