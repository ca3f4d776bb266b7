"""Tells formats apart by their content."""

import os
from pathlib import Path

from evmill.errors import EvmillError
from evmill.inputs.text.lines import encoding_of
from evmill.layout import is_junk
from evmill.plugins import READERS

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp"}
VIDEO_SUFFIXES = {".mp4", ".avi", ".mkv", ".mov", ".m4v", ".webm", ".mpg", ".mpeg"}
_RAW_VIDEO_SUFFIXES = {".ts", ".mts", ".m2ts", ".h264", ".h265", ".flv", ".wmv", ".ogv", ".mjpeg"}
_BAG_SUFFIXES = {".bag", ".active", ".mcap", ".db3"}

_MAGIC = {
    b"#!AER-DAT4": "aedat4",
    b"#!AER-DAT2": "aedat2",
    b"\x89HDF\r\n": "hdf5",
    b"\x93NUMPY": "numpy",
    b"PK\x03\x04": "numpy",
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"#ROSBAG V2": "ros",
    b"\x89MCAP": "ros",
    b"SQLite format 3": "ros",
    b"\x1a\x45\xdf\xa3": "video",
    b"\x89PNG": "image",
    b"\xff\xd8\xff": "image",
    b"II*\x00": "image",
    b"MM\x00*": "image",
    b"\xd4\xc3\xb2\xa1": "packet capture",
    b"\xa1\xb2\xc3\xd4": "packet capture",
    b"\x4d\x3c\xb2\xa1": "packet capture",
    b"\x0a\x0d\x0d\x0a": "packet capture",
    b"# .PCD": "point cloud",
    b"ply\n": "point cloud",
    b"ply\r": "point cloud",
    b"LASF": "point cloud",
}
_UNPACK = "Unpack it, and add the recording inside"
_UNPICKLE = "Load it yourself if you trust it, and save t, x, y and p with numpy.savez"
_UNSUPPORTED = {
    b"#!AER-DAT3": ("AEDAT 3", "Convert it to AEDAT 4 with iniVation's DV"),
    b"#!AER-DAT1": ("AEDAT 1", "Open it in jAER and log it again as AEDAT 2"),
    b"Event Stream": ("an Event Stream (.es) file", "Convert it to CSV or AEDAT 4 with faery"),
    b"\xd0\xcf\x11\xe0": ("an Excel 97 workbook or another Office file", "Save the table as CSV"),
    b"%PDF": ("a PDF document", "Add the recording itself"),
    b"\x80\x02}": ("a Python pickle", _UNPICKLE),
    b"\x80\x03}": ("a Python pickle", _UNPICKLE),
    b"Rar!": ("a RAR archive", _UNPACK),
    b"MATLAB": ("a MATLAB file", "Load it with scipy.io or h5py, and save t, x, y and p with numpy.savez"),
    b"#ROSBAG V1": ("a ROS bag of version 1", "Convert it with `rosbag fix`"),
    b"\x80\x04\x95": ("a Python pickle", _UNPICKLE),
    b"\x80\x05\x95": ("a Python pickle", _UNPICKLE),
    b"version https://git-lfs": ("a Git LFS pointer", "Fetch the recording with `git lfs pull`"),
    b"\x1f\x8b": ("a gzip archive", _UNPACK),
    b"BZh": ("a bzip2 archive", _UNPACK),
    b"\xfd7zXZ": ("an xz archive", _UNPACK),
    b"\x28\xb5\x2f\xfd": ("a zstd archive", _UNPACK),
    b"7z\xbc\xaf": ("a 7z archive", _UNPACK),
}
_PROPHESEE_KEYS = ("% evt ", "% format ", "% end", "% data file", "% version", "% system_id", "% plugin_name")


def bag_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in _BAG_SUFFIXES and not is_junk(path.name))


def is_bag_folder(path: Path) -> bool:
    """A ROS 2 bag, or a folder with the parts of a split bag."""
    if not path.is_dir():
        return False
    suffixes = [os.path.splitext(name)[1].lower() for name in os.listdir(path) if not is_junk(name)]
    parts = sum(suffix in _BAG_SUFFIXES for suffix in suffixes)
    if (path / "metadata.yaml").is_file() and (parts or ".zstd" in suffixes):
        return True
    return parts > max(sum(suffix in IMAGE_SUFFIXES for suffix in suffixes), 1)


def plugin_suffix(path: Path) -> str | None:
    """The longest suffix of a plug-in's reader that the file's name ends with."""
    return max((suffix for suffix in READERS if path.name.lower().endswith(suffix)), key=len, default=None)


def sniff(path: Path) -> str:
    """A kind of `_MAGIC`, or plugin, prophesee or text."""
    if path.is_dir():
        if is_bag_folder(path):
            return "ros"
        raise EvmillError(f"{path} is a folder, and no ROS bag. Name the event file inside it.")
    try:
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise EvmillError(f"{path}: cannot be read ({error.strerror}).") from None
    if not head:
        raise EvmillError(f"{path} is empty. Copy the recording again.")
    if plugin_suffix(path):
        return "plugin"
    for magic, (name, mend) in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise EvmillError(f"{path} is {name}, which evmill does not read. {mend}.")
    if head[257:262] == b"ustar":
        raise EvmillError(f"{path} is a tar archive, which evmill does not read. {_UNPACK}.")
    if head.startswith(b"PK") and b"[Content_Types].xml" in head:
        raise EvmillError(f"{path} is an Excel workbook or another Office file. Save the table as CSV.")
    for magic, kind in _MAGIC.items():
        if head.startswith(magic):
            return kind
    if head[4:8] == b"ftyp" or head[8:12] == b"AVI " or path.suffix.lower() in VIDEO_SUFFIXES:
        return "video"
    text = head.decode(encoding_of(head[:256]), errors="replace")
    is_text = sum(not (c.isprintable() or c.isspace()) or c == "\ufffd" for c in text) <= len(text) // 50
    # A table may open with a RAW file's header, or with comments that look like one.
    has_rows = is_text and any(line[:1].isdigit() for line in text.splitlines()[2:-1])
    if head.startswith(b"%") and (
        not is_text or (not has_rows and any(key in text.lower() for key in _PROPHESEE_KEYS))
    ):
        return "prophesee"
    if sum(c < " " and not c.isspace() for c in text) <= len(text) // 200 and "\n" in text.replace("\r", "\n"):
        return "text"  # perhaps in a legacy code page
    if is_text:
        return "text"
    if path.suffix.lower() in _RAW_VIDEO_SUFFIXES:
        return "video"
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return "image"
    raise EvmillError(
        f"{path} is in no format that evmill knows (it starts with {head[:8].hex(' ')}). It reads Prophesee RAW and "
        "DAT, AEDAT 2 and 4, HDF5, NumPy, Parquet, Feather, text, ROS bags and MCAP. Save t, x, y and p with "
        "numpy.savez, or add a reader as a plug-in."
    )
