"""The text header of Prophesee's RAW and DAT files: lines of `% key value`."""

import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.containers.streams import check_header_length

Header = dict[str, str]
"""A header's values, by their keys in lower case."""


class _CameraSystem(NamedTuple):
    """The sensor and encoding that OpenEB takes an old header's `system_ID` to mean."""

    size: Size
    encoding: str
    """The encoding, if the header names none."""


_VGA = (640, 480)
_HD = (1280, 720)
_IDS_BY_SYSTEM = {
    _CameraSystem(_VGA, "evt2"): (0x15, 0x17, 0x19, 0x1C, 0x1D, 0x21, 0x22, 0x23, 0x29, 0x97, 0x99, 0xA1, 0xA2),
    _CameraSystem(_HD, "evt2"): (0x1A, 0x1F, 0x27),
    _CameraSystem(_VGA, "evt3"): (0x28,),
    _CameraSystem(_HD, "evt3"): (0x1E, 0x2E, 0x30, 0x31, 0x32),
}
_FIRST_LITTLE_ENDIAN_SYSTEM = 0x37
"""Systems with a lower ID write EVT2.1 in the legacy order, in which a word's two halves are swapped."""

_ENCODINGS = {"EVT2": "evt2", "2.0": "evt2", "EVT21": "evt21", "2.1": "evt21", "EVT3": "evt3", "3.0": "evt3"}
_LINE = re.compile(rb"% ?[^\x00-\x08\x0b\x0c\x0e-\x1f]*\n")
_MAX_LINE_BYTES = 4096
"""A longer line is no part of the header."""


def read_header(path: Path, file: BinaryIO) -> Header:
    """Reads the header, and leaves the file at its first word."""
    header: Header = {}
    while "end" not in header:
        start = file.tell()
        check_header_length(path, start)
        line = file.readline(_MAX_LINE_BYTES)
        if not _is_header_line(line):
            file.seek(start)
            break
        text = line[1:].decode(errors="replace").strip()
        key, _, value = text.partition(" ")
        header[key.lower()] = value.strip()
    return header


def is_dat(header: Header) -> bool:
    """Tells whether a header is that of a DAT file, and not of a RAW file."""
    # This comes first, since a DAT file made from a RAW one may repeat its `format` line.
    if header.get("data", "").lower().startswith("file containing"):
        return True
    if "evt" in header or "format" in header:
        return False
    return "data" in header or "version" in header


def stated_size(path: Path, header: Header) -> Size | None:
    """Gives the sensor's size that a header states as width and height or as `geometry`, if it does."""
    fields = header | _format_options(header)
    if "width" in fields and "height" in fields:
        text = f"{fields['width']}x{fields['height']}"
    else:
        text = header.get("geometry", "")
    if not text:
        return None

    match = re.fullmatch(r"([0-9]{1,9})[x,]([0-9]{1,9})", text)
    if not match:
        raise EvmillError(f"{path}: its header gives the sensor size as {text[:40]!r}, which is no size.")
    return int(match[1]), int(match[2])


def size_of_system(header: Header) -> Size | None:
    """Gives the sensor's size that follows from a header's `system_ID`, if that is a known one."""
    system = _known_system(header)
    return system.size if system else None


def encoding(path: Path, header: Header) -> str:
    """Gives a RAW file's encoding: evt2, evt21, evt21-legacy or evt3. It refuses a header that does not tell."""
    name = header.get("format", "").split(";")[0] or header.get("evt", "")
    system = _known_system(header)
    if not name and system:
        return system.encoding

    known = _ENCODINGS.get(name.upper())
    if known is None:
        stated = f"names the encoding {name[:40]!r}, which evmill does not read" if name else "names no encoding"
        raise EvmillError(
            f"{path}: its header {stated}. If it is evt2, evt21, evt21-legacy or evt3, set "
            "`events: {encoding: ...}` in sequence.yaml. Otherwise convert it with `metavision_file_to_dat`."
        )
    return _evt21_variant(path, header) if known == "evt21" else known


def _evt21_variant(path: Path, header: Header) -> str:
    """Tells evt21 from evt21-legacy, by the stated word order or else by the system's ID."""
    order = header.get("endianness") or _format_options(header).get("endianness")
    if order:
        return "evt21-legacy" if order == "legacy" else "evt21"
    if 0 < _system_id(header) < _FIRST_LITTLE_ENDIAN_SYSTEM:
        return "evt21-legacy"
    raise EvmillError(
        f"{path}: its EVT2.1 header does not give the word order. Set `events: {{encoding: evt21-legacy}}` "
        "for an IMX636, or `events: {encoding: evt21}` for a GenX320, in sequence.yaml."
    )


def _is_header_line(line: bytes) -> bool:
    """Tells a line of the header from data. Old files have no `% end`, and their first word may start with `%`."""
    if not _LINE.fullmatch(line):
        return False
    return line.startswith(b"% ") or line.isascii()


def _format_options(header: Header) -> Header:
    """Gives the options in a line such as `% format EVT3;height=720;width=1280`."""
    options = {}
    for part in header.get("format", "").split(";"):
        key, _, value = part.partition("=")
        options[key] = value
    return options


def _known_system(header: Header) -> _CameraSystem | None:
    system_id = _system_id(header)
    for system, ids in _IDS_BY_SYSTEM.items():
        if system_id in ids:
            return system
    return None


def _system_id(header: Header) -> int:
    """Gives the header's `system_ID`, or 0 if there is none or if another maker than Prophesee numbered it."""
    makers = {value.lower() for key, value in header.items() if key.endswith("integrator_name")}
    number = header.get("system_id", "")
    if makers <= {"prophesee"} and re.fullmatch(r"[0-9]{1,10}", number):
        return int(number)
    return 0
