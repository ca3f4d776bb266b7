from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest

from evmill.arrays import Events
from evmill.calibration.targetless import align_clock, calibrate, realign
from evmill.geometry.transforms import shifting
from evmill.geometry.warp import trusted
from evmill.simulation.sensor import EventSensor, SensorModel
from support.recordings import Recording, from_video, random_rig, video_frames, warped_davis, worst_error_px

rig = cache(lambda seed: random_rig(seed, seconds=2, step_us=10_000).cleaned())
video = cache(lambda: from_video().cleaned())


def judged(recording, offsets_us=None):
    result = calibrate(recording.evidence(), offsets_us)
    return recording.error_px(recording.calibration(result)), result.verdict.objection(1.5), result


@pytest.mark.parametrize("seed", [1, 2])
def test_simulated_rigs_by_day_and_night(seed):
    error_px, objection, result = judged(rig(seed))
    assert (error_px < 0.1, objection, result.verdict.model) == (True, None, "homography")
    assert (result.verdict.parallax_direction, result.verdict.polarity_is_inverted) == (None, False)
    assert 0 < result.verdict.held_out_error_px < 0.5


def test_events_simulated_from_a_real_video():
    assert judged(video())[:2] == (pytest.approx(0, abs=0.1), None)


def test_real_events_of_a_moving_camera():
    assert judged(warped_davis("ef-davis240-slider/events_chunk.txt").cleaned())[:2] == (
        pytest.approx(0, abs=0.5),
        None,
    )


@pytest.mark.parametrize("k1", [0.25, -0.25])
def test_a_lens_on_a_real_video(k1):
    recording = video().bent(k1)
    error_px, objection, result = judged(recording)
    assert (error_px, objection) == (pytest.approx(0, abs=0.15), None)
    assert worst_error_px(recording, recording.calibration(result)) < 1.5


def test_two_strong_lenses_and_the_bound():
    lenses = {"frame_lens": (-0.1, 0.02), "event_lens": (-0.25, 0.06)}
    recording = random_rig(4, (200, 150), seconds=1.6, step_us=10_000, **lenses).cleaned()
    error_px, objection, result = judged(recording)
    assert (error_px, objection) == (pytest.approx(0, abs=0.2), None)
    assert worst_error_px(recording, recording.calibration(result)) < result.verdict.error_bound_px <= 1.5
    assert recording.calibration(result).grid_name == "raw event camera"


def test_one_lane_vouches_only_for_its_surroundings():
    """Ten rows of a still picture slide to and fro, on the border of two rows of cells."""
    size, noise = (200, 140), np.random.default_rng(3).normal(size=(300, 400))
    texture = np.exp(4 * cv2.GaussianBlur(noise, (0, 0), 2)).astype(np.float32) / 5

    def picture(t_us):
        places = np.float32([[1, 0, -90 + 35 * np.sin(t_us / 3e5)], [0, 1, -70 + 25 * np.cos(t_us / 2.1e5)]])
        return np.vstack([texture[:65, :200], cv2.warpAffine(texture, places, size)[65:75], texture[75:140, :200]])

    sensor, t_us = EventSensor(size, SensorModel(), 0), np.arange(20_000, 1_200_000, 40_000)
    events = Events.join([sensor.see(t, picture(t))[0] for t in range(0, 1_200_001, 4000)])
    frames = [cv2.cvtColor(cv2.convertScaleAbs(picture(t), alpha=255), cv2.COLOR_GRAY2BGR) for t in t_us]
    recording = Recording(events, size, frames, t_us, np.eye(3)).cleaned()
    result = judged(recording)[2]
    assert 0.1 < result.verdict.trusted_share < 0.7
    assert worst_error_px(recording, recording.calibration(result)) < 1.5


def test_the_mask_shrinks_to_where_the_evidence_reaches():
    bent = video().bent(0.2)
    recording = replace(bent, events=bent.events[bent.events.x < 170])
    _, objection, result = judged(recording)
    calibration = recording.calibration(result)
    assert objection is None
    assert trusted(calibration)[130, [80, 340]].tolist() == [True, False]
    assert worst_error_px(recording, calibration) < 1.5


def test_inverted_polarity_is_found():
    events = rig(1).events
    error_px, objection, result = judged(replace(rig(1), events=Events(events.t, events.x, events.y, 1 - events.p)))
    assert (error_px, objection, result.verdict.polarity_is_inverted) == (pytest.approx(0, abs=0.1), None, True)


def test_two_real_cars_match_but_cover_too_little():
    error_px, objection, _ = judged(warped_davis("ef-davis346-road/sample.aedat4").cleaned())
    assert error_px < 0.5
    assert objection.startswith("matching motion covers only")


def test_a_real_scene_in_which_nothing_moves_is_refused():
    assert "of the events match" in judged(warped_davis("ef-davis346-robot/davis.aedat4").cleaned())[1]


@pytest.mark.parametrize(
    ("name", "first"), [("video-intel/car-detection.mp4", 50), ("video-counting/input_video.mp4", 300)]
)
def test_unrelated_frames_are_refused(name, first):
    assert "of the events match" in judged(replace(video(), frames=video_frames(name, first, 150)[0]))[1]


def test_matches_along_one_lane_are_refused():
    events = video().events
    assert "a single line" in judged(replace(video(), events=events[np.abs(events.y - 150.0) < 12]))[1]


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
    ("recording", "offset_us", "within_us"), [(lambda: rig(1), 480_000, 1000), (video, -317_000, 3000)]
)
def test_clock_and_homography_are_found_together(recording, offset_us, within_us):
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
