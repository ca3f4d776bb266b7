"""A bag's images: raw in the encodings of sensor_msgs, or compressed."""

import re
import struct
from collections.abc import Iterator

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
_CHANNELS = {"mono": 1, "rgb": 3, "bgr": 3, "rgba": 4, "bgra": 4} | {f"bayer_{name}": 1 for name in BAYER}
_UNTYPED = {"1": "mono", "3": "bgr", "4": "bgra"}
_VIDEO_CODECS = re.compile(r"h\.?26[45]|hevc|av1|vp[89]|theora")
_DAMAGE = (ValueError, struct.error, cv2.error)


def list_images(path: Located, stream: str | None) -> Iterator[tuple[int, int, Size | None]]:
    """Header stamp and time of recording in µs, and the size of each image; None if it is damaged."""
    bag = Bag(path)
    for _, kind, recorded_ns, raw in bag.timed_messages({choose(path, bag.streams, "frames", stream).name}):
        stamp_ns, size = 0, None
        try:
            image = ros_messages.image(raw, kind, bag.cdr)
            stamp_ns, size = image.stamp_ns, _checked_size(path, image)
        except _DAMAGE:
            pass
        yield (stamp_ns + 500) // 1000, (recorded_ns + 500) // 1000, size


def event_delay_us(path: Located) -> int | None:
    """How long after its header stamp the first message of events was recorded; None without such a stamp."""
    bag = Bag(path)
    for _, _, recorded_ns, raw in bag.timed_messages({stream.name for stream in candidates(bag.streams, "events")}):
        try:
            stamp_ns = ros_messages.header_stamp_ns(raw, bag.cdr)
        except _DAMAGE:
            continue
        return (recorded_ns - stamp_ns) // 1000 if stamp_ns else None
    return None


def read_frames(path: Located, stream: str | None, wanted: list[int]) -> Iterator[Array | bytes | None]:
    """Grey or BGR pixels, or the bytes of a compressed image that decodes to them."""
    bag, chosen = Bag(path), set(wanted)
    for index, (_, kind, raw) in enumerate(bag.messages({choose(path, bag.streams, "frames", stream).name})):
        if index in chosen:
            try:
                image = ros_messages.image(raw, kind, bag.cdr)
                yield _compressed(image) if image.size is None else _in_bgr(image.encoding, _samples(path, image))
            except _DAMAGE:
                yield None


def _checked_size(path: Located, image: ros_messages.Image) -> Size | None:
    if image.size is not None:
        _samples(path, image)
        return image.size
    if _VIDEO_CODECS.search(image.encoding.lower()):
        raise EvmillError(
            f"{path}: its images are packets of a video ({image.encoding[:40]}), which evmill does not read in a bag. "
            "Republish them as raw images with image_transport."
        )
    picture = images.examine(bytes(image.data))
    return picture.size if picture else None


def _compressed(image: ros_messages.Image) -> Array | bytes | None:
    """The format reads `<the camera's encoding>; <png or jpeg> compressed <the encoding that was compressed>`."""
    original, _, rest = image.encoding.lower().partition(";")
    stored = rest.partition("compressed")[2].strip() or (original if "bayer" in original else "")
    if not stored.startswith(("bayer", "rgb")):
        return bytes(image.data)
    pixels = images.decode(bytes(image.data))
    if pixels is None or (pixels.ndim == 2) != stored.startswith("bayer"):
        return pixels
    return _in_bgr(stored, pixels)


def _samples(path: Located, image: ros_messages.Image) -> Array:
    """The numbers of a raw image as rows, columns and channels, without the rows' padding."""
    assert image.size is not None
    (width, rows), name = image.size, _plain_name(image.encoding)
    kind: np.dtype = np.dtype("u1")
    if name in _PACKED_YUV:
        channels = 2
    elif name in _PLANAR_YUV:
        channels, rows = 1, rows * 3 // 2
    elif (match := re.fullmatch(r"([a-z_]+)(8|16)", name)) and match[1] in _CHANNELS:
        channels = _CHANNELS[match[1]]
        if match[2] == "16":
            kind = np.dtype(">u2" if image.is_big_endian else "<u2")
    elif not len(image.data):
        raise ValueError("the image is empty")
    else:
        raise EvmillError(
            f"{path}: its images are encoded as {image.encoding[:40]}. evmill reads mono, RGB(A), BGR(A) and Bayer "
            "images of 8 or 16 bits, YUV 4:2:2, NV12 and NV21. Convert them with image_proc, or save them to a folder."
        )
    row_bytes = width * channels * kind.itemsize
    if not width or not rows or len(image.data) % rows or len(image.data) // rows < row_bytes:
        raise ValueError("the image is shorter than it says")
    # The length of a row follows from the data: some drivers state `step` in pixels, or leave it 0.
    lines = np.frombuffer(image.data, np.uint8).reshape(rows, -1)[:, :row_bytes]
    return lines.view(kind).reshape(rows, width, channels)


def _in_bgr(encoding: str, samples: Array) -> Array:
    name = _plain_name(encoding)
    pixels = samples.astype(samples.dtype.newbyteorder("="), order="C")
    if name in _PACKED_YUV | _PLANAR_YUV:
        return cv2.cvtColor(pixels, (_PACKED_YUV | _PLANAR_YUV)[name])
    if name.startswith("bayer_") and name[6:10] in BAYER:
        return cv2.cvtColor(pixels, BAYER[name[6:10]])
    return pixels[..., 2::-1] if name.startswith("rgb") else pixels


def _plain_name(encoding: str) -> str:
    """OpenCV's type names, such as 8UC3, say nothing of colour, and are taken in OpenCV's order."""
    name = encoding.lower().strip()
    match = re.fullmatch(r"(8|16)uc([134])", name)
    return _UNTYPED[match[2]] + match[1] if match else name
