"""Finds damage inside a JPEG. Decoders paint over it, and at most print a warning."""

import re

import simplejpeg

_LOST_SECTOR = bytes(500)
_LUMA_AC_TABLE = re.compile(rb"\xff\xc4..(?:\x00.{16}.{12})?\x10.{16}(.)", re.DOTALL)
_END_OF_BLOCK = b"\x00"
_MOST_PADDING_BYTES = 16
_FAULTS = ("premature end", "bad huffman", "bad arithmetic", "instead of rst")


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
    """Zeros are valid code, and may decode without a complaint. Only a flat area under a fitted table needs them."""
    scan = data.rfind(b"\xff\xda")
    table = _LUMA_AC_TABLE.search(data, 0, max(scan, 0))
    is_one_scan = data.count(b"\xff\xda") == 1
    if not (table and is_one_scan and table[1] != _END_OF_BLOCK):
        return False
    return _LOST_SECTOR in data[scan : data.rfind(b"\xff\xd9")].rstrip(b"\x00")


def _is_fault(complaint: str, data: bytes) -> bool:
    """Tells damage from the harmless habits of cameras, such as padding before the last marker."""
    spare = re.search(r"(\d+) extraneous bytes before marker 0x(d[0-79])", complaint)
    if spare is None:
        return any(fault in complaint for fault in _FAULTS)
    end = data.rfind(b"\xff\xd9")
    is_padding = spare[2] == "d9" and len(set(data[end - int(spare[1]) : end])) == 1
    return int(spare[1]) > _MOST_PADDING_BYTES and not is_padding
