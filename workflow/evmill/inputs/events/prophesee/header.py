"""The text header of Prophesee's RAW and DAT files: lines of `% key value`."""

import re
from pathlib import Path
from typing import BinaryIO

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.containers.streams import MAX_HEADER_BYTES

Header = dict[str, str]

_LINE = re.compile(rb"% ?[^\x00-\x08\x0b\x0c\x0e-\x1f]*\n")
_ENCODINGS = {"EVT2": "evt2", "2.0": "evt2", "EVT21": "evt21", "2.1": "evt21", "EVT3": "evt3", "3.0": "evt3"}
_VGA, _HD = (640, 480), (1280, 720)
# What OpenEB takes an old header's `system_ID` to mean: the sensor's size, and the encoding if none is named.
_SYSTEMS = {
    **dict.fromkeys((0x15, 0x17, 0x19, 0x1C, 0x1D, 0x21, 0x22, 0x23, 0x29, 0x97, 0x99, 0xA1, 0xA2), (_VGA, "evt2")),
    **dict.fromkeys((0x1A, 0x1F, 0x27), (_HD, "evt2")),
    **dict.fromkeys((0x1E, 0x2E, 0x30, 0x31, 0x32), (_HD, "evt3")),
    0x28: (_VGA, "evt3"),
}
_FIRST_LITTLE_ENDIAN_SYSTEM = 0x37


def read_header(path: Path, file: BinaryIO) -> Header:
    """Leaves the file at its first word. Old files have no `% end`, and their first word may start with `%`."""
    header: Header = {}
    while "end" not in header:
        start = file.tell()
        if start > MAX_HEADER_BYTES:
            raise EvmillError(f"{path}: its header is over {MAX_HEADER_BYTES >> 20} MB long, so the file is damaged.")
        line = file.readline(4096)
        if not (_LINE.fullmatch(line) and (line.startswith(b"% ") or line.isascii())):
            file.seek(start)
            break
        key, _, value = line[1:].decode(errors="replace").strip().partition(" ")
        header[key.lower()] = value.strip()
    return header


def is_dat(header: Header) -> bool:
    """A DAT file made from a RAW one may repeat its `format` line."""
    if header.get("data", "").lower().startswith("file containing"):
        return True
    return not {"evt", "format"} & set(header) and bool({"data", "version"} & set(header))


def stated_size(path: Path, header: Header) -> Size | None:
    fields = header | _format_options(header)
    if "width" in fields and "height" in fields:
        text = f"{fields['width']}x{fields['height']}"
    elif (text := header.get("geometry", "")) == "":
        return None
    if not (match := re.fullmatch(r"([0-9]{1,9})[x,]([0-9]{1,9})", text)):
        raise EvmillError(f"{path}: its header gives the sensor size as {text[:40]!r}, which is no size.")
    return int(match[1]), int(match[2])


def size_of_system(header: Header) -> Size | None:
    system = _SYSTEMS.get(_system_id(header))
    return system[0] if system else None


def encoding(path: Path, header: Header) -> str:
    name = header.get("format", "").split(";")[0] or header.get("evt", "")
    if not name and _system_id(header) in _SYSTEMS:
        return _SYSTEMS[_system_id(header)][1]
    if name.upper() not in _ENCODINGS:
        stated = f"names the encoding {name[:40]!r}, which evmill does not read" if name else "names no encoding"
        raise EvmillError(
            f"{path}: its header {stated}. If it is evt2, evt21, evt21-legacy or evt3, set "
            "`events: {encoding: ...}` in sequence.yaml. Otherwise convert it with `metavision_file_to_dat`."
        )
    if _ENCODINGS[name.upper()] != "evt21":
        return _ENCODINGS[name.upper()]
    order = header.get("endianness") or _format_options(header).get("endianness")
    if not order and 0 < _system_id(header) < _FIRST_LITTLE_ENDIAN_SYSTEM:
        order = "legacy"
    if not order:
        raise EvmillError(
            f"{path}: its EVT2.1 header does not give the word order. Set `events: {{encoding: evt21-legacy}}` "
            "for an IMX636, or `events: {encoding: evt21}` for a GenX320, in sequence.yaml."
        )
    return "evt21-legacy" if order == "legacy" else "evt21"


def _format_options(header: Header) -> Header:
    return dict(part.partition("=")[::2] for part in header.get("format", "").split(";"))


def _system_id(header: Header) -> int:
    """0 if there is none, or if another maker numbered it."""
    makers = {value.lower() for key, value in header.items() if key.endswith("integrator_name")}
    number = header.get("system_id", "")
    return int(number) if makers <= {"prophesee"} and re.fullmatch(r"[0-9]{1,10}", number) else 0
