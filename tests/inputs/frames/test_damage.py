"""A frame with damage inside its file is dropped, and every frame that is kept shows what was recorded."""

import av
import cv2
import numpy as np
import pytest

from evmill.errors import Notes
from evmill.inputs.frames.frame_files import FrameOptions, list_frames
from evmill.inputs.frames.jpeg_damage import is_damaged_jpeg
from evmill.inputs.frames.reader import FrameReader

SCENE = cv2.resize(np.random.default_rng(0).integers(0, 255, (60, 120, 3), np.uint8), (480, 240))


def picture(number):
    return np.ascontiguousarray(SCENE[:, 2 * number : 2 * number + 320])


def jpeg(pixels, *options):
    return cv2.imencode(".jpg", pixels, options)[1].tobytes()


def read(path, **options):
    options = FrameOptions(**options)
    frames = list_frames(path, options, Notes())
    return dict(zip(frames.frame.tolist(), FrameReader(path, options, frames).read(frames.frame), strict=True))


@pytest.mark.parametrize("place", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("filling", [bytes(512), b""], ids=["zeroed", "cut out"])
def test_a_lost_sector_is_damage(place, filling):
    whole = jpeg(picture(0))
    start = int(place * len(whole))
    assert is_damaged_jpeg(whole[:start] + filling + whole[start + 512 :])


@pytest.mark.parametrize("pixels", [picture(0), np.zeros((1200, 1920, 3), np.uint8)], ids=["textured", "black"])
@pytest.mark.parametrize(
    "options",
    [(), (cv2.IMWRITE_JPEG_OPTIMIZE, 1), (cv2.IMWRITE_JPEG_PROGRESSIVE, 1), (cv2.IMWRITE_JPEG_RST_INTERVAL, 4)],
)
def test_the_habits_of_cameras_are_no_damage(pixels, options):
    whole = jpeg(pixels, *options)
    assert not is_damaged_jpeg(whole)
    assert not is_damaged_jpeg(whole + bytes(4096))
    assert not is_damaged_jpeg(whole[:-2] + bytes(4096) + whole[-2:])


def test_a_damaged_file_costs_its_own_frame(tmp_path):
    for number in range(20):
        whole = jpeg(picture(number))
        (tmp_path / f"{number}.jpg").write_bytes(whole[:9000] + whole[9512:] if number == 7 else whole)
    assert set(range(20)) - read(tmp_path, rate_hz=25).keys() == {7}


@pytest.mark.parametrize(
    ("codec", "b_frames", "lost"),
    [("libx264", 0, set(range(20, 25))), ("libx264", 2, set(range(20, 25))), ("mjpeg", 0, {20})],
)
def test_damage_in_a_video_costs_the_frames_up_to_the_next_key_frame(tmp_path, codec, b_frames, lost):
    path = tmp_path / "clip.mkv"
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, 25, {"g": "5", "bf": str(b_frames), "sc_threshold": "0"})
        stream.width, stream.height, stream.pix_fmt = 320, 240, "yuvj420p"
        for number in range(60):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture(number), "bgr24")))
        container.mux(stream.encode())
    sound = read(path)
    with av.open(path) as container:
        packet = bytes(list(container.demux())[20])
    middle = len(packet) // 2
    path.write_bytes(path.read_bytes().replace(packet, packet[:middle] + bytes(1024) + packet[middle + 1024 :]))
    kept = read(path)
    assert (len(sound), sound.keys() - kept.keys()) == (60, lost)
    assert all(np.array_equal(pixels, sound[number]) for number, pixels in kept.items())
