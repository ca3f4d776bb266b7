"""Reads text files in any Unicode encoding, with any line ending."""

from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from evmill.errors import EvmillError
from evmill.parts import Located, files_of

MAX_LINE_CHARACTERS = 1 << 16
"""A line of this length is refused, so that a file without line breaks is not read into memory whole."""
_HEAD_BYTES = 256
"""The encoding is judged on this many bytes at the start of a file."""
_TAIL_BYTES = 1 << 13
"""The last lines are sought in this many bytes at the end of a file."""
_WIDEST_CHARACTER_BYTES = 4
"""A character of UTF-32 has this size, so reading starts at a multiple of it."""
_WIDE_ENCODINGS = ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]


def encoding_of(head: bytes) -> str:
    """Gives a file's encoding from its first bytes.

    The choice is among Unicode's alone. Asked freely, charset-normalizer took all 3 of 3 short files in Windows-1252
    with a special letter for Chinese or Urdu.
    """
    head = head[:_HEAD_BYTES]
    if b"\0" not in head:
        return "utf-8-sig"

    from charset_normalizer import from_bytes

    even_length = len(head) // 2 * 2
    best = from_bytes(head[:even_length], cp_isolation=_WIDE_ENCODINGS).best()
    return best.encoding if best else "utf-8-sig"


def open_text(path: Path, errors: str = "replace") -> TextIO:
    """Opens a text file in the encoding that its first bytes show.

    By default a byte of a legacy code page becomes U+FFFD: it can spoil a title, but never pass for a digit.
    """
    try:
        with path.open("rb") as file:
            encoding = encoding_of(file.read(_HEAD_BYTES))
        return path.open(encoding=encoding, errors=errors)
    except OSError as error:
        raise EvmillError(f"{path}: cannot be read ({error.strerror}).") from None


def lines_of(located: Located) -> Iterator[str]:
    """Gives the lines of a file, or of a table's parts one after another."""
    for path in files_of(located):
        with open_text(path) as file:
            while line := file.readline(MAX_LINE_CHARACTERS):
                if len(line) == MAX_LINE_CHARACTERS:
                    limit = f"{MAX_LINE_CHARACTERS:,} characters"
                    raise EvmillError(f"{path}: a line is over {limit}, so this is no table.")
                yield line


def last_lines(located: Located) -> list[str]:
    """Gives the whole lines in the last few kilobytes of a file, or of a table's last part."""
    path = files_of(located)[-1]
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        start = max(path.stat().st_size - _TAIL_BYTES, 0)
        start -= start % _WIDEST_CHARACTER_BYTES
        file.seek(start)
        tail = file.read()

    encoding = encoding_of(head)
    if start == 0:
        return tail.decode(encoding, errors="replace").splitlines()

    # The first bytes hold the byte-order mark, and only spoil the line that is cut anyway.
    marked_tail = head[:_WIDEST_CHARACTER_BYTES] + tail
    lines = marked_tail.decode(encoding, errors="replace").splitlines()
    return lines[2:]
