"""Tells formats apart by their content."""

import os
import re
from pathlib import Path

from evmill.decoding import encoding_of
from evmill.errors import EvmillError
from evmill.layout import is_junk
from evmill.parts import Located, Parts, files_of, paths_of
from evmill.plugins import READERS

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp"}
BAG_SUFFIXES = {".bag", ".active", ".mcap", ".db3"}
VIDEO_SUFFIXES = {".mp4", ".avi", ".mkv", ".mov", ".m4v", ".webm", ".mpg", ".mpeg"}
_RARE_VIDEO_SUFFIXES = {".ts", ".mts", ".m2ts", ".h264", ".h265", ".flv", ".wmv", ".ogv", ".mjpeg"}
"""These mark a video only if the file is not text, since a list of times may also be named `.ts`."""

_HEAD_BYTES = 4096
"""A format is judged on this many bytes at the start of a file."""
_CHARACTERS_PER_UNPRINTABLE = 50
"""Unicode text has at most one unprintable or undecodable character in this many. Binary data has more."""
_CHARACTERS_PER_CONTROL = 200
"""Text in a legacy code page may have many undecodable characters, but at most one control code in this many."""

_SIGNATURES = {
    "aedat4": rb"#!AER-DAT4",
    "aedat2": rb"#!AER-DAT2",
    "hdf5": rb"\x89HDF\r\n",
    "an Excel workbook or another Office file": rb"PK.*\[Content_Types\]\.xml",
    "numpy": rb"\x93NUMPY|PK\x03\x04",
    "parquet": rb"PAR1",
    "feather": rb"ARROW1",
    "rosbag": rb"#ROSBAG V2",
    "mcap": rb"\x89MCAP",
    "sqlite": rb"SQLite format 3",
    "video": rb"\x1a\x45\xdf\xa3|....ftyp|........AVI ",
    "image": rb"\x89PNG|\xff\xd8\xff|II\*\x00|MM\x00\*",
    "pcap": rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\xa1\xb2\x3c\x4d",
    "pcapng": rb"\x0a\x0d\x0d\x0a",
    "pcd": rb"# \.PCD|(\s*#[^\n]*\n)*\s*(VERSION[^\n]*\n\s*)?FIELDS ",
    "ply": rb"ply[\r\n]",
    "las": rb"LASF",
    "AEDAT 3": rb"#!AER-DAT3",
    "AEDAT 1": rb"#!AER-DAT1",
    "an Event Stream (.es) file": rb"Event Stream",
    "an Excel 97 workbook or another Office file": rb"\xd0\xcf\x11\xe0",
    "a PDF document": rb"%PDF",
    "a Python pickle": rb"\x80[\x02\x03]}|\x80[\x04\x05]\x95",
    "a MATLAB file": rb"MATLAB",
    "a ROS bag of version 1": rb"#ROSBAG V1",
    "a Git LFS pointer": rb"version https://git-lfs",
    "a RAR archive": rb"Rar!",
    "a gzip archive": rb"\x1f\x8b",
    "a bzip2 archive": rb"BZh",
    "an xz archive": rb"\xfd7zXZ",
    "a zstd archive": rb"\x28\xb5\x2f\xfd",
    "a 7z archive": rb"7z\xbc\xaf",
    "a tar archive": rb".{257}ustar",
}
"""The pattern with which each format starts. The first match wins. Formats that are not read are named in prose."""
_FAMILIES = {
    "rosbag": "ros",
    "mcap": "ros",
    "sqlite": "ros",
    "pcap": "packet capture",
    "pcapng": "packet capture",
    "pcd": "point cloud",
    "ply": "point cloud",
    "las": "point cloud",
}
_MENDS = {
    "AEDAT 3": "Convert it to AEDAT 4 with iniVation's DV",
    "AEDAT 1": "Open it in jAER and log it again as AEDAT 2",
    "Event Stream": "Convert it to CSV or AEDAT 4 with faery",
    "Office": "Save the table as CSV",
    "PDF": "Add the recording itself",
    "pickle": "Load it yourself if you trust it, and save t, x, y and p with numpy.savez",
    "MATLAB": "Load it with scipy.io or h5py, and save t, x, y and p with numpy.savez",
    "ROS bag": "Convert it with `rosbag fix`",
    "LFS": "Fetch the recording with `git lfs pull`",
    "archive": "Unpack it, and add the recording inside",
}
"""The advice for each format that is not read, by a word in the format's name."""
_PROPHESEE_KEYS = ("% evt ", "% format ", "% end", "% data file", "% version", "% system_id", "% plugin_name")


def head_of(path: Path) -> bytes:
    """Reads the first few kilobytes of a file."""
    try:
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError as error:
        raise EvmillError(f"{path}: cannot be read ({error.strerror}).") from None


def signed_format(path: Path) -> str | None:
    """Gives the format that a file's first bytes announce, if they do."""
    head = head_of(path)
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return name
    return None


def is_bag(located: Located) -> bool:
    """Tells whether a folder is a ROS 2 bag, or whether a folder or chosen files are the parts of a split bag."""
    if isinstance(located, Parts):
        first = located[0]
        return is_bag(first) if first.is_dir() else first.suffix.lower() in BAG_SUFFIXES
    if not located.is_dir():
        return False

    names = [name for name in os.listdir(located) if not is_junk(name)]
    suffixes = [os.path.splitext(name)[1].lower() for name in names]
    bag_count = sum(suffix in BAG_SUFFIXES for suffix in suffixes)
    if (located / "metadata.yaml").is_file() and (bag_count or ".zstd" in suffixes):
        return True

    image_count = sum(suffix in IMAGE_SUFFIXES for suffix in suffixes)
    return bag_count > max(image_count, 1)


def stream_parts(located: Located) -> list[Located]:
    """Gives the parts that are read one after another. A split bag is one, since its decoders keep their state."""
    if is_bag(located):
        return [located]
    files = files_of(located)
    if not files:
        raise EvmillError(f"{located} is a folder without files. Name the recording inside it.")
    return list(files)


def plugin_suffix(located: Located) -> str | None:
    """Gives the longest suffix of a plug-in's reader that the first file's name ends with."""
    if not READERS:
        return None
    files = files_of(located) or paths_of(located)
    name = files[0].name.lower()
    matching = [suffix for suffix in READERS if name.endswith(suffix)]
    return max(matching, key=len, default=None)


def sniff(located: Located) -> str:
    """Gives the kind of a stream's first file: a readable format or its family, or plugin, prophesee or text."""
    if is_bag(located):
        return "ros"

    first_part = stream_parts(located)[0]
    path = paths_of(first_part)[0]
    head = head_of(path)
    if not head:
        raise EvmillError(f"{path} is empty. Copy the recording again.")

    if plugin_suffix(path):
        return "plugin"
    if name := signed_format(path):
        _refuse_unread_format(path, name)
        return _FAMILIES.get(name, name)
    return _kind_without_signature(path, head)


def _refuse_unread_format(path: Path, name: str) -> None:
    """Raises an error with advice if evmill knows this format, but does not read it."""
    for word, mend in _MENDS.items():
        if word in name:
            raise EvmillError(f"{path} is {name}, which evmill does not read. {mend}.")


def _kind_without_signature(path: Path, head: bytes) -> str:
    """Gives the kind of a file that announces no format, by its suffix and by whether it starts with text."""
    suffix = path.suffix.lower()
    if suffix in VIDEO_SUFFIXES:
        return "video"
    if kind := _kind_of_text(head):
        return kind
    if suffix in IMAGE_SUFFIXES:
        return "image"
    if suffix in _RARE_VIDEO_SUFFIXES:
        return "video"
    raise EvmillError(
        f"{path} is in no format that evmill knows (it starts with {head[:8].hex(' ')}). It reads Prophesee RAW and "
        "DAT, AEDAT 2 and 4, HDF5, NumPy, Parquet, Feather, text, ROS bags and MCAP. Save t, x, y and p with "
        "numpy.savez, or add a reader as a plug-in."
    )


def _kind_of_text(head: bytes) -> str | None:
    """Tells a text file from a Prophesee recording, whose header is text. It gives None for any other file."""
    text = head.decode(encoding_of(head), errors="replace")
    is_text = _is_unicode_text(text)

    if head.startswith(b"%"):
        if not is_text:
            return "prophesee"
        # A table may open with a RAW file's header, or with comments that look like one.
        has_rows = any(line[:1].isdigit() for line in text.splitlines()[2:-1])
        has_keys = any(key in text.lower() for key in _PROPHESEE_KEYS)
        if has_keys and not has_rows:
            return "prophesee"

    if is_text or _is_legacy_text(text):
        return "text"
    return None


def _is_unicode_text(text: str) -> bool:
    """Tells whether nearly all characters were decoded, and are printable or white space."""
    unprintable = 0
    for character in text:
        is_readable = character.isprintable() or character.isspace()
        if not is_readable or character == "\ufffd":
            unprintable += 1
    return unprintable <= len(text) // _CHARACTERS_PER_UNPRINTABLE


def _is_legacy_text(text: str) -> bool:
    """Tells whether there are line breaks and hardly any other control codes, as in text of any code page."""
    controls = sum(character < " " and not character.isspace() for character in text)
    has_line_break = "\n" in text or "\r" in text
    return has_line_break and controls <= len(text) // _CHARACTERS_PER_CONTROL
