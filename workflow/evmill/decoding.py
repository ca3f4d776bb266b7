"""Text files in any Unicode encoding, with any line ending."""

from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from evmill.errors import EvmillError
from evmill.parts import Located, files_of

MAX_LINE_CHARACTERS = 1 << 16
_HEAD_BYTES = 256
_TAIL_BYTES = 1 << 13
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

    best = from_bytes(head[: len(head) // 2 * 2], cp_isolation=_WIDE_ENCODINGS).best()
    return best.encoding if best else "utf-8-sig"


def open_text(path: Path, errors: str = "replace") -> TextIO:
    """By default a byte of a legacy code page becomes U+FFFD: it can spoil a title, but never pass for a digit."""
    try:
        with path.open("rb") as file:
            return path.open(encoding=encoding_of(file.read(_HEAD_BYTES)), errors=errors)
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
        start = max(path.stat().st_size - _TAIL_BYTES, 0) // 4 * 4
        file.seek(start)
        tail = file.read()
    if not start:
        return tail.decode(encoding_of(head), errors="replace").splitlines()
    # The first bytes hold the byte-order mark, and only spoil the line that is cut anyway.
    return (head[:4] + tail).decode(encoding_of(head), errors="replace").splitlines()[2:]
