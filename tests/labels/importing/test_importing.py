"""A label file lands on the frames, instants and pixels that it was drawn on, or says why it might not."""

import json

import numpy as np
import pytest

from evmill.errors import EvmillError, Notes
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import resizing
from evmill.inputs.boxes.box_files import read_boxes
from evmill.labels.importing.imported import ImportOptions, import_labels
from evmill.labels.importing.numbering import Recorded, own_part

FRAME, EVENT = (200, 100), (100, 50)
RIG = Calibration(Camera(FRAME), Camera(EVENT), resizing(FRAME, EVENT))
FRAMES = np.arange(10)
TIMES_US = 6_005_000 + 40_000 * FRAMES


def imported(path, files=(), video=None, calibration=RIG, **options):
    notes, recorded = Notes(), Recorded(FRAMES, files, FRAMES, TIMES_US, video, (6_000_000, 6_400_000))
    found = own_part(read_boxes(path, classes=["car"], size=EVENT), "north", recorded, notes)
    result = import_labels(found, ImportOptions(**options), recorded, calibration, {"car": "car"}, notes)
    return result, " ".join(notes.notices)


def yolo(folder, names):
    for name in names:
        (folder / f"{name}.txt").write_text("0 0.25 0.5 0.3 0.2\n")
    return folder


def mot(folder, frames, track=1):
    (folder / "gt.txt").write_text("".join(f"{frame},{track},21,41,60,20,1,1,1\n" for frame in frames))
    return folder / "gt.txt"


def coco(folder, annotations, size=FRAME, **more):
    images = [{"id": k, "file_name": f"{k:06d}.png", "width": size[0], "height": size[1]} for k in range(10)]
    listed = [{"image_id": 0, "category_id": 1, "bbox": [20, 40, 60, 20]} | entry for entry in annotations]
    content = {"images": images, "categories": [{"id": 1, "name": "car"}], "annotations": listed}
    (folder / "a.json").write_text(json.dumps(content | more))
    return folder / "a.json"


def timed(folder, times_us):
    """The left edge moves a pixel in 10 ms."""
    fields = [("t", "i8"), *((name, "f4") for name in "xywh"), ("class_id", "u1"), ("track_id", "u4")]
    np.save(folder / "a.npy", np.array([(t, t % 10**6 / 10_000, 20, 30, 10, 0, 1) for t in times_us], fields))
    return folder / "a.npy"


def from_number(first):
    return [f"{number:06d}.png" for number in range(first, first + 10)]


@pytest.mark.parametrize(
    ("names", "files", "frames", "words"),
    [
        (["000003", "000004"], from_number(1), [2, 3], ""),
        (["0a1b2c3d-000003"], from_number(1), [2], ""),
        (["frame_000000", "frame_000004"], from_number(1), [0, 4], ""),
        (["img_503"], from_number(500), [3], "frames' own names"),
        (["evmill_frame_000003"], from_number(1), [3], ""),
        (["clip_1", "clip_2"], [], [0, 1], "from 1"),
        (["shot_3", "shot_10"], [], [2, 9], "from 1"),
        (["000009", "000050"], from_number(0), [9], "dropped 1 box"),
    ],
)
def test_images_find_their_frames(names, files, frames, words, tmp_path):
    result, said = imported(yolo(tmp_path, names), files, "clip")
    assert result.boxes["frame"].tolist() == np.flatnonzero(result.covered).tolist() == frames
    assert words in said if words else not said


def test_a_numbering_that_nothing_confirms_stops_the_sequence(tmp_path):
    with pytest.raises(EvmillError, match="nothing tells whether its frames count from 0 or from 1. Set `first_frame`"):
        imported(yolo(tmp_path, ["shot_3"]), [], "clip")


def test_names_that_fit_a_shifted_count_better_are_refused_until_it_is_stated(tmp_path):
    folder = yolo(tmp_path, ["000000", "000001", "000002"])
    with pytest.raises(EvmillError, match="000000.txt.*first_frame"):
        imported(folder, from_number(1))
    assert imported(folder, from_number(1), first_frame=0)[0].boxes["frame"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("numbers", "options", "frames", "covered"),
    [
        ([2, 3, 4, 7], {}, [1, 2, 3, 6], [1, 2, 3, 4, 5, 6]),
        ([0, 1, 2], {}, [0, 1, 2], [0, 1, 2]),
        ([1, 4, 7, 10], {}, [0, 3, 6, 9], [0, 3, 6, 9]),
        ([1, 4, 7], {"gaps": "empty"}, [0, 3, 6], list(range(7))),
        ([9, 10, 11, 12], {}, [8, 9], [8, 9]),
    ],
)
def test_mot_frames_and_the_gaps_between_them(numbers, options, frames, covered, tmp_path):
    result, _ = imported(mot(tmp_path, numbers), **options)
    assert (result.boxes["frame"].tolist(), np.flatnonzero(result.covered).tolist()) == (frames, covered)
    assert result.boxes[["x", "y", "w", "h"]].iloc[0].tolist() == pytest.approx([9.5, 19.5, 30, 10])


def test_boxes_drawn_on_copies_are_scaled_or_refused(tmp_path):
    result, said = imported(coco(tmp_path, [{"bbox": [40, 80, 120, 40]}], (400, 200)))
    assert (result.boxes[["frame_x", "frame_w"]].iloc[0].tolist(), "400x200" in said) == ([19.5, 60], True)
    stretched = coco(tmp_path, [{"bbox": [40, 160, 120, 80]}], (400, 400))
    with pytest.raises(EvmillError, match="400x400.*size: .400, 400."):
        imported(stretched)
    assert imported(stretched, size=(400, 400))[0].boxes[["frame_y", "frame_h"]].iloc[0].tolist() == [39.5, 20]
    with pytest.raises(EvmillError, match="event camera's size.*view"):
        imported(coco(tmp_path, [{}], EVENT))
    with pytest.raises(EvmillError, match="not fractions"):
        imported(coco(tmp_path, [{"bbox": [0.1, 0.4, 0.3, 0.2]}]))


def test_regions_are_no_objects_and_own_ids_outlast_the_tracking_of_others(tmp_path):
    jumping = [{"image_id": k, "track_id": 5, "bbox": [150 * (k % 2), 0, 20, 20]} for k in range(4)]
    loose = [{"image_id": k} for k in range(4)]
    result, said = imported(coco(tmp_path, [*jumping, *loose, {"iscrowd": 1, "image_id": 2}, jumping[0]]))
    assert sorted(result.boxes["track_id"].value_counts().tolist()) == [1, 4, 4]
    assert result.ignored[["frame", "label", "x", "w"]].to_numpy().tolist() == [[2, "car", 9.5, 30]]
    assert "crowd" in said and "one id twice" in said


def test_one_video_is_chosen_by_the_sequences_name(tmp_path):
    images = [{"id": k, "file_name": "000000.png", "video_id": k} for k in (0, 1)]
    boxes = [{"image_id": 0}, {"image_id": 1, "bbox": [2, 2, 8, 8]}]
    path = coco(tmp_path, boxes, images=images, videos=[{"id": 0, "name": "south"}, {"id": 1, "name": "north"}])
    assert imported(path)[0].boxes["frame_w"].tolist() == [8]
    with pytest.raises(EvmillError, match="several videos.*0, 1.*part"):
        imported(coco(tmp_path, boxes, images=images))


@pytest.mark.parametrize(("step_us", "covered"), [(16_667, 10), (40_000, 10), (50_000, 8), (100_000, 4)])
@pytest.mark.parametrize("origin_us", [6_000_000, 0])
def test_timed_boxes_are_at_each_samples_own_instant(step_us, covered, origin_us, tmp_path):
    result, said = imported(timed(tmp_path, origin_us + np.arange(0, 395_000, step_us)))
    boxes = result.boxes
    assert (len(boxes), result.covered.sum(), result.seen_by) == (covered, covered, "event")
    assert (boxes["x"] + 0.5).tolist()[:-1] == pytest.approx((boxes["t_us"] % 10**6 / 10_000).tolist()[:-1], abs=0.01)
    assert ("6,000,000 µs are added" in said) == (origin_us == 0)


def test_a_pause_in_dense_timed_boxes_is_empty_and_another_clock_is_refused(tmp_path):
    result, _ = imported(timed(tmp_path, np.delete(TIMES_US, [4, 5])))
    assert (len(result.boxes), result.covered.all()) == (8, True)
    with pytest.raises(EvmillError, match="a.npy.*time_offset_us"):
        imported(timed(tmp_path, TIMES_US + 10**7))
    assert len(imported(tmp_path / "a.npy", time_offset_us=-(10**7))[0].boxes) == 10


def test_timed_boxes_are_not_interpolated_across_a_pause(tmp_path):
    result, _ = imported(timed(tmp_path, np.delete(TIMES_US, [4, 5]) - 10_000), time_offset_us=0)
    left_edges = dict(zip(result.boxes["frame"], result.boxes["x"] + 0.5, strict=True))
    assert left_edges[2] == pytest.approx(8.5), "at the sample's own 85 ms"
    assert left_edges[3] == pytest.approx(11.5), "as it was last seen, at 115 ms"


@pytest.mark.parametrize("outside", [[200, 40, 9, 9], [-9, 40, 9, 9], [20, 100, 9, 9], [20, -9, 9, 9]])
def test_a_box_that_only_touches_the_image_is_dropped(outside, tmp_path):
    result, said = imported(coco(tmp_path, [{"bbox": outside}, {"bbox": [199, -8, 9, 9]}]))
    assert result.boxes["frame_x"].tolist() == [198.5]
    assert "outside the 200x100 image" in said


def test_an_object_of_an_unknown_class_is_refused_unless_it_is_ignored(tmp_path):
    path = coco(tmp_path, [{}], categories=[{"id": 1, "name": "van"}])
    with pytest.raises(EvmillError, match="annotation 1: the class van is none of car"):
        imported(path)
    result, _ = imported(path, ignore=["Van"])
    assert result.boxes.empty and result.ignored.empty


def test_a_long_file_in_the_order_of_tracks_comes_out_whole_in_the_order_of_frames(tmp_path):
    tracks = 5100
    annotations = []
    for track in range(tracks):
        for frame in range(10):
            annotations.append({"image_id": frame, "track_id": track, "bbox": [2 * (track % 90), 2 * frame, 8, 8]})
    boxes = imported(coco(tmp_path, annotations))[0].boxes
    assert boxes["frame"].tolist() == np.repeat(FRAMES, tracks).tolist()
    assert boxes["track_id"].tolist() == list(range(tracks)) * 10
    assert np.allclose(boxes["x"] + 0.5, boxes["track_id"] % 90)
    assert np.allclose(boxes["y"] + 0.5, boxes["frame"])
