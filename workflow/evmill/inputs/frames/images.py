"""Encodes, checks and decodes images and arrays. Colour is BGR in evmill, as in OpenCV, and RGB in the reading API."""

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
from evmill.inputs.frames.jpeg_damage import JPEG_SCAN, JPEG_START, is_cut_jpeg, is_damaged_jpeg

NO_TURN = 1
"""The EXIF orientation of an image that is stored as it is shown."""
_FIRST_TRANSPOSED_ORIENTATION = 5
"""EXIF's orientations 5 to 8 are its 1 to 4 after swapping rows and columns."""
_ORIENTATION_STEPS = ((1, 1), (1, -1), (-1, -1), (-1, 1))
"""The steps through the rows and the columns that show EXIF's orientations 1 to 4 upright."""
_ORIENTATION_TAG = 274
"""EXIF's number for the orientation field."""
_EXIF_START = b"Exif\0\0"

_PNG_START = b"\x89PNG\r\n\x1a\n"
_PNG_GREY = 0
"""PNG's colour type for one channel."""
_PNG_RGB = 2
"""PNG's colour type for three channels."""
_PNG_BYTES_BEFORE_STREAM = 41
"""In a file from `framed_png`, the signature, the IHDR chunk and the start of the IDAT chunk take this many bytes."""
_PNG_BYTES_AFTER_STREAM = 16
"""In such a file, the IDAT chunk's checksum and the IEND chunk take this many."""
_MOST_INFLATED_BYTES = 1 << 28
"""A PNG that claims more bytes of pixels is left to OpenCV, so that a false header cannot fill the memory here."""

_REDUCED_FLAGS = {1: cv2.IMREAD_REDUCED_COLOR_2, 2: cv2.IMREAD_REDUCED_COLOR_4, 3: cv2.IMREAD_REDUCED_COLOR_8}
"""OpenCV's flags for decoding a JPEG at a smaller size, by the number of halvings."""


@dataclass(frozen=True)
class Picture:
    """The size and the orientation of an encoded image."""

    size: Size
    """The width and the height as stored."""
    orientation: int = NO_TURN
    """EXIF's number for the turn that viewers apply."""

    @property
    def shown_size(self) -> Size:
        """The width and the height after that turn."""
        width, height = self.size
        return (height, width) if self.orientation >= _FIRST_TRANSPOSED_ORIENTATION else self.size


def encode(image: Array, kind: str = "png", quality: int = 95) -> bytes:
    """Encodes a grey or BGR image with OpenCV. `quality` applies to the kind `jpeg`."""
    options = [cv2.IMWRITE_JPEG_QUALITY, quality] if kind == "jpeg" else []
    _, encoded = cv2.imencode(f".{kind}", image, options)
    return bytes(encoded)


def sparse_png(image: Array) -> bytes:
    """Encodes a grey or BGR image of large flat areas. Unfiltered rows and ISA-L are several times OpenCV's speed."""
    pixels = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2RGB)
    return png_as_ordered(pixels.astype(">u2") if image.dtype == np.uint16 else pixels)


def png_as_ordered(pixels: Array) -> bytes:
    """Does what `sparse_png` does, for pixels that are in PNG's own order already: RGB, and big-endian."""
    rows, columns = pixels.shape[:2]
    lines = np.empty((rows, 1 + pixels[0].nbytes), np.uint8)
    lines[:, 0] = 0  # each row starts with its filter, and 0 is none
    lines[:, 1:] = np.ascontiguousarray(pixels).view(np.uint8).reshape(rows, -1)
    return framed_png((columns, rows), 8 * pixels.itemsize, pixels.ndim == 3, deflated(lines.data))


def scattered_png(places: Array, pixels: Array, size: Size) -> bytes:
    """Encodes a 16-bit image that is black but for a few pixels, without building the image first.

    `pixels` is (n, 1) for grey or (n, 3) for RGB. `places` holds their (n,) indices, as row * width + column.
    """
    width, height = size
    channels = pixels.shape[1]
    pixel_bytes = 2 * channels
    pixel_type = np.dtype(f"V{pixel_bytes}")
    lines = np.zeros(height * (1 + width * pixel_bytes), np.uint8)

    # Each row starts with a filter byte, so a pixel may start at any byte. This view has an element at each.
    pixel_at_byte = np.ndarray(len(lines) - pixel_bytes + 1, pixel_type, lines, strides=1)
    first_bytes = places * pixel_bytes + places // width + 1
    pixel_at_byte[first_bytes] = pixels.astype(">u2").view(pixel_type)[:, 0]
    return framed_png(size, 16, channels == 3, deflated(lines.data))


def framed_png(size: Size, bits: int, is_colour: bool, stream: bytes) -> bytes:
    """Builds a PNG file around a zlib stream of its rows. `bits` counts those of one channel."""
    colour_type = _PNG_RGB if is_colour else _PNG_GREY
    header = struct.pack(">IIBBBBB", *size, bits, colour_type, 0, 0, 0)

    pieces = [_PNG_START]
    for chunk in (b"IHDR" + header, b"IDAT" + stream, b"IEND"):
        length = struct.pack(">I", len(chunk) - 4)  # without the chunk's name
        checksum = struct.pack(">I", isal_zlib.crc32(chunk))
        pieces += [length, chunk, checksum]
    return b"".join(pieces)


def examine(data: bytes) -> Picture | None:
    """Gives an image's size and orientation, or None if it is damaged. A PNG is judged by its checksums alone."""
    from PIL import Image

    if not data.startswith((JPEG_START, _PNG_START)):
        size = _decoded_size(data)
        return None if size is None else Picture(size)
    if data.startswith(JPEG_START) and (is_cut_jpeg(data) or is_damaged_jpeg(data)):
        return None

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(io.BytesIO(data)) as image:
            size = image.size
            image.verify()
    except Exception:  # Pillow raises many kinds, and is stricter than the decoder
        size = _decoded_size(data)
    return None if size is None else Picture(size, orientation_of(data))


def _decoded_size(data: bytes) -> Size | None:
    pixels = decode(data)
    return None if pixels is None else (pixels.shape[1], pixels.shape[0])


def read_header(path: Path) -> tuple[Size, bool]:
    """Gives the size in an image file's header, which is (0, 0) if that is damaged, and whether it has one channel."""
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            return image.size, len(image.getbands()) == 1
    except Image.DecompressionBombError as error:
        raise EvmillError(f"{path} is past the limit for a frame: {error}") from None
    except Exception:  # Pillow raises many kinds
        return (0, 0), False


def orientation_of(data: bytes) -> int:
    """Gives the EXIF orientation of a JPEG or PNG, from 1 to 8. It is `NO_TURN` where none can be read."""
    has_exif = _jpeg_has_exif(data) if data.startswith(JPEG_START) else b"eXIf" in data
    if not has_exif:
        return NO_TURN
    from PIL import Image

    try:
        exif = Image.open(io.BytesIO(data), formats=["JPEG", "PNG"]).getexif()
        orientation = exif.get(_ORIENTATION_TAG, NO_TURN)
    except Exception:  # Pillow raises many kinds
        return NO_TURN
    return int(orientation) if orientation in range(1, 9) else NO_TURN


def _jpeg_has_exif(jpeg: bytes) -> bool:
    """Tells whether a JPEG has an EXIF segment.

    Stepping from segment to segment spares a search of the coded pixels. Where that fails, all is searched.
    """
    at = 2
    while True:
        # A segment has a marker of two bytes, a length of two, and its content.
        marker = jpeg[at : at + 2]
        if not b"\xff\xc0" <= marker < b"\xff\xff":
            return _EXIF_START in jpeg
        if marker == JPEG_SCAN:
            return False
        if jpeg.startswith(_EXIF_START, at + 4):
            return True
        at += 2 + int.from_bytes(jpeg[at + 2 : at + 4])


def upright(pixels: Array, orientation: int) -> Array:
    """Turns and mirrors pixels as a viewer does for this EXIF orientation."""
    if orientation >= _FIRST_TRANSPOSED_ORIENTATION:
        pixels = pixels.swapaxes(0, 1)
    row_step, column_step = _ORIENTATION_STEPS[(orientation - 1) % 4]
    return pixels[::row_step, ::column_step]


def decode(data: bytes, halvings: int = 0) -> Array | None:
    """Gives an image's pixels with no EXIF turn, or None if it is damaged. A JPEG comes halved `halvings` times."""
    is_jpeg = data.startswith(JPEG_START)
    if not data or (is_jpeg and is_cut_jpeg(data)):
        return None
    if data.startswith(_PNG_START):
        pixels = _decode_unfiltered_grey(data)
        if pixels is not None:
            return pixels

    flags = cv2.IMREAD_UNCHANGED
    if is_jpeg and halvings:
        flags = _REDUCED_FLAGS[halvings] | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        return cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        return None


def _decode_unfiltered_grey(data: bytes) -> Array | None:
    """Decodes a grey PNG laid out as `sparse_png` writes it, at several times libpng's speed. Others give None."""
    stream = memoryview(data)[_PNG_BYTES_BEFORE_STREAM:-_PNG_BYTES_AFTER_STREAM]
    if not stream:
        return None

    # `modes` holds the colour type, the compression, the filter method and the interlacing.
    columns, rows, bits, modes, chunk_bytes, chunk_name = struct.unpack_from(">16xIIB4s4xI4s", data)
    is_plain_grey = modes == bytes(4) and bits in (8, 16)
    has_one_data_chunk = chunk_name == b"IDAT" and chunk_bytes == len(stream)
    if not (is_plain_grey and has_one_data_chunk):
        return None

    dtype = np.dtype(f">u{bits // 8}")
    line_bytes = 1 + columns * dtype.itemsize
    size = rows * line_bytes
    if not rows or not columns or size > _MOST_INFLATED_BYTES:
        return None

    inflater = isal_zlib.decompressobj()
    try:
        lines = np.frombuffer(inflater.decompress(stream, size + 1), np.uint8)
    except isal_zlib.error:  # type: ignore[misc]  # its stub takes the class for an instance
        return None
    filters = lines[::line_bytes]
    if len(lines) != size or not inflater.eof or filters.any():
        return None

    big_endian = lines.reshape(rows, -1)[:, 1:].copy().view(dtype)
    return big_endian.astype(dtype.newbyteorder("="), copy=False)


def suffix_of(data: bytes) -> str:
    """Gives `.jpg` for a JPEG, and `.png` for any other image."""
    return ".jpg" if data.startswith(JPEG_START) else ".png"


def pack_array(array: Array) -> bytes:
    """Encodes an array as a .npy file in a zlib stream."""
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return deflated(file.getbuffer())


def unpack_array(data: bytes) -> Array:
    """Decodes what `pack_array` gives."""
    return np.load(io.BytesIO(isal_zlib.decompress(data)), allow_pickle=False)
