"""The side files of an ONNX model, which hold its weights if it is over 2 GB or was saved so.

The names are searched for in the file's bytes, since every plan needs them. onnxruntime does not give them, and
importing `onnx` alone takes 0.39 s, as long as a whole build with nothing to do.
"""

import mmap
import re
from pathlib import Path

# A tensor's external_data is a list of StringStringEntryProto: field 1 is the key, and field 2 the value.
_LOCATION = re.compile(rb"\x0a\x08location\x12([\x80-\xff]?[\x00-\x7f])")


def side_file_names(model: Path) -> list[str]:
    """Gives the sorted names of a model's side files, relative to the model's folder."""
    names = set()
    with model.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for found in _LOCATION.finditer(data):
            start = found.end()
            end = start + _read_varint(found[1])
            names.add(data[start:end].decode(errors="replace"))
    return sorted(names)


def _read_varint(encoded: bytes) -> int:
    """Reads an integer of Protocol Buffers, which has seven bits in each byte, the lowest first."""
    value = 0
    for place, byte in enumerate(encoded):
        value += (byte & 0x7F) << (7 * place)
    return value
