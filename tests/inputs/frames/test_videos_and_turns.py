import io
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps

from evmill.errors import EvmillError, Notes
from evmill.inputs.frames import images
from evmill.inputs.frames.frame_files import FrameOptions, list_frames
from evmill.inputs.frames.reader import FrameReader
from support.shared import real

PIXELS = np.random.default_rng(0).integers(0, 255, (16, 24, 3), np.uint8)


def read(path, **options):
    options, notes = FrameOptions(**options), Notes()
    frames = list_frames(path, options, notes)
    return frames, list(FrameReader(path, options, frames).read(frames.frame)), notes


def save_turned(path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(PIXELS).save(path, exif=exif)


@pytest.mark.parametrize("suffix", ["jpg", "png"])
@pytest.mark.parametrize("orientation", range(2, 9))
def test_frames_are_shown_as_a_viewer_shows_them(orientation, suffix, tmp_path):
    save_turned(tmp_path / f"0.{suffix}", orientation)
    stored = Image.open(io.BytesIO((tmp_path / f"0.{suffix}").read_bytes()))
    _, (picture,), notes = read(tmp_path, rate_hz=25)
    assert np.abs(picture[..., ::-1] - np.array(ImageOps.exif_transpose(stored), int)).mean() < 2
    assert "EXIF orientation" in notes.notices[0]
    (picture,) = read(tmp_path, rate_hz=25, orientation="stored")[1]
    assert np.abs(picture[..., ::-1] - np.array(stored, int)).mean() < 2


@pytest.mark.parametrize("before", [b"\xff\xfe\x00\x06\xff\xda..", b"\xff\xff", b"junk"])
def test_the_orientation_is_found_behind_a_comment_or_padding(before, tmp_path):
    save_turned(tmp_path / "0.jpg", 6)
    data = (tmp_path / "0.jpg").read_bytes()
    exif = data.index(b"\xff\xe1")
    assert images.orientation_of(data[:exif] + before + data[exif:]) == 6


def test_mixed_orientations_need_a_choice(tmp_path):
    save_turned(tmp_path / "0.jpg", 1)
    save_turned(tmp_path / "1.jpg", 3)
    with pytest.raises(EvmillError, match=r"orientation differs \(1, 3\).*orientation: stored"):
        read(tmp_path, rate_hz=25)


def test_a_spoilt_frame_costs_only_itself(tmp_path):
    whole = images.encode(PIXELS)
    spoilt = {3: b"", 7: whole[:-30], 11: whole[:99] + b"?" + whole[100:], 15: images.encode(PIXELS[:9])}
    for index in range(40):
        (tmp_path / f"{index}.png").write_bytes(spoilt.get(index, whole))
    frames, _, notes = read(tmp_path, rate_hz=25)
    assert frames.t_us.tolist() == [40_000 * index for index in range(40) if index not in spoilt]
    assert notes.count("dropped", "frames") == 4 and "15.png is not 24x16" in notes.notices[1]


def save_video(path, times_ms, **options):
    """Frame i is a plain grey of 9 i. In MP4, an edit list hides the frames before time 0."""
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream("mpeg4", rate=25)
        stream.width, stream.height = 32, 32
        for index, time_ms in enumerate(times_ms):
            frame = av.VideoFrame.from_ndarray(np.full((32, 32, 3), 9 * index % 256, np.uint8))
            frame.pts, frame.time_base = time_ms // 40, Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


@pytest.mark.parametrize(
    ("suffix", "first_ms", "hidden"), [("mp4", 0, 0), ("mp4", -200, 5), ("mkv", 800, 0), ("avi", 0, 0), ("ts", 0, 0)]
)
def test_trimmed_videos_and_dropped_frames_keep_true_times(suffix, first_ms, hidden, tmp_path):
    times_ms = [first_ms + 40 * index for index in range(30) if index not in (20, 21)]
    save_video(tmp_path / f"a.{suffix}", times_ms)
    frames, pictures, _ = read(tmp_path / f"a.{suffix}")
    assert frames.t_us.tolist() == [1000 * (time_ms - times_ms[hidden]) for time_ms in times_ms[hidden:]]
    assert [round(picture.mean() / 9) for picture in pictures] == list(range(hidden, 28))


@pytest.mark.parametrize(("suffix", "options"), [("mp4", {"movflags": "faststart"}), ("mkv", {}), ("avi", {})])
def test_a_video_that_lost_its_end_is_noticed(suffix, options, tmp_path):
    path = tmp_path / f"a.{suffix}"
    save_video(path, range(0, 2000, 40), **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 9 // 10])
    with pytest.raises(EvmillError, match=r"cut or damaged after \d+ good frames: it lacks its last"):
        read(path)
    assert len(read(path, keep_good_part=True)[1]) > 10


@pytest.mark.parametrize(
    ("name", "count", "size"),
    [("video-counting/input_video.mp4", 905, (640, 352)), ("video-crossing/ua_detrac.mp4", 252, (960, 540))],
)
def test_real_videos_equal_opencvs_frames_and_times(name, count, size):
    frames, theirs = list_frames(real(name), FrameOptions(), Notes()), cv2.VideoCapture(str(real(name)))
    reader = FrameReader(real(name), FrameOptions(), frames)
    assert np.array_equal(next(reader.read([4])), [theirs.read()[1] for _ in range(5)][-1])
    assert (len(frames.frame), reader.size) == (count, size)
    assert frames.t_us[4] == round(1000 * theirs.get(cv2.CAP_PROP_POS_MSEC))
