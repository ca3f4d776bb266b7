"""Finds damage inside a JPEG. Decoders paint over it, and at most print a warning."""

import re

import simplejpeg

JPEG_START = b"\xff\xd8\xff"
JPEG_SCAN = b"\xff\xda"
"""The marker that starts a scan, which holds coded pixels."""
_JPEG_END = b"\xff\xd9"

_LOST_SECTOR = bytes(500)
"""The zeros that a lost disk sector of 512 bytes leaves in a file, with a few bytes to spare."""
_LUMA_AC_TABLE = re.compile(rb"\xff\xc4..(?:\x00.{16}.{12})?\x10.{16}(.)", re.DOTALL)
"""Finds the Huffman table for the detail in brightness, and captures the symbol whose code is all zeros."""
_END_OF_BLOCK = b"\x00"
"""The symbol that says that a block of 8x8 pixels has no more detail."""
_MOST_PADDING_BYTES = 16
"""Cameras may leave this many spare bytes before a marker. More mean that the decoder has lost its place."""
_FAULTS = ("premature end", "bad huffman", "bad arithmetic", "instead of rst")
"""libjpeg's words for damaged pixels."""


def is_cut_jpeg(data: bytes) -> bool:
    """Tells whether a JPEG's last scan lacks its end. libjpeg fills the rest with grey, and only warns."""
    last_end = max(data.rfind(_JPEG_END), 0)
    return data.find(JPEG_SCAN, last_end) >= 0


def is_damaged_jpeg(data: bytes) -> bool:
    """Tells whether the coded pixels have a fault. It decodes them all, at an eighth of the size."""
    if _has_lost_sector(data):
        return True
    try:
        simplejpeg.decode_jpeg(data, "GRAY", fastdct=True, min_width=1, min_height=1, min_factor=8, strict=True)
    except ValueError as complaint:
        return _is_fault(str(complaint).lower(), data)
    return False


def _has_lost_sector(data: bytes) -> bool:
    """Tells whether the coded pixels hold a long run of zeros, which may decode without a complaint.

    A sound file has such a run only in a flat area, under a Huffman table that was fitted to the image.
    """
    if _LOST_SECTOR not in data or data.count(JPEG_SCAN) != 1:
        return False

    scan_start = data.rfind(JPEG_SCAN)
    table = _LUMA_AC_TABLE.search(data, 0, scan_start)
    if table is None or table[1] == _END_OF_BLOCK:
        return False

    scan = data[scan_start : data.rfind(_JPEG_END)]
    return _LOST_SECTOR in scan.rstrip(b"\x00")


def _is_fault(complaint: str, data: bytes) -> bool:
    """Tells whether libjpeg complains of damage, and not of a harmless habit such as padding before the last marker."""
    extraneous = re.search(r"(\d+) extraneous bytes before marker 0x(d[0-79])", complaint)
    if extraneous is None:
        return any(fault in complaint for fault in _FAULTS)

    spare_bytes = int(extraneous[1])
    is_before_end = extraneous[2] == "d9"
    end = data.rfind(_JPEG_END)
    spare_values = set(data[end - spare_bytes : end])
    is_padding = is_before_end and len(spare_values) == 1
    return spare_bytes > _MOST_PADDING_BYTES and not is_padding
