from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from evmill.arrays import Events
from evmill.calibration.targetless import align_clock, calibrate, realign
from evmill.geometry.transforms import shifting
from support.recordings import from_video, random_rig, video_frames, warped_davis

rig = cache(lambda seed: random_rig(seed, seconds=2, step_us=10_000).cleaned())
video = cache(lambda: from_video().cleaned())


def judged(recording, offsets_us=None):
    result = calibrate(recording.evidence(), offsets_us)
    return recording.error_px(result.alignment.event_H_frame), result.verdict.objection(1.5), result


@pytest.mark.parametrize("seed", [1, 2])
def test_simulated_rigs_by_day_and_night(seed):
    error_px, objection, result = judged(rig(seed))
    assert (error_px < 0.5, objection) == (True, None)
    assert 0 < result.verdict.held_out_error_px < 0.5


def test_events_simulated_from_a_real_video():
    assert judged(video())[:2] == (pytest.approx(0, abs=1), None)


def test_real_events_of_a_moving_camera():
    assert judged(warped_davis("ef-davis240-slider/events_chunk.txt").cleaned())[:2] == (pytest.approx(0, abs=1), None)


@pytest.mark.parametrize("name", ["ef-davis346-road/sample.aedat4", "ef-davis346-robot/davis.aedat4"])
def test_thin_evidence_is_right_or_refused(name):
    error_px, objection, _ = judged(warped_davis(name).cleaned())
    assert error_px < 3 or objection


@pytest.mark.parametrize(
    ("name", "first"), [("video-intel/car-detection.mp4", 50), ("video-counting/input_video.mp4", 300)]
)
def test_unrelated_frames_are_refused(name, first):
    assert "of the events match" in judged(replace(video(), frames=video_frames(name, first, 150)[0]))[1]


def test_matches_along_one_lane_are_refused():
    events = video().events
    assert judged(replace(video(), events=events[np.abs(events.y - 150.0) < 12]))[1]


def test_a_beam_splitters_mirror_is_found():
    recording = rig(1)
    events, mirror = recording.events, np.array([[-1.0, 0, 345], [0, 1, 0], [0, 0, 1]])
    mirrored = replace(
        recording,
        events=Events(events.t, 345 - events.x, events.y, events.p),
        event_H_frame=mirror @ recording.event_H_frame,
    )
    assert judged(mirrored)[:2] == (pytest.approx(0, abs=0.5), None)


@pytest.mark.parametrize(
    ("recording", "offset_us", "within_us"), [(lambda: rig(1), 480_000, 2000), (video, -317_000, 5000)]
)
def test_clock_and_homography_are_found_together(recording, offset_us, within_us):
    """Events that are interpolated between video frames lag them by some milliseconds."""
    late = replace(recording(), t_us=recording().t_us - offset_us)
    error_px, objection, result = judged(late, late.offsets_to_try())
    assert (error_px, objection) == (pytest.approx(0, abs=0.5), None)
    assert result.alignment.offset_us == pytest.approx(offset_us, abs=within_us)


def test_the_clock_alone_at_night():
    late = replace(rig(2), t_us=rig(2).t_us + 260_000)
    result = align_clock(late.evidence(), late.event_H_frame, late.offsets_to_try())
    assert (result.alignment.offset_us, result.verdict.clock_is_unique) == (pytest.approx(-260_000, abs=2000), True)


def test_a_bump_is_measured():
    bumped = shifting(6, -8) @ rig(1).event_H_frame
    assert realign(rig(1).evidence(12), bumped).distance_px(bumped) == pytest.approx(10, abs=0.3)
