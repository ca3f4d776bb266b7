import cv2
import numpy as np
import pytest

from evmill.geometry.boxes import iou
from evmill.labels.offline.candidates import Footage, candidates_of
from evmill.labels.offline.event_motion import event_velocity
from evmill.labels.offline.extending import extended
from evmill.labels.offline.tracklets import tracklets
from evmill.labels.policy import Timeline, label_detections
from evmill.labels.table import BOX, box_table, join
from support.labelling import policy_of


def walker(frames, x, speed, scores=0.9, y=40, w=20, h=50, step_us=40_000):
    frames = np.array(frames)
    return box_table(
        frame=frames, t_us=step_us * frames, x=x + speed * frames, y=y, w=w, h=h, confidence=scores, label="pedestrian"
    )


def labels(parts, count, footage=None, step_us=40_000):
    timeline = Timeline(np.arange(count), step_us * np.arange(count), np.ones(count, bool))
    return label_detections(join(parts), timeline, policy_of(), footage)[0]


def test_a_track_reaches_back_through_weak_boxes_and_across_a_second_in_hiding():
    frames = [*range(20), *range(45, 60)]
    boxes = labels([walker(frames, 10, 2, [0.18] * 8 + [0.9] * 27)], 60)
    assert boxes["track_id"].nunique() == 1
    assert boxes["x"].tolist() == pytest.approx([10 + 2 * frame for frame in range(60)])
    assert boxes["frame"][boxes["source"] == "interpolated"].tolist() == list(range(20, 45))


def test_parts_ghosts_and_weak_fixtures_are_dropped_but_a_weak_traveller_is_kept():
    everyone = range(40)
    torso, ghost = walker(everyone, 12, 2, 0.62, w=16, h=22), walker([20, 21, 22], 200, 0, 0.75)
    post, far = walker(everyone, 300, 0, 0.5), walker(everyone, 100, 2, 0.5, y=150)
    boxes = labels([walker(everyone, 10, 2), torso, ghost, post, far], 40)
    assert sorted(boxes.query("frame == 21")[["x", "y"]].round(3).to_numpy().tolist()) == [[52, 40], [142, 150]]


def test_colours_tell_apart_two_who_meet_out_of_sight_and_turn_back():
    def place(frame, side):
        return 150 + side * abs(frame - 30)

    seen = [*range(15), *range(46, 60)]
    parts = [walker(seen, np.array([place(f, side) for f in seen]), 0) for side in (-1, 1)]

    def pictures(frames):
        for frame in frames:
            picture = np.full((120, 320, 3), 120, np.uint8)
            for side, colour in ((-1, (0, 0, 220)), (1, (220, 80, 0))):
                cv2.rectangle(picture, (round(place(frame, side)), 40, 20, 50), colour, -1)
            yield picture

    def sides(boxes):
        return sorted(boxes.groupby("track_id")["x"].agg(lambda x: (x.iloc[0] < 150, x.iloc[-1] < 150)))

    assert sides(labels(parts, 60)) == [(False, True), (True, False)], "by motion alone they pass each other"
    assert sides(labels(parts, 60, Footage(pictures))) == [(False, False), (True, True)]


def test_smoothing_lessens_jitter():
    true, noisy = walker(range(60), 10, 3), walker(range(60), 10, 3, 0.7)
    noisy[BOX] += np.random.default_rng(0).normal(0, 1, (60, 4))
    before, after = ((table[BOX] - true[BOX]).to_numpy().std() for table in (noisy, labels([noisy], 60)))
    assert after < 0.5 * before


def test_events_link_objects_that_outrun_the_frames():
    """At 5 Hz each of a row of objects lands nearer to its neighbour's last place than to its own."""
    starts, step_us = (10, 80, 150), 200_000

    def fired_at(t_us):
        fired = np.zeros((80, 640), np.uint8)
        for start in starts:
            cv2.rectangle(fired, (round(start + 60 * t_us / step_us), 30, 16, 16), 1, 2)
        return fired > 0

    def velocity(box, t_us):
        return event_velocity(fired_at, step_us, box, t_us)

    def speeds(footage):
        parts = [walker(range(1, 7), start, 60, y=30, w=16, h=16, step_us=step_us) for start in starts]
        return set(labels(parts, 8, footage, step_us).groupby("track_id")["x"].diff().dropna().round())

    assert velocity(np.array([70.0, 30, 16, 16]), step_us) == pytest.approx([300, 0], abs=20)
    assert 60 not in speeds(None)
    assert speeds(Footage(velocity=velocity)) == {60}


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_shortest_recordings_and_empty_ones(count):
    assert len(labels([walker(range(count), 10, 2, 0.7)], count)) == count
    assert len(labels([], count)) == 0


def test_a_sure_box_that_jolts_keeps_an_iou_of_nine_tenths_with_its_detection():
    detections = walker(range(30), 10, 2, 0.8)
    detections.loc[15, "x"] += 4
    smoothed = labels([detections], 30)
    assert iou(smoothed[BOX].to_numpy(), detections[BOX].to_numpy()).diagonal().min() >= 0.9


def candidates(*parts):
    detections = join(list(parts))
    frames = np.unique(detections["frame"])
    return candidates_of(detections, frames, 40_000 * frames, Footage())


@pytest.mark.parametrize(("second_x", "tracks"), [(97, [[0], [1], [2]]), (60, [[0, 1], [2]])])
def test_a_box_with_two_likely_successors_is_linked_to_neither(second_x, tracks):
    found = candidates(walker([0], 100, 0), walker([1], 102, 0), walker([1], second_x, 0))
    assert [track.tolist() for track in tracklets(found, np.ones(3, bool))] == tracks


@pytest.mark.parametrize(("weak_x", "rows"), [(101, [0, 3]), (104, [0])])
def test_a_track_takes_a_weak_box_unless_that_is_a_double_of_its_neighbours(weak_x, rows):
    found = candidates(walker([0], 100, 0), walker([0, 1], 106, 0), walker([1], weak_x, 0, 0.2))
    _, track = extended(found, [np.array([1, 2]), np.array([0])])
    assert track.tolist() == rows
