"""Finds out whether a video file is cut, from the lengths in its headers. Its stated duration is only an estimate.

MP4, AVI and Matroska files are each a row of sections, which they call boxes, chunks and elements.
"""

from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide", b"uuid", b"sidx")
_AVI_CHUNK = b"RIFF"
_AVI_OPEN_LENGTH = 0xFFFFFFFF
"""The length of a chunk that was written without a known end."""
_MATROSKA_HEADER = b"\x1a\x45\xdf\xa3"
_MATROSKA_SEGMENT = b"\x18\x53\x80\x67"


def missing_bytes(path: Path) -> int:
    """Gives how much shorter an MP4, AVI or Matroska file is than its outermost sections say, or 0 if they do not."""
    file_bytes = path.stat().st_size
    position = 0
    with path.open("rb") as file:
        read_length = _length_reader(file.read(12))
        if read_length is None:
            return 0

        while position < file_bytes:
            file.seek(position)
            length = read_length(file)
            if not length:
                return 0
            position += length
    return position - file_bytes


def _length_reader(head: bytes) -> Callable[[BinaryIO], int] | None:
    """Gives the function that reads a section's length in bytes, for the format that a file's first bytes show.

    Each gives 0 for a section without a stated end, and for bytes that start no section.
    """
    if head.startswith(_AVI_CHUNK):
        return _avi_chunk_length
    if head.startswith(_MATROSKA_HEADER):
        return _matroska_element_length
    if head[4:8] == b"ftyp":
        return _mp4_box_length
    return None


def _mp4_box_length(file: BinaryIO) -> int:
    head = file.read(16)
    if head[4:8] not in _MP4_BOXES:
        return 0
    length = int.from_bytes(head[:4])
    # A length of 1 says that one of 64 bits follows the box's type.
    return int.from_bytes(head[8:]) if length == 1 else length


def _avi_chunk_length(file: BinaryIO) -> int:
    head = file.read(8)
    length = int.from_bytes(head[4:], "little")
    if head[:4] != _AVI_CHUNK or length == _AVI_OPEN_LENGTH:
        return 0
    return 8 + length


def _matroska_element_length(file: BinaryIO) -> int:
    head = file.read(12)
    if head[:4] not in (_MATROSKA_HEADER, _MATROSKA_SEGMENT) or len(head) < 12:
        return 0

    # The length's first set bit tells how many bytes it takes. Each gives it 7 bits, and all ones mean unknown.
    length_bytes = 9 - head[4].bit_length()
    all_ones = (1 << 7 * length_bytes) - 1
    length = int.from_bytes(head[4 : 4 + length_bytes]) & all_ones
    return 0 if length == all_ones else 4 + length_bytes + length
