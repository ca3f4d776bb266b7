"""Encoded images and arrays. Colour is BGR inside evmill, as in OpenCV, and RGB in the reading API."""

import io
import struct
import warnings
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from isal import isal_zlib

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.inputs.containers.deflate import deflated
from evmill.inputs.frames.jpeg_damage import is_damaged_jpeg

_JPEG_START, _JPEG_END = b"\xff\xd8\xff", b"\xff\xd9"
_PNG_START = b"\x89PNG\r\n\x1a\n"
_ORIENTATION_TAG = 274
_REDUCED = {1: cv2.IMREAD_REDUCED_COLOR_2, 2: cv2.IMREAD_REDUCED_COLOR_4, 3: cv2.IMREAD_REDUCED_COLOR_8}


def sparse_png(image: Array) -> bytes:
    """A grey or BGR image of large flat areas. Unfiltered rows and ISA-L are several times OpenCV's speed."""
    pixels = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2RGB)
    return png_as_ordered(pixels.astype(">u2") if image.dtype == np.uint16 else pixels)


def png_as_ordered(pixels: Array) -> bytes:
    """`sparse_png` of pixels that are in PNG's own order already: RGB, and big-endian."""
    rows, columns = pixels.shape[:2]
    lines = np.empty((rows, 1 + pixels[0].nbytes), np.uint8)
    lines[:, 0] = 0
    lines[:, 1:] = np.ascontiguousarray(pixels).view(np.uint8).reshape(rows, -1)
    return framed_png((columns, rows), 8 * pixels.itemsize, pixels.ndim == 3, deflated(lines.data))


def scattered_png(places: Array, pixels: Array, size: Size) -> bytes:
    """16 bits, grey or RGB, and black but for the rows of `pixels`. Their `places` count row by row."""
    (width, height), pixel = size, np.dtype(f"V{2 * pixels.shape[1]}")
    lines = np.zeros(height * (1 + width * pixel.itemsize), np.uint8)
    from_each_byte = np.ndarray(len(lines) - pixel.itemsize + 1, pixel, lines, strides=1)
    from_each_byte[places * pixel.itemsize + places // width + 1] = pixels.astype(">u2").view(pixel)[:, 0]
    return framed_png(size, 16, pixels.shape[1] == 3, deflated(lines.data))


def framed_png(size: Size, bits: int, is_colour: bool, stream: bytes) -> bytes:
    """The file around a zlib stream of rows."""
    header = struct.pack(">IIBBBBB", *size, bits, 2 * is_colour, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + stream, b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", isal_zlib.crc32(c)) for c in chunks)
    return _PNG_START + b"".join(framed)


def encode(image: Array, kind: str = "png", quality: int = 95) -> bytes:
    options = [cv2.IMWRITE_JPEG_QUALITY, quality] if kind == "jpeg" else []
    return bytes(cv2.imencode(f".{kind}", image, options)[1])


@dataclass(frozen=True)
class Picture:
    size: Size
    """As stored."""
    orientation: int = 1
    """EXIF's number for the turn that viewers apply; 1 for none."""

    @property
    def shown_size(self) -> Size:
        return (self.size[1], self.size[0]) if self.orientation >= 5 else self.size


def examine(data: bytes) -> Picture | None:
    """Gives an image's size, or None if it is damaged. A PNG is checked by its checksums, without decoding it."""
    from PIL import Image

    if not data.startswith((_JPEG_START, _PNG_START)):
        pixels = decode(data)
        return None if pixels is None else Picture((pixels.shape[1], pixels.shape[0]))
    if _is_cut_jpeg(data) or (data.startswith(_JPEG_START) and is_damaged_jpeg(data)):
        return None
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(io.BytesIO(data)) as image:
            size = image.size
            image.verify()
    except Exception:  # Pillow raises many kinds, and is stricter than the decoder
        pixels = decode(data)
        if pixels is None:
            return None
        size = pixels.shape[1], pixels.shape[0]
    return Picture(size, orientation_of(data))


def stated_form(path: Path) -> tuple[Size, bool]:
    """Gives the size in an image file's header, which is (0, 0) if that is damaged, and whether it is grey."""
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            return image.size, len(image.getbands()) == 1
    except Image.DecompressionBombError as error:
        raise EvmillError(f"{path} is past the limit for a frame: {error}") from None
    except Exception:  # Pillow raises many kinds
        return (0, 0), False


def orientation_of(data: bytes) -> int:
    if not (_has_exif(data) if data.startswith(_JPEG_START) else b"eXIf" in data):
        return 1
    from PIL import Image

    try:
        number = Image.open(io.BytesIO(data), formats=["JPEG", "PNG"]).getexif().get(_ORIENTATION_TAG, 1)
    except Exception:
        return 1
    return int(number) if number in range(1, 9) else 1


def _has_exif(jpeg: bytes) -> bool:
    """Steps from segment to segment, which spares a search of the pixels' data. In a doubtful file, all is searched."""
    at = 2
    while jpeg[at : at + 1] == b"\xff" and b"\xc0" <= jpeg[at + 1 : at + 2] < b"\xff":
        if jpeg[at + 1] == 0xDA or jpeg[at + 4 : at + 10] == b"Exif\0\0":
            return jpeg[at + 1] != 0xDA
        at += 2 + int.from_bytes(jpeg[at + 2 : at + 4])
    return b"Exif\0\0" in jpeg


def upright(pixels: Array, orientation: int) -> Array:
    """The pixels as a viewer shows them. EXIF's 5 to 8 are its 1 to 4 after swapping rows and columns."""
    if orientation >= 5:
        pixels = pixels.swapaxes(0, 1)
    row_step, column_step = ((1, 1), (1, -1), (-1, -1), (-1, 1))[(orientation - 1) % 4]
    return pixels[::row_step, ::column_step]


def _is_cut_jpeg(data: bytes) -> bool:
    """libjpeg fills a cut image with grey, and only warns."""
    return data.startswith(_JPEG_START) and data.find(b"\xff\xda", max(data.rfind(_JPEG_END), 0)) >= 0


def decode(data: bytes, halvings: int = 0) -> Array | None:
    """Pixels as stored, with no EXIF turn; None if the data is damaged. A JPEG comes halved `halvings` times."""
    is_jpeg = data.startswith(_JPEG_START)
    if not data or _is_cut_jpeg(data):
        return None
    if data.startswith(_PNG_START) and (pixels := _unfiltered_grey(data)) is not None:
        return pixels
    flags = _REDUCED[halvings] | cv2.IMREAD_IGNORE_ORIENTATION if is_jpeg and halvings else cv2.IMREAD_UNCHANGED
    try:
        return cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        return None


def _unfiltered_grey(data: bytes) -> Array | None:
    """Reads a grey PNG that is laid out as `sparse_png` writes it, at several times libpng's speed; else None."""
    if len(data) < 57 or data[25:29] != bytes(4) or data[24] not in (8, 16) or data[37:41] != b"IDAT":
        return None
    columns, rows, length = struct.unpack(">II9xI", data[16:37])
    kind = np.dtype(f">u{data[24] // 8}")
    size = rows * (1 + columns * kind.itemsize)
    if length != len(data) - 57 or not 0 < rows < size <= 1 << 28:
        return None
    inflater = isal_zlib.decompressobj()
    try:
        lines = np.frombuffer(inflater.decompress(memoryview(data)[41:-16], size + 1), np.uint8)
    except isal_zlib.error:  # type: ignore[misc]  # its stub takes the class for an instance
        return None
    if len(lines) != size or not inflater.eof or lines[:: size // rows].any():
        return None
    return lines.reshape(rows, -1)[:, 1:].copy().view(kind).astype(kind.newbyteorder("="), copy=False)


def suffix_of(data: bytes) -> str:
    return ".jpg" if data.startswith(_JPEG_START) else ".png"


def pack_array(array: Array) -> bytes:
    """A .npy file in a zlib stream."""
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return deflated(file.getbuffer())


def unpack_array(data: bytes) -> Array:
    return np.load(io.BytesIO(isal_zlib.decompress(data)), allow_pickle=False)
