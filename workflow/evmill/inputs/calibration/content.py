"""Reads a calibration file's keys and values, whichever syntax it has."""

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
"""The key under which `read_content` gives the numbers of a file that has no keys."""
_KITTI_KEY = re.compile(r"(?m)^\s*(P_rect_0\d:|delta_f:|calib_time:|image_0\d:|P[0-3]:? +[-\d])")
_MOST_MATRIX_NUMBERS = 16
"""A calibration's largest matrix is 4x4. A larger array in an .npz file is other data, and is not converted."""
_MOST_XML_LEVELS = 8
"""XML is read this many elements deep, so that a deeply nested file cannot exhaust the stack."""


def read_content(path: Path) -> dict[str, Any]:
    """Reads YAML, JSON, OpenCV's XML, KITTI's lines, bare numbers, an .npz file or a Feather table as a mapping."""
    if path.is_dir():
        raise EvmillError(f"{path} is a folder. Name the calibration file inside it.")
    match signed_format(path):
        case "numpy":
            return _read_npz(path)
        case "feather":
            return _read_feather(path)
        case "rosbag" | "mcap" | "sqlite" | "hdf5":
            raise EvmillError(
                f"{path} is a recording, and no calibration file. Leave `calibration` out of sequence.yaml: the "
                "calibration that a recording brings for its own cameras is then used."
            )

    text = _decoded_text(path)
    if text.lstrip().startswith("<"):
        return _parse_opencv_xml(path, text)
    if _KITTI_KEY.search(text):
        return _parse_kitti_lines(path, text)
    words = _words(text)
    if words and all(map(is_number, words)):
        return {BARE_NUMBERS: words}
    return read_mapping(path)


def _read_npz(path: Path) -> dict[str, Any]:
    """Reads an .npz file's matrices. It skips Python objects, which NumPy would have to unpickle."""
    content = {}
    try:
        with np.load(path, allow_pickle=False) as arrays:
            for name in arrays:
                with suppress(ValueError):
                    array = arrays[name]
                    content[name] = array.tolist() if array.size <= _MOST_MATRIX_NUMBERS else None
    except (BadZipFile, TypeError, ValueError, EOFError) as error:
        raise EvmillError(f"{path} is no .npz file of a camera's K and D ({error}).") from None
    return content


def _read_feather(path: Path) -> dict[str, Any]:
    """Reads a table as a list of values for each column."""
    from pyarrow import feather

    try:
        return dict(feather.read_table(path).to_pydict())
    except (OSError, ValueError) as error:
        raise EvmillError(f"{path} is cut or damaged ({error}). Copy it again.") from None


def _decoded_text(path: Path) -> str:
    """Reads a file's text. XML may declare its encoding, which can be a legacy code page."""
    declared = re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", head_of(path))
    if declared and path.stat().st_size < MAX_BYTES:
        with suppress(LookupError, UnicodeError):
            return path.read_bytes().decode(declared[1].decode())
    return read_text(path)


def _words(text: str) -> list[str]:
    """Splits text at spaces and semicolons. A comma splits only a line with points; otherwise it is a decimal mark."""
    words = []
    for line in text.replace(";", " ").splitlines():
        if "." in line:
            line = line.replace(",", " ")
        words += TableLayout(None).cells(line)
    return words


def _parse_kitti_lines(path: Path, text: str) -> dict[str, Any]:
    """Reads lines of a key and its values. The tracking benchmark's files lack some of the colons."""
    content: dict[str, Any] = {}
    for line in text.splitlines():
        words = TableLayout(None).cells(line.replace(":", " ", 1))
        if not words:
            continue
        key, *values = words
        if key in content and content[key] != values:
            raise EvmillError(f"{path}: the key `{key}` is given twice.")
        content[key] = values
    return content


def _parse_opencv_xml(path: Path, text: str) -> dict[str, Any]:
    """Reads the XML of OpenCV's FileStorage. It refuses entities, which can make a small file fill the memory."""
    if "<!ENTITY" in text:
        raise EvmillError(f"{path} defines XML entities, which OpenCV's files never do. Export it again.")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise EvmillError(f"{path}: not valid XML: {error}.") from None
    content = _xml_value(root, depth=0)
    return content if isinstance(content, dict) else {}


def _xml_value(element: ElementTree.Element, depth: int) -> Any:
    """Gives an element as a mapping of its children, or as its word or words. A matrix's `data` is always a list."""
    if len(element) and depth < _MOST_XML_LEVELS:
        return {child.tag: _xml_value(child, depth + 1) for child in element}
    words = (element.text or "").replace('"', "").split()
    return words[0] if len(words) == 1 and element.tag != "data" else words
