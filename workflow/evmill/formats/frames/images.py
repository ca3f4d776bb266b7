"""Encoded images and arrays. Colour is BGR inside evmill, as in OpenCV, and RGB in the reading API."""

import io
import struct

import cv2
import numpy as np
from isal import isal_zlib

from evmill.arrays import Array

_JPEG_START = b"\xff\xd8\xff"
_REDUCED = {1: cv2.IMREAD_REDUCED_COLOR_2, 2: cv2.IMREAD_REDUCED_COLOR_4, 3: cv2.IMREAD_REDUCED_COLOR_8}


def sparse_png(image: Array) -> bytes:
    """A grey or BGR image of large flat areas. Unfiltered rows and ISA-L are several times OpenCV's speed."""
    rows, columns = image.shape[:2]
    lines = np.empty((rows, 1 + image[0].nbytes), np.uint8)
    lines[:, 0] = 0
    pixels = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2RGB)
    lines[:, 1:] = (pixels.astype(">u2").view(np.uint8) if image.dtype == np.uint16 else pixels).reshape(rows, -1)
    header = struct.pack(">IIBBBBB", columns, rows, 8 * image.itemsize, 0 if image.ndim == 2 else 2, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + isal_zlib.compress(lines.data, 1), b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", isal_zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def encode(image: Array, kind: str = "png", quality: int = 95) -> bytes:
    options = [cv2.IMWRITE_JPEG_QUALITY, quality] if kind == "jpeg" else []
    return bytes(cv2.imencode(f".{kind}", image, options)[1])


def decode(data: bytes, halvings: int = 0) -> Array | None:
    """Pixels as stored, with no EXIF turn; None if the data is damaged. A JPEG comes halved `halvings` times."""
    is_jpeg = data.startswith(_JPEG_START)
    # libjpeg fills a cut image with grey, and only warns.
    if not data or (is_jpeg and data.find(b"\xff\xda", max(data.rfind(b"\xff\xd9"), 0)) >= 0):
        return None
    flags = _REDUCED[halvings] | cv2.IMREAD_IGNORE_ORIENTATION if is_jpeg and halvings else cv2.IMREAD_UNCHANGED
    try:
        return cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        return None


def suffix_of(data: bytes) -> str:
    return ".jpg" if data.startswith(_JPEG_START) else ".png"


def pack_array(array: Array) -> bytes:
    """A .npy file in a zlib stream."""
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return bytes(isal_zlib.compress(file.getbuffer(), 1))


def unpack_array(data: bytes) -> Array:
    return np.load(io.BytesIO(isal_zlib.decompress(data)), allow_pickle=False)
