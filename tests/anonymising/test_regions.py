"""Where a blur goes, how long it stays, and what it leaves."""

import cv2
import numpy as np
import pytest

from evmill.anonymising import regions
from evmill.anonymising.faces import FaceFinder
from evmill.anonymising.holding import held_boxes
from evmill.anonymising.regions import Region, blur, regions_to_blur
from evmill.config.params import Params
from evmill.errors import EvmillError
from evmill.geometry.boxes import centres
from support.clips import frame_files

T_US = 100_000 * np.arange(30)
NONE = np.empty((0, 4))


def walker(rows):
    """Found in these rows; it walks 4 px a sample."""
    return [np.array([[4.0 * row, 50, 40, 100]]) if row in rows else NONE for row in range(len(T_US))]


def lefts(held):
    return {row: boxes[:, 0].round(6).tolist() for row, boxes in enumerate(held) if len(boxes)}


def test_a_gap_is_filled_and_both_ends_go_on():
    held = held_boxes(walker([5, 6, 7, 11, 12]), T_US, 300_000)
    assert lefts(held) == {row: [4 * row] for row in (2, 3, 4, 8, 9, 10, 13, 14, 15)}


def test_a_long_gap_stays_open_and_one_box_is_held_for_one_sample():
    assert lefts(held_boxes(walker([3, 20]), T_US, 300_000)) == {2: [12], 4: [12], 19: [80], 21: [80]}


def test_a_blur_is_held_across_stretches(monkeypatch):
    def boxes():
        found = {"people": walker([*range(4, 9), *range(12, 18)])}
        return [[region.box.round(6).tolist() for region in own] for own in regions_to_blur(found, T_US, 300_000)]

    whole = boxes()
    monkeypatch.setattr(regions, "_STRETCH", 10)
    assert boxes() == whole
    assert [len(own) for own in whole] == [0, *[1] * 20, *[0] * 9]


@pytest.mark.parametrize(
    ("kind", "box", "hidden", "shown"),
    [
        ("people", [100, 20, 40, 160], (120, 30), (120, 100)),
        ("people", [100, 20, 80, 70], (140, 52), (140, 85)),
        ("vehicles", [60, 40, 120, 100], (120, 120), (120, 60)),
        ("either", [60, 20, 120, 160], (120, 30), (120, 80)),
        ("either", [60, 20, 120, 160], (120, 150), (120, 80)),
        ("face", [-10, -10, 30, 30], (5, 5), (60, 60)),
    ],
)
def test_the_part_that_is_blurred(kind, box, hidden, shown):
    noise = np.random.default_rng(0).integers(0, 256, (200, 240, 3), np.uint8)
    (own,) = regions_to_blur({kind: [np.array([box], float)]}, T_US[:1], 0)
    blurred = blur(noise, own)
    assert cv2.getRectSubPix(blurred, (7, 7), hidden).std() < 10
    assert np.array_equal(cv2.getRectSubPix(blurred, (7, 7), shown), cv2.getRectSubPix(noise, (7, 7), shown))


def test_two_plates_come_out_alike():
    def plate(text):
        return cv2.putText(np.full((60, 200), 255, np.uint8), text, (12, 42), cv2.FONT_HERSHEY_SIMPLEX, 1.1, 0, 2)

    first, second = plate("M-AB 1234"), plate("M-BA 4321")
    (own,) = regions_to_blur({"plate": [np.array([[10.0, 15, 180, 32]])]}, T_US[:1], 0)
    assert cv2.absdiff(first, second).max() == 255
    assert cv2.absdiff(blur(first, own), blur(second, own)).max() < 16


def test_a_region_outside_the_picture_changes_nothing():
    picture = np.arange(100, dtype=np.uint8).reshape(10, 10)
    outside = [Region("face", np.array([x, 2.0, 5, 5]), True) for x in (-20, 30)]
    assert np.array_equal(blur(picture, outside), picture)


def test_a_real_face_is_found_and_then_no_longer():
    picture, finder = cv2.imread(str(frame_files("TUD-Stadtmitte")[0])), FaceFinder(0.5)
    head = (118, 115)  # of the first person in the clip's truth
    found = finder(picture)
    assert np.abs(centres(found) - head).max(axis=1).min() < 8
    (own,) = regions_to_blur({"face": [found]}, T_US[:1], 0)
    assert not (np.abs(centres(finder(blur(picture, own))) - head).max(axis=1) < 15).any()


def test_damaged_face_weights_are_named(tmp_path):
    (tmp_path / "faces.onnx").write_bytes(b"no model")
    with pytest.raises(EvmillError, match=r"faces\.onnx cannot be loaded"):
        FaceFinder(0.2, tmp_path / "faces.onnx")


@pytest.mark.parametrize(
    ("stated", "is_on"),
    [(None, False), (True, True), ("off", False), ({"hold_ms": 100}, True), ({"enabled": False, "hold_ms": 1}, False)],
)
def test_the_switch(stated, is_on):
    assert Params.model_validate({"anonymise": stated}).anonymise.enabled == is_on


def test_of_two_boxes_that_nearly_coincide_the_larger_is_blurred():
    boxes = np.array([[100.0, 100, 98, 98], [100, 100, 100, 100]])
    ((region,),) = regions_to_blur({"vehicles": [boxes]}, T_US[:1], 0)
    assert region.box.tolist() == pytest.approx([95, 140, 110, 60])
