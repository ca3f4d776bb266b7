"""Which frames a detector is run on, for scenes whose boxes are worked by hand."""

from functools import partial

import numpy as np
import pytest

from evmill.labels.detectors.sampling import automatic_stride, detect_where_needed

SMALL_FRAME = 640 * 480
HUGE_FRAME = 10**9


def box_at(x, score=0.9):
    """Gives an object of 100 x 100 px. Moved by 37 px it overlaps itself by 0.46, and by 39 px by 0.44."""
    return [x, 0, 100, 100, score]


class Video:
    """A video whose frames are their own numbers, and a detector that looks their objects up."""

    def __init__(self, count, objects_in):
        self.count = count
        self.objects_in = objects_in
        self.decoded = []
        self.taken = 0

    def decoders(self):
        for frame in range(self.count):
            self.taken += 1
            yield partial(self.decode, frame)

    def decode(self, frame):
        self.decoded.append(frame)
        return frame

    def detect(self, decoders):
        for decode in decoders:
            frame = decode()
            rows = np.array(self.objects_in(frame), float).reshape(-1, 5)
            yield rows[:, :4], rows[:, 4], [f"in frame {frame}"] * len(rows)

    def results(self, stride, goes_back=True, pixels=SMALL_FRAME):
        return detect_where_needed(self.decoders(), stride, pixels, self.detect, goes_back)

    def examined(self, stride, **options):
        results = list(self.results(stride, **options))
        assert len(results) == self.count
        frames = [frame for frame, found in enumerate(results) if found is not None]
        assert sorted(self.decoded) == frames, "an examined frame is decoded once, and a skipped one never"
        for frame in frames:
            assert set(results[frame][2]) <= {f"in frame {frame}"}
        return frames


@pytest.mark.parametrize(("rate_hz", "stride"), [(2, 1), (15, 1), (16, 2), (25, 3), (30, 3), (60, 7), (200, 25)])
def test_examined_frames_lie_at_most_an_eighth_of_a_second_apart(rate_hz, stride):
    assert automatic_stride(np.round(np.arange(50) * 1e6 / rate_hz)) == stride


@pytest.mark.parametrize(("t_us", "stride"), [([], 1), ([5], 1), ([5, 5, 5], 1), ([0, 20_000, 40_000, 9_000_000], 6)])
def test_the_stride_withstands_few_frames_equal_times_and_a_pause(t_us, stride):
    assert automatic_stride(np.array(t_us)) == stride


@pytest.mark.parametrize("pixels", [SMALL_FRAME, HUGE_FRAME])
@pytest.mark.parametrize(
    ("count", "expected"),
    [(0, []), (1, [0]), (2, [0, 1]), (9, [0, 4, 8]), (10, [0, 4, 8, 9]), (19, [0, 4, 8, 12, 16, 18])],
)
def test_a_slow_object_needs_only_each_stride_and_the_last_frame(count, expected, pixels):
    assert Video(count, lambda frame: [box_at(frame)]).examined(4, pixels=pixels) == expected


def test_the_frame_in_which_an_object_comes_is_found():
    video = Video(17, lambda frame: [box_at(0)] if frame >= 11 else [])
    assert video.examined(8) == [0, 8, 10, 11, 12, 16]


def test_the_frame_in_which_an_object_goes_is_found():
    video = Video(17, lambda frame: [box_at(0)] if frame < 3 else [])
    assert video.examined(8) == [0, 2, 3, 4, 8, 16]


def test_an_object_is_missed_at_no_border_between_batches():
    """Of huge frames only two strides wait at a time, so the second batch starts after frame 8."""
    video = Video(17, lambda frame: [box_at(0)] if 4 <= frame <= 8 else [])
    assert video.examined(4, pixels=HUGE_FRAME) == [0, 2, 3, 4, 8, 9, 10, 12, 16]


@pytest.mark.parametrize(("px_a_stride", "expected"), [(37, [0, 4, 8]), (39, [0, 2, 4, 6, 8]), (200, list(range(9)))])
def test_a_faster_object_gets_more_frames(px_a_stride, expected):
    assert Video(9, lambda frame: [box_at(frame * px_a_stride / 4)]).examined(4) == expected


def test_one_fast_object_among_slow_ones_is_enough():
    assert Video(5, lambda frame: [box_at(-500), box_at(50 * frame)]).examined(4) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("first", "later", "expected"),
    [(0.9, 0.15, [0, 4]), (0.9, 0.07, [0, 1, 2, 4]), (0.55, 0.07, [0, 4])],
    ids=["a weak partner will do", "a very weak one will not", "an unsure object needs none"],
)
def test_only_a_sure_object_without_a_partner_is_in_doubt(first, later, expected):
    assert Video(5, lambda frame: [box_at(0, later if frame else first)]).examined(4) == expected


def test_a_stated_stride_is_kept_whatever_happens():
    assert Video(9, lambda frame: [box_at(200 * frame)]).examined(4, goes_back=False) == [0, 4, 8]


def test_a_long_video_of_large_frames_is_not_held_whole():
    video = Video(400, lambda frame: [])
    for frame, _ in enumerate(video.results(3, pixels=3840 * 2160)):
        assert video.taken - frame <= 13  # 100 million pixels are 12 such frames
