from dataclasses import replace

import cv2
import numpy as np
import pytest

from evmill.arrays import Events
from evmill.errors import EvmillError
from evmill.inputs.boxes.corrections_file import Correction, ReviewedBox, dump_corrections, load_corrections
from evmill.labels.reviewing.instants import EventPictures, FramePictures, describe_unfit, place_corrections

CAR = (ReviewedBox(1, "car", (5.0, 6.0, 7.0, 8.0)),)


def picture(number):
    """A small object before a fixed camera: neighbouring frames are nearly alike."""
    return cv2.rectangle(np.full((90, 120, 3), 80, np.uint8), (10 + number, 40, 6, 6), (200, 200, 200), -1)


def recording(shown, t_us=None, named=True, change=lambda pixels: pixels):
    t_us = 40_000 * np.array(shown if t_us is None else t_us)
    files = [f"{number}.png" if named else "" for number in shown]
    return FramePictures(np.arange(len(shown)), t_us, files, lambda rows: (change(picture(shown[r])) for r in rows))


def frames_after(before, after, view="frame"):
    placed = place_corrections([Correction(8, view, CAR, before.seen([8])[8])], lambda view: after)
    assert len(placed.by_frame) + len(placed.unfit) == 1
    return list(placed.by_frame)


ALL = list(range(12))


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("t_us", [None, range(11)], ids=["own times", "times from a rate"])
@pytest.mark.parametrize(("gone", "expected"), [(2, [7]), (10, [8]), (8, [])])
def test_a_correction_stays_with_its_picture_when_a_frame_goes(gone, expected, t_us, named):
    after = recording([number for number in ALL if number != gone], t_us, named)
    assert frames_after(recording(ALL, named=named), after) == expected


def test_pixels_may_be_rounded_anew_but_not_be_others():
    assert frames_after(recording(ALL), recording(ALL, change=lambda pixels: pixels + 1)) == [8]
    assert frames_after(recording(ALL), recording(ALL, change=lambda pixels: pixels[::-1, ::-1])) == []
    assert frames_after(recording(ALL), recording(ALL, change=lambda pixels: pixels[:, :100])) == []
    cut_and_encoded = recording(ALL[1:], range(11), False, lambda pixels: pixels + 1)
    assert frames_after(recording(ALL, named=False), cut_and_encoded) == []


def events(period_us, speed=1):
    t = np.arange(0, 500_000, 20)
    stream = Events.of(t, speed * t // 10_000, 20 + np.arange(len(t)) % 12, t % 2)
    t_us = np.arange(0, 500_000, period_us)
    return EventPictures(np.arange(len(t_us)), t_us, (120, 64), stream.between)


@pytest.mark.parametrize(("period_us", "speed", "expected"), [(20_000, 1, [16]), (30_000, 1, []), (40_000, 2, [])])
def test_without_frames_it_stays_at_its_instant(period_us, speed, expected):
    assert frames_after(events(40_000), events(period_us, speed), "event") == expected


def test_the_earliest_files_apply_by_number_and_what_fits_nothing_is_named(tmp_path):
    line = '{"view": "frame", "boxes": [{"track_id": 1, "label": "car", "box": [5, 6, 7, 8]}]}'
    (tmp_path / "a.json").write_text(f'{{"format_version": 1, "frames": {{"2": {line}, "2": {line}, "40": {line}}}}}')
    placed = place_corrections(load_corrections(tmp_path / "a.json"), lambda view: recording(ALL))
    assert placed.by_frame == {2: Correction(2, "frame", CAR)}
    assert [describe_unfit(*unfit) for unfit in placed.unfit] == [
        "frame 2: another line corrects the same frame",
        "frame 40: no sample shows what was reviewed",
    ]


def test_the_file_keeps_every_field_and_names_damage(tmp_path):
    first = Correction(
        3,
        "frame",
        (replace(CAR[0], moving=False, firm=True, was=(1, 2, 3, 4), source="detected", confidence=0.5),),
        recording(ALL).seen([3])[3],
    )
    second = Correction(3, "event", CAR, None, False, ((1.0, 2.0, 3.0, 4.0),), ((2.0, 2.0, 3.0, 4.0),))
    (path := tmp_path / "a.json").write_text(dump_corrections([first, second]))
    assert load_corrections(path) == [first, second]
    path.write_text(path.read_text().replace("7.0", "NaN"))
    with pytest.raises(EvmillError, match=r"a\.json is damaged"):
        load_corrections(path)


def test_in_a_still_scene_the_files_name_finds_the_frame():
    def blank(pixels):
        return np.zeros_like(pixels)

    without_two = recording(ALL[2:], t_us=np.arange(10) + 100, change=blank)
    assert frames_after(recording(ALL, change=blank), without_two) == [6]
