import numpy as np

from evmill.inputs.boxes.corrections_file import Correction, ReviewedBox
from evmill.labels.reviewing.corrections import with_corrections
from evmill.labels.table import box_table, join


def track(number, x, frames=(0, 1, 2)):
    return box_table(frame=frames, track_id=number, label="car", x=x, y=0, w=40, h=20)


def corrected(model, *corrections):
    table = with_corrections(join(model), {entry.frame: entry for entry in corrections}, lambda view, boxes: boxes)
    return table[["frame", "track_id", "label", "x"]].to_numpy().tolist()


def test_a_whole_frame_is_replaced_and_joins_the_models_track():
    bus = Correction(1, "frame", (ReviewedBox(6, "bus", (2, 0, 40, 20)),))
    assert corrected([track(5, 0), track(6, 90, [1])], bus, Correction(2, "frame", ())) == [
        [0, 5, "car", 0],
        [1, 5, "bus", 2],
    ]


def test_a_deleted_box_stays_deleted_under_another_detector_and_takes_no_neighbour_with_it():
    deleted = Correction(0, "frame", (), None, False, removed=((0, 0, 40, 20),), kept=((8, 0, 40, 20),))
    assert corrected([track(1, 1, [0]), track(2, 9, [0])], deleted) == [[0, 2, "car", 9]]
    assert corrected([track(2, 9, [0])], deleted) == [[0, 2, "car", 9]]


def test_a_split_holds_and_two_reviews_of_one_object_join():
    def ids(firm):
        halves = [Correction(f, "frame", (ReviewedBox(f, "car", (0, 0, 40, 20), firm=firm),)) for f in (0, 1)]
        return len(np.unique([row[1] for row in corrected([track(5, 0, [0, 1])], *halves)]))

    assert (ids(firm=True), ids(firm=False)) == (2, 1)


def test_a_box_without_a_track_takes_none_that_another_box_has():
    boxes = (ReviewedBox(-1, "car", (0, 0, 40, 20)), ReviewedBox(1, "car", (90, 0, 40, 20)))
    assert len({row[1] for row in corrected([track(5, 200, [1])], Correction(0, "frame", boxes))}) == 3


def test_a_new_object_takes_no_id_of_a_track_that_stands():
    new = Correction(0, "frame", (ReviewedBox(0, "car", (90, 0, 40, 20)),))
    assert len({row[1] for row in corrected([track(1, 200, [1])], new)}) == 2


def test_a_reviewed_track_joins_none_that_has_a_box_of_its_own_in_one_of_its_frames():
    replacing = Correction(0, "frame", (ReviewedBox(1, "car", (0, 0, 40, 20)),))
    beside = Correction(1, "frame", (ReviewedBox(1, "car", (90, 0, 40, 20)),), is_whole=False)
    rows = corrected([track(5, 0)], replacing, beside)
    assert len({track_id for frame, track_id, _, _ in rows if frame == 1}) == 2
