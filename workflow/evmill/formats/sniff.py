"""Tells formats apart by their content."""

from pathlib import Path

from evmill.errors import EvmillError
from evmill.formats.text.lines import encoding_of
from evmill.plugins import READERS

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp"}
VIDEO_SUFFIXES = {".mp4", ".avi", ".mkv", ".mov", ".m4v", ".webm", ".mpg", ".mpeg"}

_MAGIC = {
    b"#!AER-DAT4": "aedat4",
    b"#!AER-DAT2": "aedat2",
    b"\x89HDF\r\n": "hdf5",
    b"\x93NUMPY": "numpy",
    b"PK\x03\x04": "numpy",
    b"PAR1": "parquet",
    b"#ROSBAG V2": "ros",
    b"\x89MCAP": "ros",
    b"SQLite format 3": "ros",
    b"\x1a\x45\xdf\xa3": "video",
    b"\x89PNG": "image",
    b"\xff\xd8\xff": "image",
}
_UNPACK = "Unpack it, and add the recording inside"
_UNSUPPORTED = {
    b"#!AER-DAT3": ("AEDAT 3", "Convert it to AEDAT 4 with iniVation's DV"),
    b"#!AER-DAT1": ("AEDAT 1", "Open it in jAER and log it again as AEDAT 2"),
    b"Event Stream": ("an Event Stream (.es) file", "Convert it to CSV or AEDAT 4 with faery"),
    b"MATLAB": ("a MATLAB file", "Load it with scipy.io or h5py, and save t, x, y and p with numpy.savez"),
    b"#ROSBAG V1": ("a ROS bag of version 1", "Convert it with `rosbag fix`"),
    b"\x80\x04\x95": ("a Python pickle", "Load it yourself if you trust it, and save t, x, y and p with numpy.savez"),
    b"\x80\x05\x95": ("a Python pickle", "Load it yourself if you trust it, and save t, x, y and p with numpy.savez"),
    b"version https://git-lfs": ("a Git LFS pointer", "Fetch the recording with `git lfs pull`"),
    b"\x1f\x8b": ("a gzip archive", _UNPACK),
    b"BZh": ("a bzip2 archive", _UNPACK),
    b"\xfd7zXZ": ("an xz archive", _UNPACK),
    b"\x28\xb5\x2f\xfd": ("a zstd archive", _UNPACK),
    b"7z\xbc\xaf": ("a 7z archive", _UNPACK),
}
_PROPHESEE_KEYS = ("% evt ", "% format ", "% end", "% data file", "% version", "% system_id", "% plugin_name")


def is_junk(name: str) -> bool:
    """What file managers and editors leave beside real files."""
    return name.startswith(".") or name.endswith("~") or name.lower() in {"thumbs.db", "desktop.ini", "__macosx"}


def is_bag_folder(path: Path) -> bool:
    return (path / "metadata.yaml").is_file() and any(path.glob("*.[dm][bc][3a]*"))


def plugin_suffix(path: Path) -> str | None:
    """The longest suffix of a plug-in's reader that the file's name ends with."""
    return max((suffix for suffix in READERS if path.name.lower().endswith(suffix)), key=len, default=None)


def sniff(path: Path) -> str:
    """One of aedat2, aedat4, hdf5, image, numpy, parquet, plugin, prophesee, ros, text and video."""
    if path.is_dir():
        if is_bag_folder(path):
            return "ros"
        raise EvmillError(f"{path} is a folder, and no ROS 2 bag. Name the event file inside it.")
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
    for magic, kind in _MAGIC.items():
        if head.startswith(magic):
            return kind
    if head[4:8] == b"ftyp" or head[8:12] == b"AVI " or path.suffix.lower() in VIDEO_SUFFIXES:
        return "video"
    text = head.decode(encoding_of(head[:256]), errors="replace")
    is_text = sum(not (c.isprintable() or c.isspace()) or c == "\ufffd" for c in text) <= len(text) // 50
    if head.startswith(b"%") and (not is_text or any(key in text.lower() for key in _PROPHESEE_KEYS)):
        return "prophesee"
    if is_text:
        return "text"
    raise EvmillError(
        f"{path} is in no format that evmill knows (it starts with {head[:8].hex(' ')}). It reads Prophesee RAW and "
        "DAT, AEDAT 2 and 4, HDF5, NumPy, Parquet, text, ROS bags and MCAP. Save t, x, y and p with numpy.savez."
    )
