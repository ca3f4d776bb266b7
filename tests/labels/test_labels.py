import numpy as np
import pytest

from evmill.labels.detectors.blobs import event_clusters
from evmill.labels.motion.movement import FLOW_DTYPE, moves_in_pictures
from evmill.labels.policy import Timeline, label_detections
from evmill.labels.quality.exposure import exposure_flags, exposure_shares
from evmill.labels.quality.unlabelled import unlabelled_motion
from evmill.labels.table import BOX, box_table, join, named
from evmill.labels.tracking.fusion import in_motion_mask, simple_late_fusion, trustworthy
from evmill.labels.tracking.trackers import track_emot, track_sort
from evmill.labels.tracking.tracks import between_boxes
from support.labelling import fusion_scores, moving_flag_results, policy_of, policy_scores


def track(frames, scores, label="car", x=10, y=10, speed=4, **more):
    frames = np.array(frames)
    return box_table(
        frame=frames,
        t_us=40_000 * frames,
        x=x + speed * frames,
        y=y,
        w=40,
        h=20,
        confidence=scores,
        label=label,
        **more,
    )


def timeline(count, stride=1):
    return Timeline(np.arange(count), 40_000 * np.arange(count), np.arange(count) % stride == 0)


@pytest.mark.parametrize("tracker", ["emot", "sort"])
def test_a_track_keeps_its_weak_boxes_votes_its_class_and_fills_its_gap(tracker):
    car = track([0, 1, 2, 3, 6, 7], [0.3, 0.9, 0.85, 0.4, 0.6, 0.2], ["car", "car", "truck", "car", "car", "car"])
    boxes, _ = label_detections(
        join([car, track([2, 3, 4], [0.5, 0.95, 0.5], y=200)]), timeline(8), policy_of(tracker=tracker)
    )
    assert (set(boxes["label"]), boxes["track_id"].nunique()) == ({"car"}, 1)
    assert boxes["x"].tolist() == pytest.approx([10 + 4 * frame for frame in range(8)])
    assert boxes["frame"][boxes["source"] == "interpolated"].tolist() == [4, 5]


def test_the_papers_threshold_and_the_frames_that_a_stride_skips():
    detections = track([0, 2, 4], [0.9, 0.5, 0.9])
    boxes, labelled = label_detections(detections, timeline(5, 2), policy_of(policy="threshold", confidence=0.8))
    assert (boxes["frame"].tolist(), labelled.tolist()) == ([0, 4], [True, False, True, False, True])
    boxes, labelled = label_detections(detections, timeline(5, 2), policy_of(tracker="emot"))
    assert (boxes["frame"].tolist(), labelled.all()) == ([0, 1, 2, 3, 4], True)


@pytest.mark.parametrize("tracker", [lambda frames: track_sort(frames, 10), lambda frames: track_emot(frames, 10, 0.5)])
def test_crossing_objects_and_a_parked_one_keep_their_ids(tracker):
    frames = [
        (np.array([[5.0 * i, 0, 30, 30], [150 - 5 * i, 4, 30, 30], [300, 0, 30, 30]]), np.ones(3)) for i in range(30)
    ]
    assert {tuple(ids) for ids in tracker(frames)} == {(0, 1, 2)}


def test_motion_cues_hold_an_object_that_stops_while_hidden():
    places = [*range(0, 80, 8), *[None] * 6, 72, 72]
    frames = [
        (np.array([[x, 0, 30, 30]] * (x is not None), float).reshape(-1, 4), np.ones(int(x is not None)))
        for x in places
    ]
    assert [track_emot(frames, 10, 0.5, motion_cues=cues)[-1][0] for cues in (True, False)] == [0, 1]


def boxes_at(*places, side=30):
    return np.array([[x, 0, side, side] for x in places], float).reshape(-1, 4), np.ones(len(places))


def test_of_two_boxes_that_overlap_alike_the_heading_picks_the_one_ahead():
    """The track goes right by 2 px a frame. The box behind its last places overlaps its prediction a little more."""
    frames = [*(boxes_at(x, side=60) for x in range(0, 20, 2)), boxes_at(6, 35, side=60)]
    assert [track_emot(frames, 10, 0.5, motion_cues=cues)[-1].tolist() for cues in (True, False)] == [[1, 0], [0, 1]]


def test_a_new_track_is_found_again_by_widened_boxes():
    frames = [boxes_at(), boxes_at(0), boxes_at(25)]
    assert [track_emot(frames, 10, 0.5, motion_cues=cues)[-1].tolist() for cues in (True, False)] == [[0], [1]]


@pytest.mark.parametrize(("missed", "number"), [(4, 0), (5, 1)])
def test_a_track_ends_with_its_patience(missed, number):
    assert track_emot([boxes_at(0)] * 3 + [boxes_at()] * missed + [boxes_at(0)], 4, 0.5)[-1].tolist() == [number]


def test_emot_trusts_the_first_frames_tracks_at_once_and_gives_no_weak_box_to_a_lost_one():
    def ids(scores):
        frames = [(np.tile([0.0, 0, 30, 30], (len(each), 1)), np.array(each)) for each in scores]
        return np.concatenate(track_emot(frames, 10, 0.5)).tolist()

    assert (ids([[0.9], [], [], [], [0.9]]), ids([[], [0.9], [], [], [], [0.9]])) == ([0, 0], [0, 1])
    assert (ids([[0.9], [0.3]]), ids([[0.9], [], [0.3]])) == ([0, 0], [0, 1])


@pytest.mark.parametrize("tracker", ["offline", "emot", "sort"])
def test_tracks_gain_recall_at_no_cost_in_precision(tracker):
    plain, tracked = policy_scores([0, 1], policy="threshold"), policy_scores([0, 1], tracker=tracker)
    assert tracked["recall"] >= plain["recall"] + 0.1
    assert tracked["precision"] >= plain["precision"]


def test_the_moving_flag():
    truth, decided = np.hstack([moving_flag_results(seed, night=seed == 2) for seed in (0, 1, 2)])
    assert 0.1 < truth.mean() < 0.9
    assert (truth == decided).mean() >= 0.97


def test_on_a_moving_vehicle_walkers_and_traffic_move_and_those_who_wait_stand():
    truth, decided = moving_flag_results(11, drives=True, people_wait=True)
    assert decided[~truth].mean() < 0.07
    assert decided[truth].mean() > 0.93


def decide_moving(boxes, flow):
    t_us, support = boxes["t_us"].to_numpy(), boxes["event_support"].to_numpy()
    return moves_in_pictures(t_us, boxes[BOX].to_numpy(), flow, support, np.ones(len(boxes)))


def test_someone_who_sways_on_the_spot_stands():
    frames, flow = np.arange(100), np.zeros(100, FLOW_DTYPE)
    flow["vote"] = 1
    x = np.where(frames < 50, np.sin(frames), 2.0 * (frames - 50))
    moving = decide_moving(box_table(frame=frames, t_us=40_000 * frames, track_id=1, x=x, y=0, w=25, h=80), flow)
    assert (moving[:35].any(), moving[55:].all()) == (False, True)


def test_simple_late_fusion_by_eq_11():
    rgb = box_table(
        frame=[0, 0], label="car", moving=[True, False], **named(BOX, [[100, 100, 40, 20], [300, 100, 40, 20]])
    )
    event = box_table(
        frame=[0, 0, 0], label="bus", **named(BOX, [[110, 105, 50, 30], [302, 100, 40, 20], [170, 100, 40, 20]])
    )
    fused = simple_late_fusion(rgb, event, 50, 0.4)
    assert fused[["label", "source", *BOX]].iloc[0].tolist() == ["car", "fused", 104, 102, 44, 24]
    assert fused["source"].tolist() == ["fused", "detected", "detected", "detected"], "only moving objects are fused"


def test_a_fused_box_has_the_higher_confidence_and_a_far_one_is_not_fused():
    rgb = box_table(frame=[0, 1], moving=True, confidence=0.4, x=100, y=100, w=40, h=20)
    event = box_table(frame=[0, 1], confidence=0.8, x=[149, 151], y=100, w=40, h=20)
    fused = simple_late_fusion(rgb, event, 50, 0.4)
    assert fused["source"].tolist() == ["fused", "detected", "detected"]
    assert fused["confidence"].tolist() == pytest.approx([0.8, 0.4, 0.8])


def test_the_motion_mask_takes_changes_of_over_ten_levels_either_way():
    before = np.full((10, 50), 100, np.uint8)
    after = np.repeat(np.array([100, 110, 90, 111, 89], np.uint8), 10)[None].repeat(10, axis=0)
    boxes = np.array([[x + 1, 1, 7, 7] for x in range(0, 60, 10)], float)
    assert in_motion_mask(boxes, before, after).tolist() == [False, False, False, True, True, False]


def test_stlf_trusts_a_track_from_when_events_first_saw_it():
    tracked = track([0, 1, 2, 3], [0.9, 0.5, 0.5, 0.5], track_id=1).assign(seen_by_events=[False, False, True, False])
    assert trustworthy(tracked, 0.77)["frame"].tolist() == [0, 2, 3]
    unseen = track([3], [0.5], track_id=2).assign(seen_by_events=False)
    assert trustworthy(join([tracked, unseen]), 0.77)["track_id"].tolist() == [1, 1, 1]


def test_at_night_slf_raises_recall_and_stlf_cuts_its_false_boxes():
    scores = fusion_scores([0])
    assert scores["slf"]["recall"] > scores["rgb"]["recall"] + 0.1
    assert scores["stlf"]["false"] < scores["slf"]["false"] / 2


def test_clusters_of_events_are_found_in_noise_and_flagged_if_unlabelled():
    fired = np.random.default_rng(0).random((260, 346)) < 0.01
    fired[100:130, 50:110] |= np.random.default_rng(1).random((30, 60)) < 0.5
    boxes, _ = event_clusters(fired)
    assert boxes.tolist() == [pytest.approx([49.5, 99.5, 60, 30], abs=3)]
    assert [len(unlabelled_motion(fired, known)) > 0 for known in (boxes, boxes[:0])] == [False, True]


def test_exposure():
    assert [exposure_flags(*exposure_shares(np.full(9, level))) for level in (3, 120, 255)] == [
        ["dark"],
        [],
        ["overexposed"],
    ]


def test_a_gap_is_filled_in_perspective():
    """An object that is 10 px tall at 30 m and 30 px at 10 m is 15 px tall half way, at 20 m."""
    boxes = box_table(frame=[0, 2], t_us=[0, 80_000], track_id=1, x=0, y=0, w=[10, 30], h=[10, 30])
    filled = between_boxes(boxes, np.arange(3), 40_000 * np.arange(3), 100_000)
    assert filled["h"].tolist() == pytest.approx([15])
