"""Text files in any Unicode encoding, with any line ending."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from evmill.errors import EvmillError

MAX_LINE_CHARACTERS = 1 << 16
_TAIL_BYTES = 1 << 13
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if len(head) >= 4 and (head[1::2].count(0) > len(head) // 3 or head[::2].count(0) > len(head) // 3):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def open_text(path: Path, errors: str = "replace") -> TextIO:
    """By default a byte of a legacy code page becomes U+FFFD: it can spoil a title, but never pass for a digit."""
    try:
        with path.open("rb") as file:
            return path.open(encoding=encoding_of(file.read(256)), errors=errors)
    except OSError as error:
        raise EvmillError(f"{path}: cannot be read ({error.strerror}).") from None


def lines_of(path: Path) -> Iterator[str]:
    with open_text(path) as file:
        while line := file.readline(MAX_LINE_CHARACTERS):
            if len(line) == MAX_LINE_CHARACTERS:
                raise EvmillError(f"{path}: a line is over {MAX_LINE_CHARACTERS:,} characters, so this is no table.")
            yield line


def last_lines(path: Path) -> list[str]:
    """The whole lines in the last few kilobytes of a file."""
    with path.open("rb") as file:
        head = file.read(256)
        start = max(path.stat().st_size - _TAIL_BYTES, 0) // 4 * 4
        file.seek(start)
        tail = file.read()
    if not start:
        return tail.decode(encoding_of(head), errors="replace").splitlines()
    # The first bytes hold the byte-order mark, and only spoil the line that is cut anyway.
    return (head[:4] + tail).decode(encoding_of(head), errors="replace").splitlines()[2:]
