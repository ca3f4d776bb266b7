"""Reads the images of a ROS bag, whether raw in the encodings of sensor_msgs or compressed."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.inputs.bags import ros_messages
from evmill.inputs.bags.ros_bag import Bag
from evmill.inputs.containers.streams import candidates, choose
from evmill.inputs.frames import images
from evmill.inputs.frames.pixel_values import BAYER
from evmill.parts import Located

_PACKED_YUV = {
    "yuv422": cv2.COLOR_YUV2BGR_UYVY,
    "uyvy": cv2.COLOR_YUV2BGR_UYVY,
    "yuv422_yuy2": cv2.COLOR_YUV2BGR_YUY2,
    "yuyv": cv2.COLOR_YUV2BGR_YUY2,
}
_PLANAR_YUV = {"nv12": cv2.COLOR_YUV2BGR_NV12, "nv21": cv2.COLOR_YUV2BGR_NV21}
_YUV = _PACKED_YUV | _PLANAR_YUV
_CHANNELS = {"mono": 1, "rgb": 3, "bgr": 3, "rgba": 4, "bgra": 4} | {f"bayer_{pattern}": 1 for pattern in BAYER}
"""The number of channels, by an encoding's name without its bit depth."""
_COLOURS_BY_CHANNELS = {"1": "mono", "3": "bgr", "4": "bgra"}
_VIDEO_CODECS = re.compile(r"h\.?26[45]|hevc|av1|vp[89]|theora")
_DAMAGE_ERRORS = (ValueError, struct.error, cv2.error)
"""The errors that a damaged message raises."""


class BagImage(NamedTuple):
    """The times and the size of one image message."""

    stamp_us: int
    """The stamp in its header, or 0 if the message cannot be parsed."""
    recorded_us: int
    """The time at which the recorder received it."""
    size: Size | None
    """None if the image is damaged."""


class _RawLayout(NamedTuple):
    """The shape and the type of the numbers in a raw image."""

    rows: int
    channels: int
    dtype: np.dtype


def list_images(path: Located, stream: str | None) -> Iterator[BagImage]:
    """Gives the times and the size of each image of a topic, in the order of recording."""
    bag = Bag(path)
    topic = choose(path, bag.streams, "frames", stream).name
    for _, message_type, recorded_ns, raw in bag.timed_messages({topic}):
        try:
            image = ros_messages.image(raw, message_type, bag.cdr)
            size = _checked_size(path, image)
            stamp_ns = image.stamp_ns
        except _DAMAGE_ERRORS:
            size = None
            stamp_ns = 0
        yield BagImage(_nearest_us(stamp_ns), _nearest_us(recorded_ns), size)


def event_delay_us(path: Located) -> int | None:
    """Gives how long after its header stamp the first message of events was recorded, or None if it has no stamp."""
    bag = Bag(path)
    topics = {stream.name for stream in candidates(bag.streams, "events")}
    for _, _, recorded_ns, raw in bag.timed_messages(topics):
        try:
            stamp_ns = ros_messages.header_stamp_ns(raw, bag.cdr)
        except _DAMAGE_ERRORS:
            continue
        return (recorded_ns - stamp_ns) // 1000 if stamp_ns else None
    return None


def read_frames(path: Located, stream: str | None, wanted: list[int]) -> Iterator[Array | bytes | None]:
    """Gives each wanted image as grey or BGR pixels, or as compressed bytes that decode to them. None is damage."""
    bag = Bag(path)
    topic = choose(path, bag.streams, "frames", stream).name
    indices = set(wanted)
    for index, (_, message_type, raw) in enumerate(bag.messages({topic})):
        if index not in indices:
            continue
        try:
            image = ros_messages.image(raw, message_type, bag.cdr)
            if image.size is None:
                yield _compressed_frame(image)
            else:
                yield _in_bgr(image.encoding, _raw_samples(path, image))
        except _DAMAGE_ERRORS:
            yield None


def _nearest_us(t_ns: int) -> int:
    return (t_ns + 500) // 1000


def _checked_size(path: Located, image: ros_messages.Image) -> Size | None:
    """Gives an image's size. A damaged raw image raises ValueError, and a damaged compressed one gives None."""
    if image.size is not None:
        _raw_samples(path, image)
        return image.size

    if _VIDEO_CODECS.search(image.encoding.lower()):
        raise EvmillError(
            f"{path}: its images are packets of a video ({image.encoding[:40]}), which evmill does not read in a bag. "
            "Republish them as raw images with image_transport."
        )
    picture = images.examine(bytes(image.data))
    return picture.size if picture else None


def _compressed_frame(image: ros_messages.Image) -> Array | bytes | None:
    """Gives a compressed image's bytes if they decode to grey or BGR, and otherwise its converted pixels.

    The message's format reads `<the camera's encoding>; <png or jpeg> compressed <the encoding that was compressed>`.
    """
    camera_encoding, _, compression = image.encoding.lower().partition(";")
    encoding = compression.partition("compressed")[2].strip()
    if not encoding and "bayer" in camera_encoding:
        encoding = camera_encoding
    if not encoding.startswith(("bayer", "rgb")):
        return bytes(image.data)

    pixels = images.decode(bytes(image.data))
    if pixels is None:
        return None
    has_one_channel = pixels.ndim == 2
    fits_encoding = has_one_channel == encoding.startswith("bayer")
    return _in_bgr(encoding, pixels) if fits_encoding else pixels


def _raw_samples(path: Located, image: ros_messages.Image) -> Array:
    """Gives the numbers of a raw image as (rows, columns, channels), without the padding of its rows."""
    assert image.size is not None
    width, height = image.size
    rows, channels, dtype = _raw_layout(path, image, height)

    row_bytes = width * channels * dtype.itemsize
    data_bytes = len(image.data)
    if not width or not rows or data_bytes % rows or data_bytes // rows < row_bytes:
        raise ValueError("the image is shorter than it says")

    # The length of a row follows from the data: some drivers state `step` in pixels, or leave it 0.
    padded_rows = np.frombuffer(image.data, np.uint8).reshape(rows, -1)
    return padded_rows[:, :row_bytes].view(dtype).reshape(rows, width, channels)


def _raw_layout(path: Located, image: ros_messages.Image, height: int) -> _RawLayout:
    """Gives the layout that a raw image's encoding implies, and refuses an encoding that evmill does not read."""
    encoding = _ros_encoding(image.encoding)
    byte = np.dtype("u1")
    if encoding in _PACKED_YUV:
        return _RawLayout(rows=height, channels=2, dtype=byte)
    if encoding in _PLANAR_YUV:
        # The colour plane follows the brightness plane, at half its height.
        return _RawLayout(rows=height * 3 // 2, channels=1, dtype=byte)

    match = re.fullmatch(r"([a-z_]+)(8|16)", encoding)
    if match and match[1] in _CHANNELS:
        colours, bits = match.groups()
        word = np.dtype(">u2" if image.is_big_endian else "<u2")
        return _RawLayout(height, _CHANNELS[colours], word if bits == "16" else byte)

    if not len(image.data):
        raise ValueError("the image is empty")
    raise EvmillError(
        f"{path}: its images are encoded as {image.encoding[:40]}. evmill reads mono, RGB(A), BGR(A) and Bayer "
        "images of 8 or 16 bits, YUV 4:2:2, NV12 and NV21. Convert them with image_proc, or save them to a folder."
    )


def _in_bgr(encoding: str, samples: Array) -> Array:
    """Converts an image's numbers to the machine's byte order, and its colours to BGR. Grey stays grey."""
    encoding = _ros_encoding(encoding)
    pixels = samples.astype(samples.dtype.newbyteorder("="), order="C")
    if encoding in _YUV:
        return cv2.cvtColor(pixels, _YUV[encoding])

    pattern = encoding.removeprefix("bayer_")[:4]
    if encoding.startswith("bayer_") and pattern in BAYER:
        return cv2.cvtColor(pixels, BAYER[pattern])
    return pixels[..., 2::-1] if encoding.startswith("rgb") else pixels


def _ros_encoding(encoding: str) -> str:
    """Gives an encoding's name in lower case, with OpenCV's type names translated: 8UC3 becomes bgr8.

    Those say nothing of colour, so they are taken in OpenCV's order.
    """
    name = encoding.lower().strip()
    match = re.fullmatch(r"(8|16)uc([134])", name)
    if match is None:
        return name
    bits, channels = match.groups()
    return _COLOURS_BY_CHANNELS[channels] + bits
