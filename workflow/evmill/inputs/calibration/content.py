"""A calibration file's keys and values, whichever syntax it has."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import BadZipFile

import numpy as np

from evmill.config.yaml_file import MAX_BYTES, read_mapping, read_text
from evmill.errors import EvmillError
from evmill.inputs.sniff import head_of, signed_format
from evmill.inputs.text.cells import is_number
from evmill.inputs.text.lines import TableLayout

BARE_NUMBERS = "bare numbers"
"""The one key of a file that has none."""
_KITTI_KEY = re.compile(r"(?m)^\s*(P_rect_0\d:|delta_f:|calib_time:|image_0\d:|P[0-3]:? +[-\d])")


def read_content(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise EvmillError(f"{path} is a folder. Name the calibration file inside it.")
    if (kind := signed_format(path)) == "numpy":
        return _small_arrays(path)
    if kind == "feather":
        from pyarrow import feather

        try:
            return dict(feather.read_table(path).to_pydict())
        except (OSError, ValueError) as error:
            raise EvmillError(f"{path} is cut or damaged ({error}). Copy it again.") from None
    if kind in ("rosbag", "mcap", "sqlite", "hdf5"):
        raise EvmillError(
            f"{path} is a recording, and no calibration file. Leave `calibration` out of sequence.yaml: the "
            "calibration that a recording brings for its own cameras is then used."
        )
    text = _text(path, head_of(path))
    if text.lstrip().startswith("<"):
        return _opencv_xml(path, text)
    if _KITTI_KEY.search(text):
        return _kitti_lines(path, text)
    words = [word for line in text.splitlines() for word in _numbers(line)]
    if words and all(map(is_number, words)):
        return {BARE_NUMBERS: words}
    return read_mapping(path)


def _small_arrays(path: Path) -> dict[str, Any]:
    """Reads an .npz file's matrices. It skips Python objects, which NumPy would have to unpickle."""
    content = {}
    try:
        with np.load(path, allow_pickle=False) as arrays:
            for name in arrays:
                with suppress(ValueError):
                    content[name] = arrays[name].tolist() if arrays[name].size <= 16 else None
    except (BadZipFile, TypeError, ValueError, EOFError) as error:
        raise EvmillError(f"{path} is no .npz file of a camera's K and D ({error}).") from None
    return content


def _text(path: Path, head: bytes) -> str:
    """XML may declare a legacy code page."""
    declared = re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", head)
    if declared and path.stat().st_size < MAX_BYTES:
        with suppress(LookupError, UnicodeError):
            return path.read_bytes().decode(declared[1].decode())
    return read_text(path)


def _numbers(line: str) -> list[str]:
    """Commas part numbers where they have decimal points, and are decimal commas otherwise."""
    line = line.replace(";", " ")
    return TableLayout(None).cells(line.replace(",", " ") if "." in line else line)


def _kitti_lines(path: Path, text: str) -> dict[str, Any]:
    """The tracking benchmark's files lack some of the colons."""
    content: dict[str, Any] = {}
    for line in text.splitlines():
        if words := TableLayout(None).cells(line.replace(":", " ", 1)):
            if words[0] in content and content[words[0]] != words[1:]:
                raise EvmillError(f"{path}: the key `{words[0]}` is given twice.")
            content[words[0]] = words[1:]
    return content


def _opencv_xml(path: Path, text: str) -> dict[str, Any]:
    def value(element: ElementTree.Element, depth: int) -> Any:
        if len(element) and depth < 8:
            return {child.tag: value(child, depth + 1) for child in element}
        words = (element.text or "").replace('"', "").split()
        return words[0] if len(words) == 1 and element.tag != "data" else words

    if "<!ENTITY" in text:
        raise EvmillError(f"{path} defines XML entities, which OpenCV's files never do. Export it again.")
    try:
        content = value(ElementTree.fromstring(text.lstrip()), 0)
    except ElementTree.ParseError as error:
        raise EvmillError(f"{path}: not valid XML: {error}.") from None
    return content if isinstance(content, dict) else {}
